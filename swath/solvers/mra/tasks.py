"""What one block does in each walk. Only small summaries go in and out, besides its own rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swath.solvers.mra.blocks import Block, Workspace
from swath.solvers.mra.downward import walk_gradient, walk_leave_one_out, walk_predict
from swath.solvers.mra.kernel import ChartedKernel
from swath.solvers.mra.upward import walk_up


class BlockRows(NamedTuple):
    """A block's observations."""

    response: np.ndarray
    design: np.ndarray
    noise: np.ndarray

    def part(self, rows: slice) -> "BlockRows":
        """Some of the rows."""
        return BlockRows(self.response[rows], self.design[rows], self.noise[rows])

    def less(self, coefficients: np.ndarray) -> "BlockRows":
        """With a trend taken out of the response."""
        return self._replace(response=self.response - self.design @ coefficients)


class Gradients(NamedTuple):
    """A log likelihood's gradient with respect to each of its arguments."""

    kernel: np.ndarray
    response: np.ndarray
    noise_variance: np.ndarray


@dataclass(eq=False)
class BlockTask:
    """A block with its data, at one value of the parameters.

    Without a kept tape of factors, a subtree computes it again for each downward walk.
    """

    block: Block
    kernel: ChartedKernel
    rows: BlockRows
    kept: np.ndarray | None = None

    def summarise(self, below: list[np.ndarray], keep: bool) -> tuple[np.ndarray, float]:
        """The block's summary and log determinant, from the summaries of its child blocks."""
        summary, log_determinant, tape = self._walk_up(below, keep)
        self.kept = tape if keep else None
        return summary, log_determinant

    def tape(self) -> np.ndarray:
        """The factors of every region in the block."""
        return self._walk_up([], keep=True)[2] if self.kept is None else self.kept

    def gradient(self, moments: np.ndarray) -> tuple[list[np.ndarray], Gradients]:
        """The child blocks' moments, and this block's share of the gradient."""
        count = len(self.rows.response)
        gradients = Gradients(self.kernel.new_gradient(), np.empty(count), np.empty(count))
        work = self._workspace([moments])
        walk_gradient(self.block.tree, self.kernel.table, self.tape(), work, *gradients)
        return _unstack(work, self.block.summary_sizes[1:]), gradients

    def summed_gradient(self, moments: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """As `gradient`, for the kernel's table and then a variance added to every row's noise."""
        below, gradients = self.gradient(moments)
        return below, np.append(gradients.kernel, gradients.noise_variance.sum())

    def leave_one_out(self, moments: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The child blocks' moments, and the two rows of `walk_leave_one_out`."""
        result, work = np.empty((2, len(self.rows.response))), self._workspace([moments])
        walk_leave_one_out(self.block.tree, self.tape(), work, *result)
        return _unstack(work, self.block.summary_sizes[1:]), result

    def predict(
        self, moments: np.ndarray, spans: np.ndarray, points: np.ndarray, design: np.ndarray
    ) -> tuple[list[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The child blocks' moments, and the mean and variance at the block's own new points."""
        result = np.zeros(len(design)), self.kernel.variance_at(points)
        work, table = self._workspace([moments]), self.kernel.table
        walk_predict(
            self.block.tree, table, self.tape(), work, spans, points.flatten(), design, *result
        )
        return _unstack(work, self.block.summary_sizes[1:]), result

    def _walk_up(self, below: list[np.ndarray], keep: bool) -> tuple[np.ndarray, float, np.ndarray]:
        block, work = self.block, self._workspace(below)
        tape = block.new_tape(keep)
        table = self.kernel.table
        value = walk_up(block.tree, table, *self.rows, tape, int(keep), work, len(below))
        return _unstack(work, block.summary_sizes[:1])[0], value, tape

    def _workspace(self, matrices: list[np.ndarray]) -> Workspace:
        work = self.block.workspace(self.kernel.table)
        for row, values in zip(work.stack, matrices, strict=False):
            row[: values.size] = values.ravel()
        return work


def _unstack(work: Workspace, sizes: list[int]) -> list[np.ndarray]:
    return [work.stack[i, : size**2].reshape(size, size).copy() for i, size in enumerate(sizes)]
