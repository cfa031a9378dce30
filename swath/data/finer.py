"""A grid whose cells are equal parts of another's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import make_interp_spline

from swath.data.grid import Grid
from swath.data.names import find_column
from swath.data.regular import regular_grid_of
from swath.errors import whole_number


def finer_grid(
    frame: pd.DataFrame, grid: Grid | None, coords: Sequence[str], geometry: str, factor: int
) -> xr.Dataset:
    """Each cell cut `factor` times each way, keeping its values of the other columns."""
    whole_number("factor", factor)
    if grid is None:
        if (found := regular_grid_of(frame, coords[::-1])) is None:
            raise ValueError("The rows are not the cells of a grid. Pass finer places to predict.")
        grid = found[0]
        frame = frame.set_axis(found[1]).reindex(range(found[0].size))
    own = {name.casefold() for name in grid.labels()}
    cells = grid.unflatten({k: v for k, v in frame.items() if str(k).casefold() not in own})  # type: ignore[misc]
    cells["(cell)"] = grid.dims, np.zeros(grid.shape, dtype=bool)  # keeps the order of the axes
    names = [find_column(cells.variables, name) for name in coords]
    dims = {dim: cells.sizes[dim] for name in names for dim in cells[name].dims}
    finer = cells.isel({dim: np.arange(size * factor) // factor for dim, size in dims.items()})
    for name in names:
        values = cells[name].values.astype(float)
        for axis, size in enumerate(values.shape):
            if geometry == "sphere" and name == names[0]:
                values = np.unwrap(values, period=360, axis=axis)
            line = make_interp_spline(np.arange(size), values, 1, axis=axis, check_finite=False)
            values = line((np.arange(size * factor) + 0.5) / factor - 0.5)
        finer = finer.assign_coords({name: (cells[name].dims, values, cells[name].attrs)})
    return finer
