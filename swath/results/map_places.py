"""Where a map is drawn: at the rows asked for, at an image's own pixels, or on a new grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from swath.data.grid import as_dataset
from swath.data.names import fold
from swath.data.rows import Data, Rows, column_names
from swath.data.times import time_values, times_like
from swath.geometry.pixels import are_pixels, map_grid, stretch
from swath.geometry.space import wrap_longitude
from swath.results.fittable import Fittable
from swath.results.places import find_places

_CELLS = 20_000
# With fewer observations at the time that is mapped, those nearest in time are shown too.
_FEWEST_SHOWN = 20


@dataclass(frozen=True, eq=False)
class MapPlaces:
    """The `rows` to map, and the observations to show beside them.

    If the rows are a new grid, `is_new`, some of its inputs may be `held` at one value.
    """

    rows: Rows
    observed: Rows
    is_new: bool = False
    held: Sequence[str] = ()


def places_to_map(model: Fittable, new: Data | None, time: Any) -> MapPlaces:
    """With no `new`, scattered points give way to a grid.

    A mask is known only at the rows, so it keeps the map to them too.
    """
    places = find_places(model, new)
    shown, observed = rows_at_one_time(model, places.rows, time)
    rows = places.rows[shown]
    own = new is not None or rows.xy.shape[1] != 2 or not model._maps_anywhere
    if own or model.mask or _is_an_image(model, rows):
        return MapPlaces(rows, observed)
    x, y = np.meshgrid(*map_grid(_reach(places.rows, model.geometry), model.geometry, _CELLS))
    grid = pd.DataFrame(dict(zip(model.coords, (x.ravel(), y.ravel()), strict=True)))
    if model.time:
        grid[model.time] = rows.frame[model.time].array.take(np.zeros(len(grid), dtype=int))
    frame, held = with_typical_inputs(model, grid, unseen=model._groups)
    assert isinstance(frame, pd.DataFrame)
    return MapPlaces(model.layout.rows(frame[model.layout.usable(frame)]), observed, True, held)


def prediction_to_map(
    model: Fittable, prediction: xr.Dataset, new: Data | None, time: Any
) -> tuple[MapPlaces, dict[str, np.ndarray]]:
    """The places of a prediction that has been made, and its mean and sd there."""
    places = find_places(model, new)
    if not places.are_those_of(prediction):
        if new is not None:
            raise ValueError(
                "prediction is for other rows. Pass the same new= as to predict, or leave it out."
            )
        places = find_places(model, _places_in(model, prediction))
    values = {name: prediction[name].values.ravel()[places.kept] for name in ("mean", "sd")}
    shown, observed = rows_at_one_time(model, places.rows, time)
    shown &= ~np.isnan(values["mean"])
    return MapPlaces(places.rows[shown], observed), {k: v[shown] for k, v in values.items()}


def _places_in(model: Fittable, prediction: xr.Dataset) -> Data:
    """Its coordinates. A map does not use the other inputs, so any valid values serve for them."""
    if model.time and model.time not in prediction.coords:
        raise ValueError(f"prediction has no {model.time!r}. Pass the same new= as to predict.")
    located = prediction[["mean"]].drop_vars("geometry", errors="ignore")
    located = located.assign({model.mask: prediction["mean"].notnull()} if model.mask else {})
    return with_typical_inputs(model, located)[0]


def _reach(rows: Rows, geometry: str) -> np.ndarray:
    """Places that span the rows, footprints included."""
    nodes = None if rows.shapes is None else rows.shapes.footprints(rows.xy, geometry, 16)
    if nodes is None:
        return rows.xy
    centres = rows.xy[nodes.owners]
    away = nodes.places - centres
    if geometry == "sphere":
        away[:, 0] = wrap_longitude(away[:, 0])
    return centres + away


def _is_an_image(model: Fittable, rows: Rows) -> bool:
    """Whether the rows make a better map than a new grid would."""
    if model.grid is not None and set(model.coords) <= set(model.grid.dims):
        return True
    has_covariates = set(model.layout.inputs) - {*model.coords, model.time}
    if not (has_covariates or np.isnan(rows.y).any()):
        return np.prod([len(np.unique(axis)) for axis in rows.xy.T]) == len(rows) > 1
    return are_pixels(rows.xy * [1, stretch(rows.xy, model.geometry)])


def with_typical_inputs(
    model: Fittable, new: Data, needed: Sequence[str | None] = (), unseen: Sequence[str] = ()
) -> tuple[Data, list[str]]:
    """`new` with a typical value for each input that it lacks and that is not `needed`.

    That is the commonest level of a category, the median of a measurement, and a new level for the
    groups `unseen`. The list says which in words.
    """
    present = {fold(name) for name in (*column_names(new), *model.coords, *filter(None, needed))}
    values, words = {}, []
    for name in model.layout.inputs:
        if fold(name) in present:
            continue
        column = model.observed.frame[name]
        if name in unseen:
            values[name] = "(a new level)"
            words.append(f"a new {name}")
            continue
        is_measured = column.dtype.kind in "fiu" and column.nunique() > 20
        value = (
            column.quantile(0.5, interpolation="lower") if is_measured else column.mode().iloc[0]
        )
        values[name] = value
        words.append(f"{name} = {value:.4g}" if column.dtype.kind == "f" else f"{name} = {value}")
    return as_dataset(new).assign(**values), words


def rows_at_one_time(model: Fittable, rows: Rows, time: Any) -> tuple[np.ndarray, Rows]:
    """A mask of the rows to map, and the observations at that time."""
    if model.time is None:
        if time is not None:
            raise ValueError("time= needs a model with a time column; leave it out.")
        return np.ones(len(rows), dtype=bool), model.observed
    times = time_values(rows.frame, model.time)
    if time is None:
        distinct, index = np.unique(times, return_inverse=True)
        chosen = distinct[np.argmax(np.bincount(index, np.isnan(rows.y) + 1e-9))]
    else:
        asked = pd.DataFrame({"time": [time]})
        asked["time"] = times_like(asked, "time", model.observed.frame[model.time])
        chosen = time_values(asked, "time")[0]
        if chosen not in times:
            known = rows.frame[model.time]
            raise ValueError(f"No row has time {time}; they run {known.min()} to {known.max()}.")
    seen = time_values(model.observed.frame, model.time)
    lags, reach = np.abs(seen - chosen), 0.0
    if len(seen) < 3 * len(np.unique(seen)):  # along an orbit, each row has a time of its own
        reach = np.quantile(lags, np.clip(_FEWEST_SHOWN / len(seen), 0.05, 1))
    return times == chosen, model.observed[lags <= reach]
