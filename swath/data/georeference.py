"""Where a grid lies on the Earth. PROJ knows the projections; this finds which one is meant."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from pyproj.database import get_units_map

from swath.data.names import LATITUDE_NAMES, LONGITUDE_NAMES, find_lon_lat, fold, list_names
from swath.errors import DataWarning, warn

type Variables = Mapping[Any, xr.Variable]

WGS84 = pyproj.CRS.from_epsg(4326)
# Attributes that hold a whole CRS as text, in files that do not follow CF.
_TEXT_KEYS = ("crs_wkt", "spatial_ref", "crs", "proj4", "proj4text", "proj4_params", "epsg_code")
_DEGREES = ({*LONGITUDE_NAMES, "degrees_east"}, {*LATITUDE_NAMES, "degrees_north"})
_PLANE = (
    {"x", "xc", "xdim", "easting", "rlon", "grid_longitude"}
    | {"projection_x_coordinate", "projection_x_angular_coordinate"},
    {"y", "yc", "ydim", "northing", "rlat", "grid_latitude"}
    | {"projection_y_coordinate", "projection_y_angular_coordinate"},
)


@dataclass(frozen=True, eq=False)
class Georeference:
    """A grid's CRS, and the coordinates that run along its first and second axis.

    `attrs` are those two coordinates' attributes, with their units. `mapping` is the name of the CF
    variable that holds the CRS, and `mapping_attrs` are its attributes.
    """

    axes: tuple[str, str]
    attrs: tuple[Mapping[str, Any], Mapping[str, Any]] = ({}, {})
    mapping: str | None = None
    mapping_attrs: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, variables: Variables, mapping: str | None) -> Georeference | None:
        """The georeference of some coordinates, if their east and north can be told."""
        attrs = dict(variables[mapping].attrs) if mapping else {}
        crs = parse_crs(attrs)
        degrees, plane = _pair(variables, _DEGREES), _pair(variables, _PLANE)
        if crs is None:
            prefers_degrees = degrees is not None and variables[degrees[0]].ndim == 1
        else:
            prefers_degrees = is_true_degrees(crs)
        axes = (degrees or plane) if prefers_degrees else (plane or degrees)
        if axes is None:
            return None
        is_own = axes != degrees or crs is None or crs.is_geographic
        x, y = (variables[name].attrs for name in axes)
        return cls(axes, (x, y), mapping, attrs) if is_own else cls(axes, (x, y))

    @classmethod
    def of_dataset(cls, dataset: xr.Dataset, names: Iterable[str] = ()) -> Georeference | None:
        """The georeference of the named variables, or of them all."""
        mapping = find_mapping(dataset, names)
        coords_first: dict[Any, xr.Variable] = {
            **dataset.coords.variables,
            **dataset.variables,
            **mapping,
        }
        return cls.of(coords_first, next(iter(mapping), None))

    @property
    def stated_crs(self) -> pyproj.CRS | None:
        """The CRS that the data declare."""
        attrs = dict(self.mapping_attrs)
        size = _unit_size(self.attrs[0].get("units"), "linear") or 1.0
        for key in {"false_easting", "false_northing"} & set(attrs):
            # CF gives these in the units of the axes, and PROJ wants metres. Not all files comply.
            attrs[key] = attrs[key] * (size if np.all(abs(attrs[key] * size) < 4e7) else 1)
        return parse_crs(attrs)

    @property
    def crs(self) -> pyproj.CRS | None:
        """The stated CRS. Longitude and latitude that state none are taken as WGS 84."""
        variables = {n: xr.Variable((), 0, a) for n, a in zip(self.axes, self.attrs, strict=True)}
        is_degrees = _pair(variables, _DEGREES, least_ndim=0) == self.axes
        return self.stated_crs or (WGS84 if is_degrees else None)

    def unit_sizes(self, crs: pyproj.CRS | None) -> tuple[float, float]:
        """One unit of each axis, in the units of `crs`, or in metres if there is none."""
        own = crs.axis_info[0].unit_conversion_factor if crs else 1.0
        sizes = []
        for name, attrs in zip(self.axes, self.attrs, strict=True):
            units = attrs.get("units")
            size = _unit_size(units, "angular" if crs and crs.is_geographic else "linear")
            angle = _unit_size(units, "angular")
            if crs and size is None and angle and "Geostationary" in crs.to_wkt():
                size = angle * crs.to_cf()["perspective_point_height"] * own
            if crs and size is None and str(units or "").lower() not in ("", "1", "unknown"):
                raise ValueError(
                    f"The axis {name!r} has the units {units!r}, which do not suit its CRS "
                    f"({crs.name}). Set its attribute units to a name such as 'm' or 'km'."
                )
            sizes.append(1.0 if size is None else round(size / own, 12))
        return sizes[0], sizes[1]

    def convert(self, x: np.ndarray, y: np.ndarray, to: Georeference) -> tuple[Any, Any]:
        """Places along these axes, along those of `to`. One that lacks a CRS shares the other's."""
        source, target = self.crs or to.crs, to.crs or self.crs
        # Axes that state neither units nor a CRS are in the other's units.
        if any(not (each.crs or each.attrs[0].get("units")) for each in (self, to)):
            return x, y
        mine, theirs = self.unit_sizes(source), to.unit_sizes(target)
        if source == target:
            return x * (mine[0] / theirs[0]), y * (mine[1] / theirs[1])
        try:
            transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise ValueError(f"The places cannot be reprojected ({error}).") from None
        moved = transformer.transform(x * mine[0], y * mine[1])
        x, y = (np.where(np.isinf(v), np.nan, v) / s for v, s in zip(moved, theirs, strict=True))
        return x, y

    def transform(self, dataset: xr.Dataset) -> tuple[tuple[str, str], tuple[float, ...]] | None:
        """The dimensions of rows and columns, and GDAL's six numbers, if the cells are even."""
        x, y = (dataset.variables[name].astype(float) for name in self.axes)
        dims = tuple(dict.fromkeys(map(str, (*y.dims, *x.dims))))
        if len(dims) != 2 or min(dataset.sizes[dim] for dim in dims) < 2:
            return None
        crs = self.crs
        if crs and crs.is_geographic and x.ndim == 1:  # a region may cross the date line
            x = x.copy(data=np.unwrap(x.values, period=360))
        numbers, errors = [], []
        for axis, size in zip((x, y), self.unit_sizes(crs) if crs else (1, 1), strict=True):
            values = axis.set_dims(dims).transpose(*dims).values * size
            row, column = np.ogrid[: values.shape[0], : values.shape[1]]
            down = (values[-1, 0] - values[0, 0]) / max(row.size - 1, 1)
            across = (values[0, -1] - values[0, 0]) / max(column.size - 1, 1)
            numbers += [values[0, 0] - (across + down) / 2, across, down]
            error = abs(values - values[0, 0] - row * down - column * across).max()
            errors.append(error < 0.05 * np.hypot(across, down))
        return ((dims[0], dims[1]), tuple(map(float, numbers))) if all(errors) else None

    def named(self, names: Iterable[str]) -> Georeference | None:
        """This georeference under another spelling of its axes, if the names include both."""
        spelling = {fold(name): name for name in names}
        x, y = (spelling.get(fold(axis)) for axis in self.axes)
        return replace(self, axes=(x, y)) if x and y else None

    def label(self, dataset: xr.Dataset) -> xr.Dataset:
        """Give the CRS and the units to places along these axes that state no CRS of their own."""
        own = self.named(map(str, dataset.variables))
        if own is None or self.mapping is None or find_mapping(dataset):
            return dataset
        dataset = dataset.assign_coords({self.mapping: ((), 0, dict(self.mapping_attrs))}).copy()
        for name, attrs in zip(own.axes, self.attrs, strict=True):
            dataset[name].attrs = dict(attrs) | dataset[name].attrs
        for variable in dataset.data_vars.values():
            variable.attrs["grid_mapping"] = self.mapping
        return dataset


def is_grid_mapping(attrs: Mapping[str, Any]) -> bool:
    """Whether a variable's attributes describe a map projection."""
    return not {"grid_mapping_name", "crs_wkt", "spatial_ref"}.isdisjoint(attrs)


def is_true_degrees(crs: pyproj.CRS) -> bool:
    """Whether a CRS is longitude from Greenwich and latitude, in degrees."""
    is_plain = (
        crs.is_geographic and not crs.is_derived and not getattr(crs.prime_meridian, "longitude", 0)
    )
    return is_plain and bool(np.isclose(crs.axis_info[0].unit_conversion_factor, np.radians(1)))


def mapping_name(variable: xr.Variable) -> str | None:
    """A variable's `grid_mapping`. Of "crs: x y other: lat lon", the one for its axes."""
    text = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
    pairs = re.findall(r"(\S+):\s+(\S+)", text)
    own = [name for name, axis in pairs if axis in variable.dims] or [name for name, _ in pairs]
    return (own[0] if own else text.strip()) or None


def find_mapping(dataset: xr.Dataset, names: Iterable[str] = ()) -> dict[str, xr.Variable]:
    """The scalar that holds the CRS of the named variables, or of them all, if there is one."""
    variables = [dataset.variables[name] for name in names if name in dataset.data_vars]
    variables = variables or [dataset.variables[name] for name in dataset.data_vars]
    named = list(dict.fromkeys(filter(None, map(mapping_name, variables))))
    found = [name for name in named if name in dataset.variables]
    if not found:
        present = [str(name) for name, v in dataset.variables.items() if is_grid_mapping(v.attrs)]
        claimed = {mapping_name(variable) for variable in dataset.variables.values()}
        found = [name for name in present if name not in claimed or len(present) == 1]
    attrs = [dataset[name].attrs for name in found]
    if any(parse_crs(other) != parse_crs(attrs[0]) for other in attrs[1:]):
        raise ValueError(
            f"The variables have different projections ({list_names(found)}). Take them one at a "
            "time, each with the attribute grid_mapping."
        )
    if not found:
        every = [*(variable.attrs for variable in variables), dataset.attrs]
        attrs = [{"crs": each["crs"]} for each in every if "crs" in each]
        attrs = [{"crs_wkt": crs.to_wkt()} for crs in map(parse_crs, attrs[:1]) if crs]
    if named and not attrs and not find_lon_lat(dataset.variables):
        warn(
            f"The projection {named[0]!r} is not among the variables, so the CRS is unknown. Pass "
            "the whole Dataset, or open the file with decode_coords='all'.",
            DataWarning,
        )
    if not attrs:
        return {}
    # A transform goes stale at the first crop, so it is always derived from the coordinates.
    kept = {key: value for key, value in attrs[0].items() if key != "GeoTransform"}
    return {found[0] if found else "crs": xr.Variable((), np.int32(0), kept)}


def parse_crs(attrs: Mapping[str, Any]) -> pyproj.CRS | None:
    """The horizontal CRS in a grid mapping's attributes, if PROJ understands it."""
    return _parse_crs(json.dumps(attrs, default=lambda v: getattr(v, "tolist", v.__str__)()))


@cache
def _parse_crs(text: str) -> pyproj.CRS | None:
    attrs = json.loads(text)
    for given in (attrs, *({"crs_wkt": attrs[key]} for key in _TEXT_KEYS if key in attrs)):
        try:
            crs = pyproj.CRS(pyproj.CRS.from_cf(given)).to_2d()
            return crs.source_crs if crs.is_bound and crs.is_geographic else crs
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            continue
    return None


def _pair(variables: Variables, words: Any, least_ndim: int = 1) -> tuple[str, str] | None:
    """The coordinates that are called by these words for east and for north."""

    def merit(name: Hashable, axis: int) -> tuple[bool, bool, int]:
        attrs = variables[name].attrs
        standard = fold(attrs.get("standard_name", ""))
        is_degrees = not _DEGREES[axis].isdisjoint({standard, fold(name), fold(attrs.get("units"))})
        is_degrees &= standard not in _PLANE[axis]
        is_marked = attrs.get("axis") == "XY"[axis]
        is_plane = not is_degrees and (is_marked or bool({standard, fold(name)} & _PLANE[axis]))
        is_of_the_kind = is_degrees if words is _DEGREES else is_plane
        ndim = variables[name].ndim
        return is_of_the_kind and ndim >= least_ndim, is_marked, -ndim

    x, y = (max(variables, key=lambda name: merit(name, axis), default=None) for axis in (0, 1))
    return (str(x), str(y)) if x is not None and merit(x, 0)[0] and merit(y, 1)[0] else None


def _unit_size(units: Any, category: str) -> float | None:
    """Metres or radians in a unit such as "km", "Meters", "100 km" or "degrees_east"."""
    parts = re.fullmatch(r"([\d.e+-]+ )?(.+?)s?([ _]?(east|north)|_[en])?", fold(units or "-"))
    count, word = parts.group(1, 2) if parts else (None, "")
    size = _known_units(category).get(word.replace("meter", "metre").replace("feet", "foot"))
    return size and size * float(count or 1)


@cache
def _known_units(category: str) -> dict[str, float]:
    units = get_units_map(auth_name="EPSG", category=category).values()
    return {fold(n): unit.conv_factor for unit in units for n in (unit.name, unit.proj_short_name)}
