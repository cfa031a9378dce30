"""Observations of a tree's cells, with a linear trend and errors known up to one variance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from swath.solvers.tree.kalman import TreePosterior
from swath.solvers.tree.prior import TreePrior


class Parameters(NamedTuple):
    """What the likelihood depends on."""

    level_variance: np.ndarray
    noise_variance: float
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """value = design @ coefficients + the tree at `cells` + independent errors.

    The errors have the variances `known + noise_variance * relative`.
    """

    cells: np.ndarray
    value: np.ndarray
    design: np.ndarray
    known: np.ndarray | float = 0.0
    relative: np.ndarray | float = 1.0

    def by_cell(self) -> "Observations":
        """The same rows in the order of their cells, in which a large tree is read far faster."""
        return self.take(np.argsort(self.cells, kind="stable"))

    def take(self, rows: np.ndarray) -> "Observations":
        """The rows with these numbers."""
        known, relative = (
            np.take(x, rows) if np.ndim(x) else x for x in (self.known, self.relative)
        )
        return Observations(self.cells[rows], self.value[rows], self.design[rows], known, relative)

    def residual(self, parameters: Parameters) -> np.ndarray:
        """The values less the trend."""
        return self.value - self.design @ parameters.coefficients

    def noise(self, parameters: Parameters) -> Any:
        """The errors' variances: one number, or one for each row."""
        return self.known + parameters.noise_variance * self.relative

    def condition(
        self, prior: TreePrior, parameters: Parameters, value: np.ndarray | None = None
    ) -> TreePosterior:
        """The tree given the residuals from the trend, or given some other `value`."""
        if value is None:
            value = self.residual(parameters)
        noise = self.noise(parameters)
        return TreePosterior(prior, parameters.level_variance, self.cells, value, noise)

    def trend_root(self, prior: TreePrior, parameters: Parameters) -> np.ndarray:
        """L with L L' = (X' Σ⁻¹ X)⁻¹, the covariance of the least-squares coefficients."""
        information = np.empty((self.design.shape[1],) * 2)
        for k, column in enumerate(self.design.T):
            information[k] = -self.condition(prior, parameters, column).gradient()[1] @ self.design
        scale = np.sqrt(np.maximum(np.diag(information), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        # Directions that the data cannot tell apart stay where they are.
        kept = values > 1e-11
        return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
