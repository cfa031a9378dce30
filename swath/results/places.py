"""The rows that a prediction is for, and the way back to the user's table or grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from swath.data.conforming import conform, foreign_axes, warn_if_far
from swath.data.gathering import CELL, is_mapping
from swath.data.georeference import Georeference
from swath.data.grid import as_dataset, count_cells
from swath.data.rows import Data, Rows, Table
from swath.data.vector import geometry_name, holds_shapes
from swath.errors import DataWarning, warn
from swath.geometry.polygons import as_text, parsed
from swath.results.fittable import Fittable
from swath.results.memory import require_memory

# A row's coordinates, results and working arrays, and each of its columns with their copies.
_BYTES_A_ROW, _BYTES_A_COLUMN = 100, 16


@dataclass(frozen=True, eq=False)
class Places:
    """`rows` are those of `table` that `kept` marks. `labels` are the columns that locate one.

    `inherited` is the model's georeference, which places that state no CRS take for their own.
    """

    table: Table
    kept: np.ndarray
    rows: Rows
    labels: tuple[str, ...]
    inherited: Georeference | None = None
    time: str | None = None
    footprint: str | None = None

    def are_those_of(self, prediction: xr.Dataset) -> bool:
        """Whether it has the same size, and agrees in each coordinate that it has kept."""
        own = self.dataset({"mean": np.zeros(len(self.rows))})["mean"]
        theirs = prediction["mean"]
        shared = [name for name in self.labels if name in own.coords and name in theirs.coords]
        if own.size != theirs.size:
            return False
        return all(_flat(own, name).equals(_flat(theirs, name)) for name in shared)

    def dataset(self, variables: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Values for `rows`, with any leading `draw` axis, on the grid or along `row`."""
        grid, frame = self.table.grid, self.table.frame
        if grid is None:
            dim = "point" if "row" in self.labels else "row"
            coords: dict[str, tuple] = {
                name: (dim, frame[name].to_numpy(), {"axis": "T"} if name == self.time else {})
                for name in self.labels
            }
            if self.footprint in frame and holds_shapes(frame[self.footprint]):
                shapes = parsed(frame[self.footprint].to_numpy())
                coords["geometry"] = dim, np.where(shapes.astype(bool), as_text(shapes), "")
            index = frame.index if frame.index.nlevels == 1 else range(len(frame))
            result = xr.Dataset(coords={**coords, dim: np.asarray(index)})
            dims, shape, attrs = (dim,), (len(frame),), {}
        else:
            result, dims, shape = grid.unflatten({}), grid.dims, grid.shape  # type: ignore[assignment]
            attrs = {"grid_mapping": grid.grid_mapping} if grid.grid_mapping else {}
        for name, values in variables.items():
            lead = values.shape[:-1]
            if not self.kept.all():
                padded = np.full((*lead, len(frame)), np.nan)
                padded[..., self.kept] = values
                values = padded
            result[name] = (("draw",) * len(lead) + dims, values.reshape(lead + shape), dict(attrs))
        return self.inherited.label(result) if self.inherited else result


def _flat(array: xr.DataArray, coordinate: str) -> xr.Variable:
    """The coordinate of each value, in the order of the values."""
    return xr.Variable("row", array[coordinate].variable.set_dims(dict(array.sizes)).values.ravel())


def find_places(
    model: Fittable, new: Data | None, *, also: Sequence[str] = (), observed_only: bool = False
) -> Places:
    """The rows of `new`, or of the model's own data, with the columns `also` carried along.

    In a table that the user passes, a row that lacks a usable input is an error. A grid has such
    cells as a matter of course, and so may gaps: those are skipped with a warning. Rows
    outside the mask are skipped with none.
    """
    layout, responses = model.layout, model.layout.formula.response_columns
    response = responses if observed_only else ()
    source = as_dataset(model.data if new is None else new)
    # A GeoDataFrame is brought to the model's own axes as it is gathered.
    as_given = new is not None and not (is_mapping(new) or geometry_name(new))
    axes = foreign_axes(layout, source, [*responses, *layout.inputs]) if as_given else None
    located, inputs = locating_columns(model, axes)
    required = [*response, *inputs, *also]
    if isinstance(source, xr.Dataset):
        _require_memory(model, count_cells(source, required), len(required))
    table = _gathered(model, source, required, located, is_own=new is None, measured=observed_only)
    frame = table.frame
    if new is None:
        table = Table(frame, model.grid)
    elif not frame.empty:
        frame = conform(frame, layout, model.data, axes)
    if frame.empty:
        raise ValueError("The data have no rows. Give at least one.")
    is_gap = np.zeros(len(frame), dtype=bool)
    if all(name in frame for name in responses):
        is_gap = frame[list(responses)].isna().any(axis=1).to_numpy()
    kept = ~is_gap if observed_only else np.ones(len(frame), dtype=bool)
    if not kept.any():
        raise ValueError(f"No row has a value of {model.response!r} to compare with.")
    kept &= layout.inside(frame)
    if not kept.any():
        raise ValueError(f"All these rows are outside the mask: {model.mask!r} is true in none.")
    if model.mask and model.mask not in frame and table.grid is not None and not observed_only:
        warn(f"This grid has no mask {model.mask!r}, so all its cells count. Add it.", DataWarning)
    lenient = new is None or table.grid is not None
    kept[kept] = layout.complete(frame[kept], lenient or is_gap[kept])
    rows = layout.rows(frame[kept])
    if new is not None:
        warn_if_far(rows.xy, model.observed.xy, layout)
    inherited = axes if axes and axes.mapping else layout.georeference
    labels = (*located, *([model.time] if model.time else []))
    footprint = layout.covering.footprint if layout.covering else None
    return Places(table, kept, rows, labels, inherited, model.time, footprint)


def _gathered(
    model: Fittable, data: Any, required: list[str], coords: list[str], is_own: bool, measured: bool
) -> Table:
    """New rows are points unless they bring footprints.

    But held-out measurements, and a named sensor's grid, have footprints like the data's.
    """
    covering, shapes, least_cell = model.layout.covering, model.observed.shapes, None
    footprint: Any = covering.footprint if covering else False
    if measured and isinstance(model._footprint, float):
        footprint = model._footprint
    elif model._footprint == CELL and (measured or is_mapping(data)) and not is_own:
        cells = shapes.sizes[shapes.is_polygon] if shapes else []
        least_cell = 0.5 * min(cells) if len(cells) else None
    wanted = replace(
        model._gathering,
        coords=tuple(coords),
        required=required,
        optional=model.optional_columns,
        footprint=footprint,
        layout=model.layout,
        least_cell=least_cell,
    )
    return wanted.gather(data)[0]


def locating_columns(model: Fittable, axes: Georeference | None) -> tuple[list[str], list[str]]:
    """The model's coordinates and all its inputs, with `axes` in place of its own two."""
    own = model.layout.georeference
    stand_ins = dict(zip(own.axes, axes.axes, strict=True)) if own and axes else {}
    coords = [stand_ins.get(name, name) for name in model.coords]
    inputs = [stand_ins.get(name, name) for name in model.layout.inputs]
    return coords, inputs


def _require_memory(model: Fittable, cells: int, columns: int) -> None:
    needed = cells * (_BYTES_A_ROW + _BYTES_A_COLUMN * (columns + len(model.design.names)))
    advice = 'Use fit.predict(grid, store="filled.zarr"), which works a piece at a time.'
    require_memory(f"A grid of {cells:,} cells", needed, advice)
