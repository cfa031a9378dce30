"""What expectation propagation asks of a likelihood: its mean under a Gaussian, row by row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from swath.solvers.threads import map_threads, row_blocks

_ROWS_AT_ONCE = 8192


class Tilt(NamedTuple):
    """G = log ∫ p(y | f) N(f; mean, variance) df for each row, and its derivatives."""

    value: np.ndarray
    slope: np.ndarray
    """The first derivative in the mean."""
    curvature: np.ndarray
    """Minus the second. It is negative where the datum widens the Gaussian, as an outlier does."""
    scores: Sequence[Any] = ()
    """The gradient of the sum of G in each input, if asked for; None for one that is data."""


class RowLikelihood(Protocol):
    """Rows that are independent given the field. It is called from several threads at once."""

    @property
    def by_row(self) -> Sequence[bool]:
        """Which of the inputs have a row for each observation. The others are shared."""

    def tilt(
        self, inputs: Sequence[np.ndarray], mean: np.ndarray, variance: np.ndarray, score: bool
    ) -> Tilt:
        """For any run of the rows."""


@dataclass(frozen=True, eq=False)
class BoundLikelihood:
    """A likelihood with its data, at one value of its parameters."""

    likelihood: RowLikelihood
    inputs: Sequence[np.ndarray]

    def tilt(self, mean: np.ndarray, variance: np.ndarray, score: bool = False) -> Tilt:
        """For all the rows, on all the threads. With `score`, data have a gradient of zero."""
        by_row, terms = self.likelihood.by_row, np.empty((3, len(mean)))

        def block(rows: slice) -> Sequence[np.ndarray | None]:
            inputs = [x[rows] if own else x for x, own in zip(self.inputs, by_row, strict=True)]
            with np.errstate(all="ignore"):
                tilt = self.likelihood.tilt(inputs, mean[rows], variance[rows], score)
            terms[:, rows] = tilt[:3]
            return tilt.scores

        blocks = map_threads(block, row_blocks(len(mean), _ROWS_AT_ONCE))
        scores = []
        for index, parts in enumerate(zip(*blocks, strict=True)):
            if parts[0] is None:
                scores.append(np.zeros(np.shape(self.inputs[index])))
            else:
                scores.append(np.concatenate(parts) if by_row[index] else np.sum(parts, axis=0))
        return Tilt(terms[0], terms[1], terms[2], scores)
