"""The MRA's binary tree of regions, and the knots that each region is conditioned on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from swath.geometry.cells import Cell, Metric, find_void
from swath.geometry.chart import Chart, as_locations
from swath.geometry.knots import BoundaryKnots, FillingKnots
from swath.geometry.layout import PartitionLayout
from swath.geometry.space import EARTH_RADIUS_KM

# Data with no more times than this are cut in space only.
FEW_TIMES = 8


class Region(NamedTuple):
    """One node of the tree.

    Its front lists sites: the knots it inherits, then its own. A leaf's own sites are its
    observations, of which a void has none. `link` says where the inherited knots stand in the
    parent's front, and `rows` is the stretch of `Partition.order` inside the region.
    """

    front: np.ndarray
    link: np.ndarray
    rows: range
    children: tuple[int, ...] = ()
    axis: int = 0
    cut: float = np.inf


@dataclass(frozen=True, eq=False)
class Partition:
    """Regions, children before parents. Sites are the observations, in `order`, then the knots."""

    layout: PartitionLayout
    chart: Chart
    metric: Metric
    regions: list[Region]
    order: np.ndarray
    sites: np.ndarray

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An order that sorts chart points by leaf, and each region's (start, stop) in it."""
        positions = self.metric.positions(points)
        spans = np.zeros((len(self.regions), 2), dtype=np.int64)
        order = np.arange(points.shape[1])
        pending = [(len(self.regions) - 1, 0, len(order))]
        while pending:
            index, start, stop = pending.pop()
            spans[index] = start, stop
            region = self.regions[index]
            if region.children and stop > start:
                rows = order[start:stop]
                left = positions[region.axis, rows] <= region.cut
                order[start:stop] = np.concatenate([rows[left], rows[~left]])
                middle = start + int(np.count_nonzero(left))
                pending += zip(region.children, (start, middle), (middle, stop), strict=True)
        return order, spans


def build_partition(X: ArrayLike, layout: PartitionLayout) -> Partition:
    """Cut the locations at medians until each leaf is small, placing knots on the way."""
    X = as_locations(X)
    if not X.size:
        raise ValueError("X is empty: the MRA needs at least one location.")
    chart = Chart.fit(X, layout.geometry, layout.time_dim, layout.space_dims)
    chart = replace(chart, angle=layout.angle)
    points = chart.points(X)
    metric = Metric.fit(chart, points)
    builder = _Builder(layout.with_defaults(_shape(chart, metric)), chart, metric, points)
    order = np.concatenate(builder.leaves)
    sites = np.hstack([points[:, order], *builder.knots])
    return Partition(builder.layout, chart, metric, builder.regions, order, sites)


def _shape(chart: Chart, metric: Metric) -> str:
    times = 1 if metric.times is None else len(metric.times)
    if len(chart.space) + (times > FEW_TIMES) > 2:
        return "solid"
    return "slab" if chart.space and times > 1 else "flat"


class _Builder:
    def __init__(
        self, layout: PartitionLayout, chart: Chart, metric: Metric, points: np.ndarray
    ) -> None:
        self.layout, self.metric = layout, metric
        self.rng = np.random.default_rng(layout.shift)
        self.plan = _planned_axes(layout, chart)
        self.regions: list[Region] = []
        self.leaves: list[np.ndarray] = []
        self.knots: list[np.ndarray] = []
        self.next_row, self.next_site = 0, points.shape[1]

        positions = metric.positions(points)
        self.placer: BoundaryKnots | FillingKnots
        if layout.knot_scheme == "boundary":
            self.placer = BoundaryKnots(metric, points, positions)
        else:
            sites = points[:, :0] if layout.knot_scheme == "cube" else None
            if layout.prediction_sites is not None:
                sites = chart.points(layout.prediction_sites)
            self.placer = FillingKnots(metric, points, sites, self.rng)
        low, high = positions.min(axis=1), positions.max(axis=1)
        if metric.on_sphere:
            # The surface may bulge out of the box where the data have a gap.
            open_axes = slice(0 if low[2] < 0 else 2, 3)
            low[open_axes], high[open_axes] = -EARTH_RADIUS_KM, EARTH_RADIUS_KM
        root = Cell(low, high, np.arange(points.shape[1]), positions)
        self.grow(root, np.empty(0, dtype=np.int32), positions[:, :0], depth=0)

    def grow(self, cell: Cell, above: np.ndarray, above_positions: np.ndarray, depth: int) -> int:
        """Add the subtree of a cell, given its parent's front, and return its root's index."""
        assert self.layout.leaf_size
        size = len(cell.rows)
        if not size:
            everything = np.arange(len(above), dtype=np.int32)
            self.regions.append(Region(above, everything, range(self.next_row, self.next_row)))
            return len(self.regions) - 1
        if self.plan is None:
            height = np.log2(size / self.layout.leaf_size)
            axis = self.longest_axis(cell) if height > 0 else None
        else:
            while depth < len(self.plan) and not cell.extents[self.plan[depth]]:
                depth += 1
            height = len(self.plan) - depth
            axis = self.plan[depth] if height else None
        own_count, inherited_count = self.layout.counts(height)
        link = cell.nearest(above_positions, inherited_count).astype(np.int32)
        rows = range(self.next_row, self.next_row + size)

        if axis is None:
            self.leaves.append(cell.rows)
            self.next_row = rows.stop
            own = np.arange(rows.start, rows.stop, dtype=np.int32)
            self.regions.append(Region(np.concatenate([above[link], own]), link, rows))
            return len(self.regions) - 1

        trims = self.plan is None and self.layout.knot_scheme == "boundary"
        if trims and (void := find_void(cell, self.metric)):
            axis, cut = void
        else:
            cut = cell.find_cut(axis, self.share(height)) if cell.extents[axis] else np.inf
        knots = self.placer.place(cell, axis, cut, own_count)
        own = np.arange(self.next_site, self.next_site + knots.shape[1], dtype=np.int32)
        self.knots.append(knots)
        self.next_site += len(own)
        front = np.concatenate([above[link], own])
        positions = np.concatenate([above_positions[:, link], self.metric.positions(knots)], axis=1)
        children = [self.grow(half, front, positions, depth + 1) for half in cell.halves(axis, cut)]
        self.regions.append(Region(front, link, rows, tuple(children), axis, cut))
        return len(self.regions) - 1

    def longest_axis(self, cell: Cell) -> int:
        space = cell.extents[: self.metric.space_axes]
        if self.metric.times is None or (len(self.metric.times) <= FEW_TIMES and space.any()):
            return int(np.argmax(space))
        # Time counts half, because a cut in time also severs the patterns that persist.
        return int(np.argmax(np.append(space, cell.extents[-1] / 2)))

    def share(self, height: float) -> float:
        """Median cuts, but for a shifted partition, whose larger regions are cut off centre."""
        if not self.layout.shift or (height <= 1 and self.knots):
            return 0.5
        return 0.5 + self.rng.choice([-1, 1]) * self.rng.uniform(0.04, 0.16)


def _planned_axes(layout: PartitionLayout, chart: Chart) -> list[int] | None:
    """The axis of each level, when the number of cuts along each is given."""
    if layout.splits is None:
        return None
    axes = list(range(len(chart.space))) + ([] if chart.time is None else [chart.space_axes])
    if len(layout.splits) != len(axes):
        raise ValueError(
            f"splits needs {len(axes)} counts, one for each spatial column and then one for time "
            f"if there is a time_dim, not {tuple(layout.splits)}."
        )
    return np.repeat(axes, layout.splits).tolist()
