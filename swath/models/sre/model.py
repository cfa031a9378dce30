"""The hierarchy of Sengupta and Cressie (2013), section 2."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from swath.custom_ops.sre import RowLikelihood
from swath.data.checks import check_column_or_number, errors_or, known_errors, numbers, refuse_rows
from swath.data.rows import Data, Rows
from swath.distributions.collapsed import collapsed_data
from swath.distributions.low_rank_normal import LowRankNormal
from swath.errors import DataWarning, warn
from swath.geometry.space import embed
from swath.models.priors import is_fixed
from swath.models.sre import families
from swath.models.sre.families import COUNTS, FAMILIES, positive_column
from swath.models.sre.fitting import RandomEffectsModel
from swath.models.sre.prediction import Predictor, observation_behind
from swath.models.sre.process import COVARIANCE_PARAMETERS, Default, basis_columns
from swath.solvers.sre.data_model import DataModel
from swath.solvers.sre.exponential import PooledGaussian
from swath.solvers.sre.nugget import noise_share
from swath.solvers.sre.problem import BasisDesign
from swath.solvers.sre.start import SMOOTH_SHARE


def _columns(*arguments: Any) -> list[str]:
    return [each for each in arguments if isinstance(each, str)]


class SREModel(RandomEffectsModel):
    """A spatial random effects model for counts, proportions, positive or Gaussian data.

        datum | latent  ~  family, with link(mean) = latent
        latent          =  offset + X coefficients + S basis_weights + fine-scale term
        basis_weights   ~  N(0, K),   fine-scale term ~ N(0, fine_scale_sd^2 v), independently

    Parameters
    ----------
    family, link
        "gaussian", "poisson", "negative_binomial", "gamma", "binomial" or "bernoulli". The last
        two take the link "logit" or "probit".
    resolutions, basis, standardise
        The functions S: bisquares at some resolutions; "wavelet"; a `swath.Basis`; a dense or
        sparse matrix with a row for each row of `data`; a function of the coordinates; or a list
        of columns. `standardise` gives each function mean 0 and variance 1.
    covariance
        "structured" gives K an sd and a range for each resolution. "unstructured" leaves it free.
    exposure
        A column or number: how much was observed. It multiplies a count's mean, and is the
        number of trials of a binomial, or of values averaged in a gamma or Gaussian datum.
    offset, fine_scale_weights
        Columns: a known term on the link scale, and v.
    noise_sd
        The measurement error of Gaussian data: a number, a column, or left out and estimated.
    priors
        By name: "coefficients", "basis_sd", "basis_range" or "basis_covariance",
        "fine_scale_sd", and "shape" or "noise_sd". A number fixes a parameter.

    Examples
    --------
    >>> model = swath.SREModel("cases ~ income", data, coords=("lon", "lat"),
    ...                        family="poisson", exposure="population")
    >>> fits = {method: model.fit(method) for method in ("ehm", "bhm")}
    >>> swath.compare(fits, test)
    """

    name = "sre"

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        resolutions: int | Sequence[int] | None = None,
        basis: Any = None,
        standardise: bool = False,
        covariance: str = "structured",
        exposure: str | float | None = None,
        offset: str | float | None = None,
        fine_scale_weights: str | None = None,
        noise_sd: str | float | None = None,
    ) -> None:
        self.family_name, self.link = family, link = families.resolve_family(family, link)
        self._kind = FAMILIES[family][link]
        self.gaussian = family == "gaussian"
        self.least_spread = 0.0 if self.gaussian else self.least_spread
        self.exposure = check_column_or_number("exposure", exposure)
        finite = isinstance(offset, Real) and np.isfinite(float(offset))
        if not (finite or offset is None or isinstance(offset, str)):
            raise ValueError(f"offset must be a number or the name of a column, not {offset!r}.")
        self.known_offset = float(offset) if isinstance(offset, Real) else offset
        self.fine_scale_weights = check_column_or_number("fine_scale_weights", fine_scale_weights)
        self.noise_sd = check_column_or_number("noise_sd", noise_sd)
        if noise_sd is not None and not self.gaussian:
            raise ValueError(f"The {family} family has no noise_sd: its mean fixes its variance.")
        if family == "bernoulli" and exposure is not None:
            raise ValueError("Bernoulli data have one trial. For more, use family='binomial'.")

        # An average's size and an error belong to a measurement, so a gap need not have them.
        self.averaged = family in ("gaussian", "gamma")
        inputs = _columns(offset, fine_scale_weights, None if self.averaged else exposure)
        inputs += basis_columns(basis)
        extras = _columns(noise_sd, exposure if self.averaged else None)
        super().__init__(
            formula, data, coords=coords, geometry=geometry, inputs=inputs, extras=extras
        )
        self.set_basis(basis, resolutions, covariance, standardise)
        self._check_data()
        names = [each.name for each in self._kind.every_parameter]
        names = names[:1] if noise_sd is not None else names
        self._pooled = self.gaussian and not (
            noise_sd or exposure or fine_scale_weights or set(names) & set(priors or ())
        )
        names += ["residual_sd"] * self._pooled
        self.set_priors(priors, ["coefficients", *COVARIANCE_PARAMETERS[covariance], *names])

    def _check_data(self) -> None:
        frame, y = self.observed.frame, self.observed.y
        if isinstance(self.noise_sd, str):
            known_errors(frame, self.noise_sd)
        size = positive_column(frame, self.exposure, "exposure")
        families.check_support(self.family_name, self.response, frame, y, size)
        self.row_data(self.observed)
        self.offset(self.observed)
        if self.averaged:
            self.require_variation()
        elif not y.any() or np.all(y == self._kind().largest({"size": size})):
            warn(
                f"The response {self.response!r} is at the end of its range in every row, so the "
                "data bound its level on one side only, and the rest comes from the priors.",
                DataWarning,
            )

    def arguments(self) -> dict[str, Any]:
        return {
            "family": self.family_name,
            "link": self.link,
            "basis": self.basis.to_state(),
            "covariance": self.covariance,
            "exposure": self.exposure,
            "offset": self.known_offset,
            "fine_scale_weights": self.fine_scale_weights,
            "noise_sd": self.noise_sd,
        }

    @cached_property
    def _known(self) -> dict[str, float]:
        """The family's parameters that are not estimated. A column of errors is in "size"."""
        known = {
            name: float(prior)
            for name, prior in self.priors.items()
            if is_fixed(prior) and name in ("fine_scale_sd", "shape", "noise_sd", "residual_sd")
        }
        if self.noise_sd is not None:
            known["noise_sd"] = 1.0 if isinstance(self.noise_sd, str) else self.noise_sd
        return known

    @cached_property
    def family(self) -> DataModel:
        kind = PooledGaussian if self._pooled else self._kind
        return kind(self._known)

    def row_data(self, rows: Rows) -> dict[str, np.ndarray]:
        frame, size = rows.frame, np.broadcast_to(1.0, len(rows))
        if self.averaged and isinstance(self.exposure, str):
            size = errors_or(frame, self.exposure, 1.0)
            size = np.where(size > 0, size, 1.0)  # a gap is often recorded as an average of none
        elif self.family_name not in COUNTS:
            size = positive_column(frame, self.exposure, "exposure")
        if self.family_name == "binomial":
            problem = f"The number of trials {self.exposure!r} is not whole"
            refuse_rows(frame, size != np.round(size), problem, "Round it, or use other data.")
        if isinstance(self.noise_sd, str):
            size = size / errors_or(frame, self.noise_sd, self._typical_error) ** 2
        weight = positive_column(frame, self.fine_scale_weights, "fine-scale weight")
        return {"response": rows.y, "size": size, "weight": weight}

    @cached_property
    def _typical_error(self) -> float:
        return float(np.sqrt(np.mean(numbers(self.observed.frame, str(self.noise_sd)) ** 2)))

    def offset(self, rows: Rows) -> np.ndarray:
        known = self.known_offset
        offset = numbers(rows.frame, known) if isinstance(known, str) else known or 0.0
        offset = offset + np.zeros(len(rows))
        refuse_rows(rows.frame, np.isinf(offset), f"The offset {known!r} is infinite", "Drop them.")
        if self.family_name in COUNTS:
            offset += np.log(positive_column(rows.frame, self.exposure, "exposure"))
        return offset

    def rough_latent(self) -> np.ndarray:
        return self.family.transformed(self.row_data(self.observed))

    def censored_share(self) -> float:
        y, rows = self.observed.y, self.row_data(self.observed)
        return 0.0 if self.averaged else float(np.mean((y == 0) | (y == self.family.largest(rows))))

    def family_defaults(self, spread: float) -> dict[str, Default]:
        rows, share = self.problem.design.rows, np.sqrt(1 - SMOOTH_SHARE)
        fine = spread / np.sqrt(rows["weight"].mean())
        if np.max(self.family.largest(rows)) == 1:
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

    def _observe(self, mean: Any, values: Any) -> None:
        family, rows = self.family, self.problem.design.rows

        def simulate(mean: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            latent = rng.normal(mean, np.sqrt(family.fine_scale_variance(rows, values)))
            return family.simulate(rows, family.process(rows, latent), values, rng)

        likelihood, y = RowLikelihood(family, rows), self.observed.y
        collapsed_data(self.response, mean, values, likelihood, simulate, observed=y, dims="obs")

    def _build(self) -> None:
        """Gaussian data need no basis weights in the model: `LowRankNormal` integrates them out."""
        if not self.gaussian:
            return super()._build()
        problem, hierarchy = self.problem, self.hierarchy(self.covariance)
        pm.modelcontext(None).add_coords(self.basis_coords)
        design, values = problem.design, hierarchy.parameters()
        trend = design.offset
        if self.coefficient_names:
            standard = pm.Normal("coefficients_standardised", dims="coefficient")
            root = np.linalg.cholesky(problem.coefficient_cov)
            coefficients = problem.coefficient_mean + pt.dot(root, standard)
            pm.Deterministic("coefficients", self.unstandardise @ coefficients, dims="coefficient")
            trend = trend + pt.dot(design.covariates, coefficients)
        LowRankNormal(
            self.response,
            mu=trend,
            basis=design.basis,
            cov=hierarchy.covariance(),
            var=self.family.fine_scale_variance(design.rows, values)
            + self.family.variance(design.rows, trend, values),
            observed=self.observed.y,
            dims="obs",
        )

    def _finished(self, idata: xr.DataTree) -> xr.DataTree:
        """Add the parameters that were not sampled: the known ones, and a residual's two parts."""
        idata = super()._finished(idata)
        posterior = idata["posterior"]
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        for name, value in self._known.items():
            if not (name == "noise_sd" and isinstance(self.noise_sd, str)):
                posterior[name] = xr.DataArray(np.full(shape, value), dims=("chain", "draw"))
        if self._pooled:
            design, mean = self.problem.design, self.read_draws(idata, []).mean
            residual = self.observed.y - design.offset - design.dot(mean)
            share = noise_share(embed(self.observed.xy, self.geometry), residual)
            posterior["noise_sd"] = np.sqrt(share) * posterior["residual_sd"]
            posterior["fine_scale_sd"] = np.sqrt(1 - share) * posterior["residual_sd"]
        return idata

    def _predictor(self, idata: xr.DataTree, rows: Rows) -> Predictor:
        self.warn_beyond_basis(rows)
        family = self._kind(self._known)
        draws = self.read_draws(idata, [each.name for each in family.parameters])
        most = int(np.clip(2e8 / len(self.data), 200, 2000))
        behind = observation_behind(rows, self.observed)
        offset, data = self.offset(rows), self.row_data(rows)
        own = {f"own_{k}": v[behind] for k, v in self.row_data(self.observed).items()}
        own["own_response"][behind < 0] = np.nan
        data |= own | {"own_shift": offset - self.offset(self.observed)[behind]}

        def design(at: slice) -> BasisDesign:
            return replace(self.design_at(rows[at]), rows={k: v[at] for k, v in data.items()})

        return Predictor(family, draws, design, len(rows), min(most, len(draws)))

    def predictive(
        self, idata: xr.DataTree, rows: Rows, target: str, interval: float, rng: np.random.Generator
    ) -> Mapping[str, np.ndarray]:
        return self._predictor(idata, rows).summary(target, interval)

    def joint_draws(
        self, idata: xr.DataTree, rows: Rows, target: str, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        return self._predictor(idata, rows).joint(target, count, rng)
