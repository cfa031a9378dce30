"""New places in the terms of a model's own data: its CRS, its units, its calendar and its zone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from swath.data.checks import numbers
from swath.data.georeference import Georeference, parse_crs
from swath.data.grid import Grid, as_dataset, source_grid
from swath.data.names import find_lon_lat, fold
from swath.data.rows import Data, Layout, column_names
from swath.data.times import holds_times, in_calendar, is_dates, time_values, times_like
from swath.data.vector import holds_shapes, reprojected
from swath.errors import DataWarning, warn
from swath.geometry.space import embed

# A place is far outside the data beyond this many of their diameters.
_FAR = 2
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def foreign_axes(layout: Layout, new: Data, names: Sequence[str] = ()) -> Georeference | None:
    """The georeference from which to convert new places, if they have one and the model does."""
    own, new, columns = layout.georeference, as_dataset(new), column_names(new)
    if own is None:
        return None
    if isinstance(new, xr.Dataset):
        folded = {fold(name) for name in names}
        theirs = Georeference.of_dataset(new, [n for n in columns if fold(n) in folded])
    else:
        grid = source_grid(new)
        theirs = grid.georeference if grid else None
    theirs = theirs and theirs.named(map(str, columns))
    if own.named(map(str, columns)) is None:
        # The places lack the model's own axes, so they serve only if they can be reprojected.
        if not (theirs and theirs.crs):
            pair = find_lon_lat(columns)
            theirs = Georeference(pair) if pair else None
        return theirs if own.crs else None
    if theirs is None or theirs.named(own.axes):
        return theirs
    # Both sets of axes are there. Longitudes can be trusted, but x and y may be in any CRS.
    return theirs if own.crs and theirs.stated_crs and not find_lon_lat(own.axes) else None


def conform(
    frame: pd.DataFrame, layout: Layout, data: pd.DataFrame, axes: Georeference | None
) -> pd.DataFrame:
    """The frame with its places converted from `axes`, and its times like those of `data`."""
    changed: dict[str, Any] = {}
    new_grid, own_grid = source_grid(frame), source_grid(data)
    if axes and layout.georeference:
        x, y = (numbers(frame, name) for name in axes.axes)
        places = axes.convert(x, y, layout.georeference)
        changed |= dict(zip(layout.georeference.axes, places, strict=True))
        areas = layout.covering and layout.covering.footprint
        if areas in frame and holds_shapes(frame[areas]):
            changed[str(areas)] = reprojected(frame[areas], axes, layout.georeference)
    elif layout.georeference is None:
        _refuse_another_crs(new_grid, own_grid)
    for name in set(layout.inputs) - set(changed):
        known, given = _attributes(own_grid, data[name]), _attributes(new_grid, frame[name])
        units, own = str(known.get("units")), str(given.get("units"))
        if holds_times(data[name]) or (holds_times(frame[name]) and is_dates(data[name])):
            changed[name] = times_like(frame, name, data[name])
        elif " since " in units and is_dates(frame[name]):  # the model's own times are numbers
            calendar = known.get("calendar", "standard")
            count = partial(cftime.date2num, units=units, calendar=calendar)
            changed[name] = in_calendar(frame, name, calendar).map(count, na_action="ignore")
        elif " since " in units and own not in (units, "None"):
            raise ValueError(
                f"The time {name!r} counts {own!r} here, but {units!r} in the model's data. "
                "Convert it."
            )
        elif units != own and {units, own} <= set(_SECONDS):
            changed[name] = time_values(frame, name) * (_SECONDS[own] / _SECONDS[units])
    result = frame.assign(**changed)
    result.attrs = {}
    return result


def _refuse_another_crs(*grids: Grid | None) -> None:
    found = [parse_crs(g.coords[g.grid_mapping].attrs) for g in grids if g and g.grid_mapping]
    if len(found) == 2 and found[0] and found[1] and found[0] != found[1]:
        raise ValueError(
            f"The places are in {found[0].name}, but the model's data are in {found[1].name}, "
            "along axes that do not say which is east. Reproject the places."
        )


def _attributes(grid: Grid | None, column: pd.Series) -> dict[str, Any]:
    """What a grid says of one of its coordinates. Durations count days, as in `time_values`."""
    if column.dtype.kind == "m":
        return {"units": "days"}
    attrs = {fold(name): variable.attrs for name, variable in grid.coords.items()} if grid else {}
    return attrs.get(fold(column.name), {})


def warn_if_far(xy: np.ndarray, observed: np.ndarray, layout: Layout) -> None:
    """Warn of places that are probably in other units or in another CRS than the data."""
    geometry = "plane" if layout.longitude_centre is None else "sphere"
    new, known = (embed(points, geometry) for points in (xy, observed))
    low, high = known.min(axis=0), known.max(axis=0)
    size = np.linalg.norm(high - low)
    far = np.linalg.norm(new - np.clip(new, low, high), axis=1) > _FAR * size
    # A polar or a continental projection has its origin among the data.
    like_degrees = geometry == "plane" and size > 1e5 and 0 < np.abs(xy).max() <= 360
    if (size > 0 and far.any()) or like_degrees:
        count = f"{len(xy) if like_degrees else far.sum():,} of {len(xy):,}"
        first = ", ".join(f"{value:g}" for value in xy[far.argmax()])
        spans = zip(layout.coords, observed.min(axis=0), observed.max(axis=0), strict=True)
        extent = " and ".join(f"{name} {least:g} to {most:g}" for name, least, most in spans)
        problem = "look like degrees" if like_degrees else "lie far outside the data"
        warn(
            f"{count} places {problem}, such as ({first}). The data span {extent}. Check the "
            "places' units, order and CRS.",
            DataWarning,
        )
