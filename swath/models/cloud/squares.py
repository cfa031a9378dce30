"""Square blocks of pixels, on a grid or in a table whose rows lie on one."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import xarray as xr
from scipy import sparse

from swath.data.names import LONGITUDE_NAMES, fold
from swath.data.regular import regular_lines
from swath.results.places import Places


@dataclass(frozen=True, eq=False)
class Squares:
    """`averaging` (block, row) has the blocks in C order along `dims`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, xr.Variable]
    averaging: sparse.csr_array

    def dataset(self, variables: dict[str, np.ndarray]) -> xr.Dataset:
        """On the coarser grid, with each block's `count` of pixels. Empty blocks are NaN."""
        count = np.diff(self.averaging.indptr)
        values = {name: np.where(count, x, np.nan) for name, x in variables.items()}
        values["count"] = count
        arrays = {name: (self.dims, x.reshape(self.shape)) for name, x in values.items()}
        return xr.Dataset(arrays, self.coords)


def find_squares(places: Places, side: int) -> Squares:
    """Blocks of `side` by `side` pixels, from the first row and column. The last may be smaller."""
    if isinstance(side, bool) or not isinstance(side, Integral) or side < 1:
        raise ValueError(
            f"block must be a whole number of pixels, such as 5, not {side!r}. For regions of "
            "your own, use by=."
        )
    sizes, index, coords = _pixel_positions(places)
    dims, shape = tuple(sizes), tuple(math.ceil(size / side) for size in sizes.values())
    code = np.ravel_multi_index([position // side for position in index], shape)
    share = 1 / np.bincount(code)[code]
    averaging = sparse.csr_array((share, (code, np.arange(len(code)))), (np.prod(shape), len(code)))
    centres = {
        name: _block_means(values, side, fold(name) in LONGITUDE_NAMES)
        for name, values in coords.items()
    }
    return Squares(dims, shape, centres, averaging)


def _pixel_positions(
    places: Places,
) -> tuple[dict[str, int], list[np.ndarray], dict[str, xr.Variable]]:
    """The two axes' lengths, each row's position along them, and the numeric coordinates."""
    grid = places.table.grid
    if grid is not None:
        sizes = {dim: size for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1}
        if len(sizes) == 2:
            index = np.unravel_index(np.flatnonzero(places.kept), tuple(sizes.values()))
            numeric = {k: v.squeeze() for k, v in grid.coords.items() if v.dtype.kind in "iuf"}
            return sizes, list(index), numeric
    xy = places.rows.xy
    lines = [line for column in xy.T[::-1] if (line := regular_lines(column, 30 * len(xy)))]
    if len(lines) != 2 or len(lines[0][0]) * len(lines[1][0]) > 1000 * len(xy):
        raise ValueError(
            "block= counts pixels, and these rows do not lie on a regular grid. Pass the data as "
            "an xarray Dataset, or give each row a region's label with by=."
        )
    names = places.labels[::-1]
    axes = {name: xr.Variable(name, at) for name, (at, _) in zip(names, lines, strict=True)}
    return {name: axis.size for name, axis in axes.items()}, [index for _, index in lines], axes


def _block_means(coordinate: xr.Variable, side: int, is_longitude: bool) -> xr.Variable:
    means = coordinate.values.astype(float)
    for axis, size in enumerate(means.shape):
        starts = np.arange(0, size, side)
        counts = np.diff(starts, append=size)
        first = means.take(starts, axis)
        steps = means - first.repeat(counts, axis)
        if is_longitude:  # a block may straddle the date line
            steps = (steps + 180) % 360 - 180
        spread = counts.reshape([-1 if k == axis else 1 for k in range(means.ndim)])
        means = first + np.add.reduceat(steps, starts, axis) / spread
    return xr.Variable(
        coordinate.dims, means if means.ndim else coordinate.values, coordinate.attrs
    )
