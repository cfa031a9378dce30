"""NetCDF that follows the CF conventions."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from netCDF4 import default_fillvals

from swath import __version__
from swath.data.georeference import (
    Georeference,
    is_grid_mapping,
    is_true_degrees,
    mapping_name,
)
from swath.data.names import find_lon_lat
from swath.data.storage import legal_name, storable_attrs
from swath.data.times import as_datetimes, calendar_of, holds_times, is_dates, zone_of

_DEGREES = (("longitude", "degrees_east"), ("latitude", "degrees_north"))
# These name other variables, and the rest describe an extent that a crop makes false.
_POINTERS = ("bounds", "climatology", "ancillary_variables", "coordinates")
_EXTENTS = ("geospatial_", "time_coverage_")


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write a grid, a swath or a list of points."""
    dataset = storable(dataset)
    for key, variable in dataset.variables.items():
        if "grid_mapping" in variable.attrs:
            # From here xarray writes it without also listing the projection as a coordinate.
            variable.encoding["grid_mapping"] = variable.attrs.pop("grid_mapping")
        if variable.dtype.kind == "M":
            variable.attrs.setdefault("standard_name", "time")
            times = variable.values
            in_seconds = (times == times.astype("M8[s]")) | np.isnat(times)
            variable.encoding["dtype"] = "float64" if in_seconds.all() else "int64"
            if "bounds" in variable.attrs:  # which must share its units
                variable.encoding["units"] = f"seconds since {times.min().astype('M8[D]')}"
        if key in dataset.dims or is_grid_mapping(variable.attrs):
            variable.encoding["_FillValue"] = None
        elif variable.ndim and variable.dtype.kind in "iuf":
            variable.encoding.update(zlib=True, complevel=1, shuffle=True)
    own = {"Conventions": "CF-1.11", "source": f"swath {__version__}"}
    if len(dataset.dims) == 1:
        own["featureType"] = "point"
    kept = {k: v for k, v in dataset.attrs.items() if not str(k).startswith(_EXTENTS)}
    dataset.attrs = storable_attrs(kept) | own
    try:
        dataset.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:
        raise OSError(f"The NetCDF file was not written ({error}). Is the disk full?") from error


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """An unpacked dataset with the names, types and attributes that CF asks for."""
    names = {name: legal_name(name) for name in [*dataset.variables, *dataset.dims]}
    dataset = dataset.rename({name: legal for name, legal in names.items() if name != legal})
    plain = {name: _plain(variable) for name, variable in dataset.variables.items()}
    for variable in plain.values():
        for key in set(_POINTERS) & set(variable.attrs):
            present = [name for name in str(variable.attrs.pop(key)).split() if name in plain]
            if present and key != "coordinates":
                variable.attrs[key] = " ".join(present)
        if mapping_name(variable) not in plain:
            variable.attrs.pop("grid_mapping", None)
        if is_grid_mapping(variable.attrs):
            variable.attrs.pop("GeoTransform", None)
    coords = {name: plain.pop(name) for name in dataset.coords}
    dataset = xr.Dataset(plain, coords, dataset.attrs)
    for name, (standard, units) in zip(find_lon_lat(dataset.coords) or (), _DEGREES, strict=False):
        dataset[name].attrs = {"standard_name": standard, "units": units} | dataset[name].attrs
    users = {mapping_name(variable.variable): str(name) for name, variable in dataset.items()}
    has_several = len(users.keys() - {None}) > 1
    variables_by_crs = [[name] for name in users.values()] if has_several else [[]]
    for variables in variables_by_crs:
        with suppress(ValueError):  # a CRS that makes no sense is still written as it was given
            _describe_crs(dataset, Georeference.of_dataset(dataset, variables))
    return dataset


def _describe_crs(dataset: xr.Dataset, reference: Georeference | None) -> None:
    """State the CRS both as WKT and in CF's terms, and mark the axes, from which GDAL places it."""
    crs = reference.stated_crs if reference else None
    if reference is None or crs is None:
        return
    # pyproj gives CF's parameters in the CRS's units, so they hold only if the axes share those.
    is_plain = reference.unit_sizes(crs) == (1, 1) and "grad" not in crs.to_wkt().lower()
    attrs = (crs.to_cf() if is_plain else {}) | dict(reference.mapping_attrs)
    attrs["crs_wkt"] = crs.to_wkt()
    # GDAL believes this over the axes, whose units it ignores. It reads a rising y from the end.
    y = dataset[reference.axes[1]]
    is_rising = y.ndim == 1 and y[0] < y[-1]
    top_down = dataset.isel({y.dims[0]: slice(None, None, -1)}) if is_rising else dataset
    if found := reference.transform(top_down):
        attrs["GeoTransform"] = " ".join(map(repr, found[1]))
    dataset.coords[reference.mapping] = ((), np.int32(0), storable_attrs(attrs))
    described = {axis["axis"]: axis for axis in crs.cs_to_cf()}
    for name, axis in zip(reference.axes, "XY", strict=True):
        if is_true_degrees(crs) or not crs.is_geographic or crs.is_derived:
            dataset[name].attrs = described.get(axis, {}) | dataset[name].attrs
    for variable in dataset.data_vars.values():
        if set(dataset[reference.axes[0]].dims) <= set(variable.dims):
            variable.attrs.setdefault("grid_mapping", reference.mapping)


def _are_all_dates(column: pd.Series) -> bool:
    return is_dates(column) and as_datetimes(column).count() == column.count()


def _plain(variable: xr.Variable) -> xr.Variable:
    """A variable of a type that NetCDF holds. Zoned times are in UTC, and name their zone."""
    attrs, values = storable_attrs(variable.attrs), variable.values
    if values.dtype.kind in "iu" and values.dtype.itemsize < 8:
        # Readers would take this value for a cell that was never written.
        is_fill = values == default_fillvals[values.dtype.str[1:]]
        values = values.astype(np.int64) if is_fill.any() else values
    if values.dtype.kind != "O":
        return xr.Variable(variable.dims, values, attrs)
    data = variable.to_base_variable().data if getattr(variable.dtype, "tz", None) else values
    column = pd.Series(np.asarray(data, dtype=object).ravel()).infer_objects()
    if calendar := calendar_of(column):
        known = column.notna().to_numpy()
        attrs |= {"units": f"seconds since {column[known].min():%Y-%m-%d}", "calendar": calendar}
        values = np.full(len(column), np.nan)
        values[known] = cftime.date2num(column[known].tolist(), attrs["units"], calendar)
    elif holds_times(column) or (attrs.get("axis") == "T" and _are_all_dates(column)):
        times = as_datetimes(column)
        if zone := zone_of(times):
            attrs["time_zone"] = zone
            times = times.dt.tz_convert(None)
        values = times.to_numpy()
    elif column.dtype.kind in "biufm":
        values = column.to_numpy()
    else:
        values = column.astype("str").fillna("").to_numpy(dtype=object)
    return xr.Variable(variable.dims, values.reshape(variable.shape), attrs)
