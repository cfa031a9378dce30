"""The boxes that an MRA partition cuts, in a metric that makes time comparable with space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import sub

import numpy as np

from swath.geometry.chart import Chart
from swath.geometry.space import EARTH_RADIUS_KM

# A margin is a void if it is this many times as wide as the cell's data.
_VOID = 1.25

type Corner = tuple[float, ...]


def spacing(extents: Sequence[float], count: float) -> float:
    """The gap between `count` points spread evenly in a box, however thin some sides are."""
    sides = sorted(extents, reverse=True)
    gap, volume = 0.0, 1.0 / max(count, 1.0)
    for dimension, side in enumerate(sides, start=1):
        volume *= side
        gap = max(gap, volume ** (1 / dimension))
    return gap


@dataclass(frozen=True, eq=False)
class Metric:
    """Space as it is, and time by rank, with one time step as long as the gap between sites.

    The kernel's ranges are unknown when the partition is made, so the sampling pattern stands in
    for them: a week of images is a thin slab, and a year at a few stations is a long column.
    """

    space_axes: int
    on_sphere: bool
    times: np.ndarray | None = None
    tick: float = 1.0
    ticks_per_step: float = 1.0

    @classmethod
    def fit(cls, chart: Chart, points: np.ndarray) -> "Metric":
        """The metric for a chart's points."""
        metric = cls(chart.space_axes, chart.frame is not None)
        if chart.time is None:
            return metric
        times = np.unique(points[chart.space_axes])
        count = points.shape[1]
        # Where nearly every point has its own time, as along an orbit, take the domain as a cube.
        steps = len(times) if count >= 4 * len(times) or not chart.space else count ** (1 / 3)
        extents = np.ptp(points[: chart.space_axes], axis=1).tolist()
        step = metric.site_gap(extents, count / steps) or 1.0
        ticks = len(times) / steps
        return replace(metric, times=times, tick=step / ticks, ticks_per_step=ticks)

    def site_gap(self, extents: Sequence[float], sites: float) -> float:
        """The distance between neighbouring sites of one time."""
        space = extents[: self.space_axes]
        return spacing(sorted(space)[1:] if self.on_sphere else space, sites)

    def steps(self, extents: Sequence[float]) -> float:
        """How many time steps a box holds."""
        return 1.0 if self.times is None else 1 + extents[-1] / (self.tick * self.ticks_per_step)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """A chart's points in this metric, without the axes that are never cut."""
        if self.times is None:
            return points[: self.space_axes]
        rank = np.interp(points[self.space_axes], self.times, np.arange(len(self.times)))
        return np.vstack([points[: self.space_axes], self.tick * rank])

    def move(self, points: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The points moved to the positions, each at the nearest time that was observed."""
        moved = points.copy()
        moved[: self.space_axes] = positions[: self.space_axes]
        if self.times is not None:
            moved[self.space_axes] = self.times[np.rint(positions[-1] / self.tick).astype(int)]
        return moved


@dataclass(eq=False)
class Cell:
    """A box, with the row numbers, in order, and the positions of the observations inside it.

    Corners are plain numbers, on which Python is far quicker than NumPy.
    """

    low: Corner
    high: Corner
    rows: np.ndarray
    positions: np.ndarray

    @cached_property
    def bounds(self) -> tuple[list[float], list[float]]:
        """The corners of the observations' own bounding box."""
        # On the short rows of most cells, argmin takes a fraction of the time of min.
        least, most = [], []
        for axis in range(len(self.positions)):
            values = self.positions[axis]
            least.append(values.item(values.argmin()))
            most.append(values.item(values.argmax()))
        return least, most

    @cached_property
    def extents(self) -> list[float]:
        """The size of that box."""
        least, most = self.bounds
        return list(map(sub, most, least))

    def find_cut(self, axis: int, share: float) -> float:
        """A value between two observations that leaves about `share` of them at or below it."""
        wanted = int(share * len(self.rows))
        values = self.positions[axis].copy()
        values.partition(wanted)
        below = values[:wanted]
        above = values[wanted:]
        pivot = values.item(wanted)
        left = below.item(below.argmax()) if wanted else pivot
        right = pivot
        if left == pivot:
            # Ties stay together, on the side that leaves the cut nearer to where it is wanted.
            below, above = below[below < pivot], above[above > pivot]
            cut_below = not len(above) or (
                len(below) and wanted - len(below) <= len(values) - len(above) - wanted
            )
            left, right = (below.max(), pivot) if cut_below else (pivot, above.min())
        middle = (left + right) / 2
        return float(middle if middle < right else left)

    def halves(self, axis: int, cut: float) -> tuple["Cell", "Cell"]:
        """The two sides of a cut. Observations all at one place are halved by number."""
        high, low = list(self.high), list(self.low)
        if cut < np.inf:
            is_left = self.positions[axis] <= cut
            high[axis] = low[axis] = cut
        else:
            is_left = np.arange(len(self.rows)) < len(self.rows) // 2
        left, right = is_left.nonzero()[0], (~is_left).nonzero()[0]
        return (
            Cell(self.low, tuple(high), self.rows.take(left), self.positions.take(left, axis=1)),
            Cell(tuple(low), self.high, self.rows.take(right), self.positions.take(right, axis=1)),
        )


def box_distance(
    positions: np.ndarray, low: np.ndarray, high: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Ranks positions by how near they are to a box, of which `inside` is a point.

    The arguments broadcast together, and have the axes first.
    """
    outside = np.maximum(np.maximum(low - positions, positions - high), 0.0)
    # The small second term ranks the positions that touch the box.
    return (outside**2 + 1e-4 * (positions - inside) ** 2).sum(axis=0)


def among_least(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Marks the `counts[i]` least values of each row i. Ties go to the earlier column."""
    limit = np.take_along_axis(np.sort(values, axis=1), counts[:, None] - 1, axis=1)
    below, tied = values < limit, values == limit
    room = counts - below.sum(axis=1)
    return below | (tied & (tied.cumsum(axis=1) <= room[:, None]))


def find_void(cell: Cell, metric: Metric) -> tuple[int, float] | None:
    """The axis and place of a cut that takes a wide empty margin off a cell, if it has one.

    Median cuts alone would slice that margin into slivers, which show as streaks on a map.
    """
    axes = range(metric.space_axes)
    longest = max(cell.extents[: metric.space_axes], default=0.0)
    least, most = cell.bounds
    margins = map(sub, (*least, *cell.high), (*cell.low, *most))
    if not longest or max(margins) <= _VOID * (longest / 3):
        return None
    wide = []
    spans = [max(extent, longest / 3) for extent in cell.extents]
    for sign, edges, sides in (-1, least, cell.low), (1, most, cell.high):
        for axis in axes:
            if (margin := sign * (sides[axis] - edges[axis])) > _VOID * spans[axis]:
                wide.append((margin, axis, sign, edges[axis]))
    for _, axis, sign, edge in sorted(wide, key=lambda side: -side[0]):
        cut = edge + sign * spans[axis] / 4
        if cut == cell.high[axis]:  # places that differ only by rounding: the cut takes nothing off
            continue
        if not metric.on_sphere or _surface_reaches(cell, axis, edge + sign * _VOID * spans[axis]):
            return axis, cut
    return None


def _surface_reaches(cell: Cell, axis: int, place: float) -> bool:
    """Whether, on the data's side of the sphere, the box holds surface as far along the axis."""
    (least, most), nearest, farthest = cell.bounds, 0.0, 0.0
    for other in range(3):
        if other != axis:
            near, far = cell.low[other], cell.high[other]
            if least[other] + most[other] < 0:
                near, far = -far, -near
            near, far = max(near, 0.0), max(far, 0.0)
            nearest, farthest = nearest + near * near, farthest + far * far
    return nearest < EARTH_RADIUS_KM**2 - place**2 < farthest
