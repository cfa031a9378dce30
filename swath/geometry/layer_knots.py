"""The ways in which one layer of a kernel gets its knots. `layers` chooses among them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from swath.geometry.chart import Layer
from swath.geometry.partition import Partition

GOLDEN = (5**0.5 - 1) / 2
NONE = np.empty(0, dtype=np.int64)
# A layer that cuts in time sever takes this many times the usual knots.
_MORE_IF_SEVERED = 3
# With a knot at every place, a region also inherits this many from beyond its edge.
_PLACES_NEARBY = 16


class LayerKnots(Protocol):
    """The knots of one layer, each named by its column in `points`."""

    @property
    def points(self) -> np.ndarray: ...

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of its parent's knots that a region inherits, and its own."""


def is_severed(partition: Partition, layer: Layer) -> bool:
    """Whether the layer persists across cuts in time, whose knots must then fill the region.

    For a cycle that would cost too much, since each knot comes at several phases.
    """
    chart = partition.chart
    cuts = (region.axis for region in partition.regions if region.children)
    return not layer.cycles and chart.time not in layer.dims and chart.space_axes in cuts


def _codes(values: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct column."""
    codes = np.zeros(values.shape[1], dtype=np.int64)
    for row in values:
        distinct, own = np.unique(row, return_inverse=True)
        codes = np.unique(codes * len(distinct) + own, return_inverse=True)[1]
    return codes


def _axes(partition: Partition, columns: tuple[int, ...]) -> np.ndarray:
    return np.flatnonzero(partition.chart.axes(columns).any(axis=0))


@dataclass(frozen=True, eq=False)
class Members:
    """The observations and then any new points, with the leaf of each."""

    partition: Partition
    points: np.ndarray
    leaves: np.ndarray

    @classmethod
    def of(cls, partition: Partition, new: np.ndarray | None) -> "Members":
        points = partition.sites[:, : len(partition.order)]
        new = points[:, :0] if new is None else new
        order, spans = partition.locate(new)
        leaves = np.empty(points.shape[1] + new.shape[1], dtype=np.int64)
        for index, region in enumerate(partition.regions):
            if not region.children:
                leaves[region.rows.start : region.rows.stop] = index
                leaves[points.shape[1] + order[slice(*spans[index])]] = index
        return cls(partition, np.hstack([points, new]), leaves)

    def levels(self, layer: Layer) -> np.ndarray:
        return _codes(self.points[_axes(self.partition, layer.labels)])

    @cached_property
    def by_region(self) -> list[np.ndarray]:
        """The members of each region. Sorted by leaf they are one run, as its subtree is."""
        order = np.argsort(self.leaves, kind="stable")
        firsts: list[int] = []
        for index, region in enumerate(self.partition.regions):
            firsts.append(firsts[region.children[0]] if region.children else index)
        starts = np.searchsorted(self.leaves[order], np.arange(len(firsts) + 1))
        return [order[starts[first] : starts[index + 1]] for index, first in enumerate(firsts)]


class CopiedKnots:
    """The partition's own knots, less those that repeat a place along the layer's columns."""

    def __init__(self, partition: Partition, layer: Layer) -> None:
        self.regions, self.size = partition.regions, len(partition.order)
        knots = partition.sites[:, self.size :]
        self.names = _codes(knots[_axes(partition, layer.dims)])
        self.points = knots[:, np.unique(self.names, return_index=True)[1]]

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        front = self.regions[index].front
        wanted = self.names[front[front >= self.size] - self.size]
        return wanted, np.setdiff1d(wanted, above)


class EveryPlace:
    """A knot at each observed place, all at the root. At the observations, this is exact.

    A region inherits those among its rows, seen in its time or not, and a few more beyond its edge.
    """

    def __init__(self, members: Members, layer: Layer) -> None:
        partition, self.members = members.partition, members
        observed = members.points[:, : len(partition.order)]
        self.places = _codes(observed[_axes(partition, layer.dims)])
        self.points = observed[:, np.unique(self.places, return_index=True)[1]]
        self.positions = self.points[: partition.chart.space_axes]

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        regions = self.members.partition.regions
        if index == len(regions) - 1:
            return NONE, np.arange(self.points.shape[1])
        rows = regions[index].rows
        held = np.unique(self.places[rows.start : rows.stop])
        if not len(held):
            return above, NONE
        inside = self.positions[:, held]
        others = np.setdiff1d(above, held)
        low = inside.min(axis=1, keepdims=True)
        high = inside.max(axis=1, keepdims=True)
        where = self.positions[:, others]
        away = np.linalg.norm(where - np.clip(where, low, high), axis=0)
        count = np.count_nonzero(away == 0) + _PLACES_NEARBY
        return np.append(held, others[np.argsort(away, kind="stable")[:count]]), NONE


class _Levels:
    """Which levels each region holds, and which of them lie on both sides of its cut."""

    def __init__(
        self, members: Members, layer: Layer, levels: np.ndarray, always: np.ndarray
    ) -> None:
        self.members, self.layer, self.levels = members, layer, levels
        self.held: list[np.ndarray] = []
        self.shared: list[np.ndarray] = []
        for region, inside in zip(members.partition.regions, members.by_region, strict=True):
            if region.children:
                left, right = (self.held[child] for child in region.children)
                self.held.append(np.union1d(left, right))
                self.shared.append(np.intersect1d(left, right, assume_unique=True))
            else:
                self.held.append(np.union1d(levels[inside], always))
                self.shared.append(NONE)


class LevelEffects(_Levels):
    """A knot for each level, in the smallest region that holds all its rows. This is exact."""

    @cached_property
    def points(self) -> np.ndarray:
        return self.members.points[:, np.unique(self.levels, return_index=True)[1]]

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.held[index], np.setdiff1d(self.shared[index], above, assume_unique=True)


class LevelFields(_Levels):
    """A field for each level, with knots at those of the level's rows that are nearest the cut.

    A level with a share of the rows meets a cut as often as the root of that share. A
    severed layer is such a field too, even if it has one level, and takes more knots.
    """

    @cached_property
    def points(self) -> np.ndarray:
        return self.members.points

    @cached_property
    def _positions(self) -> np.ndarray:
        return self.members.partition.metric.positions(self.points)

    @cached_property
    def _names(self) -> np.ndarray:
        """For each member, the first with its level and its place in the layer."""
        axes = _axes(self.members.partition, self.layer.dims + self.layer.labels)
        codes = _codes(self.points[axes])
        return np.unique(codes, return_index=True)[1][codes]

    @cached_property
    def _boxes(self) -> dict[int, np.ndarray]:
        regions = self.members.partition.regions
        boxes = {len(regions) - 1: np.outer([-np.inf, np.inf], np.ones(len(self._positions)))}
        for index, region in reversed(list(enumerate(regions))):
            for side, child in zip((1, 0), region.children, strict=False):
                boxes[child] = boxes[index].copy()
                if region.cut < np.inf:
                    boxes[child][side, region.axis] = region.cut
        return boxes

    @cached_property
    def _cut_by(self) -> np.ndarray:
        """Which of the axes that are cut the layer varies along."""
        return np.isin(
            np.arange(len(self._positions)), _axes(self.members.partition, self.layer.dims)
        )

    @cached_property
    def _plenty(self) -> float:
        return _MORE_IF_SEVERED if is_severed(self.members.partition, self.layer) else 1

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        partition, inside = self.members.partition, self.members.by_region[index]
        region, layout = partition.regions[index], partition.layout
        assert layout.leaf_size
        most, inherited = layout.counts(np.log2(max(len(region.rows) / layout.leaf_size, 1)))
        own = most * (1 if self._cut_by[region.axis] else 2 * self._plenty)
        present, counts = np.unique(self.levels[inside], return_counts=True)

        def quota(members: np.ndarray, total: float, least: int) -> np.ndarray:
            """How many knots each member's level may have, if one level alone had `total`."""
            rows = np.interp(self.levels[members], present, counts) if len(inside) else 0.0
            rows = rows * np.isin(self.levels[members], present)
            return np.maximum(min(total, 1e9) * np.sqrt(rows / max(len(inside), 1)), least)

        above = above[np.isin(self.levels[above], self.held[index])]
        low, high = self._boxes[index][:, self._cut_by, None]
        where = self._positions[:, above][self._cut_by]
        away = ((where - np.clip(where, low, high)) ** 2).sum(axis=0)
        kept = above[self._ranks(above, away) < quota(above, self._plenty * inherited, 6)]

        free = inside[np.isin(self.levels[inside], self.shared[index])]
        away = np.abs(self._positions[region.axis, free] - min(region.cut, 1e300))
        order = np.argsort(away, kind="stable")
        free, away = free[order], away[order]
        names, first = np.unique(self._names[free], return_index=True)
        unused = ~np.isin(names, kept)
        names, away = names[unused], away[first[unused]]
        # A series in time alone is cut at one point, however many rows it has.
        at_a_point = self._cut_by[region.axis] and self._cut_by.sum() == 1
        return kept, names[self._ranks(names, away) < quota(names, 0 if at_a_point else own, 2)]

    def _ranks(self, members: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """By distance within each level. Ties, as on a grid, are scattered along the cut."""
        levels = self.levels[members]
        order = np.lexsort([members * GOLDEN % 1, distance, levels])
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.searchsorted(levels[order], levels[order])
        return ranks
