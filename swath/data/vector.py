"""GeoDataFrames as plain tables, whose coordinates and polygons share one CRS, and back again."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.checks import numbers, refuse_rows
from swath.data.georeference import WGS84, Georeference, is_true_degrees
from swath.data.grid import Grid, remember_grid, source_grid
from swath.data.names import find_column, find_lon_lat, fold
from swath.errors import import_geo
from swath.geometry import polygons

_DEGREES = {"units": "degrees_east"}, {"units": "degrees_north"}
_PROJECTED = tuple({"standard_name": f"projection_{axis}_coordinate"} for axis in "xy")


def geometry_name(data: Any) -> str | None:
    """The active geometry column, if these data are a GeoDataFrame."""
    library = sys.modules.get("geopandas")
    is_geo = library is not None and isinstance(data, library.GeoDataFrame)
    return data.active_geometry_name if is_geo and data.active_geometry_name in data else None


def holds_shapes(column: pd.Series | np.ndarray) -> bool:
    """Whether any value is a shapely object."""
    library = sys.modules.get("shapely")
    if library is None or not (column.dtype == object or column.dtype.name == "geometry"):
        return False
    return bool(library.is_geometry(np.asarray(column, dtype=object)).any())


def natural_coords(data: Any) -> tuple[str, str]:
    """Names for the coordinates of a GeoDataFrame's geometry."""
    return ("lon", "lat") if data.crs is not None and data.crs.is_geographic else ("x", "y")


def reference_of(crs: Any, axes: Sequence[str]) -> Georeference | None:
    """Coordinates in a CRS's own units, under these names."""
    if crs is None:
        return None
    attrs = _DEGREES if is_true_degrees(crs) else _PROJECTED
    return Georeference((axes[0], axes[1]), (attrs[0], attrs[1]), "crs", {"crs_wkt": crs.to_wkt()})


def remember_reference(frame: pd.DataFrame, reference: Georeference | None) -> None:
    """Note on a table where its coordinates lie, as for some of a grid's cells."""
    if reference is None or reference.mapping is None:
        return
    coords = {
        name: xr.Variable(name, np.unique(numbers(frame, name)), dict(attrs))
        for name, attrs in zip(reference.axes, reference.attrs, strict=True)
    }
    shape = tuple(axis.size for axis in coords.values())
    coords[reference.mapping] = xr.Variable((), np.int32(0), dict(reference.mapping_attrs))
    remember_grid(frame, Grid(reference.axes, shape, coords, {}, reference.mapping), "some")


def reprojected(values: Any, source: Georeference | None, to: Georeference | None) -> np.ndarray:
    """Values of which some may be shapely objects, with those moved to another georeference."""
    library = polygons.shapely()
    result = np.array(values, dtype=object)
    if source is not None and to is not None:
        shapes = library.is_geometry(result)
        result[shapes] = library.transform(
            result[shapes], lambda x, y: source.convert(x, y, to), interleaved=False
        )
    return result


def shapes_in(column: pd.Series, to: Georeference | None) -> np.ndarray:
    """A column of geometries, from the CRS that it states, if any."""
    return reprojected(column, reference_of(getattr(column.array, "crs", None), "xy"), to)


def has_columns(frame: Any, names: Sequence[str]) -> bool:
    """Whether a table has all these columns, in any letter case."""
    return set(map(fold, names)) <= set(map(fold, frame))


def plain_table(
    data: pd.DataFrame, coords: Sequence[str], geometry: str, to: Georeference | None = None
) -> pd.DataFrame:
    """A GeoDataFrame as a DataFrame with the columns `coords`, and every geometry along them.

    `to` is a fitted model's georeference. Without it, the geometry keeps its CRS, unless `coords`
    are degrees. Coordinates that the table lacks are those of the centroids.
    """
    name, given = str(geometry_name(data)), has_columns(data, coords)
    frame, crs = pd.DataFrame(data, copy=False), data[name].array.crs
    if len(coords) != 2:
        return frame
    is_north_first = fold(coords[0]) in ("y", "northing")
    axes = find_lon_lat(coords) or tuple(reversed(coords) if is_north_first else coords)
    in_degrees = geometry == "sphere" or find_lon_lat(coords) is not None
    if to is not None and to.crs is not None:
        # After to_crs, columns named x and y may be in either CRS. Degrees can be trusted.
        axes, given = to.axes, given and (in_degrees or crs is None)
    elif to is None:
        to = reference_of(WGS84 if in_degrees and crs and not is_true_degrees(crs) else crs, axes)
    else:
        to = None
    shaped = [column for column, kind in frame.dtypes.items() if kind.name == "geometry"]
    frame = frame.assign(**{column: shapes_in(frame[column], to) for column in shaped})
    if given:
        frame = frame.rename(columns={find_column(frame, axis): axis for axis in axes})
        xy = np.column_stack([numbers(frame, axis) for axis in axes])
        if polygons.astray(xy, frame[name].to_numpy(), geometry).any():
            return frame  # the columns are in some other CRS than the geometry
    else:
        frame = frame.drop(columns=[c for c in frame if fold(c) in set(map(fold, axes))])
        frame = with_centres(frame, name, axes, geometry)
    remember_reference(frame, to)
    return frame


def with_centres(
    frame: pd.DataFrame, column: str, axes: Sequence[str], geometry: str
) -> pd.DataFrame:
    """With the centroid of a column's shape, wherever the coordinates are absent or missing."""
    names = [find_column(frame, axis) if has_columns(frame, [axis]) else axis for axis in axes]
    xy = np.column_stack(
        [numbers(frame, name) if name in frame else np.full(len(frame), np.nan) for name in names]
    )
    values = frame[column].to_numpy(dtype=object)
    lacking = np.isnan(xy).any(axis=1) & pd.notna(values)
    if len(axes) != 2 or frame[column].dtype.kind in "iuf" or not lacking.any():
        return frame
    shapes = polygons.parsed(values[lacking])
    empty = polygons.shapely().is_empty(shapes)
    refuse_rows(frame[lacking], empty, f"Column {column!r} is an empty shape", "Drop those rows.")
    xy[lacking] = polygons.centres(shapes, geometry)
    return frame.assign(**dict(zip(names, xy.T, strict=True)))


def geo_frame(frame: pd.DataFrame, reference: Georeference | None) -> Any:
    """A table as a GeoDataFrame: of its shapes where it has them, and otherwise of its places."""
    geopandas = import_geo("geopandas", "Writing vector files")
    library = polygons.shapely()
    if geometry_name(frame):
        return frame
    grid = source_grid(frame)
    reference = reference or (grid.georeference if grid else None)
    axes = find_lon_lat(frame) or (("x", "y") if {"x", "y"} <= set(frame) else None)
    reference = reference.named(frame) if reference else None
    if reference is None and axes:
        reference = Georeference(axes)
    name = next((n for n, c in frame.items() if n == "geometry" or holds_shapes(c)), None)
    if name is None and reference is None:
        raise ValueError(
            "A vector file needs a column named geometry, or coordinates named lon and lat or x "
            "and y. Rename the columns, or write a table."
        )
    shapes = np.full(len(frame), None)
    if name is not None:
        shapes = polygons.parsed(frame[name].to_numpy(dtype=object))
    crs = reference.crs if reference else None
    if reference is not None:
        points = library.points(*(numbers(frame, axis) for axis in reference.axes))
        shapes = np.where(library.is_missing(shapes), points, shapes)
        shapes = reprojected(shapes, reference, reference_of(crs, "xy"))
    table = frame.drop(columns=[name] if name else [])
    table.attrs = {}
    return geopandas.GeoDataFrame(table, geometry=shapes, crs=crs)
