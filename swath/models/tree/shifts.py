"""The trees with shifted edges, over the same finest cells, that section 5 suggests."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from swath.geometry.nested.rectilinear import RectilinearGrid
from swath.models.tree.hierarchy import TreeHierarchy
from swath.solvers.tree.averages import mean_given_averages
from swath.solvers.tree.kalman import TreePosterior
from swath.solvers.tree.observations import Parameters
from swath.solvers.tree.prior import tree_prior


class Member:
    """One of the shifted trees, read in the cells of the model's own grid.

    `coarse` numbers the rows that measure a cell of the model which this tree does not have.
    """

    def __init__(self, hierarchy: TreeHierarchy, shift: int) -> None:
        self.hierarchy, self.tree, self.shift = hierarchy, hierarchy.tree, shift
        self.prior, self.data = hierarchy.tree_prior, hierarchy.observations
        self._renumber, self.coarse = 0, np.empty(0, dtype=int)
        if shift and isinstance(self.tree, RectilinearGrid):
            self.prior = tree_prior(self.tree.shifted(shift), hierarchy.structure)
            self._renumber = self.prior.grid.size - self.tree.size
            is_coarse = self.data.cells < self.tree.offsets[-2]
            if is_coarse.any():
                self.coarse = np.flatnonzero(is_coarse)
                self.data = self.data.take(np.flatnonzero(~is_coarse))
            self.data = replace(self.data, cells=self.data.cells + self._renumber)

    def condition(self, parameters: Parameters, value: np.ndarray) -> TreePosterior:
        """This tree given `value` at all the model's rows but the coarse ones."""
        return self.data.condition(self.prior, parameters, np.delete(value, self.coarse))

    def mean(
        self, posterior: TreePosterior, parameters: Parameters, value: np.ndarray
    ) -> np.ndarray:
        """This tree's mean given the coarse rows too, from the result of `condition`."""
        if not len(self.coarse):
            return posterior.mean
        data, coarse = self.hierarchy.observations, self.coarse
        rows = data.take(coarse)

        def unshifted_precision(vector: np.ndarray) -> np.ndarray:
            padded = np.zeros(len(value))
            padded[coarse] = vector
            unshifted = data.condition(self.hierarchy.tree_prior, parameters, padded)
            return -unshifted.gradient()[1][coarse]

        weights, noise = self.weights[rows.cells], rows.noise(parameters)
        return mean_given_averages(posterior, weights, value[coarse], noise, unshifted_precision)

    def read(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The values of the model's `cells`, from values of this tree's cells."""
        if self.shift:
            values = self.tree.average_upward(values[self.prior.grid.cells()])
        picked = values[cells]
        picked[cells < 0] = 0.0
        return picked

    def variance(self, posterior: TreePosterior, cells: np.ndarray) -> np.ndarray:
        """The conditional variances of the model's `cells`."""
        variance = posterior.variance[np.maximum(cells + self._renumber, 0)] * (cells >= 0)
        coarse = (cells >= 0) & (cells < self.tree.offsets[-2])
        if self.shift and coarse.any():
            variance[coarse] = posterior.covariance(self.weights[cells[coarse]], diagonal=True)
        return variance

    @cached_property
    def weights(self) -> sparse.csr_array:
        """`read` for every cell, as a matrix."""
        identity = sparse.eye_array(self.prior.grid.size, format="csr")
        if not self.shift:
            return identity
        levels = [identity[self.prior.grid.cells()]]
        for level in range(self.tree.levels - 1, 0, -1):
            levels.insert(0, self.tree.averaging(level) @ levels[0])
        return sparse.vstack(levels, format="csr")
