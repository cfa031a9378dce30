"""The process model that `SREModel` and `CloudModel` share, equations (8) to (11):

latent = offset + X coefficients + S basis_weights + fine-scale term,
basis_weights ~ N(0, K).
"""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from swath.custom_ops.woodbury import FixedBasisProduct
from swath.data.rows import Rows
from swath.distributions.basis_covariance import resolution_spacings, structured_covariance
from swath.distributions.collapsed import whitened_weights
from swath.distributions.givens import GivensCovariance
from swath.errors import DataWarning, warn
from swath.geometry.basis import Basis, resolve_basis
from swath.inference.sre.em import LaplaceEstimate, expectation_maximisation
from swath.inference.sre.hierarchy import ParameterPriors
from swath.models.base import SpatialModel
from swath.models.priors import gaussian_prior, is_fixed
from swath.solvers.sre.expansion import averaged_expansion
from swath.solvers.sre.family import Family
from swath.solvers.sre.problem import BasisDesign, Problem
from swath.solvers.sre.start import SMOOTH_SHARE, glm_coefficients, resolution_sds

# Coefficients that the user fixes keep this share of their default prior variance.
_PINNED = 1e-18
# How much further the latent field may range, in sds, where the data bound it on one side only.
_HIDDEN_SD = 4.0
_CHECKED_ROWS = 50_000
COVARIANCE_PARAMETERS = {
    "structured": ("basis_sd", "basis_range"),
    "unstructured": ("basis_covariance",),
}


class Default(NamedTuple):
    """A parameter's default prior, and its starting value for EM."""

    prior: Any
    start: Any


def basis_columns(basis: Any) -> list[str]:
    """The columns of the data that a `basis=` argument reads."""
    if isinstance(basis, dict):
        basis = Basis.from_state(basis)
    if isinstance(basis, Basis):
        return list(basis.columns)
    return (
        [name for name in basis if isinstance(name, str)] if isinstance(basis, list | tuple) else []
    )


class RandomEffectsProcess(SpatialModel):
    """The hierarchy above a data model.

    A subclass calls `set_basis`, and supplies `family`, `row_data`, `rough_latent`,
    `family_defaults` and `_observe`.
    """

    def set_basis(self, basis: Any, resolutions: Any, covariance: str, standardise: bool) -> None:
        """Lay the basis over every located row, gaps included."""
        if covariance not in COVARIANCE_PARAMETERS:
            raise ValueError(
                f"covariance must be 'structured' or 'unstructured', not {covariance!r}."
            )
        self.covariance = covariance
        located = self.data[list(self.layout.inputs)].notna().all(axis=1).to_numpy()
        frame = self.data[located]
        if np.ndim(getattr(basis, "shape", 0)) and basis.shape[0] == len(located) > len(frame):
            basis = (sparse.csr_array(basis) if sparse.issparse(basis) else basis)[located]
        xy = self.observed.xy if len(frame) == len(self.observed) else self.layout.rows(frame).xy
        self._covered, choices = xy, [(resolutions, np.inf)]
        if resolutions is None and (basis is None or isinstance(basis, str)):
            choices = self._default_resolutions(wavelets=basis == "wavelet")
        for levels, most in choices:
            self.basis = resolve_basis(basis, xy, self.geometry, levels, standardise, frame)
            if self.basis.size <= most:
                break

    def warn_beyond_basis(self, rows: Rows) -> None:
        """Where there are no functions the smooth field has no variance, however far the data."""
        xy = rows.xy
        if len(xy) > _CHECKED_ROWS:
            xy = xy[np.random.default_rng(0).integers(len(xy), size=_CHECKED_ROWS)]
        far = self.basis.unreached(xy, self._covered)
        if far.any():
            place = ", ".join(f"{each:g}" for each in xy[far][0])
            warn(
                f"{100 * far.mean():.3g}% of these rows, such as ({place}), lie beyond the basis "
                "functions, so their intervals are too narrow. Add such places to the model's "
                "data with a missing response, and fit again.",
                DataWarning,
            )

    def _default_resolutions(self, wavelets: bool) -> list[tuple[int, float]]:
        """Numbers of resolutions in order of preference, each with the most functions allowed.

        The usual number gives about 150 functions, and each further one 2^d times as many. Only
        Gaussian data, whose weights need no MCMC, get more than 600.
        """
        n, structured = len(self.observed), self.covariance == "structured"
        usual = max(1, (6 // len(self.coords) if structured else 2) - wavelets)
        most = 1300 if self.gaussian and n >= 100_000 else 600
        extra = 0 if n < 50_000 or not structured or len(self.coords) > 2 else 1 + (most > 600)
        return [(usual + more, most if more else np.inf) for more in range(extra, -1, -1)]

    @property
    @abstractmethod
    def family(self) -> Family:
        """The data model."""

    @abstractmethod
    def row_data(self, rows: Rows) -> dict[str, np.ndarray]:
        """What the family needs to know of each row, "response" included."""

    @abstractmethod
    def rough_latent(self) -> np.ndarray:
        """The response carried to the link scale, g(Z + c) of equation (36)."""

    @abstractmethod
    def family_defaults(self, spread: float) -> Mapping[str, Default]:
        """For each of the family's parameters. `spread` is the sd around the trend."""

    @abstractmethod
    def _observe(self, mean: Any, values: Any) -> None:
        """Add the observed variable, given the linear predictor and the family's parameters."""

    #: The least sd that the default priors expect on the link scale, if that scale has no units.
    least_spread = 0.5

    def censored_share(self) -> float:
        """The share of rows at an end of their support, whose latent values may be far out."""
        return 1.0

    def offset(self, rows: Rows) -> np.ndarray:
        """The known part of the trend."""
        return np.zeros(len(rows))

    def covariates(self, rows: Rows) -> np.ndarray:
        """X, with columns of about unit size. A subclass may add columns at the end."""
        return self.design.standardised(rows.design)

    @property
    def coefficient_names(self) -> list[str]:
        return self.design.names

    @property
    def unstandardise(self) -> np.ndarray:
        """T such that coefficients b of `covariates` are T b on the user's scale."""
        transform, p = np.eye(len(self.coefficient_names)), len(self.design.names)
        transform[:p, :p] = self.design.unstandardise
        return transform

    def design_at(self, rows: Rows) -> BasisDesign:
        """The basis, covariates, offset and family's data at any rows."""
        matrix = self.basis.evaluate(rows.xy, rows.frame)
        return BasisDesign(matrix, self.covariates(rows), self.offset(rows), self.row_data(rows))

    @cached_property
    def problem(self) -> Problem:
        design = self.design_at(self.observed)
        latent = self.rough_latent() - design.offset
        mean = np.zeros(len(self.coefficient_names))
        mean[: self.design.has_intercept] = centre = latent.mean() * self.design.has_intercept
        sd = np.sqrt(np.mean((latent - centre) ** 2))
        sds = np.full(len(mean), 5 * max(sd, 1.0) if self.least_spread else 10 * sd)
        # The basis can mimic a constant, so only this prior keeps the intercept near the data.
        sds[: self.design.has_intercept] = (
            2 * max(sd, self.least_spread) + _HIDDEN_SD * self.censored_share()
        )
        cov = np.diag(sds**2)
        if (given := self.priors.get("coefficients")) is not None:
            back = np.linalg.inv(self.unstandardise)
            mean, theirs = gaussian_prior("coefficients", given, len(mean))
            mean, cov = back @ mean, _PINNED * cov if is_fixed(given) else back @ theirs @ back.T
        return Problem(design, self.family, mean, cov)

    @cached_property
    def trend(self) -> tuple[np.ndarray, float]:
        """The coefficients of the non-spatial GLM, and the sd of the rough latent around it."""
        design = self.problem.design
        latent = self.rough_latent() - design.offset
        defaults = self.family_defaults(max(latent.std(), self.least_spread))
        values = np.array([defaults[each.name].start for each in self.family.parameters])
        coefficients = glm_coefficients(self.problem, values, self.problem.coefficient_mean)
        residual = latent - design.covariates @ coefficients
        # Among many zeros, g(Z + c) lies far from the trend without varying much.
        spread = residual.std() if self.design.has_intercept else np.sqrt(np.mean(residual**2))
        return coefficients, float(max(spread, 1e-6 * latent.std(), 1e-3 * self.least_spread))

    @cached_property
    def defaults(self) -> dict[str, Default]:
        """Default priors, which scale with the data, and the starting values of section 4.3."""
        spread = max(self.trend[1], self.least_spread)
        sd = resolution_sds(self.problem.design.basis, self.basis.resolution, spread**2)
        spacing, sizes = resolution_spacings(self.basis), np.bincount(self.basis.resolution)
        # Overlapping resolutions nearly cancel. Given the chance, huge opposed weights chase
        # detail finer than the basis, and then run wild in the gaps. So each resolution is held
        # to about its share of the variance seen, with slack where its functions are few.
        overlapping = np.isfinite(spacing) & (np.isfinite(spacing).sum() > 1)
        largest = sd * np.where(overlapping, 1 + 3 / np.sqrt(sizes), 20)
        largest *= 1 + _HIDDEN_SD * self.censored_share() / spread
        prior = pm.TruncatedNormal.dist(0, 2 * sd, lower=0, upper=largest)
        spacing = np.nan_to_num(spacing, nan=1.0)
        return {
            "basis_sd": Default(prior, np.sqrt(SMOOTH_SHARE) * sd),
            "basis_range": Default(pm.LogNormal.dist(np.log(spacing), 1.0), spacing),
            **self.family_defaults(spread),
        }

    def hierarchy(self, covariance: str) -> ParameterPriors:
        declare = self._structured if covariance == "structured" else self._unstructured
        if covariance == "unstructured" and "basis_covariance" not in self.priors:
            self.structured_estimate  # noqa: B018  (the default prior is centred on it)
        coords = {"coefficient": self.coefficient_names, **self.basis_coords}
        return ParameterPriors(self.problem, declare, self._family_parameters, coords)

    def estimate(self, covariance: str = "structured", **options: Any) -> LaplaceEstimate:
        """EM from the paper's starting values."""
        starts = {name: default.start for name, default in self.defaults.items()}
        starts |= options.pop("start", {})
        weights = np.concatenate([np.zeros(self.basis.size), self.trend[0]])
        if "coefficients" in starts:
            given = starts["coefficients"]
            weights[self.basis.size :] = np.linalg.solve(self.unstandardise, given)
        return expectation_maximisation(self.hierarchy(covariance), starts, weights, **options)

    @cached_property
    def structured_estimate(self) -> LaplaceEstimate:
        """EM's estimate under the structured K, which centres every sampler."""
        return self.estimate()

    @property
    def basis_coords(self) -> dict[str, np.ndarray]:
        functions, levels = np.arange(self.basis.size), np.unique(self.basis.resolution)
        return {"basis": functions, "basis_2": functions, "resolution": levels}

    def _declared(self, name: str, dims: str | None = None) -> Any:
        return self.parameter(name, self.defaults[name].prior, dims)

    def _family_parameters(self) -> list[Any]:
        return [self._declared(each.name) for each in self.family.parameters]

    def _structured(self) -> Any:
        sd, length = self._declared("basis_sd", "resolution"), None
        if is_fixed(self.priors.get("basis_sd")):  # zero switches a resolution off
            sd = pt.maximum(sd, 1e-9 * self.defaults["basis_sd"].start)
        if np.isfinite(self.basis.spacing).any():
            length = self._declared("basis_range", "resolution")
        return structured_covariance(self.basis, sd, length)

    def _unstructured(self) -> Any:
        default = None
        if "basis_covariance" not in self.priors:
            centre = self.structured_estimate.setting.basis_cov
            default = GivensCovariance.dist(self.basis.resolution, centre=centre)
        return self.parameter("basis_covariance", default, ("basis", "basis_2"))

    def _build(self) -> None:
        model, names = pm.modelcontext(None), self.coefficient_names
        model.add_coords(self.basis_coords)
        model.set_dim("coefficient", len(names), names)
        hierarchy, design, r = self.hierarchy(self.covariance), self.problem.design, self.basis.size
        laplace, setting = self.structured_estimate.laplace, self.structured_estimate.setting
        surrogate = averaged_expansion(self.problem, laplace, setting.basis_cov, parameters=False)

        weights = whitened_weights("weights", hierarchy.covariance(), surrogate)
        basis_weights = pm.Deterministic("basis_weights", weights[:r], dims="basis")
        pm.Deterministic("coefficients", self.unstandardise @ weights[r:], dims="coefficient")
        trend = design.offset + pt.dot(design.covariates, weights[r:])
        values = hierarchy.parameters()
        self._observe(
            trend + FixedBasisProduct(design.basis)(basis_weights),
            pt.stack(values) if values else pt.zeros(0),
        )
