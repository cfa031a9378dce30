"""New rows that may be footprints: averages of the field over points in several leaves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from swath.geometry.chart import as_locations
from swath.geometry.footprints import Footprints
from swath.solvers.mra.extension import Front, covariance
from swath.solvers.mra.field import PriorField
from swath.solvers.mra.joint import child_rows
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver, NewSites
from swath.solvers.mra.tasks import BlockTask
from swath.solvers.threads import map_threads

# Each footprint carries a loading for every knot of a front up the tree.
_AREAS_AT_ONCE = 20_000


class _Sums(NamedTuple):
    """What a region holds of some rows: `loadings` @ w, plus a part of variance `variance`."""

    rows: np.ndarray
    loadings: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class NewRows:
    """`sites` are the rows themselves, or the nodes of their `footprints`."""

    sites: NewSites
    footprints: Footprints | None

    @classmethod
    def locate(
        cls,
        solver: MRASolver,
        X: ArrayLike,
        covariates: ArrayLike | None = None,
        footprints: Footprints | None = None,
    ) -> Self:
        """Prepare new rows once, for any number of predictions."""
        if footprints is not None:
            X = footprints.at_nodes(as_locations(X), solver.partition.chart.space)
            if covariates is not None:
                covariates = np.repeat(covariates, footprints.counts, axis=0)
        return cls(solver.locate(X, covariates), footprints)

    def scaled(self, scales: Mapping[int, np.ndarray]) -> Self:
        """The same rows, with these values in the columns that scale the kernel's terms."""
        if not scales:
            return self
        sites, points = self.sites, self.sites.points.copy()
        rows = sites.order if self.footprints is None else self.footprints.owners[sites.order]
        for column, values in scales.items():
            points[sites.solver.partition.chart.axis(column)] = values[rows]
        return replace(self, sites=replace(sites, points=points))

    def mean(self, given: Posterior | PriorField) -> np.ndarray:
        """Of each row, covariates included."""
        return self._averaged(given.predict(self.sites)[0])

    def moments(self, given: Posterior | PriorField) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each row."""
        given = given.serving(self.sites) if isinstance(given, Posterior) else given
        mean, variance = given.predict(self.sites)
        if self.footprints is None:
            return mean, variance
        variance, areas = variance[self.footprints.starts[:-1]], self.footprints.counts > 1
        owner = self.footprints.owners[self.sites.order]
        weights = self.footprints.weights[self.sites.order]
        batch = np.where(areas, np.cumsum(areas) // _AREAS_AT_ONCE, -1)
        for number in np.unique(batch[areas]):
            walk = _Walk(self.sites, np.where(batch[owner] == number, owner, -1), weights)
            variance[batch == number] = np.maximum(walk.variance(given), 0.0)
        return self._averaged(mean), variance

    def covariance(self, given: Posterior | PriorField) -> np.ndarray:
        """The dense covariance among the rows."""
        return self._averaged(self._averaged(given.covariance(self.sites)).T)

    def draw(
        self, given: Posterior | PriorField, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Joint draws, of shape (count, rows)."""
        return self._averaged(given.draw(self.sites, count, rng).T).T

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return values if self.footprints is None else self.footprints.averaging @ values


@dataclass(frozen=True, eq=False)
class _Walk:
    """From the leaves to the root, as `joint.block_loadings`, keeping only the diagonal.

    `owner` has the row of each of the sorted sites, or -1 for a site that is left out.
    """

    sites: NewSites
    owner: np.ndarray
    weights: np.ndarray

    def variance(self, given: Posterior | PriorField) -> np.ndarray:
        """Of the rows, in their order."""
        rows, first = np.unique(self.owner, return_index=True)
        if isinstance(given, PriorField):  # given the weights, leaves are independent
            total = np.zeros(rows[-1] + 1)
            for front, span, _ in given.leaves(self.sites):
                if sums := self._leaf(front, span.start, span.stop):
                    total[sums.rows] += sums.variance
            return total[rows[rows >= 0]]
        parts: list[_Sums | None] = []
        for level in reversed(given.levels):
            jobs = [(given, task, [parts[k] for k in task.block.children]) for task in level]
            parts = map_threads(lambda job: self._block(*job), jobs)
        assert parts[0] is not None
        loadings = parts[0].loadings[:, 1:] + self.sites.design[first[rows >= 0]]
        return parts[0].variance + ((loadings @ given.coefficient_root) ** 2).sum(axis=1)

    def _block(self, given: Posterior, task: BlockTask, below: list[_Sums | None]) -> _Sums | None:
        block, partition, stack = task.block, given.solver.partition, list(below)
        if self.owner[slice(*self.sites.spans[block.regions[-1]])].max(initial=-1) < 0:
            return None
        tape = task.tape()
        for node, index in enumerate(block.regions):
            front = Front.read(task.kernel, block.tree, node, tape)
            if partition.regions[index].children:
                links = child_rows(partition, index, block.tree.extras)
                stack[-2:] = [_joined(front, stack[-2:], links)]
            else:
                start, stop = self.sites.spans[index]
                stack.append(self._leaf(front, start, stop, observed=True))
        return stack[0]

    def _leaf(self, front: Front, start: int, stop: int, observed: bool = False) -> _Sums | None:
        """Sorting by leaf is stable, so each row's nodes are side by side."""
        inside = start + np.flatnonzero(self.owner[start:stop] >= 0)
        if not len(inside):
            return None
        rows, starts = np.unique(self.owner[inside], return_index=True)
        points, weights = self.sites.points[:, inside], self.weights[inside]
        g = np.add.reduceat(front.whiten(points) * weights, starts, axis=1)
        prior = [
            weights[a:b] @ covariance(front.kernel, points[:, a:b], points[:, a:b]) @ weights[a:b]
            for a, b in pairwise([*starts, len(inside)])
        ]
        loadings = front.loadings(g) if observed else np.empty((len(rows), 0))
        return _Sums(rows, loadings, prior - (g**2).sum(axis=0))


def _joined(front: Front, children: list[_Sums | None], links: list[np.ndarray]) -> _Sums | None:
    present = [(sums, link) for sums, link in zip(children, links, strict=True) if sums]
    if not present:
        return None
    rows = np.unique(np.concatenate([sums.rows for sums, _ in present]))
    both, variance = np.zeros((len(rows), front.tree.extras + len(front.U))), np.zeros(len(rows))
    for sums, link in present:
        at = np.searchsorted(rows, sums.rows)
        both[at[:, None], link] += sums.loadings
        variance[at] += sums.variance
    loadings, spread = front.without_own_knots(both)
    return _Sums(rows, loadings, variance + (spread**2).sum(axis=1))
