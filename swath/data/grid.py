"""The grid that a table's rows came from, so that results can go back on it."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from swath.data.georeference import Georeference, find_mapping, is_grid_mapping
from swath.data.names import find_column, fold
from swath.data.storage import decode_column, encode_column, storable_attrs
from swath.data.unpacking import unpack

_ATTRS_KEY = "swath_grid"
_DESCRIPTIVE_ATTRS = ("units", "long_name", "standard_name")
# These name variables that are not carried along.
_STALE_ATTRS = frozenset({"bounds", "climatology", "coordinates", "grid_mapping"})

#: What a table's rows are to the grid that it remembers: "cells" while their labels say so,
#: "whole" without a check, and only "some" of its cells, which still share its CRS.
type Relation = Literal["cells", "whole", "some"]


@dataclass(frozen=True, eq=False)
class Grid:
    """Axes and coordinates of an array whose cells, in C order, are the rows of a table.

    Attributes
    ----------
    dims, shape
        The axes in the input's order, those of length one included.
    coords
        Coordinate variables with their attributes. They may have several dimensions, as on a swath.
    attrs
        The ``units``, ``long_name`` and ``standard_name`` of each data variable, by its name.
    grid_mapping
        The name of the scalar in ``coords`` that holds the CF map projection, if there is one.
    stacked
        For each stacked dimension, the coordinates that are its levels.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, xr.Variable]
    attrs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    grid_mapping: str | None = None
    stacked: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def georeference(self) -> Georeference | None:
        """Where the grid lies, if its east and north can be told."""
        return Georeference.of(self.coords, self.grid_mapping)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def spread(self, variable: xr.Variable) -> NDArray[Any]:
        """Return a variable's value in each cell, repeating it along the axes that it lacks."""
        return variable.set_dims(dict(zip(self.dims, self.shape, strict=True))).values.ravel()

    def labels(self) -> dict[str, xr.Variable]:
        """Return what locates a cell: coordinates, and positions along axes that have none."""
        positions = {
            dim: xr.Variable(dim, np.arange(size))
            for dim, size in zip(self.dims, self.shape, strict=True)
            if size > 1 and dim not in self.stacked
        }
        coords = {name: var for name, var in self.coords.items() if name != self.grid_mapping}
        return positions | coords

    def unflatten(self, columns: Mapping[str, ArrayLike]) -> xr.Dataset:
        """Put arrays with one value per cell back on the grid."""
        attrs = {"grid_mapping": self.grid_mapping} if self.grid_mapping else {}
        variables = {
            name: xr.Variable(self.dims, np.asarray(values).reshape(self.shape), dict(attrs))
            for name, values in columns.items()
        }
        result = xr.Dataset(variables, {name: var.copy() for name, var in self.coords.items()})
        return result.set_index(self.stacked) if self.stacked else result

    def to_dataset(self) -> xr.Dataset:
        """Return a Dataset that NetCDF can hold and `from_dataset` turns back into this grid."""
        coords, encoded = dict(self.coords), {}
        for name, variable in self.coords.items():
            # xarray would load times beyond the range of nanoseconds as another type.
            years = variable.values.astype("M8[Y]") if variable.dtype.kind == "M" else np.array([])
            is_remote = (abs(years.astype(int)) > 290).any()
            if variable.dtype.kind == "O" or is_remote:
                column = encode_column(pd.Series(variable.values.ravel()))
                encoded[name] = column.attrs
                coords[name] = variable.copy(data=column.values.reshape(variable.shape))
        layout = {
            "dims": self.dims,
            "shape": self.shape,
            "attrs": {name: dict(attrs) for name, attrs in self.attrs.items()},
            "grid_mapping": self.grid_mapping,
            "stacked": self.stacked,
            "encoded": encoded,
        }
        dataset = xr.Dataset(coords=coords, attrs={"grid": json.dumps(layout)}).copy()
        for variable in dataset.variables.values():
            variable.attrs = storable_attrs(variable.attrs)
        return dataset

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Rebuild the grid that `to_dataset` stored."""
        layout = json.loads(dataset.attrs["grid"])
        coords = {str(name): _detach(var) for name, var in dataset.variables.items()}
        for name, attrs in layout.get("encoded", {}).items():
            column = decode_column(xr.Variable("row", coords[name].values.ravel(), attrs))
            coords[name] = coords[name].copy(data=column.to_numpy().reshape(coords[name].shape))
        dims, shape = tuple(layout["dims"]), tuple(layout["shape"])
        stacked = layout.get("stacked", {})
        return cls(dims, shape, coords, layout["attrs"], layout["grid_mapping"], stacked)


def as_dataset(data: Any) -> Any:
    """Return a DataArray as a Dataset, and anything else as it is."""
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="value" if data.name is None else data.name)
    return data


def flatten(
    data: xr.Dataset | xr.DataArray, columns: Iterable[str] | None = None
) -> tuple[pd.DataFrame, Grid]:
    """Turn gridded data into a table with one row per cell, and the grid to undo that.

    The table holds the variables named in ``columns`` (by default all), broadcast against each
    other, and every coordinate on their axes. It keeps the dataset's spelling of each name. Values
    are unpacked and masked.
    """
    dataset = as_dataset(data)
    known = dict.fromkeys([*dataset.variables, *dataset.dims])
    if columns is None:
        columns = map(str, dataset.data_vars or dataset.coords)
    names = list(dict.fromkeys(find_column(known, name, kind="variable") for name in columns))
    dims = _axes(dataset, names)
    mapping = find_mapping(dataset, names)
    stacked = {
        dim: list(map(str, index.names))
        for dim in dims
        if isinstance(index := dataset.indexes.get(dim), pd.MultiIndex)
    }
    reference = Georeference.of_dataset(dataset, names) if mapping else None
    locating = {*dataset.coords, *(reference.axes if reference else ())} - {*stacked, *mapping}
    coords = {
        str(name): _detach(unpack(str(name), var))
        for name, var in dataset.variables.items()
        if name in locating and set(var.dims) <= set(dims) and not is_grid_mapping(var.attrs)
    }
    attrs = {
        str(name): {key: str(var.attrs[key]) for key in _DESCRIPTIVE_ATTRS if key in var.attrs}
        for name, var in dataset.data_vars.items()
    }
    shape = tuple(dataset.sizes[dim] for dim in dims)
    grid = Grid(dims, shape, coords | mapping, attrs, next(iter(mapping), None), stacked)
    variables = grid.labels()
    for name in names:
        if name not in variables and name not in mapping:
            variables[name] = unpack(name, dataset[name].variable)
            if variables[name].dtype.kind in "MO":  # times have left their stored units behind
                attrs.get(name, {}).pop("units", None)
    frame = pd.DataFrame({name: grid.spread(var) for name, var in variables.items()})
    remember_grid(frame, grid)
    return frame, grid


def count_cells(dataset: xr.Dataset, columns: Iterable[str]) -> int:
    """The number of rows that `flatten` would make, found without reading any values."""
    known = dict.fromkeys([*dataset.variables, *dataset.dims])
    dims = _axes(dataset, [find_column(known, name) for name in columns])
    return math.prod(dataset.sizes[dim] for dim in dims)


def remember_grid(frame: pd.DataFrame, grid: Grid, relation: Relation = "cells") -> None:
    """Note on ``frame`` that its rows are cells of ``grid``."""
    note = _GridNote(" x ".join(f"{d}: {n}" for d, n in zip(grid.dims, grid.shape, strict=True)))
    note.grid, note.relation = grid, relation
    frame.attrs[_ATTRS_KEY] = note


def grid_of(frame: pd.DataFrame) -> Grid | None:
    """Return the grid that ``frame`` was read from, if its rows are still those cells in order."""
    note = frame.attrs.get(_ATTRS_KEY)
    if not isinstance(note, _GridNote) or note.relation == "some" or len(frame) != note.grid.size:
        return None
    grid = note.grid
    if note.relation == "whole":
        return grid
    unchecked = {dim for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1}
    for name, variable in grid.labels().items():
        if name in frame.columns and variable.size > 1:
            found, expected = frame[name].to_numpy(), grid.spread(variable)
            if not np.all((found == expected) | (pd.isna(found) & pd.isna(expected))):
                return None
            unchecked -= set(variable.dims)
    return None if unchecked else grid


def source_grid(frame: pd.DataFrame) -> Grid | None:
    """Return the grid whose places the rows still have, though some were dropped or sorted."""
    note = frame.attrs.get(_ATTRS_KEY)
    if not isinstance(note, _GridNote):
        return None
    reference = note.grid.georeference
    columns = {fold(name): column for name, column in frame.items()}
    for name in reference.axes if reference else ():
        if (column := columns.get(fold(name))) is None:
            continue
        # A thousand rows are enough to show that the coordinates were changed.
        sample = column.iloc[:: len(frame) // 1000 + 1].dropna().unique()
        axis = note.grid.coords[name].values.ravel()
        if len(pd.unique(axis[pd.Series(axis).isin(sample).to_numpy()])) < len(sample):
            return None
    return note.grid


def units_of(frame: pd.DataFrame, name: str) -> str | None:
    """Return the units that a column had on the grid that the rows came from."""
    grid = source_grid(frame)
    by_name = {fold(key): attrs for key, attrs in grid.attrs.items()} if grid else {}
    return by_name.get(fold(name), {}).get("units")


class _GridNote(str):
    """A grid in a form fit for ``DataFrame.attrs``.

    pandas deep-copies attrs in nearly every operation, compares them in ``concat`` and writes them
    as JSON in ``to_parquet``. A string that shares its grid between copies serves all three.
    """

    grid: Grid
    relation: Relation

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def _axes(dataset: xr.Dataset, names: list[str]) -> tuple[str, ...]:
    """Return the axes that the named variables span, in the order that the data have them."""
    spanned = list(dict.fromkeys(dim for name in names for dim in dataset[name].dims))
    named_first = sorted(dataset.data_vars, key=lambda name: name not in names)
    for name in named_first:
        dims = dataset[name].dims
        if set(spanned) <= set(dims):
            return tuple(str(dim) for dim in dims if dim in spanned or dataset.sizes[dim] == 1)
    if any(dataset[name].ndim > 1 for name in names):
        widest_first = sorted((dataset[name].dims for name in names), key=len, reverse=True)
        return tuple(dict.fromkeys(str(dim) for dims in widest_first for dim in dims))
    return tuple(str(dim) for dim in dataset.dims if dim in spanned)


def _detach(variable: xr.Variable) -> xr.Variable:
    """Copy a coordinate into memory, free of the file that it came from."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _STALE_ATTRS}
    return xr.Variable(variable.dims, np.array(variable.values), attrs)
