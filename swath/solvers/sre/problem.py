"""The collapsed likelihood as a function of the weights, summed over blocks of rows.

"Weights" are the r basis weights followed by the p coefficients, so that the linear predictor
is offset + [S X] weights. Nothing here holds more than one block's worth of temporaries.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from swath.geometry.basis_matrix import BasisMatrix
from swath.solvers.cluster.context import current_cluster
from swath.solvers.families.family import Family, Rows, Terms
from swath.solvers.threads import map_threads, row_blocks


@dataclass(frozen=True, eq=False)
class BasisDesign:
    """The matrix D = [S X] and an offset, with what is known of each row."""

    basis: BasisMatrix
    covariates: np.ndarray
    offset: np.ndarray
    rows: Rows

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, which: slice | np.ndarray) -> "BasisDesign":
        rows = {name: column[which] for name, column in self.rows.items()}
        return BasisDesign(self.basis[which], self.covariates[which], self.offset[which], rows)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def width(self) -> int:
        return self.rank + self.covariates.shape[1]

    def dot(self, weights: np.ndarray) -> np.ndarray:
        """D weights, for a vector or a matrix."""
        return self.basis @ weights[: self.rank] + self.covariates @ weights[self.rank :]

    def transpose_dot(self, values: np.ndarray) -> np.ndarray:
        """D' values, for a vector or a matrix."""
        return np.concatenate([self.basis.transpose_dot(values), self.covariates.T @ values])

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """D' diag(weights) D."""
        side = self.transpose_dot(weights[:, None] * self.covariates)
        return np.block([[self.basis.gram(weights), side[: self.rank]], [side.T]])

    def variance(self, cov: np.ndarray) -> np.ndarray:
        """The diagonal of D cov D'."""
        r, x = self.rank, self.covariates
        side = 2 * (self.basis @ cov[:r, r:]) + x @ cov[r:, r:]
        return np.maximum(self.basis.row_quadratic(cov[:r, :r]) + np.sum(side * x, axis=1), 0)


@dataclass(frozen=True, eq=False)
class Problem:
    """Observed rows, their data model, and the Gaussian prior of the coefficients."""

    design: BasisDesign
    family: Family
    coefficient_mean: np.ndarray
    coefficient_cov: np.ndarray

    @cached_property
    def blocks(self) -> list[BasisDesign]:
        parts = (self.design[rows] for rows in row_blocks(len(self.design)))
        return [replace(part, rows=self.family.prepare(part.rows)) for part in parts]

    @property
    def prior_mean(self) -> np.ndarray:
        return np.concatenate([np.zeros(self.design.rank), self.coefficient_mean])

    def prior_cov(self, basis_cov: np.ndarray) -> np.ndarray:
        r = self.design.rank
        cov = np.zeros((self.design.width,) * 2)
        cov[:r, :r], cov[r:, r:] = basis_cov, self.coefficient_cov
        return cov

    def given(self, coefficients: np.ndarray) -> "Problem":
        """The problem in the basis weights alone, with the trend moved into the offset."""
        x = self.design.covariates
        design = replace(
            self.design, covariates=x[:, :0], offset=self.design.offset + x @ coefficients
        )
        return Problem(design, self.family, np.empty(0), np.empty((0, 0)))

    def terms(
        self, block: BasisDesign, weights: np.ndarray, values: np.ndarray, score: bool = False
    ) -> Terms:
        return self.family.terms(block.rows, block.offset + block.dot(weights), values, score)

    def total(self, function: Callable[[BasisDesign], Sequence[Any]]) -> list[Any]:
        """Each result of `function` summed over the blocks, in an order that ignores threads."""

        def run(blocks: Sequence[BasisDesign]) -> list[Any]:
            with np.errstate(all="ignore"):
                sums = list(function(blocks[0]))
                for block in blocks[1:]:
                    sums = [a + b for a, b in zip(sums, function(block), strict=True)]
            return sums

        groups = [self.blocks[at::8] for at in range(min(8, len(self.blocks)))]
        cluster = current_cluster()
        if cluster is None or len(groups) < 2:
            results = map_threads(run, groups)
        else:
            placed = cluster.once(self, lambda: cluster.place(groups))
            # `function` may refer to this problem for its family, but its rows must not travel.
            rowless = {self: replace(self, design=self.design[:0])}
            everywhere = dict.fromkeys(range(len(groups)))
            sums = cluster.visit(lambda blocks, _: run(blocks), placed, everywhere, rowless)
            results = list(sums.values())
        return [sum(parts) for parts in zip(*results, strict=True)]

    def log_likelihood(self, weights: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood and its gradient in the weights."""

        def one(block: BasisDesign) -> tuple[float, np.ndarray]:
            terms = self.terms(block, weights, values)
            return terms.value.sum(), block.transpose_dot(terms.slope)

        value, gradient = self.total(one)
        return float(value), gradient

    def expand(
        self, weights: np.ndarray, values: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood, its gradient, and minus its Hessian in the weights."""

        def one(block: BasisDesign) -> tuple[float, np.ndarray, np.ndarray]:
            terms = self.terms(block, weights, values)
            return terms.value.sum(), block.transpose_dot(terms.slope), block.gram(terms.curvature)

        value, gradient, information = self.total(one)
        return float(value), gradient, information
