"""The process model that `SREModel` and `CloudModel` share, equations (8) to (11):

latent = offset + X coefficients + S basis_weights + fine-scale term,
basis_weights ~ N(0, K).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from swath.custom_ops.basis_product import BasisProduct
from swath.custom_ops.sre import StructuredMatrix
from swath.data.design import Design
from swath.data.rows import Rows
from swath.distributions.collapsed import whitened_weights
from swath.distributions.givens import GivensCovariance
from swath.geometry.basis import Basis
from swath.geometry.basis_matrix import BasisMatrix
from swath.inference.sre.em import Estimate, expectation_maximisation
from swath.inference.sre.hierarchy import Priors
from swath.models.priors import Default, add_parameter, gaussian_prior, is_fixed
from swath.models.sre.paper_priors import appendix_d
from swath.models.sre.steps import TimeSteps
from swath.solvers.sre.covariance import StructuredCovariance, resolution_spacings
from swath.solvers.sre.expansion import averaged_expansion
from swath.solvers.sre.problem import BasisDesign, Problem
from swath.solvers.sre.start import SMOOTH_SHARE, plain_glm, resolution_sds
from swath.solvers.threads import map_threads, row_blocks

# Coefficients that the user fixes keep this share of their default prior variance.
_PINNED = 1e-18
# How much further the latent field may range, in sds, where the data bound it on one side only.
_HIDDEN_SD = 4.0
_EVALUATED_ROWS = 65_536


class DataLevel(Protocol):
    """What the process asks of the data model beneath it."""

    family: Any
    #: The least sd that the default priors expect on the link scale, if that scale has no units.
    least_spread: float

    def row_data(self, rows: Rows) -> dict[str, np.ndarray]:
        """What the family needs to know of each row, "response" included."""

    def offset(self, rows: Rows) -> np.ndarray:
        """The known part of the trend."""

    def rough_latent(self) -> np.ndarray:
        """The response carried to the link scale, g(Z + c) of equation (36)."""

    def censored_share(self) -> float:
        """The share of rows at an end of their support, whose latent values may be far out."""


@dataclass(eq=False)
class RandomEffects:
    """The process and its priors, above any data model.

    `family_defaults` takes the sd around the trend. `covered` are the places that the basis was
    laid over, and `coarse` are functions that count as covariates. `extend` adds a user's
    terms to the model of the parameters. With `steps` the weights change in time. With a
    `paper_centre`, even an empty one, the default priors are the paper's.
    """

    data: DataLevel
    family_defaults: Callable[[float], Mapping[str, Default]]
    observed: Rows
    design: Design
    priors: Mapping[str, Any]
    covariance: str
    basis: Basis
    covered: np.ndarray
    coarse: Basis | None = None
    extend: Callable[[], None] | None = None
    steps: TimeSteps | None = None
    paper_centre: Mapping[str, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which is large and holds compiled code."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def structure(self) -> StructuredCovariance:
        return StructuredCovariance(self.basis, self.steps.times if self.steps else np.zeros(1))

    @property
    def rank(self) -> int:
        """The number of basis weights."""
        return self.structure.size

    @cached_property
    def chosen_priors(self) -> Mapping[str, Any]:
        """The priors that replace the `defaults`: the user's, over the paper's if those are on."""
        if self.paper_centre is None:
            return self.priors
        plain = replace(self, paper_centre=None)
        papers = appendix_d(
            plain.problem,
            self.unstandardise,
            self.basis.resolution,
            plain.structured_estimate,
            self.paper_centre,
        )
        return {**papers, **self.priors}

    def covariates(self, rows: Rows) -> np.ndarray:
        """X, with columns of about unit size."""
        matrix = self.design.standardised(rows.design)
        if self.coarse is None:
            return matrix
        return np.hstack([matrix, self.coarse.evaluate(rows.xy, rows.frame).toarray()])

    @property
    def coefficient_names(self) -> list[str]:
        count = 0 if self.coarse is None else self.coarse.size
        return [*self.design.names, *(f"coarse_{k}" for k in range(count))]

    @property
    def unstandardise(self) -> np.ndarray:
        """T such that coefficients b of `covariates` are T b on the user's scale."""
        transform, p = np.eye(len(self.coefficient_names)), len(self.design.names)
        transform[:p, :p] = self.design.unstandardise
        return transform

    def design_at(self, rows: Rows) -> BasisDesign:
        """The basis, covariates, offset and family's data at any rows."""
        covariates = np.empty((len(rows), len(self.coefficient_names)))

        def evaluate(at: slice) -> BasisMatrix:
            block = rows[at]
            covariates[at] = self.covariates(block)
            matrix = self.basis.evaluate(block.xy, block.frame)
            return self.steps.spread(matrix, block) if self.steps else matrix

        matrix = BasisMatrix.stack(map_threads(evaluate, row_blocks(len(rows), _EVALUATED_ROWS)))
        return BasisDesign(matrix, covariates, self.data.offset(rows), self.data.row_data(rows))

    @cached_property
    def problem(self) -> Problem:
        """The observations and the prior of the coefficients, as the solvers take them."""
        design = self.design_at(self.observed)
        mean, cov = self._wide_prior(self.data.rough_latent() - design.offset)
        if (given := self.chosen_priors.get("coefficients")) is not None:
            standardise = np.linalg.inv(self.unstandardise)
            given_mean, given_cov = gaussian_prior("coefficients", given, len(mean))
            mean = standardise @ given_mean
            cov = _PINNED * cov if is_fixed(given) else standardise @ given_cov @ standardise.T
        return Problem(design, self.data.family, mean, cov)

    def _wide_prior(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The default mean and covariance of the standardised coefficients."""
        level = latent.mean() if self.design.has_intercept else 0.0
        sd, least = np.sqrt(np.mean((latent - level) ** 2)), self.data.least_spread
        mean = np.zeros(len(self.coefficient_names))
        sds = np.full(len(mean), 5 * max(sd, 1.0) if least else 10 * sd)
        if self.design.has_intercept:
            # The basis can mimic a constant, so only this prior keeps the intercept near the data.
            mean[0] = level
            sds[0] = 2 * max(sd, least) + _HIDDEN_SD * self.data.censored_share()
        return mean, np.diag(sds**2)

    @cached_property
    def trend(self) -> tuple[np.ndarray, float]:
        """The coefficients of the non-spatial GLM, and the sd of the rough latent around it."""
        design = self.problem.design
        latent = self.data.rough_latent() - design.offset
        defaults = self.family_defaults(max(latent.std(), self.data.least_spread))
        values = np.array([defaults[each.name].start for each in self.data.family.parameters])
        coefficients = plain_glm(self.problem, values, self.problem.coefficient_mean).weights
        residual = latent - design.covariates @ coefficients
        # Among many zeros, g(Z + c) lies far from the trend without varying much.
        spread = residual.std() if self.design.has_intercept else np.sqrt(np.mean(residual**2))
        return coefficients, float(max(spread, 1e-6 * latent.std(), 1e-3 * self.data.least_spread))

    @cached_property
    def defaults(self) -> dict[str, Default]:
        """Default priors, which scale with the data, and the starting values of section 4.3."""
        spread = max(self.trend[1], self.data.least_spread)
        resolution = np.repeat(self.basis.resolution, len(self.structure.times))
        sd = resolution_sds(self.problem.design.basis, resolution, spread**2)
        spacing, sizes = resolution_spacings(self.basis), np.bincount(self.basis.resolution)
        # Overlapping resolutions nearly cancel. Given the chance, huge opposed weights chase
        # detail finer than the basis, and then run wild in the gaps. So each resolution is held
        # to about its share of the variance seen, with slack where its functions are few.
        overlapping = np.isfinite(spacing) & (np.isfinite(spacing).sum() > 1)
        largest = sd * np.where(overlapping, 1 + 3 / np.sqrt(sizes), 20)
        largest *= 1 + _HIDDEN_SD * self.data.censored_share() / spread
        prior = pm.TruncatedNormal.dist(0, 2 * sd, lower=0, upper=largest)
        spacing = np.nan_to_num(spacing, nan=1.0)
        defaults = {
            "basis_sd": Default(prior, np.sqrt(SMOOTH_SHARE) * sd),
            "basis_range": Default(pm.LogNormal.dist(np.log(spacing), 1.0), spacing),
            **self.family_defaults(spread),
        }
        if self.steps:
            prior, median, _ = self.steps.default_range()
            defaults["time_range"] = Default(prior, np.full(len(sd), median))
        return defaults

    def parameter_priors(self, covariance: str) -> Priors:
        """The priors of the data model's parameters, and of a K of this form."""
        declare = self._structured if covariance == "structured" else self._unstructured
        if covariance == "unstructured" and "basis_covariance" not in self.chosen_priors:
            self.structured_estimate  # noqa: B018  (the default prior is centred on it)
        coords = {"coefficient": self.coefficient_names, **self.basis_coords}
        return Priors(self.problem, declare, self._family_parameters, coords, self.extend)

    def estimate(self, covariance: str = "structured", **options: Any) -> Estimate:
        """EM from the paper's starting values."""
        starts = {name: default.start for name, default in self.defaults.items()}
        starts |= options.pop("start", {})
        weights = np.concatenate([np.zeros(self.rank), self.trend[0]])
        if "coefficients" in starts:
            weights[self.rank :] = np.linalg.solve(self.unstandardise, starts["coefficients"])
        priors = self.parameter_priors(covariance)
        return expectation_maximisation(priors, starts, weights, **options)

    @cached_property
    def structured_estimate(self) -> Estimate:
        """EM's estimate under the structured K, which centres every sampler."""
        return self.estimate()

    @property
    def basis_coords(self) -> dict[str, np.ndarray]:
        functions, levels = np.arange(self.rank), np.unique(self.basis.resolution)
        return {"basis": functions, "basis_2": functions, "resolution": levels}

    def _declared(self, name: str, dims: str | None = None) -> Any:
        return add_parameter(name, self.chosen_priors.get(name, self.defaults[name].prior), dims)

    def _family_parameters(self) -> list[Any]:
        return [self._declared(each.name) for each in self.data.family.parameters]

    def _structured(self) -> Any:
        sds = self._declared("basis_sd", "resolution")
        if is_fixed(self.priors.get("basis_sd")):  # zero switches a resolution off
            sds = pt.maximum(sds, 1e-9 * self.defaults["basis_sd"].start)
        ranges = time_ranges = np.ones(len(self.structure.levels))
        if np.isfinite(self.basis.spacing).any():
            ranges = self._declared("basis_range", "resolution")
        if self.steps:
            time_ranges = self._declared("time_range", "resolution")
        return StructuredMatrix(self.structure)(sds, ranges, time_ranges)

    def _unstructured(self) -> Any:
        prior = self.chosen_priors.get("basis_covariance")
        if prior is None:
            centre = self.structured_estimate.setting.basis_cov
            prior = GivensCovariance.dist(self.basis.resolution, centre=centre)
        return add_parameter("basis_covariance", prior, ("basis", "basis_2"))

    def declare(self) -> tuple[Any, Any]:
        """In the current PyMC model: the linear predictor, and the family's parameters."""
        model, names = pm.modelcontext(None), self.coefficient_names
        model.add_coords(self.basis_coords)
        model.set_dim("coefficient", len(names), names)
        priors = self.parameter_priors(self.covariance)
        design, r = self.problem.design, self.rank
        laplace, setting = self.structured_estimate.laplace, self.structured_estimate.setting
        surrogate = averaged_expansion(self.problem, laplace, setting.basis_cov, parameters=False)

        weights = whitened_weights("weights", priors.covariance(), surrogate)
        basis_weights = pm.Deterministic("basis_weights", weights[:r], dims="basis")
        pm.Deterministic("coefficients", self.unstandardise @ weights[r:], dims="coefficient")
        trend = design.offset + pt.dot(design.covariates, weights[r:])
        smooth, values = BasisProduct(design.basis)(basis_weights), priors.parameters()
        return trend + smooth, pt.stack(values) if values else pt.zeros(0)
