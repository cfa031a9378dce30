"""Knots for the terms of a kernel that the partition's own knots cannot carry across a cut.

An ordinary knot is a value of the whole field. That says too little about a term that each row
sees differently: through a multiplier, a group's label or a season. So such terms form layers, and
a knot is then the value of one layer alone, with a multiplier of 1. The cuts stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from swath.geometry.chart import Chart, Layer
from swath.geometry.layout import PartitionLayout
from swath.geometry.partition import Mapper, Partition, build_partition

# With no more levels than this, every region carries them all, and so can predict for any.
_FEW_LEVELS = 8
# The phases at which a periodic layer has knots: if it also varies, if it has labels, and alone.
_PHASES_OF_A_FIELD, _PHASES_OF_A_LEVEL, _PHASES = 4, 8, 24
_MORE_IF_SEVERED, _PLACES_NEARBY = 3, 16
_GOLDEN = (5**0.5 - 1) / 2
_NONE = np.empty(0, dtype=np.int64)


class _Knots(Protocol):
    """The knots of one layer, each named by its column in `points`."""

    @property
    def points(self) -> np.ndarray: ...

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of its parent's knots that a region inherits, and its own."""


@dataclass(frozen=True, eq=False)
class LayeredPartition:
    """`plain` has the cuts and the ordinary knots, and its chart names the layers.

    A region carries a level of a label only if one of its rows has it, unless `everywhere`.
    """

    plain: Partition
    everywhere: bool = False

    @classmethod
    def build(
        cls,
        X: np.ndarray,
        rows: np.ndarray,
        layout: PartitionLayout,
        find_layers: Callable[[Chart, bool], tuple[Layer, ...]],
        scales: tuple[int, ...] = (),
        mapper: Mapper = map,
    ) -> "LayeredPartition":
        """`rows` has the observation that each row of X belongs to. Only places steer the cuts."""
        # One row tells which columns are space and time.
        roles = layout.geometry, layout.time_dim, layout.space_dims
        at_places = layout.knot_scheme == "places"
        layers = find_layers(chart := Chart.fit(X[:1], *roles), at_places) if X.size else ()
        if layers:
            # A cut in time severs what persists, so time steers only if some term fades with it.
            fading = [dim for layer in layers for dim in layer.dims]
            places = [*(chart.space or [chart.time]), *fading, *scales]
            plain = build_partition(X * np.isin(range(X.shape[1]), places), layout, mapper)
        else:
            plain = build_partition(X, layout, mapper)
        chart = replace(plain.chart, layers=layers, scales=scales)
        if not chart.is_numbered:
            return cls(plain)
        sites = np.pad(plain.sites, ((0, len(layers) + 1), (0, 0)))
        sites[:, : len(X)] = chart.points(X[plain.order])
        sites[-1, : len(X)] = rows[plain.order] + 1
        if scales:  # a knot takes those of the nearest observation
            observed, knots = np.split(plain.metric.positions(plain.sites).T, [len(X)])
            nearest = KDTree(observed, balanced_tree=False).query(knots)[1]
            sites[-1, len(X) :] = sites[-1, nearest]
        return cls(replace(plain, chart=chart, sites=sites))

    def partition(self, new: np.ndarray | None = None) -> Partition:
        """The partition with its layers' knots, which also serve the chart points `new`."""
        plain, size = self.plain, len(self.plain.order)
        if not plain.chart.layers:
            return plain
        members = _Members.of(plain, new)
        sources = [self._knots(layer, members) for layer in plain.chart.layers]
        phases = [_phases(layer, plain.layout.knots or 1) for layer in plain.chart.layers]
        regions, sites, count = list(plain.regions), [plain.sites[:, :size]], size
        # A front lists (site, layer, knot) as columns.
        pending = [(len(regions) - 1, np.empty((3, 0), dtype=np.int64))]
        while pending:
            index, above = pending.pop()
            region, kept, own = regions[index], np.zeros(above.shape[1], dtype=bool), []
            for number, (source, cycle) in enumerate(zip(sources, phases, strict=True)):
                in_layer = above[1] == number
                inherited, knots = source.choose(index, above[2, in_layer][:: len(cycle)])
                kept |= in_layer & np.isin(above[2], inherited)
                if region.children and len(knots):
                    sites.append(self._sites(number, source.points[:, knots], cycle))
                    ids = count + np.arange(len(knots) * len(cycle))
                    own.append([ids, np.full_like(ids, number), np.repeat(knots, len(cycle))])
                    count += len(ids)
            front = np.hstack([above[:, kept], *own])
            rows = _NONE if region.children else region.front[len(region.link) :]
            regions[index] = region._replace(
                front=np.append(front[0], rows).astype(np.int32),
                link=np.flatnonzero(kept).astype(np.int32),
            )
            pending += [(child, front) for child in region.children]
        return replace(plain, regions=regions, sites=np.hstack(sites))

    def serves(self, new: np.ndarray) -> bool:
        """Whether the knots that the data call for also link these points to their levels."""
        if self.everywhere or not any(layer.labels for layer in self.plain.chart.layers):
            return True
        members, size = _Members.of(self.plain, new), len(self.plain.order)
        for layer in self.plain.chart.layers:
            levels = members.levels(layer)
            if len(np.unique(levels[:size])) > _FEW_LEVELS:
                levels = levels + members.leaves * (levels.max() + 1)
            if not np.isin(levels[size:], levels[:size]).all():
                return False
        return True

    def _knots(self, layer: Layer, members: "_Members") -> _Knots:
        if layer.at_places:
            return _EveryPlace(members, layer)
        if layer.dims and not (layer.labels or _is_severed(self.plain, layer)):
            return _CopiedKnots(self.plain, layer)
        levels = members.levels(layer)
        seen = np.unique(levels[: len(self.plain.order)])
        always = seen if self.everywhere or len(seen) <= _FEW_LEVELS else _NONE
        return (_LevelFields if layer.dims else _LevelEffects)(members, layer, levels, always)

    def _sites(self, number: int, places: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Knots that see one layer alone, at each of its phases."""
        chart, layer = self.plain.chart, self.plain.chart.layers[number]
        sites = np.repeat(places, len(phases), axis=1)
        sites[chart.measured : -1] = 0.0
        if layer.multiplier is not None:
            sites[-1] = 0.0
        sites[chart.measured + number] = 1.0
        for (column, period), phase in zip(layer.cycles, phases.T, strict=True):
            axis = chart.axes((column,)).argmax()
            # A cycle that also drifts needs knots near their own time.
            near = sites[axis] if column in layer.dims else self.plain.sites[axis, 0]
            wanted = np.tile(phase, places.shape[1])
            sites[axis] = (np.rint(near / period - wanted) + wanted) * period
        return sites


def _phases(layer: Layer, knots: int) -> np.ndarray:
    """A (phases, cycles) matrix of fractions of each period. Many knots bring more phases."""
    count = _PHASES_OF_A_FIELD if layer.dims else _PHASES_OF_A_LEVEL if layer.labels else _PHASES
    count = round(count * max(1, knots / 25) ** 0.5) * len(layer.cycles) ** 2
    steps = [1 / count if k == 0 else _GOLDEN**k for k in range(len(layer.cycles))]
    return np.outer(np.arange(count or 1), steps) % 1


def _is_severed(partition: Partition, layer: Layer) -> bool:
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
class _Members:
    """The observations and then any new points, with the leaf of each."""

    partition: Partition
    points: np.ndarray
    leaves: np.ndarray

    @classmethod
    def of(cls, partition: Partition, new: np.ndarray | None) -> "_Members":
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
        """A subtree's regions are numbered in one run, so its members are one run by leaf."""
        order, firsts = np.argsort(self.leaves, kind="stable"), list[int]()
        for index, region in enumerate(self.partition.regions):
            firsts.append(firsts[region.children[0]] if region.children else index)
        starts = np.searchsorted(self.leaves[order], np.arange(len(firsts) + 1))
        return [order[starts[first] : starts[index + 1]] for index, first in enumerate(firsts)]


class _CopiedKnots:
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


class _EveryPlace:
    """A knot at each observed place, all at the root. At the observations, this is exact.

    A region inherits those among its rows, seen in its time or not, and a few more beyond its edge.
    """

    def __init__(self, members: _Members, layer: Layer) -> None:
        partition, self.members = members.partition, members
        observed = members.points[:, : len(partition.order)]
        self.places = _codes(observed[_axes(partition, layer.dims)])
        self.points = observed[:, np.unique(self.places, return_index=True)[1]]
        self.positions = self.points[: partition.chart.space_axes]

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        regions = self.members.partition.regions
        if index == len(regions) - 1:
            return _NONE, np.arange(self.points.shape[1])
        rows = regions[index].rows
        held = np.unique(self.places[rows.start : rows.stop])
        if not len(held):
            return above, _NONE
        inside, others = self.positions[:, held], np.setdiff1d(above, held)
        low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
        where = self.positions[:, others]
        away = np.linalg.norm(where - np.clip(where, low, high), axis=0)
        count = np.count_nonzero(away == 0) + _PLACES_NEARBY
        return np.append(held, others[np.argsort(away, kind="stable")[:count]]), _NONE


class _Levels:
    """Which levels each region holds, and which of them lie on both sides of its cut."""

    def __init__(
        self, members: _Members, layer: Layer, levels: np.ndarray, always: np.ndarray
    ) -> None:
        self.members, self.layer, self.levels = members, layer, levels
        self.held: list[np.ndarray] = []
        self.shared: list[np.ndarray] = []
        for region, inside in zip(members.partition.regions, members.by_region, strict=True):
            sides = [self.held[child] for child in region.children]
            self.held.append(np.union1d(*sides or (levels[inside], always)))
            self.shared.append(np.intersect1d(*sides, assume_unique=True) if sides else _NONE)  # type: ignore[call-overload]


class _LevelEffects(_Levels):
    """A knot for each level, in the smallest region that holds all its rows. This is exact."""

    @cached_property
    def points(self) -> np.ndarray:
        return self.members.points[:, np.unique(self.levels, return_index=True)[1]]

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.held[index], np.setdiff1d(self.shared[index], above, assume_unique=True)


class _LevelFields(_Levels):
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
        return _MORE_IF_SEVERED if _is_severed(self.members.partition, self.layer) else 1

    def choose(self, index: int, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        partition, inside = self.members.partition, self.members.by_region[index]
        region, layout = partition.regions[index], partition.layout
        assert layout.leaf_size
        most, inherited = layout.counts(np.log2(max(len(region.rows) / layout.leaf_size, 1)))
        own = most * (1 if self._cut_by[region.axis] else 2 * self._plenty)
        present, counts = np.unique(self.levels[inside], return_counts=True)

        def quota(members: np.ndarray, total: float, least: int) -> np.ndarray:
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
        free, away = free[order := np.argsort(away, kind="stable")], away[order]
        names, first = np.unique(self._names[free], return_index=True)
        unused = ~np.isin(names, kept)
        names, away = names[unused], away[first[unused]]
        # A series in time alone is cut at one point, however many rows it has.
        at_a_point = self._cut_by[region.axis] and self._cut_by.sum() == 1
        return kept, names[self._ranks(names, away) < quota(names, 0 if at_a_point else own, 2)]

    def _ranks(self, members: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """By distance within each level. Ties, as on a grid, are scattered along the cut."""
        levels = self.levels[members]
        order = np.lexsort([members * _GOLDEN % 1, distance, levels])
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order)) - np.searchsorted(levels[order], levels[order])
        return ranks
