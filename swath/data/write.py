"""`swath.write`: results in the format that a file's name asks for."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.atomic import atomic_path, check_writable
from swath.data.georeference import Georeference, mapping_name
from swath.data.grid import as_dataset, flatten, grid_of, source_grid
from swath.data.regular import horizontal_axes, regular_grid_of
from swath.data.times import holds_times
from swath.data.unpacking import unpack
from swath.data.vector import geo_frame, geometry_name
from swath.data.writers.geotiff import north_up, write_geotiff
from swath.data.writers.netcdf import storable, write_netcdf
from swath.data.writers.table import write_parquet, write_text
from swath.data.writers.vector import DRIVERS, shapes_as_text, write_vector

# GDAL keeps what a GeoTIFF cannot, such as a rotated pole, in a file beside it, and believes that.
_SIDECAR = ".aux.xml"
_FORMATS = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".csv": "csv",
    ".csv.gz": "csv",
    ".tsv": "tsv",
    ".tsv.gz": "tsv",
    ".parquet": "parquet",
    ".geojson": "geojson",
    ".gpkg": "geopackage",
    ".shp": "shapefile",
}


def write(result: xr.Dataset | xr.DataArray | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write predictions, or any table or grid, in the format that a path's ending names.

    The file is written beside its target and then renamed, so an interrupted write leaves any old
    file whole.

    Parameters
    ----------
    result
        A Dataset, DataArray, DataFrame or GeoDataFrame. Points and stacked cells go to NetCDF and
        GeoTIFF as a grid when they lie on evenly spaced lines, at most one to a cell and time, and
        fill at least a tenth of the cells. Cells with no point are NaN.
    path
        A name that ends in `.nc`, `.csv` or `.tsv` (either also with `.gz`) or `.parquet`; or,
        with the `geo` extra, in `.tif`, `.geojson`, `.gpkg` or `.shp`.

    Examples
    --------
    >>> swath.write(fit.predict(), "filled.tif")

    Formats
    -------
    NetCDF
        It follows the CF conventions, and has the input's axes, coordinates, units and projection.
        Scattered points are CF point data. Values are unpacked, and attributes that would no
        longer be true are dropped: the packing, valid and actual ranges, `geospatial_*`,
        `time_coverage_*`, and names of absent variables. Times with a zone are in UTC, with the
        zone's name in the attribute `time_zone`. Model calendars use CF's `calendar`.
    GeoTIFF
        It has a named float64 band for each variable and time, and NaN for no data. It needs an
        evenly spaced grid, and is north up unless that is rotated. Its transform is worked out
        from the coordinates, so a result may be cropped, flipped or coarsened first. Having no CRS
        gives a warning. A CRS that the format cannot hold, such as a rotated pole, goes in a file
        `.tif.aux.xml` beside it: keep the two together.
    CSV and TSV
        They are UTF-8. All text is quoted, and text that a spreadsheet could run as a formula
        (starting with `=`, `+`, `-`, `@`, a tab or a line break) gets a leading apostrophe. Times
        with a zone have their offset. Dates of a model calendar are ISO text, beside a column
        `calendar` that `swath.read` understands. Polygons are WKT.
    Parquet
        Columns keep their types, and times their zone. Model calendars and polygons are as in CSV.
    GeoJSON, GeoPackage and shapefile
        Each row is its polygon, or else its point. GeoJSON is written in degrees. A shapefile
        cannot hold both points and polygons.
    """
    if isinstance(result, str | os.PathLike):
        raise ValueError("Give the result first and the path second: swath.write(result, path).")
    kind, result = output_format(path), as_dataset(result)
    if kind in DRIVERS:
        return write_vector(_as_shapes(result), path, kind)
    if geometry_name(result) and kind == "geotiff":
        raise ValueError("A GeoDataFrame is no grid. Write it as .gpkg, .geojson, .shp or a table.")
    result = shapes_as_text(result) if isinstance(result, pd.DataFrame) else result
    with atomic_path(path, _SIDECAR if kind == "geotiff" else None) as partial:
        if kind == "netcdf":
            write_netcdf(as_grid(result), partial)
        elif kind == "geotiff":
            write_geotiff(as_grid(result), partial)
        elif kind == "parquet":
            write_parquet(_as_table(result), partial)
        else:
            write_text(_as_table(result), partial, "\t" if kind == "tsv" else ",")


def output_format(path: str | os.PathLike[str]) -> str:
    """Return the format that a path's ending names."""
    name = Path(path).name.lower()
    for ending, kind in _FORMATS.items():
        if name.endswith(ending):
            return kind
    raise ValueError(f"Cannot tell the format of {path}. End its name in {', '.join(_FORMATS)}.")


def check_output(locations: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Raise now the error that writing results at these locations would raise later."""
    check_writable(path)
    if output_format(path) == "geotiff":
        north_up(as_grid(locations))
    elif output_format(path) == "netcdf":
        storable(as_grid(locations))
    elif output_format(path) in DRIVERS:
        _as_shapes(locations)


def as_grid(result: xr.Dataset | pd.DataFrame) -> xr.Dataset:
    """Return points, or stacked cells, on the regular grid that they lie on, if there is one."""
    points = _as_dataset(result)
    axes = horizontal_axes(points)
    along = {points[name].dims for name in axes or ()}
    indexes = result.indexes.values() if isinstance(result, xr.Dataset) else ()
    is_stacked = any(index.nlevels > 1 for index in indexes)
    if axes is None or len(along) > 1 or len(dims := along.pop()) > 1:
        return points
    if len(points.dims) > 1 and not is_stacked:
        return points
    labels = {str(name): var for name, var in points.coords.items() if var.dims == dims}
    times = [
        name
        for name, var in labels.items()
        if var.attrs.get("axis") == "T" or holds_times(pd.Series(var.values))
    ]
    names = [*times[:1], axes[1], axes[0]]
    found = regular_grid_of(pd.DataFrame({name: points[name].values for name in names}), names)
    if found is None:
        return points.set_coords(axes)
    grid, cells = found
    moved = points.reset_coords(list(set(labels) - set(dims))).drop_vars(names, errors="ignore")
    moved = moved.assign_coords({dims[0]: cells}).reindex({dims[0]: np.arange(grid.size)})
    unstacking = {dims[0]: dict(zip(grid.dims, grid.shape, strict=True))}
    variables = {
        name: var.transpose(..., *dims).unstack(unstacking) if dims[0] in var.dims else var
        for name, var in moved.variables.items()
        if name != dims[0] and (name not in labels or is_stacked)
    }
    coords = {name: variables.pop(name) for name in points.coords if name in variables}
    coords |= {
        name: xr.Variable(name, axis.values, points[name].attrs)
        for name, axis in grid.coords.items()
    }
    return xr.Dataset(variables, coords, points.attrs)


def _as_dataset(result: xr.Dataset | pd.DataFrame) -> xr.Dataset:
    """The result as a Dataset of physical values, with no index that a file could not hold."""
    if isinstance(result, xr.Dataset):
        stacked = [dim for dim in result.dims if result.get_index(dim).nlevels > 1]
        result = result.reset_index(stacked).copy()
        for axis in result.variables.values():
            # Bounds take their epoch from their axis, which is about to lose it.
            if (
                " since " in str(axis.attrs.get("units"))
                and axis.attrs.get("bounds") in result.variables
            ):
                epoch = {key: axis.attrs[key] for key in ("units", "calendar") if key in axis.attrs}
                result.variables[axis.attrs["bounds"]].attrs |= epoch
        variables = {name: unpack(str(name), var) for name, var in result.variables.items()}
        for name, variable in variables.items():
            if mapping := mapping_name(result.variables[name]):
                variable.attrs["grid_mapping"] = mapping
        coords = {name: variables.pop(name) for name in result.coords}
        return xr.Dataset(variables, coords, result.attrs)
    frame = _as_table(result)
    grid = grid_of(frame)
    if grid is None:
        points = xr.Dataset({str(n): ("point", _values(column)) for n, column in frame.items()})
        points = points.set_coords([str(n) for n, column in frame.items() if holds_times(column)])
        source = source_grid(frame)
        reference = source.georeference if source else None
        return reference.label(points) if reference else points
    labels = grid.labels()
    dataset = grid.unflatten({n: _values(frame[n]) for n in frame.columns if n not in labels})
    for name, values in dataset.data_vars.items():
        values.attrs.update(grid.attrs.get(str(name), {}))
    return dataset.reset_index(list(grid.stacked))


def _as_shapes(result: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    reference = Georeference.of_dataset(result) if isinstance(result, xr.Dataset) else None
    return geo_frame(_as_table(result), reference)


def _as_table(result: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame):
        is_label = any(result.index.names) or result.index.inferred_type == "string"
        return result.reset_index(drop=not is_label)
    if not isinstance(result, xr.Dataset):
        raise ValueError(f"Expected a Dataset or a DataFrame, not a {type(result).__name__}.")
    frame, grid = flatten(result)
    return frame.drop(columns=[d for d in grid.dims if d in frame and d not in result.variables])


def _values(column: pd.Series) -> np.ndarray:
    """A column as a NumPy array, with NaN for a missing number."""
    if column.dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy()
