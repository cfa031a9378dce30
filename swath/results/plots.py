"""The figures of one fit: maps, calibration and residuals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from swath.data.regular import regular_lines
from swath.data.rows import Rows
from swath.geometry.pixels import are_pixels, covering_pixels, map_grid, stretch
from swath.results.area_maps import draw_areas
from swath.results.fittable import Fittable
from swath.results.map_places import MapPlaces

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure

_PICTURE_CELLS = 400_000
_GREY = 0.85
# By whether any value lies below a colour bar, and whether any lies above.
_ARROWS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


def subplots(*shape: int, **options: Any) -> tuple[Figure, Any]:
    """`plt.subplots`. Matplotlib is slow to import, and a fit does not need it."""
    import matplotlib.pyplot as plt

    return plt.subplots(*shape, **options)


def map_axes(model: Fittable, xy: np.ndarray, count: int) -> tuple[Figure, Sequence[Axes]]:
    """A figure with `count` labelled maps of the region that holds `xy`, three to a row."""
    if xy.shape[1] != 2:
        raise ValueError(f"A map needs two coordinates, and this model has {xy.shape[1]}.")
    aspect = stretch(xy, model.geometry)
    width, height = np.ptp(xy, axis=0) * [1, aspect]
    shape = height / width if width > 0 else np.inf
    columns, rows = min(count, 3), math.ceil(count / 3)
    size = 4.8 * columns, (3.6 * np.clip(shape, 0.4, 1.5) + 1.1) * rows
    figure, grid = subplots(
        rows, columns, figsize=size, sharex=True, sharey=True, layout="constrained", squeeze=False
    )
    for spare in grid.flat[count:]:
        spare.set_visible(False)
    for axes in grid.flat:
        axes.set(xlabel=model.coords[0], ylabel=model.coords[1])
        axes.set_aspect(aspect if 0.1 < shape < 10 else "auto")
        axes.margins(0.01)
        axes.locator_params(axis="x", nbins=4)
        axes.label_outer()
    return figure, list(grid.flat[:count])


def draw_map(axes: Axes, xy: np.ndarray, values: np.ndarray, title: str, **style: Any) -> None:
    """An image if the points are a grid's cells or a swath's pixels, and otherwise dots."""
    if picture := _picture(xy, values, _aspect(axes)):
        drawn: Any = axes.pcolormesh(*picture, rasterized=True, **style)
    else:
        size = np.clip(60_000 / max(len(xy), 1), 0.6, 30)
        drawn = axes.scatter(
            xy[:, 0], xy[:, 1], c=values, s=size, marker="s", lw=0, rasterized=True, **style
        )
    _finish_map(axes, drawn, values, title)


def draw_rows(
    axes: Axes, rows: Rows, geometry: str, values: np.ndarray, title: str, **style: Any
) -> None:
    """As `draw_map`, with any footprints as areas beneath the points. Give both one `norm`."""
    if rows.shapes is None or not (areas := rows.shapes.is_area).any():
        return draw_map(axes, rows.xy, values, title, **style)
    drawn = draw_areas(axes, rows[areas], geometry, values[areas], **style)
    if areas.all():
        return _finish_map(axes, drawn, values, title)
    draw_map(axes, rows.xy[~areas], values[~areas], title, **style)


def _aspect(axes: Axes) -> float:
    aspect = axes.get_aspect()
    return 1.0 if aspect == "auto" else float(aspect)


def _finish_map(axes: Axes, drawn: Any, values: np.ndarray, title: str) -> None:
    axes.set_title(title)
    axes.set_facecolor(str(_GREY))
    below, above = bool(np.any(values < drawn.norm.vmin)), bool(np.any(values > drawn.norm.vmax))
    arrows = _ARROWS[below, above]
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend=arrows)


def _picture(xy: np.ndarray, values: np.ndarray, aspect: float) -> tuple[np.ndarray, ...] | None:
    """The axes and values of an image, which is NaN in the gaps."""
    x, y = (regular_lines(column, len(xy)) for column in xy.T)
    cells = len(x.lines) * len(y.lines) if x and y else np.inf
    points = xy * [1, aspect]
    # Rounded coordinates put a swath on a grid too, which it fills only in stripes.
    if cells > len(xy) and are_pixels(points) and not (x and y and _touch(x.line_of, y.line_of)):
        east, north = map_grid(points, "plane", _PICTURE_CELLS)
        places = np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
        pixel = covering_pixels(points, places).reshape(len(north), len(east))
        return east, north / aspect, np.where(pixel >= 0, np.asarray(values)[pixel], np.nan)
    if not (x and y and cells <= 30 * len(xy)):
        return None
    image = np.full((len(y.lines), len(x.lines)), np.nan)
    image[y.line_of, x.line_of] = values
    return x.lines, y.lines, image


def _touch(column: np.ndarray, row: np.ndarray) -> bool:
    """Whether most of a grid's filled cells have filled neighbours along both axes."""
    width = column.max() + 2
    cells = row * width + column
    return all(np.isin(cells + step, cells).mean() > 0.75 for step in (1, width))


def prediction_maps(
    model: Fittable, mapped: MapPlaces, prediction: Mapping[str, np.ndarray], target: str, log: bool
) -> Figure:
    """The data, the predictive mean and its sd. The first two share their colours if they can."""
    observed, rows, means = mapped.observed, mapped.rows, prediction["mean"]
    figure, (data, mean, sd) = map_axes(model, np.vstack([observed.xy, rows.xy]), 3)
    is_linked = target == "latent" and not model.gaussian
    # The data vary with any covariates that are held, and would swamp the map's colours.
    if is_linked or mapped.held:
        data_colours = _colours(observed.y, log)
        mean_colours = _colours(means, log and not is_linked)
    else:
        data_colours = mean_colours = _colours(np.hstack([observed.y, means]), log)
    sd_colours = _colours(prediction["sd"], log and not is_linked, tail=0)
    of_what = {"observation": "", "process": " of the process", "latent": ", link scale"}[target]
    draw_rows(data, observed, model.geometry, observed.y, "Data", norm=data_colours)
    draw_rows(mean, rows, model.geometry, means, f"Predictive mean{of_what}", norm=mean_colours)
    title = f"Predictive sd{of_what}"
    draw_rows(sd, rows, model.geometry, prediction["sd"], title, cmap="magma", norm=sd_colours)
    if model.mask:
        _set_off_the_mask((data, mean, sd), rows.xy)
    units = f" ({model.units})" if model.units else ""
    held = f", predicted for {', '.join(mapped.held)}" if mapped.held else ""
    figure.suptitle(f"{model.response}{units}{_when(model, rows)}{held}", wrap=True)
    return figure


def _colours(values: np.ndarray, log: bool, tail: float = 0.002) -> Normalize:
    """A scale that spans all but a `tail` of the values at each end."""
    from matplotlib.colors import LogNorm, Normalize, SymLogNorm

    low, high = np.quantile(values, [tail, 1 - tail])
    if not (log and values.any()):
        return Normalize(low, high)
    if values.min() > 0:
        return LogNorm(low, high)
    # LogNorm would leave these blank, like gaps.
    small = np.quantile(np.abs(values[values != 0]), 0.05)
    return SymLogNorm(10 ** np.ceil(np.log10(small)), linscale=0.5, vmin=low, vmax=high)


def _set_off_the_mask(panels: Sequence[Axes], inside: np.ndarray) -> None:
    """Keep grey for an image's gaps `inside` the mask, and leave the rest white."""
    if picture := _picture(inside, np.full(len(inside), _GREY), _aspect(panels[0])):
        panels[0].pcolormesh(*picture, cmap="gray", vmin=0, vmax=1, zorder=0, rasterized=True)
        for axes in panels:
            axes.set_facecolor("white")


def coefficient_maps(
    model: Fittable, column: str, rows: Rows, values: Mapping[str, np.ndarray]
) -> Figure:
    """A varying coefficient, in colours that show its sign if that changes, and its sd."""
    figure, (mean, sd) = map_axes(model, rows.xy, 2)
    low, high = np.quantile(values["mean"], [0.002, 0.998])
    most = max(-low, high)
    signed = {"cmap": "RdBu_r", "vmin": -most, "vmax": most} if low < 0 < high else {}
    draw_map(mean, rows.xy, values["mean"], "Posterior mean", **signed)
    draw_map(sd, rows.xy, values["sd"], "Posterior sd", cmap="magma")
    figure.suptitle(f"Coefficient of {column} on {model.response}{_when(model, rows)}")
    return figure


def sd_maps(model: Fittable, rows: Rows, sds: Mapping[str, np.ndarray]) -> Figure:
    """Each local sd, from zero up, so that a nearly constant one looks so."""
    figure, panels = map_axes(model, rows.xy, len(sds))
    for axes, (name, values) in zip(panels, sds.items(), strict=True):
        draw_map(axes, rows.xy, values, name, cmap="magma", vmin=0, vmax=np.quantile(values, 0.998))
    figure.suptitle(f"Local sds of {model.response}{_when(model, rows)}")
    return figure


def _when(model: Fittable, rows: Rows) -> str:
    return f", {rows.frame[model.time].iloc[0]}".removesuffix(" 00:00:00") if model.time else ""


def calibration(y: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> Figure:
    """Ranks of the held-out values among their draws. Ties, as in counts, are broken at random."""
    ties = (draws == y).sum(axis=0)
    transform = ((draws < y).sum(axis=0) + rng.random(len(y)) * (ties + 1)) / (len(draws) + 1)
    levels = np.linspace(0, 1, 101)
    coverage = np.searchsorted(np.sort(np.abs(2 * transform - 1)), levels) / len(y)

    figure, (curve, histogram) = subplots(1, 2, figsize=(9, 4), layout="constrained")
    curve.plot([0, 1], [0, 1], color="0.5", linestyle="--", label="calibrated")
    curve.plot(levels, coverage, label="this fit")
    curve.set(xlabel="Interval level", ylabel="Share of held-out values inside", title="Coverage")
    curve.legend()
    histogram.hist(transform, bins=20, range=(0, 1), density=True)
    histogram.axhline(1, color="0.5", linestyle="--")
    histogram.set(
        xlabel="Predictive probability below the value",
        ylabel="Density",
        title="Flat is calibrated; a U is too sure",
    )
    return figure


def residuals(model: Fittable, rows: Rows, prediction: Mapping[str, np.ndarray]) -> Figure:
    """Standardised errors on the map, against the predictive mean, and as a histogram."""
    from matplotlib.colors import Normalize

    errors = (rows.y - prediction["mean"]) / np.maximum(prediction["sd"], 1e-150)
    label = "Error in predictive sds"
    figure, (where,) = map_axes(model, rows.xy, 1)
    figure.set_size_inches(14, max(4, figure.get_figheight()))
    layout = figure.add_gridspec(1, 3)
    where.set_subplotspec(layout[0])
    draw_rows(where, rows, model.geometry, errors, label, cmap="RdBu_r", norm=Normalize(-3, 3))

    against, spread = figure.add_subplot(layout[1]), figure.add_subplot(layout[2])
    alpha = float(np.clip(3000 / len(errors), 0.03, 0.7))
    against.plot(prediction["mean"], errors, ".", markersize=3, alpha=alpha, rasterized=True)
    against.axhline(0, color="0.3", linestyle="--")
    against.set(xlabel="Predictive mean", ylabel=label)
    spread.hist(errors.clip(-6, 6), bins=48, range=(-6, 6), density=True)
    spread.set(xlabel=label, ylabel="Density")
    if model.gaussian:  # in other families, even a right model's errors are not normal
        grid = np.linspace(-6, 6, 200)
        density = scipy.stats.norm.pdf(grid)
        spread.plot(grid, density, color="0.3", linestyle="--", label="standard normal")
        spread.legend()
    return figure
