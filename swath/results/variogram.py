"""The residuals' variogram, beside that of data simulated from the fitted model.

Both come from the same pairs of rows, after the same least-squares trend is taken out. So they can
be compared whatever the sampling pattern, the family and the kernel's terms.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from swath.data.times import is_dates, time_values
from swath.geometry.space import diameter, embed, wrap_longitude
from swath.results.fittable import Fittable
from swath.results.plots import subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAIRS, _BINS, _FEWEST_PAIRS = 200_000, 18, 20
_DIRECTIONS = {
    "sphere": ("East–west", "North-east", "North–south", "North-west"),
    "plane": ("Along {0}", "At 45°", "Along {1}", "At 135°"),
}


@dataclass(frozen=True, eq=False)
class Lags:
    """Pairs of rows, as two rows of `pairs`, in bins by their lag. `centres` are the mean lags."""

    title: str
    label: str
    pairs: np.ndarray
    bins: np.ndarray
    centres: np.ndarray

    @classmethod
    def binned(cls, title: str, label: str, pairs: np.ndarray, lags: np.ndarray) -> Lags:
        """In bins of equal ratio, of which those with too few pairs are left out."""
        pairs, lags = pairs[:, lags > 0], lags[lags > 0]
        low, high = np.quantile(lags, [0.002, 1]) if len(lags) else (1.0, 1.0)
        bins = np.searchsorted(np.geomspace(low, high, _BINS + 1)[1:-1] * (1 + 1e-9), lags)
        kept = np.bincount(bins)[bins] >= _FEWEST_PAIRS
        bins = np.unique(bins[kept], return_inverse=True)[1]
        centres = np.bincount(bins, lags[kept]) / np.bincount(bins)
        return cls(title, label, pairs[:, kept], bins, centres)

    def semivariance(self, values: np.ndarray) -> np.ndarray:
        """Half the mean squared difference in each bin."""
        squares = (values[self.pairs[0]] - values[self.pairs[1]]) ** 2
        return np.bincount(self.bins, squares) / np.bincount(self.bins) / 2


def choose_lags(model: Fittable, rng: np.random.Generator) -> list[Lags]:
    """Pairs at one time in each direction, and then pairs at nearly one place and different times.

    Random pairs would nearly all be far apart. So each row steps a distance that is uniform on the
    log scale, and pairs with the row nearest to where it lands.
    """
    observed, geometry = model.observed, model.geometry
    points = embed(observed.xy, geometry)
    across = diameter(observed.xy, geometry) or 1.0
    times = time_values(observed.frame, model.time) if model.time else np.zeros(len(points))
    spell = np.unique(times, return_inverse=True)[1]
    if len(points) < 3 * (spell.max() + 1):  # along an orbit, each row has a time of its own
        spell = spell * int(np.clip(len(points) // 50, 1, 100)) // (spell.max() + 1)
    # Spells stand far apart along an extra axis, so that a nearest row is of the same spell.
    stacked = np.column_stack([points, 10 * across * spell])
    tree = KDTree(stacked, balanced_tree=False)
    first = rng.integers(len(points), size=_PAIRS)

    def paired(steps: np.ndarray) -> np.ndarray:
        """The distinct pairs of a row of `first` and the row nearest to where its step lands."""
        second = tree.query(stacked[first] + steps, eps=0.5)[1]
        low, high = np.minimum(first, second), np.maximum(first, second)
        return np.array(np.divmod(np.unique((low * len(points) + high)[low < high]), len(points)))

    gaps = tree.query(stacked[first[:2000]], 2)[0][:, 1]
    gaps = gaps[(gaps > 0) & (gaps <= across)]
    shortest = min(np.quantile(gaps, 0.2) if len(gaps) else np.inf, across / 20)
    steps = rng.normal(size=(_PAIRS, points.shape[1]))
    lengths = np.exp(rng.uniform(np.log(shortest), np.log(across / 2), _PAIRS))
    steps *= (lengths / np.linalg.norm(steps, axis=1))[:, None]
    pairs = paired(np.pad(steps, ((0, 0), (0, 1))))
    distance = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    found = _by_direction(model, pairs[:, distance <= across / 2], distance[distance <= across / 2])

    if spell.any():
        later = np.exp(rng.uniform(0, np.log(spell.max() + 1), _PAIRS)).astype(int)
        inside = spell[first] + later <= spell.max()
        first = first[inside]
        pairs = paired(np.pad(10 * across * later[inside, None], ((0, 0), (points.shape[1], 0))))
        # Where a place was not seen again, its nearest neighbour may be far away.
        distance = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
        pairs = pairs[:, distance <= np.median(distance) + 1e-6 * across]
        unit = " (days)" if is_dates(observed.frame[model.time]) else ""
        lags = np.abs(times[pairs[0]] - times[pairs[1]])
        found.append(Lags.binned("In time, at nearest places", f"Time lag{unit}", pairs, lags))
    return [each for each in found if len(each.centres)]


def _by_direction(model: Fittable, pairs: np.ndarray, distance: np.ndarray) -> list[Lags]:
    xy, on_sphere = model.observed.xy, model.geometry == "sphere"
    label = "Distance (km)" if on_sphere else "Distance"
    if xy.shape[1] == 2:
        east, north = (xy[pairs[1]] - xy[pairs[0]]).T
        if on_sphere:
            east = wrap_longitude(east) * np.cos(np.radians(xy[pairs, 1].mean(axis=0)))
        sector = np.rint(np.arctan2(north, east) / (np.pi / 4)) % 4
        titles = [title.format(*model.coords) for title in _DIRECTIONS[model.geometry]]
        found = [
            Lags.binned(title, label, pairs[:, sector == k], distance[sector == k])
            for k, title in enumerate(titles)
        ]
        if max(len(each.centres) for each in found) > 3:
            return found
    return [Lags.binned("In all directions", label, pairs, distance)]


def variogram_figure(
    model: Fittable, values: np.ndarray, replicates: Iterable[np.ndarray], rng: np.random.Generator
) -> Figure:
    """`values` has a number for each observation, and so has each of the `replicates`."""
    panels = choose_lags(model, rng)
    if not panels:
        raise ValueError(
            f"The {len(values):,} observations have too few pairs for a variogram, which needs "
            f"{_FEWEST_PAIRS} at a lag. Use plot_residuals."
        )
    design = model.design.standardised(model.observed.design)
    inverse = np.linalg.pinv(design.T @ design, 1e-10)

    def curves(y: np.ndarray) -> list[np.ndarray]:
        residual = y - design @ (inverse @ (y @ design))
        return [panel.semivariance(residual) for panel in panels]

    size = 3.3 * len(panels) + 1, 3.8
    figure, grid = subplots(
        1, len(panels), figsize=size, sharey=True, layout="constrained", squeeze=False
    )
    simulated = zip(*map(curves, replicates), strict=True)
    for axes, panel, seen, others in zip(grid[0], panels, curves(values), simulated, strict=True):
        band = np.quantile(others, [0.025, 0.975], axis=0)
        axes.fill_between(panel.centres, *band, alpha=0.25, lw=0, label="95% of simulations")
        axes.plot(panel.centres, np.mean(others, axis=0), label="fitted")
        axes.plot(panel.centres, seen, "o", color="0.1", markersize=4, label="residuals")
        wide = panel.centres[-1] > 30 * panel.centres[0]
        axes.set(title=panel.title, xlabel=panel.label, xscale="log" if wide else "linear")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    grid[0, 0].set(ylabel="Semivariance" + ("" if model.gaussian else ", near the link scale"))
    heights = np.hstack([axes.lines[0].get_ydata() for axes in grid[0]])
    if 0 < 20 * heights.min() < heights.max():  # or the short lags could not be read
        grid[0, 0].set_yscale("log")
    else:
        grid[0, 0].set_ylim(bottom=0)
    grid[0, 0].legend()
    figure.suptitle(f"Variogram of {model.response}, less its least-squares trend")
    return figure
