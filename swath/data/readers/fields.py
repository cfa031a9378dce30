"""From the arrays of a NetCDF, Zarr or HDF file to one table.

Each format lists its arrays as `Field` objects without reading them. Choosing among them, finding
their coordinates and unpacking their values is then the same for all.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from swath.data.georeference import is_grid_mapping
from swath.data.grid import flatten
from swath.data.names import LATITUDE_NAMES, LONGITUDE_NAMES, find_column, fold, list_names
from swath.data.readers.options import ReadOptions
from swath.errors import DataWarning, warn
from swath.limits import available_memory

_BOUNDS = ("bounds", "climatology")
_UNNAMED = re.compile(r"axis_[\d_]+|phony_dim_\d+")
_DEGREES = re.compile(r"degrees?_?(east|north|e|n)", re.IGNORECASE)


@dataclass(frozen=True)
class Field:
    """An array in a file. ``load`` returns its values as stored, still packed."""

    path: str
    sizes: dict[str, int]
    attrs: dict[str, Any]
    load: Callable[[], NDArray[Any]]
    encoding: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.path.rpartition("/")[2].strip()

    @property
    def group(self) -> str:
        """The path without its last part."""
        return self.path.rpartition("/")[0].strip("/")

    @property
    def axes(self) -> frozenset[tuple[str, int]]:
        """The dimensions longer than one, with their lengths."""
        return frozenset(item for item in self.sizes.items() if item[1] > 1)

    @property
    def is_geolocation(self) -> bool:
        """Whether the name says longitude or latitude."""
        return fold(self.name) in LONGITUDE_NAMES | LATITUDE_NAMES


def read_fields(all_fields: list[Field], options: ReadOptions) -> pd.DataFrame:
    """Return a table of the fields that were asked for, or else of the file's main grid."""
    options = _with_group(all_fields, options)
    fields = _visible(all_fields, options.group)
    coordinates = _coordinate_names(fields)
    bounds = {str(field.attrs.get(key)) for field in fields.values() for key in _BOUNDS}
    data = {n: f for n, f in fields.items() if n not in coordinates | bounds and f.sizes}
    main = _main_grid(data, [fields[name] for name in coordinates])
    if options.columns is None:
        names = main or [name for name in coordinates if fields[name].axes]
        left_out = [name for name, field in data.items() if name not in main and field.axes]
        if left_out:
            more = " and more" if len(left_out) > 3 else ""
            warn(
                f"Variables on other axes were left out ({len(left_out)}): "
                f"{list_names(left_out[:3])}{more}. Choose what to "
                "read with columns=[...].",
                DataWarning,
            )
    else:
        dims = [dim for field in fields.values() for dim in field.sizes]
        names = options.select(dict.fromkeys([*fields, *dims]), "variable")
    if not names:
        raise ValueError("It holds no arrays. If it is a saved fit, open it with swath.load.")
    # When only coordinates are asked for, a data variable still gives the order of the axes.
    shaping = [name for name in names if name in data] or main[:1]
    widest = _check_one_grid({name: fields[name] for name in shaping}, len(names))
    needed = [
        name
        for name, field in fields.items()
        if name in names + shaping
        or (name in coordinates and (not shaping or field.axes <= widest))
    ]
    _check_unnamed_axes([fields[name] for name in needed])
    dataset = xr.Dataset({name: _load(fields[name]) for name in needed})
    return flatten(dataset.set_coords(coordinates & set(needed)), names)[0]


def _with_group(fields: list[Field], options: ReadOptions) -> ReadOptions:
    """Choose the group that holds the variables asked for, as "temp" or as "night/temp"."""
    if options.group is not None or not options.columns or not _clashes(fields):
        return options
    homes = []
    for column in options.columns:
        wanted = fold(column).strip("/")
        found = [f for f in fields if f"/{fold(f.path)}".endswith(f"/{wanted}")]
        if found:
            homes.append({f.group for f in found})
    # A variable settles the group even if its coordinates are kept in another.
    sole = {group for groups in homes if len(groups) == 1 for group in groups}
    chosen = sole if sole or not homes else set.intersection(*homes)
    chosen = chosen - {""} or chosen
    if len(chosen) != 1:
        return options
    names = [column.rpartition("/")[2] for column in options.columns]
    return replace(options, group=chosen.pop(), columns=names)


def _clashes(fields: list[Field]) -> list[Field]:
    """The coordinates whose names occur in several groups."""
    counts = Counter(f.name for f in fields)
    return [f for f in fields if counts[f.name] > 1 and (f.is_geolocation or f.name in f.sizes)]


def _visible(fields: list[Field], group: str | None) -> dict[str, Field]:
    """Name the fields of a group, or of the whole file, with the coordinates that serve them."""
    groups = list(dict.fromkeys(field.group for field in fields))
    if group is not None:
        parents = [g.rsplit("/", up)[0] for g in groups for up in range(g.count("/") + 1)]
        chosen = find_column(dict.fromkeys(parents), group.strip("/"), kind="group")
        inside = [f for f in fields if f"{f.group}/".startswith(f"{chosen}/")]
        axes = frozenset().union(*(field.axes for field in inside))
        found = {field.name: field for field in _nearest_last(fields, chosen)}
        outside = [
            field
            for name, field in found.items()
            if (field.is_geolocation or name in field.sizes or is_grid_mapping(field.attrs))
            and field.axes <= axes
            and not any(other.name == name for other in inside)
        ]
        fields = inside + outside
    repeated = [name for name, count in Counter(f.name for f in fields).items() if count > 1]
    if clashes := _clashes(fields):
        raise ValueError(
            f"Several of its groups have their own {clashes[0].name!r}. Choose one of "
            f"{list_names(g or '/' for g in groups)} with group= (--group)."
        )
    return {
        f.path.strip("/").replace("/", "_") if f.name in repeated else f.name: f for f in fields
    }


def _nearest_last(fields: list[Field], group: str) -> list[Field]:
    """Order fields by how much of their path they share with ``group``."""
    parts = group.split("/")

    def shared(field: Field) -> tuple[int, int]:
        own = field.group.split("/")
        return sum(own[: n + 1] == parts[: n + 1] for n in range(len(parts))), -len(field.group)

    return sorted(fields, key=shared)


def _coordinate_names(fields: dict[str, Field]) -> set[str]:
    listed = " ".join(str(field.attrs.get("coordinates", "")) for field in fields.values()).split()
    listed += " ".join(str(f.attrs.get("grid_mapping", "")) for f in fields.values()).split()
    listed = [name.rstrip(":").rpartition("/")[2] for name in listed]
    return {
        name
        for name, field in fields.items()
        if name in listed
        or list(field.sizes) == [name]
        or field.is_geolocation
        or is_grid_mapping(field.attrs)
        or _DEGREES.fullmatch(str(field.attrs.get("units", "")))
    }


def _main_grid(data: dict[str, Field], coordinates: list[Field]) -> list[str]:
    """Return the variables on the located grid that most of them share, widest first."""
    geographic = [field for field in coordinates if field.is_geolocation]
    planar = [field for field in coordinates if fold(field.name) in ("x", "y")]
    located = frozenset().union(*(field.axes for field in geographic or planar))
    times = {
        axis
        for field in coordinates
        for axis in field.axes
        if len(field.axes) == 1 and " since " in str(field.attrs.get("units", ""))
    }
    counts = Counter(field.axes for field in data.values())

    def merit(axes: frozenset[tuple[str, int]]) -> tuple[bool, bool, bool, int, int]:
        cells = math.prod(size for _, size in axes)
        in_time = bool(located) and bool(axes & times) and axes <= located | times
        return located <= axes, in_time, len(axes) > 1 or bool(located), counts[axes], cells

    best = max(counts, key=merit, default=frozenset())
    names = [name for name, field in data.items() if field.axes <= best and field.axes]
    return sorted(names, key=lambda name: -len(data[name].axes))


def _check_one_grid(fields: dict[str, Field], columns: int) -> frozenset[tuple[str, int]]:
    """Return the axes that the fields span, if they make one table that fits in memory."""
    if not fields:
        return frozenset()
    widest = max(fields, key=lambda name: len(fields[name].axes))
    axes = fields[widest].axes
    for name, field in fields.items():
        if not field.axes <= axes:
            raise ValueError(
                f"{name!r} {field.sizes} and {widest!r} {fields[widest].sizes} lie on different "
                "grids. Read them one at a time."
            )
    cells = math.prod(size for _, size in axes)
    needed = 8 * cells * (columns + len(axes))
    if needed > available_memory():
        raise ValueError(
            f"A table of its {cells:,} cells would take about {needed / 1e9:,.0f} GB. Read fewer "
            "variables with columns=[...], or cut out a region or a time with xarray."
        )
    return axes


def _check_unnamed_axes(fields: list[Field]) -> None:
    """Refuse to match axes by their lengths where two have the same."""
    lengths = {
        field.name: Counter(size for dim, size in field.axes if _UNNAMED.fullmatch(dim))
        for field in fields
    }
    for (wide, many), (narrow, few) in itertools.permutations(lengths.items(), 2):
        for size in (size for size in few if many[size] > few[size]):
            raise ValueError(
                f"{wide!r} has {many[size]} axes of length {size}, and the file does not say along "
                f"which {narrow!r} runs. Load the arrays with h5py or pyhdf, and pass the model an "
                "xarray Dataset that names the axes."
            )


def _load(field: Field) -> xr.Variable:
    values = field.load()
    attrs = {key: value for key, value in field.attrs.items() if key != "coordinates"}
    encoding = {"dtype": values.dtype} | (field.encoding or {})
    return xr.Variable(tuple(field.sizes), values, attrs, encoding)
