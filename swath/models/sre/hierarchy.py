"""The hierarchy of Sengupta and Cressie (2013), section 2, above the process of `process.py`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from swath.custom_ops.sre import RowLikelihood
from swath.distributions.collapsed import collapsed_data
from swath.distributions.low_rank_normal import LowRankNormal
from swath.models.families import ExponentialData
from swath.models.hierarchy import Hierarchy
from swath.models.priors import Default
from swath.models.sre.process import RandomEffects
from swath.solvers.families.data_model import DataModel
from swath.solvers.sre.start import SMOOTH_SHARE


def family_defaults(data: ExponentialData, spread: float) -> dict[str, Default]:
    """The priors of the data model. `spread` is the sd around the trend."""
    rows, share = data.row_data(data.observed), np.sqrt(1 - SMOOTH_SHARE)
    fine = spread / np.sqrt(rows["weight"].mean())
    if np.max(data.family.largest(rows)) == 1:
        # Single trials say next to nothing of the fine-scale sd, so its prior is modest.
        fine /= 2
    noise = spread / np.sqrt(np.mean(1 / rows["size"]))
    shape = 1 / noise**2
    return {
        "fine_scale_sd": Default(pm.HalfNormal.dist(fine), share * fine),
        "noise_sd": Default(pm.HalfNormal.dist(2 * noise), share * noise),
        "residual_sd": Default(pm.HalfNormal.dist(2 * noise), share * noise),
        "shape": Default(pm.LogNormal.dist(np.log(4 * shape), 2.0), 4 * shape),
    }


@dataclass(eq=False)
class SREHierarchy(Hierarchy):
    """`unpooled` is the family with its two independent variances apart, as predictions need."""

    data: ExponentialData
    field: RandomEffects
    unpooled: DataModel

    def build(self) -> None:
        if self.data.family_name == "gaussian":
            self._observe_gaussian()
        else:
            self._observe(*self.field.declare())

    @property
    def integrated_out(self) -> str:
        return "the basis weights" if self.data.family_name == "gaussian" else ""

    def _observe(self, mean: Any, values: Any) -> None:
        family, rows = self.data.family, self.field.problem.design.rows

        def simulate(mean: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            latent = rng.normal(mean, np.sqrt(family.fine_scale_variance(rows, values)))
            return family.simulate(rows, family.process(rows, latent), values, rng)

        likelihood, y = RowLikelihood(family, rows), self.observed.y
        collapsed_data(self.response, mean, values, likelihood, simulate, observed=y, dims="obs")

    def _observe_gaussian(self) -> None:
        """Gaussian data need no basis weights in the model: `LowRankNormal` integrates them out."""
        field, family = self.field, self.data.family
        problem, priors = field.problem, field.parameter_priors(field.covariance)
        pm.modelcontext(None).add_coords(field.basis_coords)
        design, values = problem.design, priors.parameters()
        trend = design.offset
        if field.coefficient_names:
            standard = pm.Normal("coefficients_standardised", dims="coefficient")
            root = np.linalg.cholesky(problem.coefficient_cov)
            coefficients = problem.coefficient_mean + pt.dot(root, standard)
            pm.Deterministic("coefficients", field.unstandardise @ coefficients, dims="coefficient")
            trend = trend + pt.dot(design.covariates, coefficients)
        LowRankNormal(
            self.response,
            mu=trend,
            basis=design.basis,
            cov=priors.covariance(),
            var=family.fine_scale_variance(design.rows, values)
            + family.variance(design.rows, trend, values),
            observed=self.observed.y,
            dims="obs",
        )
