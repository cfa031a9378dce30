"""Where the MRA's partition cuts the domain. The cuts do not depend on the knots."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from swath.geometry.cells import Cell, Corner, Metric, find_void
from swath.geometry.chart import Chart
from swath.geometry.layout import PartitionLayout
from swath.geometry.space import EARTH_RADIUS_KM

# Data with no more times than this are cut in space only.
FEW_TIMES = 8
# Under the "band" scheme, the cuts run this far beyond the data, as a share of their extent.
_MARGIN = 0.12


class Node(NamedTuple):
    """A box of the tree, and the stretch of the leaves' order that is inside it.

    `first` is its lowest row number, and `inherited` the most knots that it takes from its parent.
    `number` counts the cuts that were made before its own.
    """

    low: Corner
    high: Corner
    rows: range
    first: int
    inherited: float
    children: tuple[int, ...] = ()
    axis: int = 0
    cut: float = np.inf
    number: int = -1


class Split(NamedTuple):
    """A cut that wants this many `knots`. `start` is where its cell begins in the leaves' order."""

    cell: Cell
    start: int
    axis: int
    cut: float
    knots: int


class Cutter:
    """Cuts at medians until each leaf is small, and tells `on_split` of each cut, parents first."""

    def __init__(
        self,
        layout: PartitionLayout,
        chart: Chart,
        metric: Metric,
        rng: np.random.Generator,
        on_split: Callable[[Split], None],
        in_time_alone: bool = False,
    ) -> None:
        self.layout, self.metric, self.rng, self.on_split = layout, metric, rng, on_split
        self.plan = _planned_axes(layout, chart)
        self.counts = cache(layout.counts)
        self.height = cache(lambda size: float(np.log2(size / layout.leaf_size)))
        self.in_time_alone = in_time_alone
        self.nodes: list[Node] = []
        self.leaves: list[np.ndarray] = []
        self.next_row = self.cuts_made = 0

    def cut(self, positions: np.ndarray) -> tuple[list[Node], np.ndarray]:
        """The nodes, children before parents, and the rows in the order of the leaves."""
        low, high = positions.min(axis=1), positions.max(axis=1)
        if self.layout.knot_scheme == "band":
            space = slice(self.metric.space_axes)
            margin = _MARGIN * (high - low)[space]
            low[space], high[space] = low[space] - margin, high[space] + margin
        if self.metric.on_sphere:
            # The surface may bulge out of the box where the data have a gap.
            open_axes = slice(0 if low[2] < 0 else 2, 3)
            low[open_axes], high[open_axes] = -EARTH_RADIUS_KM, EARTH_RADIUS_KM
        rows = np.arange(positions.shape[1])
        self.grow(Cell(tuple(low.tolist()), tuple(high.tolist()), rows, positions), depth=0)
        return self.nodes, np.concatenate(self.leaves)

    def grow(self, cell: Cell, depth: int) -> int:
        """Add the subtree of a cell, and return its root's index."""
        rows = range(self.next_row, self.next_row + len(cell.rows))
        if not rows:
            return self.add(Node(cell.low, cell.high, rows, 0, np.inf))
        if self.plan is None:
            height = self.height(len(rows))
            axis = self.longest_axis(cell) if height > 0 else None
        else:
            while depth < len(self.plan) and not cell.extents[self.plan[depth]]:
                depth += 1
            height = len(self.plan) - depth
            axis = self.plan[depth] if height else None
        own, inherited = self.counts(height)
        box = cell.low, cell.high, rows, cell.rows.item(0), inherited
        if axis is None:
            self.leaves.append(cell.rows)
            self.next_row = rows.stop
            return self.add(Node(*box))

        trims = self.plan is None and self.layout.is_on_cuts
        if trims and (void := find_void(cell, self.metric)):
            axis, cut = void
        else:
            cut = cell.find_cut(axis, self.share(height)) if cell.extents[axis] else np.inf
        self.on_split(Split(cell, rows.start, axis, cut, own))
        number, self.cuts_made = self.cuts_made, self.cuts_made + 1
        left, right = cell.halves(axis, cut)
        children = self.grow(left, depth + 1), self.grow(right, depth + 1)
        return self.add(Node(*box, children, axis, cut, number))

    def add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def longest_axis(self, cell: Cell) -> int:
        if self.in_time_alone and cell.extents[-1]:
            return self.metric.space_axes
        times, sides = self.metric.times, cell.extents[: self.metric.space_axes]
        if times is not None and (len(times) > FEW_TIMES or not any(sides)):
            # Time counts half, because a cut in time also severs the patterns that persist.
            sides.append(cell.extents[-1] / 2)
        return sides.index(max(sides))

    def share(self, height: float) -> float:
        """Median cuts, but for a shifted partition, whose larger regions are cut off centre."""
        if not self.layout.shift or (height <= 1 and self.cuts_made):
            return 0.5
        return 0.5 + (-1, 1)[self.rng.integers(2)] * self.rng.uniform(0.04, 0.16)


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
