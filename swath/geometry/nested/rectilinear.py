"""Nested grids of rectangles, on the plane or in longitude and latitude."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from swath.geometry.nested.grid import NestedGrid
from swath.geometry.space import EARTH_RADIUS_KM, check_geometry

# A point this near an edge, in cell widths, lies on it: 0.1 + 0.2 and 0.3 share a cell.
ON_EDGE = 1e-6
MOST_ROOTS_PER_AXIS = 7


class RectilinearGrid(NestedGrid):
    """A nested grid given by its cell edges at every level, coarsest first.

    A level's cells run row by row. A point on an edge belongs to the cell east or north of it, and
    a pole to the first cell of its row. Longitudes may run from 0 to 360 or from -180 to 180.

    Parameters
    ----------
    x_edges, y_edges
        For each level, the increasing edges, which must include those of the level above.
    geometry
        "plane" or "sphere". On the sphere, x is longitude and y latitude, in degrees, and areas
        are true ones in km².

    Examples
    --------
    >>> swath.RectilinearGrid(x_edges=[[0, 4, 9], [0, 1, 4, 6, 9]], y_edges=[[0, 2], [0, 1, 2]])
    RectilinearGrid(cells per level: 2, 8)
    """

    def __init__(
        self, x_edges: Sequence[Any], y_edges: Sequence[Any], geometry: str = "plane"
    ) -> None:
        check_geometry(geometry)
        if len(x_edges) != len(y_edges) or not len(x_edges):
            raise ValueError("x_edges and y_edges each need one array of edges per level.")
        self.geometry = geometry
        self.x_edges = [np.asarray(edges, dtype=float) for edges in x_edges]
        self.y_edges = [np.asarray(edges, dtype=float) for edges in y_edges]
        self._columns = _membership(self.x_edges, "x")
        self._rows = _membership(self.y_edges, "y")
        x, y = self.x_edges[-1], self.y_edges[-1]
        width, height = np.diff(x), np.diff(y)
        self.periodic = geometry == "sphere" and abs(x[-1] - x[0] - 360) < 1e-6
        if geometry == "sphere":
            if x[-1] - x[0] > 360 + 1e-6 or np.abs(y).max() > 90 + 1e-9:
                raise ValueError(
                    "On the sphere, x is longitude and spans at most 360 degrees, and y is "
                    "latitude, from -90 to 90."
                )
            # The difference of two sines, in a form that keeps its digits at the poles.
            height = 2 * np.cos(np.radians(_middles(y))) * np.sin(np.radians(height / 2))
            width = EARTH_RADIUS_KM**2 * np.radians(width)
        super().__init__(_product(self._rows, self._columns), np.outer(height, width))

    def shape(self, level: int = -1) -> tuple[int, int]:
        """The (rows, columns) at one `level`, by default the finest."""
        return len(self.y_edges[level]) - 1, len(self.x_edges[level]) - 1

    def centres(self, level: int = -1) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column and the y of each row at one `level`, by default the finest."""
        return _middles(self.x_edges[level]), _middles(self.y_edges[level])

    def locate(self, xy: Any, level: Any = -1) -> np.ndarray:
        """The cell that holds each point. A point outside the grid is an error.

        Parameters
        ----------
        xy
            One row a point; on the sphere, longitude and latitude in degrees.
        level
            One level, or one for each point: by default the finest.

        Returns
        -------
        A cell number for each point.
        """
        cells, beyond = self.nearest(xy)
        if beyond.any():
            x, y = self.x_edges[-1], self.y_edges[-1]
            raise ValueError(
                f"{np.count_nonzero(beyond)} points lie outside the grid, which covers "
                f"{x[0]:g} to {x[-1]:g} by {y[0]:g} to {y[-1]:g}. Widen the grid or drop them."
            )
        if np.all(np.equal(level, -1)):
            return cells
        return self.ancestors(cells, np.arange(self.levels)[level])

    def nearest(self, xy: Any) -> tuple[np.ndarray, np.ndarray]:
        """The finest cell nearest each of `xy`, and how many cell widths outside it that is."""
        xy = np.asarray(xy, dtype=float)
        if xy.ndim != 2 or xy.shape[1] != 2 or not np.isfinite(xy).all():
            raise ValueError("Points must be finite (x, y) pairs, one per row.")
        x, y, edges = xy[:, 0], xy[:, 1], self.x_edges[-1]
        if self.geometry == "sphere":
            cut = (edges[0] + edges[-1]) / 2 - 180 - ON_EDGE * np.diff(edges).min()
            x = np.where(np.abs(y) >= 90, edges[0], cut + (x - cut) % 360)
        column, beyond_x = _along(edges, x)
        row, beyond_y = _along(self.y_edges[-1], y)
        cells = self.offsets[-2] + row * self.shape()[1] + column
        return cells.astype(np.int32), np.maximum(beyond_x, beyond_y)

    def shifted(self, number: int) -> NestedGrid:
        """The `number`th other tree over the same finest cells, its coarser edges moved."""
        # These two multiples take the four parities in turn, so even the finest families move.
        rows = _shift(self._rows, number + number // 2, periodic=False)
        columns = _shift(self._columns, number, self.periodic)
        return NestedGrid(_product(rows, columns), self.area[self.cells()])

    def to_state(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        return {
            "x_edges": [edges.tolist() for edges in self.x_edges],
            "y_edges": [edges.tolist() for edges in self.y_edges],
            "geometry": self.geometry,
        }


def global_grid(
    roots: tuple[int, int] = (5, 8), splits: Sequence[int] = (3, 3, 2, 2)
) -> RectilinearGrid:
    """An equiangular grid of the globe. The default is the paper's, ending at 1° by 1.25°.

    Parameters
    ----------
    roots
        The coarsest level's (rows, columns).
    splits
        Each entry adds a level that cuts every cell into that many rows and as many columns.

    Returns
    -------
    A `swath.RectilinearGrid` on the sphere.

    Examples
    --------
    >>> swath.global_grid(splits=(3, 3, 2, 2, 2))  # the paper's, and one finer level
    RectilinearGrid(cells per level: 40, 360, 3240, 12960, 51840, 207360)
    """
    _check_counts([*roots, *splits], "roots and splits")
    factors = np.cumprod([1, *splits])
    return RectilinearGrid(
        [np.linspace(-180, 180, roots[1] * factor + 1) for factor in factors],
        [np.linspace(-90, 90, roots[0] * factor + 1) for factor in factors],
        "sphere",
    )


def regular_grid(
    x: tuple[float, float], y: tuple[float, float], shape: tuple[int, int], geometry: str = "plane"
) -> RectilinearGrid:
    """A box of equal cells, and the coarser levels above them.

    Parameters
    ----------
    x, y
        The box's lower and upper ends along each axis.
    shape
        The (rows, columns) of finest cells.
    geometry
        "plane" or "sphere".

    Returns
    -------
    A `swath.RectilinearGrid`. Coarser levels join cells in pairs along each axis, with one triple
    where the count is odd, until neither axis has more than 7.

    Examples
    --------
    >>> swath.regular_grid((60, 100), (5, 35), shape=(24, 32), geometry="sphere")
    RectilinearGrid(cells per level: 12, 48, 192, 768)
    """
    _check_counts(shape, "shape")
    return halving_grid(np.linspace(*x, shape[1] + 1), np.linspace(*y, shape[0] + 1), geometry)


def halving_grid(x: np.ndarray, y: np.ndarray, geometry: str) -> RectilinearGrid:
    """The nested grid above the finest edges `x` and `y`."""
    x_edges, y_edges = [x], [y]
    while max(len(x_edges[0]), len(y_edges[0])) - 1 > MOST_ROOTS_PER_AXIS:
        for edges in (x_edges, y_edges):
            count = len(edges[0]) - 1
            kept = np.linspace(0, count, max(count // 2, 1) + 1).round().astype(int)
            edges.insert(0, edges[0][kept])
    return RectilinearGrid(x_edges, y_edges, geometry)


def _check_counts(counts: Sequence[int], name: str) -> None:
    if not all(isinstance(count, int | np.integer) and count > 0 for count in counts):
        raise ValueError(f"{name} must hold positive whole numbers, not {tuple(counts)}.")


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _along(edges: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    widths = np.diff(edges)
    index = np.searchsorted(edges[1:-1], values + ON_EDGE * widths.min(), side="right")
    beyond = np.maximum(edges[0] - values, values - edges[-1]) / widths.mean()
    return index, np.where(beyond > 2 * ON_EDGE, beyond, 0.0)


def _membership(levels: list[np.ndarray], axis: str) -> list[np.ndarray]:
    """For each level, the interval that holds each of the finest intervals."""
    for edges in levels:
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
            raise ValueError(f"Each level's {axis} edges must be two or more increasing numbers.")
    for level, (coarse, fine) in enumerate(pairwise(levels)):
        slack = ON_EDGE * np.diff(fine).min()
        match = np.searchsorted(fine[:-1], coarse - slack)
        stray = coarse[np.abs(fine[match] - coarse) > slack]
        if stray.size or match[0] != 0 or match[-1] != len(fine) - 1:
            fault = f"{axis} = {stray[0]:g} is not" if stray.size else "they end elsewhere"
            raise ValueError(
                f"The partition is not nested: every {axis} edge of level {level} must also be one "
                f"of level {level + 1}, with the same ends, but {fault}. List the levels coarsest "
                "first, each dividing the cells of the one before."
            )
    return [np.searchsorted(edges[1:-1], _middles(levels[-1])) for edges in levels]


def _product(rows: list[np.ndarray], columns: list[np.ndarray]) -> list[np.ndarray]:
    """The parents, level by level, in the product of two one-dimensional trees."""

    def parents(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        return coarse[np.unique(fine, return_index=True)[1]].astype(np.int32)

    links = []
    for row_pair, column_pair in zip(pairwise(rows), pairwise(columns), strict=True):
        row, column = parents(*row_pair), parents(*column_pair)
        links.append((row[:, None] * (column.max() + 1) + column).ravel())
    return links


def _shift(membership: list[np.ndarray], multiple: int, periodic: bool) -> list[np.ndarray]:
    count = len(membership[-1])
    root_width = count // (membership[0].max() + 1)
    # A stride prime to 2 and 3 moves the edges of every level; the golden ratio spreads them.
    stride = 6 * round(0.382 * root_width / 6) + 1
    laps, position = np.divmod(np.arange(count) + multiple * stride, count)
    apart = 0 if periodic else count * laps
    coarser = [
        np.unique(level[position] + apart, return_inverse=True)[1] for level in membership[:-1]
    ]
    return [*coarser, membership[-1]]
