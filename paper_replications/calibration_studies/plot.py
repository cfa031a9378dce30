"""The rank plots."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration_studies.ranks import GRID, band, counts_below, uniformity_p_value

COLUMNS = 4


def rank_figure(ranks: pd.DataFrame) -> Figure:
    """For each model and method, every quantity's ECDF less the uniform's, in its 95% band."""
    runs = ranks.groupby(["model", "method"], sort=False)
    rows = math.ceil(len(runs) / COLUMNS)
    figure = Figure(figsize=(11, 2.2 * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, COLUMNS, sharey=True, squeeze=False).flat)
    for (model, method), group in runs:
        _panel(axes.pop(0), f"{model}, {method}", group)
    for unused in axes:
        unused.remove()
    figure.supxlabel("Fractional rank of the truth")
    figure.supylabel("ECDF less the uniform's")
    return figure


def _panel(axis: Axes, title: str, ranks: pd.DataFrame) -> None:
    """A line that leaves the band has a colour and a name."""
    replicates = int(ranks["quantity"].value_counts().max())
    lower, upper = band(replicates)
    axis.fill_between(GRID, lower - GRID, upper - GRID, color="0.9", linewidth=0)
    for quantity, column in ranks.groupby("quantity", sort=False)["rank"]:
        values = np.asarray(column)
        difference = counts_below(values) / len(values) - GRID
        if uniformity_p_value(values) <= 0.05:
            axis.plot(GRID, difference, linewidth=1.4, label=quantity, zorder=3)
        else:
            axis.plot(GRID, difference, linewidth=0.6, color="0.5")
    if axis.get_legend_handles_labels()[0]:
        axis.legend(fontsize=8, frameon=False, handlelength=1, labelspacing=0.1, borderaxespad=0.1)
    axis.set_title(f"{title} ({replicates})", fontsize=10, pad=3)
    axis.set(xlim=(0, 1), xticks=[0, 0.5, 1], xticklabels=["0", "0.5", "1"])
    axis.tick_params(labelsize=8, length=2)
