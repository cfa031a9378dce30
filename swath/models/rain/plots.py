"""The figure of a rain model's fit: the paper's Figures 5 to 7."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from swath.data.rows import Rows
from swath.models.rain.posterior import SPLINES
from swath.results.fittable import Fittable
from swath.results.plots import draw_map, map_axes
from swath.results.predictive import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "p_rain": "Probability of rain",
    "potential": "Potential rate",
    "expected": "Expected rate",
}
_MOST_DOTS = 500


def maps(
    model: Fittable, rows: Rows, surfaces: Summary, interval: float, knots: pd.DataFrame | None
) -> Figure:
    """A row of surfaces and one of their intervals' widths; with `knots`, a row for the splines."""
    from matplotlib.colors import LogNorm

    figure, axes = map_axes(model, rows.xy, 6 if knots is None else 9)
    wet = model.observed.y[model.observed.y > 0]
    low, high = np.quantile(wet, [0.01, 0.999]) * [0.5, 1.5]
    for column, (name, title) in enumerate(_TITLES.items()):
        width = surfaces[f"{name}_upper"] - surfaces[f"{name}_lower"]
        panels = (surfaces[name], title), (width, f"Width of its {interval:.0%} interval")
        for row, (shown, label) in enumerate(panels):
            style: dict[str, Any] = {"vmin": 0, "vmax": 1}
            if name != "p_rain":
                shown, style = shown.clip(low, high), {"norm": LogNorm(low, high)}
            cmap = "magma" if row else "YlGnBu"
            draw_map(axes[3 * row + column], rows.xy, shown, label, cmap=cmap, **style)
    if knots is None:
        return figure
    # Far from any rain a spline can plunge, which would leave no colours for the rest.
    near_rain = surfaces["p_rain"] >= surfaces["p_rain"].max() / 100
    for panel, spline, label in zip(axes[6:8], SPLINES, ("log rate", "probit"), strict=True):
        floor = surfaces[spline][near_rain].min()
        draw_map(panel, rows.xy, surfaces[spline], f"Spline of the {label}", vmin=floor)
    _draw_knots(axes[8], model, knots.astype({"input": str}))
    return figure


def _draw_knots(axes: Any, model: Fittable, knots: pd.DataFrame) -> None:
    """A term in both coordinates is a dot. Along each edge is a histogram of all its hinges."""
    from matplotlib.patches import StepPatch

    x, y = model.coords
    edges = (
        (x, "vertical", axes.get_xaxis_transform()),
        (y, "horizontal", axes.get_yaxis_transform()),
    )
    for spline, colour in zip(SPLINES, ("C0", "C1"), strict=True):
        mine = knots[knots["spline"] == spline]
        terms = mine.pivot_table("knot", ["sample", "term"], "input", aggfunc="first")
        dots = terms.reindex(columns=[x, y]).dropna()[[x, y]].to_numpy(dtype=float)
        dots = dots[:: 1 + len(dots) // _MOST_DOTS]
        label = spline.removesuffix("_spline")
        axes.plot(*dots.T, ".", color=colour, alpha=0.6, markeredgewidth=0, label=label)
        for (name, orientation, transform), places in zip(edges, model.observed.xy.T, strict=True):
            hinges = mine.loc[mine["input"] == name, "knot"]
            counts, bins = np.histogram(hinges, 30, (places.min(), places.max()))
            heights = 0.15 * counts / max(counts.max(), 1)
            style = {"color": colour, "orientation": orientation, "transform": transform}
            axes.add_artist(StepPatch(heights, bins, fill=False, linewidth=1.5, **style))
    axes.legend(loc="upper right")
    axes.set_title("Where the spline knots gather")
