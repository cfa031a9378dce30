"""Figures 2, 3 and 5 to 11: ozone at five resolutions, each the mean of the next."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from replication import Finding, Run, load_table, printed

from studies.tree.ozone import fit_ozone

CELLS = ("40", "360", "3240", "12960", "51840")


def imbalance(parent: xr.Dataset, child: xr.Dataset, name: str) -> float:
    """The largest gap between a cell and the area-weighted mean of its children."""
    step = {axis: child.sizes[axis] // parent.sizes[axis] for axis in ("lat", "lon")}
    mass = (child[name] * child["area"]).coarsen(step).sum().values
    return np.abs(mass / parent["area"].values - parent[name].values).max()


def measure(run: Run) -> Iterator[dict]:
    data = load_table("toms_ozone")
    levels = fit_ozone(data).predict_levels(draws=2 if run.quick else 20)
    for level, child in zip(levels, [*levels[1:], None], strict=True):
        row = {"cells": level["mean"].size, "median sd": level["sd"].median().item()}
        names = () if child is None else ("mean", "draws")
        yield row | {f"imbalance of {name}": imbalance(level, child, name) for name in names}
    run.save(maps(data, levels), "tree_resolutions", manual=True)


def maps(data: pd.DataFrame, levels: list[xr.Dataset]) -> Figure:
    seen, finest = data.set_index(["lat", "lon"])["ozone"].to_xarray(), levels[-1]
    zonal, ozone = finest["mean"].mean("lon"), {"vmin": 180, "vmax": 450}
    panels = {
        "Data": (seen, ozone),
        **{f"{level['mean'].size:,} cells": (level["mean"], ozone) for level in levels},
        "Finest cells less their zonal mean": (finest["mean"] - zonal, {}),
        "sd in the finest cells": (finest["sd"], {"cmap": "magma"}),
    }
    figure, axes = plt.subplots(3, 3, figsize=(14, 8), layout="constrained")
    for panel, (title, (values, style)) in zip(axes.flat, panels.items(), strict=False):
        values.plot(ax=panel, cbar_kwargs={"label": ""}, **style)
        panel.set(title=title, xlabel="", ylabel="")
    axes[2, 2].plot(seen["lat"], seen.mean("lon"))
    axes[2, 2].set(title="Zonal mean of the data", xlabel="Latitude")
    figure.suptitle("Total column ozone, in Dobson units")
    return figure


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for level, row in measured.iterrows():
        yield Finding(f"level {level}: cells", row["cells"], claim=printed(CELLS[level]))
        yield Finding(f"level {level}: median sd", row["median sd"])
    for name in ("imbalance of mean", "imbalance of draws"):
        yield Finding(f"largest {name}", measured[name].max())
