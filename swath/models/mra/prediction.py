"""Predictions of an `MRAModel`, over its parameters and its shifted partitions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy.random import Generator

from swath.data.rows import Rows
from swath.errors import ConvergenceWarning, warn
from swath.geometry.footprints import Footprints
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.measurement import FamilyMeasurement, Mixture
from swath.results.parameters import Values, cubature_values, map_draws, spaced_values
from swath.results.predictive import Summary, mixture_moments
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.mra.averages import NewRows
from swath.solvers.mra.field import PriorField
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver
from swath.solvers.propagation.stand_ins import (
    NOT_SETTLED,
    UNSETTLED,
    Approximation,
    Cavities,
    Propagation,
)

#: The weight, mean and variance of each Gaussian in a mixture.
type Components = Iterator[tuple[float, np.ndarray, np.ndarray]]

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
        rows, mixture = self._seen(rows, target), cubature_values(self.idata, self.hierarchy.names)
        family = self.hierarchy.family
        link_sd = family.link_sd if isinstance(family, FamilyMeasurement) else None
        if link_sd is None or target == "latent":
            mean, variance = self.latent_moments(rows, mixture)
        else:
            mean, variance = _pooled_for_chances(self._latent_components(rows, mixture), link_sd)
        return self.hierarchy.measurement.summary(rows, mean, variance, mixture, target, interval)

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        rows = self._seen(rows, target)
        latent = self.latent_draws(rows, count, rng)
        return self.hierarchy.measurement.draws(rows, latent, target, rng)

    def log_likelihood(self) -> np.ndarray:
        def given_the_others(values: Values) -> np.ndarray:
            if found := self._propagate(values):
                return found.tilt.value
            posterior = self._condition(values)
            mean, variance = posterior.leave_one_out()
            gain = self.hierarchy.gain(values, self.hierarchy.observed)[0]
            density = scipy.stats.norm.logpdf(posterior.y, mean, np.sqrt(variance))
            return density if gain is None else density - np.log(gain)

        return map_draws(given_the_others, self.idata, self.hierarchy.names)

    def latent_moments(self, rows: Rows, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each row's latent value."""
        return mixture_moments(self._latent_components(rows, mixture))

    def term_moments(
        self, X: np.ndarray, weights: np.ndarray, terms: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of weights @ coefficients, plus whole layers of the kernel's terms, at the rows of X."""
        prior = self.hierarchy.coefficients
        weights = np.pad(weights, (0, len(prior.mean) - len(weights)))

        def locate(solver: MRASolver) -> NewRows:
            sites = solver.locate(X, np.tile(weights @ prior.root, (len(X), 1)))
            only = solver.partition.chart.only(sites.points, terms)
            return NewRows(replace(sites, points=only), None)

        mixture = cubature_values(self.idata, self.hierarchy.names)
        mean, variance = mixture_moments(self._components(locate, mixture))
        return mean + weights @ prior.mean, variance

    def simulations(self, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """Batches of new data at the observed rows: the fitted parameters, but a new field."""
        hierarchy, values = self.hierarchy, self.medians()
        solver, observed = hierarchy.solver, hierarchy.observed
        fitted = hierarchy.covariates(observed) @ self._condition(values).coefficient_mean
        trend = hierarchy.known_mean(observed) + fitted
        gain, shift = hierarchy.gain(values, observed)
        batch = int(np.clip(_VALUES_IN_A_BATCH // solver.site_count, 1, count))

        def latent() -> Iterator[tuple[np.ndarray, Values]]:
            for done in range(0, count, batch):
                weights = rng.standard_normal((solver.site_count, min(batch, count - done)))
                field = PriorField(solver, hierarchy.kernel_at(values), weights, keep=False)
                drawn = trend + field.at_data.T
                yield drawn if gain is None else gain * drawn + shift, values

        return hierarchy.measurement.draws(observed, latent(), "observation", rng)

    def _latent_components(self, rows: Rows, mixture: Mixture) -> Components:
        new, trend = self._new(rows), self.hierarchy.known_mean(rows)
        components = self._components(lambda solver: NewRows.locate(solver, *new), mixture)
        for (weight, mean, variance), (_, values) in zip(components, cycle(mixture), strict=False):
            gain, shift = self.hierarchy.gain(values, rows)
            if gain is None:
                yield weight, mean + trend, variance
            else:
                yield weight, gain * (mean + trend) + shift, gain**2 * variance

    def _components(self, locate: Callable[[MRASolver], NewRows], mixture: Mixture) -> Components:
        """One for each value of the parameters on each partition (section 2.4)."""
        for solver in map(self.hierarchy.shifted_solver, range(self.hierarchy.shifts)):
            located = locate(solver)
            for weight, values in mixture:
                yield weight, *located.moments(self._condition(values, located.sites.solver))

    def latent_draws(
        self,
        rows: Rows,
        count: int,
        rng: Generator,
        prepare: Callable[[Values], Any] = lambda values: values,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Batches (draw, row) of joint draws on the link scale, each with its prepared values."""
        hierarchy = self.hierarchy
        trend = hierarchy.known_mean(rows)
        most = int(np.clip(2e6 / len(hierarchy.observed), 20, 200))
        choices = list(spaced_values(self.idata, hierarchy.names, count, most, hierarchy.shifts))
        new = X, _, footprints = self._new(rows)
        nodes = footprints.at_nodes(X, range(len(hierarchy.coords))) if footprints else X
        batch = self._batch_size(len(nodes))
        for shift in range(min(hierarchy.shifts, len(choices))):
            fitted = hierarchy.shifted_solver(shift)
            solver = self._reaching(nodes, shift) or fitted
            located = NewRows.locate(solver, *new)
            for share, values in choices[shift :: hierarchy.shifts]:
                values = prepare(values)
                centre, posterior = trend, self._condition(values, fitted)
                if solver is not fitted:  # keep the mean that `summary` gives
                    centre = trend + NewRows.locate(fitted, *new).mean(posterior)
                    posterior = self._on(solver, values, posterior.y, posterior.noise_variance)
                    centre -= located.mean(posterior)
                posterior = posterior.serving(located.sites)
                gain, moved = hierarchy.gain(values, rows)
                for done in range(0, share, batch):
                    latent = centre + located.draw(posterior, min(batch, share - done), rng)
                    yield latent if gain is None else gain * latent + moved, values
                del posterior  # its factors are large, so free them before the next

    def at_the_centre(self) -> Posterior:
        """The solver at the posterior medians of the parameters."""
        return self._condition(self.medians())

    def _batch_size(self, rows: int) -> int:
        return max(1, _VALUES_IN_A_BATCH // (rows + len(self.hierarchy.observed)))

    def _reaching(self, X: np.ndarray, shift: int) -> MRASolver | None:
        """A partition that also covers new times and margins, if X has any.

        With no knots there, draws would be independent from leaf to leaf.
        """
        seen, footprints = self.hierarchy.X, self.hierarchy.footprints
        seen = footprints.at_nodes(seen, range(2)) if footprints else seen
        low, high = seen.min(axis=0), seen.max(axis=0)
        outside = np.abs(X - (low + high) / 2) > (0.5 + _NARROW_MARGIN) * (high - low)
        beyond = outside[:, : len(self.hierarchy.coords)].any(axis=1)
        if self.hierarchy.time:
            beyond |= ~np.isin(X[:, -1], self.hierarchy.X[:, -1])
        return self.hierarchy.new_solver(shift, X[beyond]) if beyond.any() else None

    def _condition(self, values: Values, solver: MRASolver | None = None) -> Posterior:
        """Every partition is given the same data, or the same stand-ins for them."""
        hierarchy = self.hierarchy
        solver = solver or hierarchy.solver
        if found := self._propagate(values):
            if solver is hierarchy.solver:
                return found.posterior
            return self._on(solver, values, found.posterior.y, found.posterior.noise_variance)
        y, noise = hierarchy.observed.y, hierarchy.measurement.likelihood(values, slice(None)) ** 2
        gain, shift = hierarchy.gain(values, hierarchy.observed)
        if gain is not None:
            y, noise = (y - shift) / gain, noise / gain**2
        return self._on(solver, values, y - hierarchy.known_mean(hierarchy.observed), noise)

    def _on(self, solver: MRASolver, values: Values, residual: np.ndarray, noise: Any) -> Posterior:
        kernel = self.hierarchy.kernel_at(values)
        if unobserved := solver.size - len(residual):
            silent = np.full(unobserved, _NO_INFORMATION * kernel.variance)
            noise = np.append(np.broadcast_to(noise, len(residual)), silent)
            residual = np.pad(residual, (0, unobserved))
        return Posterior(solver, kernel, residual, noise)

    def _propagate(
        self, values: Values, start: Cavities | float | None = None
    ) -> Approximation | None:
        """The stand-ins of data that are not Gaussian."""
        hierarchy = self.hierarchy
        seen = hierarchy.measurement.likelihood(values, slice(None))
        if not isinstance(seen, FamilyLikelihood):
            return None
        problem = Propagation(
            partial(self._on, hierarchy.solver, values),
            hierarchy.known_mean(hierarchy.observed),
            seen.bound_to(hierarchy.observed.y),
        )
        found = problem.settle(self.cavities if start is None else start, UNSETTLED)
        if not found.settled:
            warn(f"For this prediction, {NOT_SETTLED}.", ConvergenceWarning)
        return found

    @cached_property
    def cavities(self) -> Cavities:
        """Those of the fit, or else those at the centre of another sampler's draws."""
        if "cavities" in self.idata.children:
            kept = self.idata["cavities"].to_dataset()
            return Cavities(kept["mean"].values, kept["variance"].values)
        values = self.medians()
        found = self._propagate(values, self.hierarchy.kernel_at(values).variance)
        assert found is not None
        return found.cavities

    def medians(self) -> Values:
        """Of each parameter."""
        posterior = self.idata["posterior"]
        return {name: np.array(np.median(posterior[name], (0, 1))) for name in self.hierarchy.names}

    def _seen(self, rows: Rows, target: str) -> Rows:
        """Only a measurement has its sensor's bias, gain and noise."""
        calibration = self.hierarchy.calibration
        return (
            calibration.of_the_reference(rows) if calibration and target != "observation" else rows
        )

    def _new(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, Footprints | None]:
        """The rows' locations, covariates and footprints, as the solver takes them."""
        hierarchy = self.hierarchy
        return hierarchy.inputs.of(rows), hierarchy.covariates(rows), hierarchy.footprints_of(rows)


def _pooled_for_chances(components: Components, link_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """One Gaussian that gives about the chances that the mixture does.

    Binary data say little of the field's scale. Pooling means and variances as they are would turn
    doubt about that scale into doubt about the sign, so the chances' normal scores are pooled.
    """
    (score, variance), (spread, _) = mixture_moments(
        (weight, np.array([mean / np.sqrt(link_sd**2 + variance), variance]), np.zeros(()))
        for weight, mean, variance in components
    )
    whole = link_sd**2 + variance
    return score * np.sqrt(whole), variance + whole * spread
