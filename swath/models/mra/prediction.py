"""Predictions of an `MRAModel`, over its parameters and its shifted partitions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import stats

from swath.data.rows import Rows
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.kernel import locations
from swath.results.parameters import Values, cubature_values, map_draws, spaced_values
from swath.results.predictive import Summary, gaussian_summary, mixture_moments
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver

_VALUES_IN_A_BATCH = 10_000_000
# The noise variance of a row with no datum, as a multiple of the field's.
_NO_INFORMATION = 1e8
# The data's own knots serve this far beyond them, as a share of their extent.
_NARROW_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class MRAPredictor:
    hierarchy: MRAHierarchy
    idata: xr.DataTree

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        """The law of total variance (section 2.4), over parameter values and partitions."""

        def components() -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
            for solver in map(self.hierarchy.shifted_solver, range(self.hierarchy.shifts)):
                sites = solver.locate(*self._new(rows))
                for weight, values in cubature_values(self.idata, self.hierarchy.names):
                    mean, variance = self._condition(solver, values).predict(sites)
                    yield weight, mean, variance + self._new_noise(values, rows, target) ** 2

        mean, variance = mixture_moments(components())
        trend = rows.design @ self.hierarchy.coefficients.mean
        return gaussian_summary(mean + trend, variance, interval)

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        hierarchy = self.hierarchy
        trend = rows.design @ hierarchy.coefficients.mean
        batch = max(1, _VALUES_IN_A_BATCH // (len(rows) + len(hierarchy.observed)))
        most = int(np.clip(2e6 / len(hierarchy.observed), 20, 200))
        choices = list(spaced_values(self.idata, hierarchy.names, count, most, hierarchy.shifts))
        new = self._new(rows)
        for shift in range(min(hierarchy.shifts, len(choices))):
            fitted = hierarchy.shifted_solver(shift)
            solver = self._reaching(new[0], shift) or fitted
            sites = solver.locate(*new)
            for share, values in choices[shift :: hierarchy.shifts]:
                centre = trend
                if solver is not fitted:  # keep the mean that `summary` gives
                    centre = trend + self._condition(fitted, values).predict(fitted.locate(*new))[0]
                posterior = self._condition(solver, values)
                if solver is not fitted:
                    centre -= posterior.predict(sites)[0]
                noise = self._new_noise(values, rows, target)
                for done in range(0, share, batch):
                    field = posterior.draw(sites, min(batch, share - done), rng)
                    yield centre + field + noise * rng.standard_normal(field.shape)
                del posterior  # its factors are large, so free them before the next

    def log_likelihood(self) -> np.ndarray:
        def given_the_others(values: Values) -> np.ndarray:
            posterior = self._condition(self.hierarchy.solver, values)
            mean, variance = posterior.leave_one_out()
            return stats.norm.logpdf(posterior.y, mean, np.sqrt(variance))

        return map_draws(given_the_others, self.idata, self.hierarchy.names)

    def _reaching(self, X: np.ndarray, shift: int) -> MRASolver | None:
        """A partition that also covers new times and margins, if X has any.

        With no knots there, draws would be independent from leaf to leaf.
        """
        low, high = self.hierarchy.X.min(axis=0), self.hierarchy.X.max(axis=0)
        beyond = (np.abs(X - (low + high) / 2) > (0.5 + _NARROW_MARGIN) * (high - low)).any(axis=1)
        if self.hierarchy.time:
            beyond |= ~np.isin(X[:, -1], self.hierarchy.X[:, -1])
        return self.hierarchy.new_solver(shift, X[beyond]) if beyond.any() else None

    def _condition(self, solver: MRASolver, values: Values) -> Posterior:
        observed = self.hierarchy.observed
        residual = observed.y - observed.design @ self.hierarchy.coefficients.mean
        kernel, noise = self.hierarchy.kernel_at(values), self.hierarchy.noise_sd(values) ** 2
        if unobserved := solver.size - len(residual):
            silent = np.full(unobserved, _NO_INFORMATION * kernel.variance)
            noise = np.append(np.broadcast_to(noise, len(residual)), silent)
            residual = np.pad(residual, (0, unobserved))
        return Posterior(solver, kernel, residual, noise)

    def _new(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The rows' locations and covariates, as the solver takes them."""
        X = locations(rows, self.hierarchy.time, self.hierarchy.observed)
        return X, rows.design @ self.hierarchy.coefficients.root

    def _new_noise(self, values: Values, rows: Rows, target: str) -> Any:
        if target != "observation":
            return 0.0
        return values["noise_sd"] if self.hierarchy.noise is None else self.hierarchy.noise.at(rows)
