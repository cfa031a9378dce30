"""Predictions of a stack with learned patterns: image by image, and at times with no image."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from swath.data.rows import Rows
from swath.models.mra.measurement import Mixture
from swath.models.mra.prediction import Components, Moments, MRAPredictor
from swath.models.mra.stack_hierarchy import StackHierarchy, by_time
from swath.results.parameters import Values, spaced, spaced_values
from swath.results.predictive import mixture_moments
from swath.solvers.mra.field import draw_prior
from swath.solvers.mra.solver import MRASolver
from swath.solvers.stack.loadings import Loadings
from swath.solvers.stack.solver import ImageRows, StackPosterior, StackSolver, for_each

_MOST_ROWS_KEPT, _IMAGES_JUDGED = 1_000_000, 4


class _Part(NamedTuple):
    """Rows as they stand in one of the images, or with `image` None at a time of their own.

    They add `weight` times their mean to a prediction, and `spread` times their error.
    """

    image: int | None
    rows: ImageRows
    expected: np.ndarray
    doubt: np.ndarray
    weight: float
    spread: float


@dataclass(frozen=True, eq=False)
class _Given:
    """The posterior, with its `loadings` at all the `times` that are asked for."""

    posterior: StackPosterior
    times: np.ndarray
    loadings: Loadings
    unseen_scale: float

    def moments(self, part: _Part) -> Moments:
        if part.image is not None:
            mean, variance = self.posterior.predict(part.image, part.rows)
        else:
            columns = np.hstack([part.rows.shared, part.rows.own])
            every = np.arange(part.rows.shared.shape[1])
            centre, cov = self.loadings.moments(self._step(part), every)
            field = self.posterior.parameters.kernel.variance * self.unseen_scale**2
            mean, variance = columns @ centre, field + (columns @ cov * columns).sum(axis=1)
        return part.expected + mean, variance + part.doubt

    def draw(self, part: _Part, b: np.ndarray, x: np.ndarray, rng: Generator) -> np.ndarray:
        """The part's share as (draw, row), given draws of the coefficients and the loadings."""
        own = x[self._step(part)]
        if part.image is not None:
            drawn = self.posterior.draw(part.image, part.rows, b, own, rng)
        else:
            layout = self.posterior.solver.images[0].solver.partition.layout
            kernel = self.posterior.parameters.kernel_times(self.unseen_scale)
            drawn = draw_prior(MRASolver(part.rows.xy, layout), kernel, b.shape[1], rng)
            drawn = drawn + (part.rows.shared @ b + part.rows.own @ own).T
        drawn = part.expected + drawn + np.sqrt(part.doubt) * rng.standard_normal(drawn.shape)
        if part.weight == part.spread:
            return part.weight * drawn
        mean = self.moments(part)[0]
        return part.weight * mean + part.spread * (drawn - mean)

    def _step(self, part: _Part) -> int:
        return int(np.searchsorted(self.times, part.rows.time))


@dataclass(frozen=True, eq=False)
class StackPredictor(MRAPredictor):
    hierarchy: StackHierarchy

    def moments_on(self, solver: Any, rows: Rows, values: Values) -> Moments:
        members, parts = self._parts(rows)
        return self._moments(self._given(values, rows, solver), members, parts)

    def latent_draws(
        self,
        rows: Rows,
        count: int,
        rng: Generator,
        prepare: Callable[[Values], Any] = lambda values: values,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        hierarchy, (members, parts) = self.hierarchy, self._parts(rows)
        trend, new_levels = hierarchy.known_mean(rows), self._new_levels(rows)
        batch = self._batch_size(len(rows))
        for share, values in spaced_values(self.idata, hierarchy.names, count, self._most_values):
            given = self._given(values, rows)
            for done in range(0, share, batch):
                b, x = given.loadings.draw(size := min(batch, share - done), rng)
                latent = trend + new_levels.draw(size, rng)
                for number, at in enumerate(members):
                    for part in parts(number):
                        latent[:, at] += given.draw(part, b, x, rng)
                yield latent, prepare(values)

    def loading_moments(self, times: np.ndarray) -> Moments:
        """Of the level and the loadings on the principal patterns, as (time, loading)."""
        resemblance = self.hierarchy.resemblance
        turn = block_diag(1.0, np.linalg.inv(resemblance.principal_axes))
        usual = resemblance.usual_loadings(times) @ turn.T
        # The columns of the patterns are scaled by this root, and their details are left out.
        own = turn @ block_diag(1.0, resemblance.loading_root[1:, 1:])
        own = np.pad(own, ((0, 0), (0, resemblance.count)))

        def components() -> Components:
            for weight, values in self.mixture():
                given, none = self._at(values, times), np.empty(0, dtype=int)
                found = [
                    given.loadings.moments(k, none) for k in np.searchsorted(given.times, times)
                ]
                means, covs = map(np.array, zip(*found, strict=True))
                yield weight, usual + means @ own.T, (own @ covs * own).sum(axis=2)

        return mixture_moments(components())

    def simulations(self, count: int, rng: Generator) -> Iterator[np.ndarray]:
        hierarchy, values = self.hierarchy, self.medians()
        fitted, (mean, doubt) = self._condition(values), hierarchy.mean_and_doubt

        def latent() -> Iterator[tuple[np.ndarray, Values]]:
            for _ in range(count):
                drawn = hierarchy.solver.draw_prior(fitted.parameters, rng, fitted.coefficient_mean)
                yield (mean + drawn + rng.normal(0.0, np.sqrt(doubt)))[None], values

        return hierarchy.measurement.draws(hierarchy.observed, latent(), "observation", rng)

    def _latent_components(self, rows: Rows, mixture: Mixture) -> Components:
        (members, parts), trend = self._parts(rows), self.hierarchy.known_mean(rows)
        of_new_levels = self._new_levels(rows).variance
        for weight, values in mixture:
            mean, variance = self._moments(self._given(values, rows), members, parts)
            yield weight, trend + mean, variance + of_new_levels

    def _moments(
        self, given: _Given, members: list[np.ndarray], parts: Callable[[int], list[_Part]]
    ) -> Moments:
        result = np.zeros((2, sum(map(len, members))))

        def add(number: int) -> None:
            for part in parts(number):
                mean, variance = given.moments(part)
                result[:, members[number]] += part.weight * mean, part.spread**2 * variance

        for_each(add, range(len(members)))
        return result[0], result[1]

    def _parts(self, rows: Rows) -> tuple[list[np.ndarray], Callable[[int], list[_Part]]]:
        """The rows at each time, and the function that gives their parts by that time's number.

        Close to an image's time, a prediction passes smoothly into that image's.
        """
        hierarchy, known = self.hierarchy, self.hierarchy.resemblance.times
        times, reach = hierarchy.images.of(rows), np.diff(known).min() / 2
        members = by_time(times)

        def parts(number: int) -> list[_Part]:
            own, time = rows[members[number]], times[members[number][0]]
            nearest = int(np.argmin(np.abs(known - time)))
            lag = abs(known[nearest] - time) / reach
            share = np.cos(np.pi / 2 * lag) ** 2 if lag < 1 else 0.0
            wanted: list[tuple[int | None, float, float, float]] = [
                (nearest, known[nearest], share, share),
                (None, time, 1 - share, np.sqrt(1 - share**2)),
            ]
            found = []
            for image, when, weight, spread in wanted:
                if weight:
                    placed, columns = hierarchy.image_rows(own, when)
                    found.append(
                        _Part(image, placed, columns.expected, columns.variance, weight, spread)
                    )
            return found

        if len(rows) > _MOST_ROWS_KEPT:
            return members, parts
        return members, for_each(parts, range(len(members))).__getitem__

    def _given(self, values: Values, rows: Rows, solver: StackSolver | None = None) -> _Given:
        return self._at(values, self.hierarchy.images.of(rows), solver)

    def _at(self, values: Values, times: np.ndarray, solver: StackSolver | None = None) -> _Given:
        posterior = self._condition(values, solver)
        times = np.union1d(posterior.solver.times, times)
        is_new = len(times) > len(posterior.solver.times)
        loadings = posterior.loadings_at(times) if is_new else posterior.loadings
        return _Given(posterior, times, loadings, self.hierarchy.images.scales(values)[-1])

    def _condition(self, values: Values, solver: Any = None) -> Any:
        return self.hierarchy.condition(values, solver or self.hierarchy.solver)

    def gain_with(self, knots: int, posterior: Any) -> float:
        """In a few of the images."""
        hierarchy, solver = self.hierarchy, posterior.solver

        def gain(index: int) -> float:
            image = solver.images[index]
            rows = hierarchy.image_rows(hierarchy.observed[image.rows], solver.times[index])[0]
            layout = hierarchy.layout.finer(knots, len(image.rows))
            return posterior.alone[index].gain_on(image.solver_for(rows, layout))

        chosen = np.unique(spaced(np.arange(len(solver.images)), _IMAGES_JUDGED))
        return sum(for_each(gain, chosen)) / sum(len(solver.images[k].rows) for k in chosen)
