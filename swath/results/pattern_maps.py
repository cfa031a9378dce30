"""The figure of a stack's patterns and loadings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from swath.data.rows import Rows
from swath.geometry.pixels import stretch
from swath.results.fittable import Fittable
from swath.results.plots import draw_map, subplots
from swath.results.series import label_times, time_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def pattern_maps(
    model: Fittable, rows: Rows, patterns: Mapping[str, np.ndarray], loadings: xr.Dataset
) -> Figure:
    """A row for each pattern, with its loadings over time beside it; first, the images' levels."""
    if len(model.coords) != 2:
        raise ValueError(f"A map needs two coordinates, and this model has {len(model.coords)}.")
    time, count = str(model.time), 1 + len(patterns)
    figure, grid = subplots(
        count, 2, figsize=(12, 2.7 * count), width_ratios=(1, 2.2), layout="constrained"
    )
    known = model.observed.frame[time]
    times = time_positions(loadings[time].to_dataframe(), time, known)

    def series(axes: Axes, name: str, title: str) -> None:
        mean, sd = (loadings[each].sel(pattern=name).values for each in ("mean", "sd"))
        axes.fill_between(times, mean - 2 * sd, mean + 2 * sd, alpha=0.3, lw=0)
        axes.plot(times, mean, ".-", lw=0.6, markersize=3)
        axes.set(title=title, ylabel=model.units or model.response)
        label_times(axes, known)

    grid[0, 0].set_visible(False)
    series(grid[0, 1], "level", "Levels")
    for (where, when), (name, values) in zip(grid[1:], patterns.items(), strict=True):
        most = np.quantile(np.abs(values), 0.995)
        where.set(xlabel=model.coords[0], ylabel=model.coords[1])
        where.set_aspect(stretch(rows.xy, model.geometry))
        draw_map(where, rows.xy, values, name, cmap="RdBu_r", vmin=-most, vmax=most)
        series(when, name, f"Loadings on {name}")
    return figure
