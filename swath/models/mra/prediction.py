"""Predictions of an `MRAModel`, over its parameters and its shifted partitions."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
from swath.models.mra.calibration import Gain
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.measurement import FamilyMeasurement, Mixture
from swath.models.new_times import NewLevels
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
type Moments = tuple[np.ndarray, np.ndarray]

#: The group in which a plug-in fit keeps draws of the weights of its varying sds.
WEIGHT_DRAWS = "weight_draws"

_VALUES_IN_A_BATCH = 10_000_000
# A cubature rule would take two passes for each weight.
_DRAWS_OF_WEIGHTS = 16
# The noise variance of a row with no datum, as a multiple of the field's.
_NO_INFORMATION = 1e8
# Below this share of the field's variance, a predictive variance is lost in rounding.
LEAST_VARIANCE = 1e-7
# The data's own knots serve this far beyond them, as a share of their extent.
_NARROW_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class MRAPredictor:
    hierarchy: MRAHierarchy
    idata: xr.DataTree

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        rows, mixture = self._seen(rows, target), self.mixture()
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
            gain = self.hierarchy.gain(values, self.hierarchy.observed)
            density = scipy.stats.norm.logpdf(posterior.y, mean, np.sqrt(variance))
            return density - np.log(gain.factor)

        return map_draws(given_the_others, self.idata, self.hierarchy.names)

    def mixture(self) -> Mixture:
        """Values of the parameters that stand in for their posterior."""
        names = self.hierarchy.names
        if not self.hierarchy.weights:
            return cubature_values(self.idata, names)
        draws = spaced_values(self._drawn, names, _DRAWS_OF_WEIGHTS, _DRAWS_OF_WEIGHTS)
        return [(share / _DRAWS_OF_WEIGHTS, values) for share, values in draws]

    @cached_property
    def _drawn(self) -> xr.DataTree:
        """The posterior; or in a plug-in fit, its estimates beside each draw of any weights."""
        if WEIGHT_DRAWS not in self.idata.children:
            return self.idata
        weights = self.idata[WEIGHT_DRAWS].to_dataset()
        estimates = self.idata["posterior"].to_dataset()
        estimates = estimates.reindex(draw=weights["draw"], method="ffill")
        return xr.DataTree.from_dict({"posterior": estimates.assign(weights)})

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
            padded = self.hierarchy.inputs.padded(X)
            sites = solver.locate(padded, np.tile(weights @ prior.root, (len(X), 1)))
            only = solver.partition.chart.only(sites.points, terms)
            return NewRows(replace(sites, points=only), None)

        mean, variance = mixture_moments(self._components(locate, self.mixture()))
        return mean + weights @ prior.mean, variance

    def simulations(self, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """Batches of new data at the observed rows: the fitted parameters, but a new field."""
        hierarchy, values = self.hierarchy, self.medians()
        solver, observed = hierarchy.solver, hierarchy.observed
        fitted = hierarchy.covariates(observed) @ self._condition(values).coefficient_mean
        trend = hierarchy.known_mean(observed) + fitted
        gain = hierarchy.gain(values, observed)
        batch = int(np.clip(_VALUES_IN_A_BATCH // solver.site_count, 1, count))

        def latent() -> Iterator[tuple[np.ndarray, Values]]:
            for done in range(0, count, batch):
                weights = rng.standard_normal((solver.site_count, min(batch, count - done)))
                field = PriorField(solver, hierarchy.kernel_at(values), weights, keep=False)
                yield gain.apply(trend + field.at_data.T), values

        return hierarchy.measurement.draws(observed, latent(), "observation", rng)

    def moments_on(self, solver: MRASolver, rows: Rows, values: Values) -> Moments:
        """Those of the rows' latent values less their known mean, at these parameters."""
        located = self._scaled(NewRows.locate(solver, *self._new(rows)), rows, values)
        return located.moments(self._condition(values, located.sites.solver))

    def _latent_components(self, rows: Rows, mixture: Mixture) -> Components:
        hierarchy, new, refinement = self.hierarchy, self._new(rows), Gain()
        components: Iterable[tuple[float, np.ndarray, np.ndarray]]
        if hierarchy.finer_solver and len(mixture) == 1:
            components = [(1.0, *self.moments_on(hierarchy.finer_solver, rows, mixture[0][1]))]
        else:
            refinement = self._refinement(rows)
            components = self._components(lambda on: NewRows.locate(on, *new), mixture, rows)
        trend, of_new_levels = hierarchy.known_mean(rows), self._new_levels(rows).variance
        for (weight, mean, variance), (_, values) in zip(components, cycle(mixture), strict=False):
            gain = hierarchy.gain(values, rows)
            mean = gain.apply(refinement.apply(mean) + trend)
            yield weight, mean, gain.factor**2 * (refinement.factor**2 * variance + of_new_levels)

    def _new_levels(self, rows: Rows) -> NewLevels:
        hierarchy, posterior = self.hierarchy, self.idata["posterior"]
        coefficients = hierarchy.coefficients.mean[: len(hierarchy.design.names)]
        if "coefficients" in posterior:
            coefficients = np.asarray(posterior["coefficients"]).mean(axis=(0, 1))
        return NewLevels.at(rows, hierarchy.row_layout, coefficients)

    def _refinement(self, rows: Rows) -> Gain:
        """What turns each row's law on the fit's partition into its law on the finer one.

        That is costly, so it is found at the parameters' medians and serves for all their values.
        """
        if (finer := self.hierarchy.finer_solver) is None:
            return Gain()
        values = self.medians()
        mean, variance = self.moments_on(self.hierarchy.solver, rows, values)
        finer_mean, finer_variance = self.moments_on(finer, rows, values)
        floor = LEAST_VARIANCE * self.hierarchy.kernel_at(values).variance
        factor = np.sqrt((finer_variance + floor) / (variance + floor))
        return Gain(factor, finer_mean - factor * mean)

    def _components(
        self, locate: Callable[[MRASolver], NewRows], mixture: Mixture, rows: Rows | None = None
    ) -> Components:
        """One for each value of the parameters on each partition (section 2.4)."""
        for solver in map(self.hierarchy.shifted_solver, range(self.hierarchy.shifts)):
            located = locate(solver)
            for weight, values in mixture:
                scaled = located if rows is None else self._scaled(located, rows, values)
                yield weight, *scaled.moments(self._condition(values, located.sites.solver))

    def _scaled(self, located: NewRows, rows: Rows, values: Values) -> NewRows:
        columns, scales = self.hierarchy.inputs.columns, self.hierarchy.scales(values, rows)
        return located.scaled({columns["scale", name][0]: each for name, each in scales.items()})

    def latent_draws(
        self,
        rows: Rows,
        count: int,
        rng: Generator,
        prepare: Callable[[Values], Any] = lambda values: values,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Batches (draw, row) of joint draws on the link scale, each with its prepared values."""
        hierarchy = self.hierarchy
        trend, refinement = hierarchy.known_mean(rows), self._refinement(rows)
        new_levels = self._new_levels(rows)
        most = self._most_values
        choices = list(spaced_values(self._drawn, hierarchy.names, count, most, hierarchy.shifts))
        new, (nodes, owners) = self._new(rows), self._nodes(rows)
        batch, beyond = self._batch_size(len(nodes)), self._are_beyond(nodes)
        for shift in range(min(hierarchy.shifts, len(choices))):
            fitted = hierarchy.shifted_solver(shift)
            # With no knots at new times and in the margins, draws there would be independent from
            # leaf to leaf.
            solver = hierarchy.new_solver(shift, nodes[beyond]) if beyond.any() else fitted
            placed = NewRows.locate(solver, *new)
            for share, values in choices[shift :: hierarchy.shifts]:
                values = prepare(values)
                centre, posterior = np.zeros(()), self._condition(values, fitted)
                located = self._scaled(placed, rows, values)
                if solver is not fitted:  # keep the mean that `summary` gives
                    as_fitted = self._scaled(NewRows.locate(fitted, *new), rows, values)
                    centre = as_fitted.mean(posterior)
                    data = posterior.y, posterior.noise_variance
                    posterior = self._on(solver, values, *data, rows[owners[beyond]])
                    centre = centre - located.mean(posterior)
                posterior, gain = posterior.serving(located.sites), hierarchy.gain(values, rows)
                for done in range(0, share, batch):
                    latent = centre + located.draw(posterior, min(batch, share - done), rng)
                    level = trend + new_levels.draw(len(latent), rng)
                    yield gain.apply(level + refinement.apply(latent)), values
                del posterior  # its factors are large, so free them before the next

    def at_the_centre(self) -> Posterior:
        """The solver at the posterior medians of the parameters."""
        return self._condition(self.medians())

    def gain_with(self, knots: int, posterior: Posterior) -> float:
        """The rise in a row's log likelihood, or in its stand-in's, with this many knots."""
        return posterior.gain_on(self.hierarchy.solver_with(knots)) / len(posterior.y)

    @property
    def _most_values(self) -> int:
        """How many values of the parameters joint draws may take, since each costs a pass."""
        return int(np.clip(2e6 / len(self.hierarchy.observed), 20, 200))

    def _batch_size(self, rows: int) -> int:
        return max(1, _VALUES_IN_A_BATCH // (rows + len(self.hierarchy.observed)))

    def _nodes(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The locations of the points that stand for the rows, and the row of each."""
        X, footprints = self.hierarchy.inputs.of(rows), self.hierarchy.footprints_of(rows)
        if footprints is None:
            return X, np.arange(len(X))
        return footprints.at_nodes(X, range(len(self.hierarchy.coords))), footprints.owners

    def _are_beyond(self, X: np.ndarray) -> np.ndarray:
        """Which locations are at new times, or outside the data's margins."""
        seen, footprints = self.hierarchy.X, self.hierarchy.footprints
        seen = footprints.at_nodes(seen, range(2)) if footprints else seen
        low, high = seen.min(axis=0), seen.max(axis=0)
        outside = np.abs(X - (low + high) / 2) > (0.5 + _NARROW_MARGIN) * (high - low)
        beyond = outside[:, : len(self.hierarchy.coords)].any(axis=1)
        if self.hierarchy.time:
            beyond |= ~np.isin(X[:, -1], self.hierarchy.X[:, -1])
        return beyond

    def _condition(self, values: Values, solver: MRASolver | None = None) -> Posterior:
        """Every partition is given the same data, or the same stand-ins for them."""
        hierarchy = self.hierarchy
        solver = solver or hierarchy.solver
        if found := self._propagate(values):
            if solver is hierarchy.solver:
                return found.posterior
            return self._on(solver, values, found.posterior.y, found.posterior.noise_variance)
        y, noise = hierarchy.observed.y, hierarchy.measurement.likelihood(values, slice(None)) ** 2
        gain = hierarchy.gain(values, hierarchy.observed)
        residual = gain.undo(y) - hierarchy.known_mean(hierarchy.observed)
        return self._on(solver, values, residual, noise / gain.factor**2)

    def _on(
        self,
        solver: MRASolver,
        values: Values,
        residual: np.ndarray,
        noise: Any,
        without_data: Rows | None = None,
    ) -> Posterior:
        kernel = self.hierarchy.kernel_at(values, without_data)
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
        X = hierarchy.inputs.padded(hierarchy.inputs.of(rows))
        return X, hierarchy.covariates(rows), hierarchy.footprints_of(rows)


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
