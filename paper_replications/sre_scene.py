"""The simulation set-up of Sengupta and Cressie (2013), section 5.1."""

from dataclasses import dataclass
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import swath

COEFFICIENTS = np.array([2.0, 0.0125])
FINE_SCALE_SD = np.sqrt(0.05)


@dataclass(frozen=True)
class Scene:
    """A 300 x 300 lattice, 4 + 25 bisquares, and the K that imitates exp(-distance / 100)."""

    xy: np.ndarray
    basis: swath.Basis
    matrix: np.ndarray
    cov: np.ndarray
    scale: float

    @classmethod
    @cache
    def calibrated(cls) -> "Scene":
        axis = np.arange(300) - 149.5
        xy = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
        basis = swath.bisquare_basis(xy, (2, 5), margin=False)
        matrix = basis.evaluate(xy).toarray()
        # The K nearest in Frobenius norm, on every tenth place, then scaled as in equation (43).
        some, inverse = xy[4::10], np.linalg.pinv(matrix[4::10])
        parts = np.array_split(np.arange(len(some)), 18)
        cov = sum(inverse[:, at] @ np.exp(-cdist(some[at], some) / 100) @ inverse.T for at in parts)
        cov = (cov + cov.T) / 2
        scale = (1 - FINE_SCALE_SD**2) / np.mean(np.sum(matrix @ cov * matrix, axis=1))
        return cls(xy, basis, matrix, scale * cov, scale)

    def draw(self, seed: int, observed: int = 20_000) -> pd.DataFrame:
        """Every cell with its true `field`; `count` is missing at all but `observed` of them."""
        rng, size = np.random.default_rng(seed), len(self.xy)
        weights = np.linalg.cholesky(self.cov) @ rng.standard_normal(len(self.cov))
        field = COEFFICIENTS[0] + COEFFICIENTS[1] * self.xy[:, 1] + self.matrix @ weights
        field += FINE_SCALE_SD * rng.standard_normal(size)
        count = np.where(rng.permutation(size) < observed, rng.poisson(np.exp(field)), np.nan)
        columns = {"s1": self.xy[:, 0], "s2": self.xy[:, 1], "count": count, "field": field}
        return pd.DataFrame(columns)

    def model(self, data: pd.DataFrame, **arguments: object) -> swath.SREModel:
        return swath.SREModel(
            "count ~ s2", data, coords=("s1", "s2"), family="poisson", basis=self.basis, **arguments
        )

    def truth(self) -> dict[str, object]:
        """The true parameters, at which the paper starts EM and centres its priors."""
        return {
            "coefficients": COEFFICIENTS,
            "fine_scale_sd": FINE_SCALE_SD,
            "basis_covariance": self.cov,
        }


def field_diagnostics(fit: swath.Fit, scene: Scene) -> dict[str, float]:
    """The worst R-hat and ESS of the basis weights, and of trend plus smooth part at 400 cells."""
    posterior, cells = fit.idata["posterior"], np.arange(0, len(scene.xy), 227)
    weights, coefficients = posterior["basis_weights"].values, posterior["coefficients"].values
    trend = coefficients[..., :1] + coefficients[..., 1:] * scene.xy[cells, 1]
    result = {}
    for name, draws in {
        "field": trend + weights @ scene.matrix[cells].T,
        "weights": weights,
    }.items():
        result[f"{name}_r_hat"] = float(az.rhat(draws, chain_axis=0, draw_axis=1).max())
        result[f"{name}_ess"] = float(az.ess(draws, chain_axis=0, draw_axis=1).min())
    return result


def field_scores(prediction: object, data: pd.DataFrame) -> dict[str, float]:
    """Mean squared error and coverage of the true field, where there are data and where not."""
    field, seen = data["field"].to_numpy(), data["count"].notna().to_numpy()
    error = (prediction["mean"].values - field) ** 2
    inside = (prediction["lower"].values <= field) & (field <= prediction["upper"].values)
    return {
        f"{score}_{where}": float(values[mask].mean())
        for score, values in (("mse", error), ("coverage", inside))
        for where, mask in (("observed", seen), ("unobserved", ~seen))
    }
