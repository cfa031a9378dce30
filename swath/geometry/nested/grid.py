"""The tree of a nested partition, whatever the shape of its cells."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse


class NestedGrid:
    """Cells at several levels, each inside one cell of the level above.

    This describes any tree by its links alone, for `swath.TreeNormal`. `swath.TreeModel` must also
    place rows in cells, so it takes a `swath.RectilinearGrid` or a `swath.RegionGrid`.

    Levels count from 0, the coarsest. Cells are numbered through all levels, coarsest first.

    Parameters
    ----------
    parents
        For each level but the first, every cell's position within the level above.
    area
        The areas of the finest cells. Coarser areas are their sums.

    Attributes
    ----------
    sizes, offsets
        The number of cells at each level; and each level's first cell number, with the total last.
    parent, area
        Indexed by cell number. A root's parent is -1.

    Examples
    --------
    >>> swath.NestedGrid(parents=[[0, 0, 1, 1, 1]], area=[1, 2, 1, 1, 1])
    NestedGrid(cells per level: 2, 5)
    """

    def __init__(self, parents: Sequence[Any], area: Any) -> None:
        links = [np.asarray(link) for link in parents]
        areas = [np.asarray(area, dtype=float).ravel()]
        if not (areas[0].size and np.all(np.isfinite(areas[0]) & (areas[0] > 0))):
            raise ValueError("Every cell needs a finite, positive area; drop the empty cells.")
        for level, link in reversed(list(enumerate(links, start=1))):
            above = len(links[level - 2]) if level > 1 else None
            areas.insert(0, _parent_areas(link, areas[0], above, level))
        self.sizes = tuple(len(level) for level in areas)
        self.offsets = np.cumsum([0, *self.sizes])
        self.area = np.concatenate(areas)
        self.parent = np.full(self.size, -1, dtype=np.int32)
        for level, link in enumerate(links, start=1):
            self.parent[self.cells(level)] = link + self.offsets[level - 1]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(cells per level: {', '.join(map(str, self.sizes))})"

    @property
    def levels(self) -> int:
        """The number of levels."""
        return len(self.sizes)

    @property
    def size(self) -> int:
        """The number of cells at all levels together."""
        return int(self.offsets[-1])

    def cells(self, level: int = -1) -> slice:
        """The numbers of the cells at `level`, by default the finest, as a slice."""
        level = range(self.levels)[level]
        return slice(int(self.offsets[level]), int(self.offsets[level + 1]))

    def level_of(self, cells: np.ndarray) -> np.ndarray:
        """The level of each of `cells`, which are cell numbers."""
        return np.searchsorted(self.offsets, cells, side="right") - 1

    def ancestors(self, cells: np.ndarray, level: Any) -> np.ndarray:
        """The cell at `level` that holds each of `cells`. A coarser cell stays as it is."""
        for _ in range(self.levels - 1):
            cells = np.where(self.level_of(cells) > level, self.parent[cells], cells)
        return cells

    def average_upward(self, finest: np.ndarray) -> np.ndarray:
        """Area-weighted means in every cell, from the `finest` cells' along the first axis."""
        values = np.empty((self.size, *finest.shape[1:]))
        values[self.cells()] = finest
        for level in range(self.levels - 1, 0, -1):
            values[self.cells(level - 1)] = self.averaging(level) @ values[self.cells(level)]
        return values

    def averaging(self, level: int) -> sparse.csc_array:
        """The matrix that takes values at `level` to their means at the level above."""
        cells = self.cells(level)
        return self.summing(level, self.area[cells] / self.area[self.parent[cells]])

    def summing(self, level: int, weights: np.ndarray) -> sparse.csc_array:
        """The matrix that sums each family of cells at `level`, with these `weights`."""
        rows = self.parent[self.cells(level)] - np.int32(self.offsets[level - 1])
        columns = np.arange(len(rows) + 1, dtype=np.int32)
        return sparse.csc_array((weights, rows, columns), shape=self.sizes[level - 1 : level + 1])

    @cached_property
    def families(self) -> tuple[np.ndarray, np.ndarray]:
        """(start, members): family f is members[start[f]:start[f + 1]].

        Family 0 holds the roots, and family k + 1 the children of cell k.
        """
        columns = np.arange(self.size + 1, dtype=np.int32)
        links = (np.ones(self.size, dtype=bool), self.parent + 1, columns)
        by_parent = sparse.csc_array(links, shape=(self.offsets[-2] + 1, self.size)).tocsr()
        return by_parent.indptr.astype(np.int32), by_parent.indices.astype(np.int32, copy=False)

    def to_state(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        links = [
            (self.parent[start:stop] - above).tolist()
            for (above, start), (_, stop) in pairwise(pairwise(self.offsets))
        ]
        return {"parents": links, "area": self.area[self.cells()].tolist()}


def _parent_areas(link: np.ndarray, area: np.ndarray, above: int | None, level: int) -> np.ndarray:
    if link.shape != area.shape or link.dtype.kind not in "iu" or link.min() < 0:
        raise ValueError(
            f"The partition is not nested: each of the {len(area)} cells at level {level} needs "
            "one parent, given as its position (from 0) in the level above."
        )
    total = np.bincount(link, area, minlength=above or 0)
    if not total.all() or len(total) != (above or len(total)):
        raise ValueError(
            f"The partition is not nested: the cells at level {level} must cover those at level "
            f"{level - 1} exactly, but one has an unknown parent or a parent has no children."
        )
    if len(total) == len(area):
        raise ValueError(f"Level {level} divides no cell of level {level - 1}; leave it out.")
    return total
