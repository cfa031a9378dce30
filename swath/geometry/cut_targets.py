"""Places spread along cuts, where boundary knots would ideally stand.

Cuts that are alike are worked on together, with a row of each array for each cut.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from swath.geometry.cells import Corner, Metric
from swath.geometry.space import EARTH_RADIUS_KM

_PROBES = np.linspace(-1.0, 2.0, 193)
_SAMPLE = 64


class Boundary(NamedTuple):
    """What knots need to know of a cut, once its cell's observations are no longer at hand.

    `span` is the cell's stretch of the leaves' order, and `sample` some of its row numbers.
    `across` has the other spatial axes, longest first, and `gap` is the distance between sites.
    """

    span: slice
    axis: int
    cut: float
    knots: int
    across: tuple[int, ...]
    low: Corner
    high: Corner
    gap: float
    sample: np.ndarray


@cache
def _lattice(count: int, dimensions: int) -> np.ndarray:
    """Points spread through the unit cube: evenly on the first axis, by golden steps on others."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / max(dimensions, 2))
    steps = np.append(1 / count, ratio ** -np.arange(1.0, dimensions))
    return np.outer(steps, np.arange(count) + 0.5) % 1.0


def sample_of(rows: np.ndarray) -> np.ndarray:
    """A few of the rows, spread through them all."""
    return rows.take(_spread(len(rows)))


@lru_cache(maxsize=256)
def _spread(size: int) -> np.ndarray:
    return (_lattice(_SAMPLE, 2)[1] * size).astype(int)


def targets_along(cuts: Sequence[Boundary], metric: Metric, positions: np.ndarray) -> np.ndarray:
    """Positions as (axes, cuts, knots), for cuts with the same `axis`, `knots` and `across`."""
    axis = cuts[0].axis
    count = cuts[0].knots
    across = list(cuts[0].across)
    sample = positions.take([each.sample for each in cuts], axis=1)
    low = np.array([each.low for each in cuts]).T[..., None]
    high = np.array([each.high for each in cuts]).T[..., None]
    levels = _lattice(count, len(across) + 1)
    targets = np.empty((len(positions), len(cuts), count))
    targets[:] = [[each.cut] for each in cuts]
    if metric.times is not None and axis < metric.space_axes:
        first = np.ceil(low[-1] / metric.tick - 0.25)
        last = np.trunc(high[-1] / metric.tick + 0.25)
        level = levels[len(across) - metric.on_sphere]
        targets[-1] = metric.tick * (first + np.floor(level * (last - first + 1)))
    if metric.on_sphere and axis < 3:
        radius = np.sqrt([[max(EARTH_RADIUS_KM**2 - each.cut**2, 0.0)] for each in cuts])
        targets[across] = _on_circles(radius, low[across], high[across], sample[across], levels[0])
        return targets
    for other, level in zip(across, levels, strict=False):
        probes = _probes(sample[other])
        inside = (low[other] <= probes) & (probes <= high[other])
        targets[other] = _quantiles(sample[other], probes, inside, level)
    return targets


def _probes(values: np.ndarray) -> np.ndarray:
    """Even steps across the values and beyond them, so that gaps in the data get knots too."""
    least = values.min(axis=1, keepdims=True)
    return least + (values.max(axis=1, keepdims=True) - least) * _PROBES


def _quantiles(
    sample: np.ndarray, probes: np.ndarray, inside: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Of each row's sample, pooled with its probes that are inside."""
    pools = np.sort(np.hstack([sample, np.where(inside, probes, np.inf)]), axis=1)
    sizes = _SAMPLE + inside.sum(axis=1, keepdims=True)
    wanted = np.clip(levels * sizes - 0.5, 0, sizes - 1)
    rank = wanted.astype(int)
    below = np.take_along_axis(pools, rank, axis=1)
    above = np.take_along_axis(pools, np.minimum(rank + 1, sizes - 1), axis=1)
    return (above - below) * (wanted - rank) + below


def _on_circles(
    radius: np.ndarray, low: np.ndarray, high: np.ndarray, sample: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Points on the circles where cutting planes meet the sphere."""
    around = sample[0] + 1j * sample[1]
    heading = np.exp(1j * np.angle(around.sum(axis=1, keepdims=True)))
    angles = np.angle(around / heading)

    def on_circle(angle: np.ndarray) -> np.ndarray:
        # Not `*`, which may swap large operands, and so round a complex product differently.
        point = np.multiply(radius * heading, np.exp(1j * angle))
        return np.array([point.real, point.imag])

    probes = _probes(angles)
    places = on_circle(probes)
    inside = ((low <= places) & (places <= high)).all(axis=0) & (np.abs(probes) < np.pi)
    return on_circle(_quantiles(angles, probes, inside, levels))
