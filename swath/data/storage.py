"""Columns of any type as plain NetCDF variables, and back again unchanged."""

import datetime
import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from swath.data.times import as_datetimes, calendar_date, first_value, zone_of
from swath.errors import import_geo


def encode_column(column: pd.Series, dim: str = "row") -> xr.Variable:
    """Numbers as they are, times as integers, and anything else as codes into a list of levels."""
    if column.dtype.kind in "biuf":
        native = isinstance(column.dtype, np.dtype) or not column.hasnans
        values = column.to_numpy() if native else column.to_numpy(float, na_value=np.nan)
        return xr.Variable(dim, values)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    first = first_value(column)
    is_duration = column.dtype.kind == "m" or isinstance(first, datetime.timedelta)
    is_instant = isinstance(first, datetime.datetime) or (
        first is None and column.dtype.kind == "M"
    )
    if (is_duration or is_instant) and not is_category:
        times = pd.to_timedelta(column) if is_duration else as_datetimes(column)
        zone = zone_of(times)
        values = np.asarray(times.dt.tz_convert(None) if zone else times)
        attrs = {"time_type": str(values.dtype), "zone": zone or ""}
        return xr.Variable(dim, values.view("int64"), attrs)
    codes, levels = (column.cat.codes, column.cat.categories) if is_category else column.factorize()
    attrs = {
        "levels": json.dumps(levels.tolist(), default=_plain),
        "category": str(int(is_category)),
    }
    return xr.Variable(dim, np.asarray(codes, dtype="int32"), attrs)


def decode_column(variable: xr.Variable) -> pd.Series:
    """The column that `encode_column` was given."""
    attrs = variable.attrs
    if "time_type" in attrs:
        times = pd.Series(variable.values.view(attrs["time_type"]))
        return times.dt.tz_localize("UTC").dt.tz_convert(attrs["zone"]) if attrs["zone"] else times
    if "levels" in attrs:
        levels = json.loads(attrs["levels"], object_hook=_typed)
        levels = [str(tuple(level)) if isinstance(level, list) else level for level in levels]
        column = pd.Series(pd.Categorical.from_codes(variable.values, levels))
        return column if attrs["category"] == "1" else column.astype(object).infer_objects()
    return pd.Series(variable.values)


def legal_name(name: Hashable) -> str:
    """A name that NetCDF accepts."""
    return re.sub(r"[/\s]+|^\W", "_", str(name).strip())


def storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep numbers and text as they are, and turn anything else into text."""
    return {
        legal_name(key): value if np.asarray(value).dtype.kind in "iuf" else str(value)
        for key, value in attrs.items()
        if value is not None
    }


def _plain(value: Any) -> Any:
    """A level that JSON lacks. Dates and shapes keep their type; all else becomes its text."""
    if isinstance(value, cftime.datetime):
        return {"calendar": value.calendar, "date": [*value.timetuple()[:6], value.microsecond]}
    if isinstance(value, pd.Period):
        return {"period": value.freqstr, "ordinal": value.ordinal}
    if isinstance(value, datetime.datetime):
        return {"time": value.isoformat(), "zone": zone_of(pd.Series([value]))}
    if isinstance(value, datetime.date):
        return {"date": value.timetuple()[:3]}
    if hasattr(value, "wkb_hex"):
        return {"wkb": value.wkb_hex}
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def _typed(entry: dict[str, Any]) -> Any:
    if "calendar" in entry:
        return calendar_date(entry["date"], entry["calendar"])
    if "wkb" in entry:
        return import_geo("shapely", "Opening a fit with polygons").from_wkb(entry["wkb"])
    if "period" in entry:
        return pd.Period(ordinal=entry["ordinal"], freq=entry["period"])
    if "time" in entry:
        return pd.Timestamp(entry["time"], tz=entry["zone"])
    return datetime.date(*entry["date"])
