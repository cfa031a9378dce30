"""The figures of a cloud model's fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from swath.data.rows import Rows
from swath.results.fittable import Fittable
from swath.results.plots import draw_map, map_axes, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def clear_sky(
    model: Fittable, rows: Rows, process: Mapping[str, np.ndarray], latent: Mapping[str, np.ndarray]
) -> Figure:
    """The paper's Figures 6 and 7, beside the data. White is cloud throughout."""
    figure, axes = map_axes(model, np.vstack([model.observed.xy, rows.xy]), 9)
    sky = {"vmin": 0, "vmax": 1, "cmap": "Blues"}
    draw_map(axes[0], model.observed.xy, model.observed.y, "Data", **sky)
    panels = [
        ("Chance that the pixel is cloudy", process["p_cloudy"], sky | {"cmap": "Blues_r"}),
        ("Clear-sky probability: sd", process["sd"], {"cmap": "magma", "vmin": 0}),
        ("Clear-sky probability: 2.5%", process["lower"], sky),
        ("Clear-sky probability: mean", process["mean"], sky),
        ("Clear-sky probability: 97.5%", process["upper"], sky),
    ]
    for name in ("trend", "smooth", "fine_scale"):
        reach = max(np.quantile(np.abs(latent[name]), 0.995), 1e-6)
        style = {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
        panels.append((f"Latent: {name.replace('_', ' ')}", latent[name], style))
    for panel, (title, values, style) in zip(axes[1:], panels, strict=True):
        draw_map(panel, rows.xy, values, title, **style)
    return figure


def check(table: pd.DataFrame, response: str) -> Figure:
    """Observed shares as bars and replicated ones as points, with exactly 0 and 1 set apart."""
    figure, axes = subplots(figsize=(8, 4), layout="constrained")
    middle = ((table["from"] + table["to"]) / 2).to_numpy(copy=True)
    middle[[0, -1]] = -0.12, 1.12
    width = min(0.9 / (len(table) - 2), 0.1)
    axes.bar(middle, table["observed"], width, color="0.75", label="observed")
    axes.vlines(middle, table["lower"], table["upper"])
    axes.plot(middle, table["mean"], "o", markersize=4, label="replicated, with 95% range")
    ticks = np.linspace(0, 1, 5)
    axes.set_xticks([-0.12, *ticks, 1.12], ["exactly 0", *map("{:g}".format, ticks), "exactly 1"])
    axes.set(xlabel=response, ylabel="Share of pixels", yscale="log", title="Predictive check")
    axes.legend()
    return figure
