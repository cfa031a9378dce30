"""Predicting onto a grid piece by piece, into a Zarr store."""

import gc
import itertools
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from swath.data.atomic import check_writable
from swath.data.conforming import conform, foreign_axes
from swath.data.grid import Grid, as_dataset
from swath.data.rows import Data, select_columns
from swath.data.unpacking import unpack
from swath.data.writers.netcdf import storable
from swath.errors import DataWarning, warn
from swath.inference.progress import progress
from swath.results.fittable import Fittable
from swath.results.places import locating_columns

#: Small chunks are joined into pieces of up to this size, since each piece has a fixed cost.
CELLS_IN_A_PIECE = 1_000_000


def stream_to_zarr(
    model: Fittable,
    predict: Callable[[xr.Dataset], xr.Dataset],
    new: Data | None,
    store: str | os.PathLike[str],
    progressbar: bool,
) -> xr.Dataset:
    """Write `predict` of each piece of a grid to a new store, and open that without loading it."""
    if "://" in str(store):
        raise ValueError(f"store must be a path on this machine, not {store}.")
    if Path(store).expanduser().exists():
        raise ValueError(f"{store} exists already. Remove it, or choose another name.")
    target = check_writable(store)
    grid = _as_grid(model, new)
    layout = model.layout
    axes = foreign_axes(layout, grid, [*model.optional_columns, *layout.inputs])
    inputs = locating_columns(model, axes)[1]
    grid = layout.georeference.label(grid) if layout.georeference else grid
    corner = grid.isel({dim: slice(2) for dim in grid.dims})
    cells = select_columns(corner, inputs, model.optional_columns).grid
    assert cells is not None
    sizes = {dim: grid.sizes[dim] for dim in cells.dims}
    chunks, piece = _chunks_and_piece(grid, sizes)
    starts = list(itertools.product(*(range(0, sizes[dim], piece[dim]) for dim in sizes)))

    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    try:
        writer = _Writer(scratch / "store", grid, cells, sizes, chunks)
        complete = incomplete = 0
        with progress("Predicting", len(starts), progressbar) as tick:
            for start in starts:
                region = {d: slice(at, at + piece[d]) for d, at in zip(sizes, start, strict=True)}
                part = grid.isel(region)
                table = select_columns(part, inputs, model.optional_columns)
                usable = layout.usable(conform(table.frame, layout, model.data, axes))
                complete += int(usable.sum())
                incomplete += int(np.sum(layout.inside(table.frame) & ~usable))
                if usable.any():
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", ".* left out or left as NaN", DataWarning)
                        writer.write(predict(part), region)
                writer.write_coords((table.grid or cells).coords, region)
                gc.collect(1)  # formulaic leaves each design matrix in a reference cycle
                tick()
        if not complete:
            raise ValueError("There is no complete cell to predict at. Give at least one.")
        if incomplete:
            message = f"{incomplete:,} cells lack a usable coordinate or covariate, and are NaN."
            warn(message, DataWarning)
        writer.finish()
        (scratch / "store").rename(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return xr.open_zarr(target, chunks=None)


def _as_grid(model: Fittable, new: Data | None) -> xr.Dataset:
    if isinstance(new, xr.Dataset | xr.DataArray):
        return as_dataset(new)
    source = model.data if new is None else new
    inputs = locating_columns(model, foreign_axes(model.layout, source))[1]
    table = select_columns(source, inputs, model.optional_columns)
    grid = model.grid if new is None else table.grid
    if grid is None:
        raise ValueError(
            "store= writes a grid, but these rows are a table. Pass an xarray Dataset, or write "
            "the table's predictions with swath.write."
        )
    known = {name.casefold() for name in grid.labels()}
    return grid.unflatten({k: v for k, v in table.frame.items() if str(k).casefold() not in known})  # type: ignore[misc]


def _chunks_and_piece(grid: xr.Dataset, sizes: dict[str, int]) -> tuple[dict[str, int], ...]:
    """The store's chunk, which is the input's if it has any, and a whole number of those."""
    given: dict[Any, int] = {}
    for variable in sorted(grid.variables.values(), key=lambda variable: variable.ndim):
        if not isinstance(variable, xr.IndexVariable):
            given |= variable.encoding.get("preferred_chunks", {})
            given |= {dim: lengths[0] for dim, lengths in variable.chunksizes.items()}
    piece = {dim: min(given.get(dim, 1), size) for dim, size in sizes.items()}
    # Growing the shortest side keeps a piece compact, so that it meets few regions of a model.
    while growing := [dim for dim in sizes if piece[dim] < sizes[dim]]:
        if 2 * math.prod(piece.values()) > CELLS_IN_A_PIECE:
            break
        shortest = min(growing, key=piece.__getitem__)
        piece[shortest] = min(2 * piece[shortest], sizes[shortest])
    return {dim: min(given.get(dim, piece[dim]), piece[dim]) for dim in sizes}, piece


class _Writer:
    """A store that xarray can read. Its large arrays are made when their first values arrive."""

    def __init__(
        self,
        path: Path,
        grid: xr.Dataset,
        cells: Grid,
        sizes: dict[str, int],
        chunks: dict[str, int],
    ) -> None:
        import zarr

        self.sizes, self.chunks, coords = sizes, chunks, cells.coords
        # A swath's longitudes and latitudes are as large as the result.
        self.large = [
            name for name in coords if coords[name].ndim > 1 and coords[name].dtype.kind == "f"
        ]
        self.auxiliary = " ".join(name for name in coords if name not in sizes)
        self.attrs = {name: coords[name].attrs for name in self.large}
        small = {
            name: unpack(name, grid[name].variable) if variable.ndim else variable
            for name, variable in coords.items()
            if name not in self.large
        }
        storable(xr.Dataset(coords=small)).to_zarr(path, consolidated=False, zarr_format=3)
        self.group = zarr.open_group(path, mode="r+")

    def write(self, prediction: xr.Dataset, region: dict[str, slice]) -> None:
        self.group.attrs.update(prediction.attrs)
        link = {"coordinates": self.auxiliary} if self.auxiliary else {}
        for name, values in prediction.items():
            self._put(str(name), values.variable, values.attrs | link, region)

    def write_coords(self, coords: Mapping[str, xr.Variable], region: dict[str, slice]) -> None:
        for name in self.large:
            self._put(name, coords[name], self.attrs[name], region)

    def finish(self) -> None:
        import zarr

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self.group.store)

    def _put(self, name: str, values: xr.Variable, attrs: dict, region: dict[str, slice]) -> None:
        dims = [str(dim) for dim in values.dims]
        if name not in self.group:
            self.group.create_array(
                name,
                shape=[self.sizes[dim] for dim in dims],
                chunks=tuple(self.chunks[dim] for dim in dims),
                dtype=values.dtype if values.dtype.kind == "f" else float,
                fill_value=np.nan,
                dimension_names=dims,
                attributes={key: np.asarray(value).tolist() for key, value in attrs.items()},
            )
        array: Any = self.group[name]
        array[tuple(region[dim] for dim in dims)] = values.values
