"""INLA-MRA (Villandré, Plante, Duchesne and Brown, 2021): its arguments and predictions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import stats

from swath.data.checks import check_column_or_number, errors_or, known_errors
from swath.data.rows import Data, Rows
from swath.data.suspicious import warn_of_copies
from swath.data.times import is_dates, time_values
from swath.errors import whole_number
from swath.geometry.layout import PartitionLayout
from swath.geometry.space import embed
from swath.models.mra.defaults import (
    SPACE_KERNEL,
    CoefficientPrior,
    default_angle,
    default_kernel,
    prior_medians,
)
from swath.models.mra.hierarchy import LAYOUT_SETTINGS, MRAHierarchy
from swath.models.mra.kernel import parameter_names, parse_kernel
from swath.models.priors import is_fixed
from swath.results.parameters import Values, cubature_values, map_draws, spaced_values
from swath.results.predictive import gaussian_summary, mixture_moments
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver

_VALUES_IN_A_BATCH = 10_000_000
# The noise variance of a row with no datum, as a multiple of the field's.
_NO_INFORMATION = 1e8
# The data's own knots serve this far beyond them, as a share of their extent.
_NARROW_MARGIN = 0.05


class MRAModel(MRAHierarchy):
    """y = Xβ + W(s, t) + ε, with W a Gaussian field under the multi-resolution approximation.

    The coefficients β and the field are integrated out exactly, which leaves the kernel's few
    parameters and the noise to "ehm", "inla" or "bhm".

    Parameters
    ----------
    formula, data, coords, geometry
        As for every model: see docs/interface.md.
    priors
        By name: `field_sd`, `range`, `time_range` (numbered, as `range_2`, if the kernel has
        several terms), `noise_sd`, and `coefficients` (a `pm.Normal.dist`).
    kernel
        A sum of products of `matern12`, `matern32`, `matern52` and `expquad` of `(space)` or
        `(time)`, and `same(time)`.
    time
        A column of dates or numbers. With dates, time ranges are in days.
    noise_sd
        A known error: a number, or a column. Left out, it is estimated.
    anisotropic, angle
        Give each spatial range two values, along and across a direction: `angle` degrees
        anticlockwise from east, or else the one in which the response changes least. The default
        kernel is anisotropic if there are enough data; a kernel that you name is not.
    shifts
        Average predictions over this many shifted partitions, to smooth their borders.
    knots, leaf_size, neighbours, knot_growth, knot_scheme, splits
        The approximation, as in `swath.gp.MRA`. Under the "cube" scheme the gaps are the knots.

    Examples
    --------
    >>> model = swath.MRAModel("temp ~ lon + lat", data, coords=("lon", "lat"))
    >>> fit = model.fit("inla", random_seed=1)
    >>> filled = fit.predict()
    """

    name = "mra"
    noise_sd: float | str | None
    shifts: int
    on_cluster = ("ehm", "inla", "bhm", "predict")

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        kernel: str | None = None,
        time: str | None = None,
        noise_sd: float | str | None = None,
        anisotropic: bool | None = None,
        angle: float | None = None,
        shifts: int = 1,
        knots: int | None = None,
        leaf_size: int | None = None,
        neighbours: int | Literal["all"] | None = None,
        knot_growth: float | None = None,
        knot_scheme: str = "boundary",
        splits: Sequence[int] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data,
            coords=coords,
            geometry=geometry,
            inputs=[time] if time else [],
            extras=[noise_sd] if isinstance(noise_sd, str) else [],
        )
        self.require_variation()
        self.time, self.noise_sd = time, check_column_or_number("noise_sd", noise_sd)
        self.shifts = whole_number("shifts", shifts)
        self._known_noise = self.noise_sd
        if isinstance(noise_sd, str):
            self._known_noise = known_errors(self.observed.frame, noise_sd)

        self._X = self._locations(self.observed)
        times = self._X[:, -1] if time else None
        self.kernel = default_kernel(self.observed, times) if kernel is None else kernel
        if anisotropic is None:
            two_scales = kernel is None and self.kernel == SPACE_KERNEL
            anisotropic = bool(angle) or (two_scales and len(self.coords) == 2)
        self.anisotropic = bool(anisotropic)
        if angle is None:
            angle = default_angle(self.observed, self.geometry, times) if anisotropic else 0.0
        self._components = parse_kernel(self.kernel, has_time=bool(time))
        self._names = parameter_names(self._components) + ["noise_sd"] * (noise_sd is None)
        self.set_priors(priors, [*self._names, "coefficients"])
        if noise_sd is None and not is_fixed(self.priors.get("noise_sd")):
            places = [embed(self.observed.xy, self.geometry), self._X[:, len(self.coords) :]]
            warn_of_copies(np.hstack(places), self.observed.y)
        self._medians = prior_medians(
            self._components, self.observed, self.design, self.geometry, times
        )
        self._coefficients = CoefficientPrior.choose(
            self.priors.get("coefficients"), self.observed, self.design
        )
        gaps = None
        if knot_scheme == "cube":
            frame = self.data[~self.is_observed].dropna(subset=list(self.layout.inputs))
            gaps = self._locations(self.layout.rows(frame)) if len(frame) else None
        self._layout = PartitionLayout(
            knots=knots,
            leaf_size=leaf_size,
            geometry=self.geometry,
            time_dim=len(self.coords) if time else None,
            neighbours=neighbours,
            knot_growth=knot_growth,
            knot_scheme=knot_scheme,
            splits=None if splits is None else tuple(splits),
            prediction_sites=gaps,
            angle=angle,
        )

    def predictive(
        self, idata: xr.DataTree, rows: Rows, target: str, interval: float, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """The law of total variance (section 2.4), over parameter values and partitions."""

        def components() -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
            for solver in map(self._shifted_solver, range(self.shifts)):
                sites = solver.locate(self._locations(rows), rows.design @ self._coefficients.root)
                for weight, values in cubature_values(idata, self._names):
                    mean, variance = self._condition(solver, values).predict(sites)
                    yield weight, mean, variance + self._new_noise(values, rows, target) ** 2

        mean, variance = mixture_moments(components())
        return gaussian_summary(mean + rows.design @ self._coefficients.mean, variance, interval)

    def joint_draws(
        self, idata: xr.DataTree, rows: Rows, target: str, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        trend = rows.design @ self._coefficients.mean
        batch = max(1, _VALUES_IN_A_BATCH // (len(rows) + len(self.observed)))
        most = int(np.clip(2e6 / len(self.observed), 20, 200))
        choices = list(spaced_values(idata, self._names, count, most, least=self.shifts))
        new = self._locations(rows), rows.design @ self._coefficients.root
        for shift in range(min(self.shifts, len(choices))):
            fitted = self._shifted_solver(shift)
            solver = self._reaching(new[0], shift) or fitted
            sites = solver.locate(*new)
            for share, values in choices[shift :: self.shifts]:
                centre = trend
                if solver is not fitted:  # keep the mean that `predictive` gives
                    centre = trend + self._condition(fitted, values).predict(fitted.locate(*new))[0]
                posterior = self._condition(solver, values)
                if solver is not fitted:
                    centre -= posterior.predict(sites)[0]
                noise = self._new_noise(values, rows, target)
                for done in range(0, share, batch):
                    field = posterior.draw(sites, min(batch, share - done), rng)
                    yield centre + field + noise * rng.standard_normal(field.shape)
                del posterior  # its factors are large, so free them before the next

    def pointwise_log_likelihood(self, idata: xr.DataTree) -> np.ndarray:
        def given_the_others(values: Values) -> np.ndarray:
            posterior = self._condition(self._solver, values)
            mean, variance = posterior.leave_one_out()
            return stats.norm.logpdf(posterior.y, mean, np.sqrt(variance))

        return map_draws(given_the_others, idata, self._names)

    def arguments(self) -> dict[str, Any]:
        layout = self._solver.partition.layout
        own = ("kernel", "time", "noise_sd", "anisotropic", "shifts")
        return {k: getattr(self, k) for k in own} | {k: getattr(layout, k) for k in LAYOUT_SETTINGS}

    def memory_needed(self, method: str, **options: Any) -> tuple[float, str]:
        self.pymc_model  # noqa: B018  (builds the solver that the fit will use)
        at_once = options.get("chains", 2) if method == "bhm" else 1
        return at_once * self._solver.memory_bytes(), "Lower leaf_size= or knots=."

    def summary_variables(self, idata: xr.DataTree) -> list[str]:
        return [name for name in (*self._names, "coefficients") if name in idata["posterior"]]

    @cached_property
    def _solver(self) -> MRASolver:
        return self._new_solver(0)

    def _shifted_solver(self, shift: int) -> MRASolver:
        return self._new_solver(shift) if shift else self._solver

    def _new_solver(self, shift: int, unobserved: np.ndarray | None = None) -> MRASolver:
        X, covariates = self._X, self.observed.design @ self._coefficients.root
        if unobserved is not None:
            X = np.vstack([X, unobserved])
            covariates = np.pad(covariates, ((0, len(unobserved)), (0, 0)))
        return MRASolver(X, replace(self._layout, shift=shift), covariates, 1.0)

    def _reaching(self, X: np.ndarray, shift: int) -> MRASolver | None:
        """A partition that also covers new times and margins, if X has any.

        With no knots there, draws would be independent from leaf to leaf.
        """
        low, high = self._X.min(axis=0), self._X.max(axis=0)
        beyond = (np.abs(X - (low + high) / 2) > (0.5 + _NARROW_MARGIN) * (high - low)).any(axis=1)
        if self.time:
            beyond |= ~np.isin(X[:, -1], self._X[:, -1])
        return self._new_solver(shift, X[beyond]) if beyond.any() else None

    def _condition(self, solver: MRASolver, values: Values) -> Posterior:
        residual = self.observed.y - self.observed.design @ self._coefficients.mean
        kernel, noise = self._kernel_at(values), values.get("noise_sd", self._known_noise) ** 2
        if unobserved := solver.size - len(residual):
            silent = np.full(unobserved, _NO_INFORMATION * kernel.variance)
            noise = np.append(np.broadcast_to(noise, len(residual)), silent)
            residual = np.pad(residual, (0, unobserved))
        return Posterior(solver, kernel, residual, noise)

    def _locations(self, rows: Rows) -> np.ndarray:
        if self.time is None:
            return rows.xy
        if is_dates(rows.frame[self.time]) != is_dates(self.observed.frame[self.time]):
            raise ValueError(
                f"The time {self.time!r} is dates in one of the data and the new rows, and "
                "numbers in the other. Give both in the same form."
            )
        return np.column_stack([rows.xy, time_values(rows.frame, self.time)])

    def _new_noise(self, values: Values, rows: Rows, target: str) -> Any:
        """The sd of a new measurement: its own known error, or else the data's root mean square."""
        if target != "observation":
            return 0.0
        if not isinstance(self.noise_sd, str):
            return values.get("noise_sd", self._known_noise)
        return errors_or(rows.frame, self.noise_sd, np.sqrt(np.mean(self._known_noise**2)))
