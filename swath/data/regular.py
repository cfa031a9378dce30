"""Recognising that scattered rows are the cells of a regular grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from swath.data.georeference import Georeference
from swath.data.grid import Grid
from swath.data.names import LONGITUDE_NAMES, fold

# Any points rounded to a few decimals lie on some grid, but fill almost none of it.
LEAST_SHARE_FILLED = 0.1
# Coordinates in text files are rounded; this is the error allowed, in cells.
_TOLERANCE = 0.05


class Lines(NamedTuple):
    """Evenly spaced `lines`, and for each of some values the number of the line that it is on."""

    lines: np.ndarray
    line_of: np.ndarray


def horizontal_axes(dataset: xr.Dataset) -> tuple[str, str] | None:
    """Return the coordinates that run east and north, if they can be told."""
    reference = Georeference.of_dataset(dataset, map(str, list(dataset.data_vars)[:1]))
    return reference.axes if reference else None


def even_step(axis: NDArray[Any]) -> float | None:
    """Return the step between an axis's values, or None if they are not evenly spaced."""
    if axis.size < 2:
        return None
    even, step = np.linspace(float(axis[0]), float(axis[-1]), axis.size, retstep=True)
    return float(step) if step and np.abs(axis - even).max() <= _TOLERANCE * abs(step) else None


def regular_grid_of(
    frame: pd.DataFrame, axes: Sequence[str]
) -> tuple[Grid, NDArray[np.intp]] | None:
    """Return the grid that the rows lie on, one to a cell, and each row's position in it.

    ``axes`` names the columns for y and x, after any others such as time. Those others need not be
    evenly spaced.
    """
    if frame.empty or frame[list(axes)].isna().any(axis=None):
        return None
    coords, positions = {}, []
    for name in axes:
        values = frame[name].to_numpy()
        found = _even_axis(name, values) if name in axes[-2:] else _distinct(values)
        if found is None:
            return None
        coords[name] = xr.Variable(name, found[0])
        positions.append(found[1])
    grid = Grid(tuple(axes), tuple(var.size for var in coords.values()), coords)
    if len(frame) < LEAST_SHARE_FILLED * grid.size:
        return None
    cells = np.ravel_multi_index(positions, grid.shape)
    return (grid, np.asarray(cells)) if np.bincount(cells).max() == 1 else None


def regular_lines(values: np.ndarray, most: float) -> Lines | None:
    """The evenly spaced lines that hold all the values, if `most` steps or fewer do."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return None
    span = distinct[-1] - distinct[0]
    steps = np.diff(distinct)
    intervals = np.round(steps / np.median(steps)).sum()
    if intervals > most:
        return None
    position = (values - distinct[0]) / span * intervals
    if np.abs(position - position.round()).max() > 0.2:
        return None
    lines = np.linspace(distinct[0], distinct[-1], int(intervals) + 1)
    return Lines(lines, position.round().astype(int))


def _distinct(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    position, distinct = pd.factorize(values, sort=True)
    return distinct, position


def _even_axis(name: str, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]] | None:
    """Return evenly spaced values that include the given ones, and the position of each."""
    if values.dtype.kind not in "iuf":
        return None
    values = values.astype(float)
    if fold(name) in LONGITUDE_NAMES:
        # A region across the date line or 0° is contiguous in only one of the two conventions.
        turned = np.where(values < 0, values + 360, np.where(values > 180, values - 360, values))
        values = turned if np.ptp(turned) < np.ptp(values) - 1 else values
    distinct, which = _distinct(values)
    if distinct.size < 2:
        return None
    gaps = np.diff(distinct)
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    if np.ptp(distinct) / step > values.size / LEAST_SHARE_FILLED:
        return None
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / step))]).astype(np.intp)
    axis = np.interp(np.arange(index[-1] + 1), index, distinct)
    if even_step(axis) is None:
        return None
    # Images are listed from the top down; keep the direction in which the rows first move.
    if values[np.argmax(values != values[0])] < values[0]:
        return axis[::-1], index[-1] - index[which]
    return axis, index[which]
