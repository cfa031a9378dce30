"""The trend in every cell of the tree: the zonal mean of section 4, and the formula's terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from swath.data.rows import Data
from swath.errors import DataWarning, warn
from swath.geometry.nested.rectilinear import RectilinearGrid
from swath.geometry.space import wrap_longitude
from swath.models.tree.placement import Tree, finest_row, place
from swath.results.places import find_places
from swath.solvers.tree import level2


def zonal_trend(tree: Tree, xy: np.ndarray, values: np.ndarray, kind: bool | str) -> np.ndarray:
    """In every cell, the mean of `values` at its latitudes. `kind` is the model's `zonal_mean`."""
    if not (kind and isinstance(tree, RectilinearGrid)):
        return np.zeros(tree.size)
    cells = tree.nearest(xy)[0] if kind == "median" else None
    by_row = level2.zonal_mean(finest_row(tree, xy), values, tree.centres()[1], cells)
    return tree.average_upward(np.repeat(by_row, tree.shape()[1]))


def design_in_cells(model: Any, cells: np.ndarray, new: Data | None) -> np.ndarray:
    """The mean of the formula's terms over each of `cells`. `new` gives the covariates."""
    tree = model.tree
    if not model.design.columns:
        return np.ones((len(cells), len(model.design.names)))
    if isinstance(tree, RectilinearGrid) and set(model.design.columns) <= set(model.coords):
        return tree.average_upward(_design_at_centres(model, tree))[cells]
    return tree.average_upward(_design_of_rows(model, new))[cells]


def _design_at_centres(model: Any, tree: RectilinearGrid) -> np.ndarray:
    centres = zip(model.coords, np.meshgrid(*tree.centres()), strict=True)
    frame = pd.DataFrame({name: values.ravel() for name, values in centres})
    try:
        return model.layout.rows(frame).design
    except ValueError:  # a spline is undefined beyond the data, so hold it at its ends
        xy = model.observed.xy
        if model.layout.longitude_centre is not None:
            frame.iloc[:, 0] = wrap_longitude(frame.iloc[:, 0], model.layout.longitude_centre)
        return model.layout.rows(frame.clip(xy.min(axis=0), xy.max(axis=0), axis=1)).design


def _design_of_rows(model: Any, new: Data | None) -> np.ndarray:
    """The mean design in each finest cell, or in the smallest cell around it that has rows."""
    tree, rows = model.tree, find_places(model, new).rows
    found = place(tree, rows, model.level, extrapolate=True)
    kept = np.flatnonzero(~found.outside)
    if not kept.size:
        raise ValueError("No row of new lies in the grid, so the covariates are unknown there.")
    links = sparse.csr_array(
        (np.ones(len(kept)), (found.cells[kept], kept)), shape=(tree.size, len(rows))
    )
    # The first column counts the rows.
    sums = links @ np.column_stack([np.ones(len(rows)), rows.design])
    for level in range(tree.levels - 1, 0, -1):
        children = tree.summing(level, np.ones(tree.sizes[level]))
        sums[tree.cells(level - 1)] += children @ sums[tree.cells(level)]
    if empty := np.count_nonzero(sums[tree.cells(), 0] == 0):
        warn(
            f"{empty:,} of the {tree.sizes[-1]:,} finest cells hold no row, so their "
            "covariates are taken from the rows around them. Pass rows for all of them as new.",
            DataWarning,
        )
    # The parent of the roots, -1, is then the whole grid.
    sums = np.vstack([sums, sums[tree.cells(0)].sum(axis=0)])
    for level in range(tree.levels):
        cells = tree.offsets[level] + np.flatnonzero(sums[tree.cells(level), 0] == 0)
        sums[cells] = sums[tree.parent[cells]]
    return sums[tree.cells(), 1:] / sums[tree.cells(), :1]
