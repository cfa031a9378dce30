"""Condition a tree on data: likelihood, gradient, means, covariances and draws."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from swath.solvers.tree import kernels
from swath.solvers.tree.prior import TreePrior


class TreePosterior:
    """The tree given `value` = the values of `cells` + independent errors of variance `noise`.

    `cells` may be at any levels, and may repeat. Making the object runs the filter; the smoother
    runs when something first needs it.
    """

    def __init__(
        self, prior: TreePrior, level_variance: Any, cells: Any, value: Any, noise: Any
    ) -> None:
        self.prior, self.grid = prior, prior.grid
        self.cells = np.ascontiguousarray(cells, dtype=np.int32)
        self.value, self.noise = (_per_row(array, self.cells.shape) for array in (value, noise))
        if self.cells.size and not 0 <= self.cells.min() <= self.cells.max() < self.grid.size:
            raise ValueError(f"Cell numbers must lie between 0 and {self.grid.size - 1}.")
        level_variance = _per_row(level_variance, (self.grid.levels,))
        self._variance, self._jacobian = prior.innovations(level_variance)
        self._precision, centre = np.zeros(self.grid.size), np.zeros(self.grid.size)
        tree = (*self.grid.families, self.grid.area, prior.kind, self._variance, prior.balanced)
        self._sweep = (*tree, self._precision, centre)
        deviance = kernels.gather(self.cells, self.value, self.noise, self._precision, centre)
        deviance += kernels.filter_upward(*self._sweep)
        deviance += np.log(self.noise).sum() + self.cells.size * np.log(2 * np.pi)
        self.log_likelihood = -0.5 * float(deviance)

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        results = np.empty(self.grid.size), np.empty(self.grid.size), np.zeros(len(self._variance))
        kernels.smooth_downward(*self._sweep, *results)
        return results

    @property
    def mean(self) -> np.ndarray:
        """The conditional mean of every cell."""
        return self._smoothed[0]

    @property
    def variance(self) -> np.ndarray:
        """The conditional variance of every cell."""
        return self._smoothed[1]

    @property
    def score(self) -> np.ndarray:
        """The log likelihood's derivative in the innovation variance of each kind of cell."""
        return self._smoothed[2]

    def gradient(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log likelihood's derivatives in `level_variance`, `value` and `noise`."""
        by_value, by_noise = kernels.observation_scores(
            self.cells, self.value, self.noise, self.mean, self.variance
        )
        return self.score @ self._jacobian, by_value, by_noise

    def _error_tree(self, level: int) -> tuple[np.ndarray, np.ndarray, sparse.csc_array]:
        """(gain, v, B) in equation (15): error = gain * parent's error + N(0, diag(v) - B'B)."""
        cells = self.grid.cells(level)
        d, precision = self._variance[self.prior.kind[cells]], self._precision[cells]
        g = 1 / (1 + d * precision)
        v, area = d * g, self.grid.area[cells]
        if level == 0 or not self.prior.balanced:
            return g, v, sparse.csc_array((1, len(v)))
        family = self.grid.parent[cells] - self.grid.offsets[level - 1]
        tie = area * v / np.sqrt(np.bincount(family, area**2 * v))[family]
        gain = g + tie * np.bincount(family, tie * precision)[family]
        return gain, v, self.grid.summing(level, tie)

    def covariance(self, weights: Any, diagonal: bool = False) -> np.ndarray:
        """The conditional covariance of `weights @ cell values`, or only its diagonal.

        `weights` is sparse, with a column for every cell. The work follows its nonzero entries up
        the tree, so the covariance of two cells costs little more than one sweep.
        """

        def gram(left: Any, right: Any) -> np.ndarray:
            return left.multiply(right).sum(axis=1) if diagonal else (left @ right.T).toarray()

        weights = sparse.csc_array(weights)
        total: Any = 0.0
        loading = weights[:, self.grid.cells()]
        for level in reversed(range(self.grid.levels)):
            gain, v, tie = self._error_tree(level)
            tied = loading @ tie.T
            total = total + gram(loading @ sparse.diags_array(v), loading) - gram(tied, tied)
            if level:
                inherited = loading @ self.grid.summing(level, gain).T
                loading = inherited + weights[:, self.grid.cells(level - 1)]
        return np.maximum(total, 0.0) if diagonal else total

    @cached_property
    def _error_trees(self) -> list[tuple[np.ndarray, np.ndarray, sparse.csc_array]]:
        return [self._error_tree(level) for level in range(self.grid.levels)]

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        """The conditional covariance of all cells, times a vector with an entry for each."""
        grid, result = self.grid, np.array(vector, dtype=float)
        levels = list(enumerate(self._error_trees))
        for level, (gain, _, _) in reversed(levels[1:]):
            result[grid.cells(level - 1)] += grid.summing(level, gain) @ result[grid.cells(level)]
        for level, (gain, v, tie) in levels:
            cells = grid.cells(level)
            result[cells] = v * result[cells] - tie.T @ (tie @ result[cells])
            if level:
                result[cells] += gain * result[grid.parent[cells]]
        return result

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws of every cell, one draw per column."""
        return self.colour(rng.standard_normal((self.grid.size, count)))

    def colour(self, errors: np.ndarray) -> np.ndarray:
        """Turn columns of standard normal numbers into draws, in place."""
        for level in range(self.grid.levels):
            gain, v, tie = self._error_tree(level)
            cells = self.grid.cells(level)
            errors[cells] *= np.sqrt(v)[:, None]
            errors[cells] -= tie.T @ (tie @ (errors[cells] / v[:, None]))
            if level:
                errors[cells] += gain[:, None] * errors[self.grid.parent[cells]]
        errors += self.mean[:, None]
        return errors


def _per_row(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A writable, contiguous array of floats, so that each kernel compiles only once."""
    array = np.asarray(array, dtype=float)
    if array.shape not in (shape, (), (1,)):
        raise ValueError(f"Expected one value or {shape[0]} of them, not the shape {array.shape}.")
    if array.shape != shape:
        return np.full(shape, array)
    return np.require(array, requirements=["C", "W"])
