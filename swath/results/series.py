"""One place's series over time: the rows to predict at, the observations there, and the figure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from swath.data.checks import numbers
from swath.data.names import fold
from swath.data.rows import Rows, select_columns
from swath.data.times import calendar_of, is_dates, time_values, times_like, zone_of
from swath.geometry.space import embed, wrap_longitude
from swath.results.fittable import Fittable
from swath.results.map_places import with_typical_inputs
from swath.results.plots import subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PLACES, _MOST_TIMES = 12, 2000
# As a share of the data's extent. Coordinates are often typed, or stored, to fewer digits.
_SAME_PLACE = 1e-4


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of one place in order of time, and the observations at most `reach` from it."""

    frame: pd.DataFrame
    observed: Rows
    reach: float
    title: str


def series_at(model: Fittable, place: Any, times: Any, radius: float | None) -> list[Series]:
    """A series for each place, as `Fit.plot_series` describes them."""
    if model.time is None:
        raise ValueError("plot_series needs a model with a time column. Name one in time=.")
    if not (radius is None or radius >= 0):
        raise ValueError(f"radius must be a distance of 0 or more, not {radius!r}.")
    places = _places(model, place)
    when = _times(model, model.time, times)
    return [_series(model, each, when, radius) for each in places.to_dict("records")]


def _places(model: Fittable, place: Any) -> pd.DataFrame:
    advice = f"place must give {', '.join(model.coords)} for each of 1 to {_MOST_PLACES} places."
    try:
        if isinstance(place, Mapping | pd.Series):
            place = pd.DataFrame(dict(place), index=range(max(map(np.size, dict(place).values()))))
        elif isinstance(place, list | tuple) and any(isinstance(each, Mapping) for each in place):
            place = pd.DataFrame(place)
        elif not isinstance(place, pd.DataFrame):
            place = pd.DataFrame(np.array(place, float, ndmin=2), columns=list(model.coords))
    except (ValueError, TypeError):
        raise ValueError(advice) from None
    others = [name for name in model.layout.inputs if name != model.time]
    places = select_columns(place, model.coords, others).frame
    places = places.assign(**{name: numbers(places, name) for name in model.coords})
    are_located = np.isfinite(places[[*model.coords]]).all(axis=None)
    if not (are_located and 0 < len(places) <= _MOST_PLACES):
        raise ValueError(advice)
    return places


def _times(model: Fittable, time: str, asked: Any) -> pd.DataFrame:
    """A table of distinct times in order, indexed by `time_values`."""
    if asked is None:
        times = model.data[[time]].dropna().drop_duplicates()
    else:
        times = pd.DataFrame({time: asked if np.ndim(asked) else [asked]}).dropna()
        known = model.observed.frame[time]
        if times.empty or is_dates(times[time]) != is_dates(known):
            raise ValueError(f"times must hold times like the data's, such as {known.iloc[0]}.")
        times[time] = times_like(times, time, known)
    values, first = np.unique(time_values(times, time), return_index=True)
    step = math.ceil(len(values) / _MOST_TIMES) if asked is None else 1
    return times.iloc[first].set_axis(values)[::step]


def _series(model: Fittable, place: dict, times: pd.DataFrame, radius: float | None) -> Series:
    data = model.data.dropna(subset=[*model.coords, *times])
    xy = np.column_stack([numbers(data, name) for name in model.coords])
    point = np.array([place[name] for name in model.coords])
    distance = _distances(xy, point, model.geometry)
    nearest = xy[distance.argmin()]
    there = data[(xy == nearest).all(axis=1)]
    if not model.layout.inside(there).any():
        raise ValueError(f"The data nearest {_named(place)} are outside the mask {model.mask!r}.")
    is_a_row = distance.min() <= _SAME_PLACE * distance.max() or _is_in_the_grid(model, xy, point)
    if is_a_row:
        point = nearest
        place = place | dict(zip(model.coords, nearest, strict=True))
    frame = times.assign(**place)
    if is_a_row:
        frame = _with_inputs_of(model, there, frame)
    filled, held = with_typical_inputs(model, frame, unseen=model._groups)
    assert isinstance(filled, pd.DataFrame)

    away = _distances(model.observed.xy, point, model.geometry)
    if radius is None:
        radius = 0.0 if is_a_row else away.min()
    near = away <= radius + 1e-9 * away.max()
    return Series(filled, model.observed[near], radius, ", ".join([_named(place), *held]))


def _distances(xy: np.ndarray, point: np.ndarray, geometry: str) -> np.ndarray:
    return np.linalg.norm(embed(xy, geometry) - embed(point[None], geometry), axis=1)


def _is_in_the_grid(model: Fittable, xy: np.ndarray, point: np.ndarray) -> bool:
    """Whether the data are a grid with cells on every side of the point."""
    if model.grid is None or not set(model.coords) <= set(model.grid.dims):
        return False
    steps = xy - point
    if model.layout.longitude_centre is not None:
        centre = model.layout.longitude_centre
        steps[:, 0] = wrap_longitude(xy[:, 0], centre) - wrap_longitude(point[:1], centre)
    return bool(np.all((steps.min(axis=0) <= 0) & (steps.max(axis=0) >= 0)))


def _with_inputs_of(model: Fittable, there: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Take the missing inputs from the data's rows at this place: time by time, if they vary."""
    there = there.set_axis(time_values(there, str(model.time)))
    inputs = {}
    for name in model.layout.inputs:
        known = there[name].dropna()
        if fold(name) in map(fold, frame) or known.empty:
            continue
        varies = known.nunique() > 1
        inputs[name] = known[~known.index.duplicated()] if varies else known.iloc[0]
    # As gaps, the times that lack an input are left out with a warning.
    return frame.assign(**inputs, **dict.fromkeys(model.layout.formula.response_columns, np.nan))


def _named(place: dict) -> str:
    words = (f"{k} = {v:.7g}" if isinstance(v, float) else f"{k} = {v}" for k, v in place.items())
    return ", ".join(words)


def series_figure(model: Fittable, series: list[Series], prediction: xr.Dataset) -> Figure:
    """`prediction` is for the rows of each series in turn."""
    time, size = str(model.time), (9, 0.8 + 2.4 * len(series))
    figure, panels = subplots(
        len(series), 1, figsize=size, sharex=True, layout="constrained", squeeze=False
    )
    mean, lower, upper = (
        prediction[name].values.reshape(len(series), -1) for name in ("mean", "lower", "upper")
    )
    known = model.observed.frame[time]
    on_the_data_scale = model.gaussian or prediction.attrs["target"] != "latent"
    label = model.response + (f" ({model.units})" if model.units else "")
    unit = " km" if model.geometry == "sphere" else ""
    band = f"{100 * prediction.attrs['interval']:g}% interval"
    for k, (axes, each) in enumerate(zip(panels.flat, series, strict=True)):
        x = time_positions(each.frame, time, known)
        axes.fill_between(x, lower[k], upper[k], color="C0", alpha=0.25, label=band)
        axes.plot(
            x, mean[k], color="C0", marker="." if len(x) < 60 else "", label="predictive mean"
        )
        if on_the_data_scale and len(each.observed):
            seen = f"observed within {each.reach:.3g}{unit}" if each.reach else "observed"
            at = time_positions(each.observed.frame, time, known)
            axes.plot(at, each.observed.y, "o", color="k", markersize=3.5, label=seen)
        axes.set(title=each.title, ylabel=label if on_the_data_scale else "link scale")
        axes.legend(fontsize="small")
    label_times(panels[-1, 0], known)
    return figure


def time_positions(frame: pd.DataFrame, time: str, known: pd.Series) -> Any:
    """Matplotlib knows real dates alone, so those of a model calendar go as days."""
    values = time_values(frame, time)
    is_real = is_dates(known) and not calendar_of(known)
    return np.datetime64(0, "ms") + np.round(values * 86_400_000).astype(int) if is_real else values


def label_times(axes: Axes, known: pd.Series) -> None:
    """Label an axis of `time_positions` in the calendar and zone of the data's times."""
    from matplotlib import dates, ticker

    axes.set_xlabel(f"{known.name} (days)" if known.dtype.kind == "m" else str(known.name))
    if calendar := calendar_of(known):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
        axes.xaxis.set_major_formatter(
            lambda day, _: str(cftime.num2date(day, "days since 1970-01-01", calendar)).split()[0]
        )
    elif is_dates(known):
        locator = dates.AutoDateLocator(tz=zone_of(known))
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone_of(known)))
