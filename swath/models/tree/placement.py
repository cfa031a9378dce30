"""Which cell of the nested grid each row of a table belongs to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from swath.data.checks import numbers, refuse_rows
from swath.data.rows import Rows
from swath.geometry.nested.automatic import automatic_grid
from swath.geometry.nested.rectilinear import RectilinearGrid
from swath.geometry.nested.regions import RegionGrid

type Tree = RectilinearGrid | RegionGrid


@dataclass(frozen=True, eq=False)
class CellPlacement:
    """Each row's cell. A row `outside` the grid shares only this cell with it, or none if -1."""

    cells: np.ndarray
    outside: np.ndarray


def given_grid(grid: Any) -> Tree | None:
    """The user's grid, or the one that a saved state describes."""
    if isinstance(grid, dict) and ("table" in grid or "x_edges" in grid):
        return RegionGrid(**grid) if "table" in grid else RectilinearGrid(**grid)
    if grid is None or isinstance(grid, RectilinearGrid | RegionGrid):
        return grid
    raise ValueError(
        "grid must be swath.global_grid(), swath.regular_grid(...), a swath.RectilinearGrid or a "
        f"swath.RegionGrid, or be left out; not {grid!r}."
    )


def grid_for(data: pd.DataFrame, coords: tuple[str, ...], geometry: str) -> RectilinearGrid:
    """A grid over every row that has a location, gaps included."""
    xy = np.column_stack([numbers(data, name) for name in coords])
    located = np.isfinite(xy).all(axis=1) & ((geometry == "plane") | (np.abs(xy[:, 1]) <= 90))
    return automatic_grid(xy[located], geometry)


def place(tree: Tree, rows: Rows, level: str | None, *, extrapolate: bool) -> CellPlacement:
    """The finest cell of each row, or its cell at the level that the column `level` gives."""
    outside = np.zeros(len(rows), dtype=bool)
    if isinstance(tree, RegionGrid):
        cells = tree.locate(rows.frame)
    elif not extrapolate:
        cells = tree.locate(rows.xy)
    else:
        cells, beyond = tree.nearest(rows.xy)
        outside = beyond > 0.5
        # Such a point is taken for a new descendant of the smallest cell that could reach it.
        widths = np.array([max(tree.shape()) / max(tree.shape(k)) for k in range(tree.levels)])
        shared = np.count_nonzero(widths >= 2 * beyond[outside, None], axis=1) - 1
        cells[outside] = np.where(shared < 0, -1, tree.ancestors(cells[outside], shared))
    if level is not None and level in rows.frame:
        levels = np.nan_to_num(numbers(rows.frame, level), nan=tree.levels - 1)
        refuse_rows(
            rows.frame,
            ~np.isin(levels, np.arange(tree.levels)),
            f"The level {level!r} is not a whole number from 0 to {tree.levels - 1}",
            "Level 0 is the coarsest; leave it missing for a point.",
        )
        cells = tree.ancestors(cells, levels)
    return CellPlacement(cells, outside)


def finest_row(tree: RectilinearGrid, xy: np.ndarray) -> np.ndarray:
    """The row of finest cells that is nearest each point."""
    return (tree.nearest(xy)[0] - tree.offsets[-2]) // tree.shape()[1]
