"""The outlines of a grid's cells, which meet halfway between their centres."""

import numpy as np

from swath.data.grid import Grid
from swath.data.regular import LEAST_SHARE_FILLED, regular_lines
from swath.geometry import polygons
from swath.geometry.space import central_longitude, wrap_longitude

_AROUND = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def cell_corners(xy: np.ndarray, grid: Grid | None, geometry: str) -> np.ndarray | None:
    """A (rows, 4, 2) array, or None if the places are not those of a grid.

    With a `grid`, which may be curved, they are all its cells in order. Without, they may be any
    of the cells of an even one.
    """
    if xy.shape[1] != 2:
        return None
    offsets = None if grid is None else _on_a_grid(xy.reshape(*grid.shape, 2), geometry)
    if offsets is None:
        offsets = _on_a_lattice(xy, geometry)
    if offsets is None:
        return None
    corners = xy[:, None] + offsets
    if geometry == "sphere":
        corners[..., 1] = corners[..., 1].clip(-90, 90)
    return corners


def cell_polygons(corners: np.ndarray) -> np.ndarray:
    """Shapely polygons, with None for a cell that lacks a corner."""
    known = np.isfinite(corners).all(axis=(1, 2))
    cells = np.full(len(corners), None)
    cells[known] = polygons.shapely().polygons(corners[known])
    return cells


def typical_area(corners: np.ndarray) -> float:
    """The median area of the cells, in the coordinates' own units."""
    one, other = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
    return float(np.nanmedian(np.abs(one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0])) / 2)


def _on_a_grid(centres: np.ndarray, geometry: str) -> np.ndarray | None:
    spatial = [a for a in range(centres.ndim - 1) if (np.abs(np.diff(centres, axis=a)) > 0).any()]
    if len(spatial) != 2:
        return None

    def step(values: np.ndarray, axis: int, side: float) -> np.ndarray:
        """To the next cell on one side; at an edge or a hole, as far as to the last."""
        forward = np.diff(values, axis=axis, append=np.nan)
        if geometry == "sphere":
            forward[..., 0] = wrap_longitude(forward[..., 0])
        backward = np.roll(forward, 1, axis)
        near, far = (forward, backward) if side > 0 else (backward, forward)
        return np.where(np.isnan(near), far, near) * side

    offsets = []
    for down, across in _AROUND:
        to_edge = step(centres, spatial[0], down)
        offsets.append(to_edge + step(centres + to_edge, spatial[1], across))
    return np.stack(offsets, axis=-2).reshape(-1, 4, 2)


def _on_a_lattice(xy: np.ndarray, geometry: str) -> np.ndarray | None:
    x, y = xy[np.isfinite(xy).all(axis=1)].T
    if geometry == "sphere" and len(x):
        x = wrap_longitude(x, central_longitude(x))
    most = len(np.unique(x + 1j * y)) / LEAST_SHARE_FILLED
    lines = [found.lines for each in (x, y) if (found := regular_lines(each, most))]
    if len(lines) < 2 or len(lines[0]) * len(lines[1]) > most:
        return None
    return _AROUND * [line[1] - line[0] for line in lines]
