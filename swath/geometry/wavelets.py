"""Quadratic W-wavelets on a box, in the limit of an infinitely fine grid.

The W-transform smooths with the filter (-1, 3, 3, -1) and roughens with (-1, 3, -3, 1). The
columns of its inverse are the basis. Refined without end, a father wavelet is the quadratic
B-spline, reflected at the edges, and a mother is (1, 3, -3, -1) / 4 of the next finer fathers.
So the functions can be evaluated anywhere, with no dyadic grid.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from swath.geometry.space import EARTH_RADIUS_KM, wrap_longitude


@dataclass(frozen=True, eq=False)
class Wavelets:
    """Fathers on `cells` cells per axis, then `levels - 1` levels of mothers.

    Outside the box, each function keeps its value at the edge.
    """

    low: np.ndarray
    high: np.ndarray
    cells: np.ndarray
    levels: int
    geometry: str

    @cached_property
    def _details(self) -> list[sparse.csr_array]:
        """For each level of mothers, their coefficients on that level's finer fathers."""
        shapes = [shape for shape in product((False, True), repeat=len(self.cells)) if any(shape)]
        details = []
        for level in range(self.levels - 1):
            cells = self.cells * 2**level
            blocks = [reduce(sparse.kron, map(_refinement, cells, shape)) for shape in shapes]
            details.append(sparse.hstack(blocks, format="csr"))
        return details

    @cached_property
    def resolution(self) -> np.ndarray:
        sizes = [np.prod(self.cells), *(detail.shape[1] for detail in self._details)]
        return np.repeat(np.arange(self.levels), sizes)

    @cached_property
    def centres(self) -> np.ndarray:
        shapes = 2 ** len(self.cells) - 1
        mothers = [np.tile(self._middles(level), (shapes, 1)) for level in range(self.levels - 1)]
        return np.vstack([self._middles(0), *mothers])

    @cached_property
    def spacing(self) -> np.ndarray:
        step = np.max((self.high - self.low) / self.cells)
        if self.geometry == "sphere":
            step = np.radians(step) * EARTH_RADIUS_KM
        # Mothers of different orientation share a centre, so distance cannot relate them.
        return np.where(self.resolution == 0, step, np.nan)

    def evaluate(self, xy: np.ndarray, data: Any) -> sparse.csr_array:
        if self.geometry == "sphere":
            lon = wrap_longitude(xy[:, 0], (self.low[0] + self.high[0]) / 2)
            xy = np.column_stack([lon, xy[:, 1]])
        unit = np.clip((xy - self.low) / (self.high - self.low), 0.0, 1.0)
        mothers = [
            _fathers(unit, self.cells * 2 ** (level + 1)) @ detail
            for level, detail in enumerate(self._details)
        ]
        return sparse.hstack([_fathers(unit, self.cells), *mothers], format="csr")

    def _middles(self, level: int) -> np.ndarray:
        axes = [(np.arange(count) + 0.5) / count for count in self.cells * 2**level]
        unit = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        return self.low + unit * (self.high - self.low)


def _refinement(cells: int, mother: bool) -> sparse.csr_array:
    """The fathers or mothers of `cells` cells, in terms of the fathers of twice as many."""
    coarse = np.repeat(np.arange(cells), 4)
    fine = 2 * coarse + np.tile([-1, 0, 1, 2], cells)
    taps = np.tile([1.0, 3.0, -3.0, -1.0] if mother else [1.0, 3.0, 3.0, 1.0], cells) / 4
    return sparse.csr_array((taps, (np.clip(fine, 0, 2 * cells - 1), coarse)), (2 * cells, cells))


def _fathers(unit: np.ndarray, cells: np.ndarray) -> sparse.csr_array:
    """Tensor products of quadratic B-splines at points of the unit box."""
    n = len(unit)
    values = np.ones((n, 1))
    columns = np.zeros((n, 1), dtype=np.int32)
    for position, count in zip(unit.T, cells.tolist(), strict=True):
        cell = np.minimum(np.floor(position * count), count - 1)
        t = position * count - cell
        spline = np.column_stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2])
        index = np.clip(cell[:, None] + [-1, 0, 1], 0, count - 1).astype(np.int32)
        values = (values[:, :, None] * spline[:, None, :]).reshape(n, -1)
        columns = (columns[:, :, None] * count + index[:, None, :]).reshape(n, -1)
    pointers = np.arange(n + 1, dtype=np.int32) * values.shape[1]
    fathers = sparse.csr_array((values.ravel(), columns.ravel(), pointers), (n, np.prod(cells)))
    fathers.sum_duplicates()
    return fathers
