"""Posterior draws of the weights and of the family's parameters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag


@dataclass(frozen=True, eq=False)
class WeightDraws:
    """`weights` is (draw, weight) and `values` is (parameter, draw).

    `mean` and `cov` are the moments of the weights, which stay as they are when draws are picked.
    """

    weights: np.ndarray
    values: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, values: np.ndarray) -> "WeightDraws":
        values = values.reshape(-1, len(weights))
        return cls(weights, values, weights.mean(axis=0), np.atleast_2d(np.cov(weights.T)))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: slice | np.ndarray) -> "WeightDraws":
        return replace(self, weights=self.weights[which], values=self.values[:, which])

    def with_moments(self, basis_mean: np.ndarray, basis_cov: np.ndarray) -> "WeightDraws":
        """With the moments of the basis weights known, and the coefficients fixed."""
        r = len(basis_mean)
        mean = np.concatenate([basis_mean, self.mean[r:]])
        return replace(self, mean=mean, cov=np.pad(basis_cov, (0, len(mean) - r)))

    def with_standard_normals(self, count: int, rng: np.random.Generator) -> "WeightDraws":
        """With that many more coefficients, which are independent of all else."""
        weights = np.hstack([self.weights, rng.standard_normal((len(self), count))])
        mean, cov = np.pad(self.mean, (0, count)), block_diag(self.cov, np.eye(count))
        return replace(self, weights=weights, mean=mean, cov=cov)
