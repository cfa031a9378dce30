"""Knots for the terms of a kernel that the partition's own knots cannot carry across a cut.

An ordinary knot is a value of the whole field. That says too little about a term that each row
sees differently: through a multiplier, a group's label or a season. So such terms form layers, and
a knot is then the value of one layer alone, with a multiplier of 1. The cuts stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from swath.geometry.chart import Chart, Layer
from swath.geometry.layer_knots import (
    GOLDEN,
    NONE,
    CopiedKnots,
    EveryPlace,
    LayerKnots,
    LevelEffects,
    LevelFields,
    Members,
    is_severed,
)
from swath.geometry.layout import PartitionLayout
from swath.geometry.partition import Mapper, Partition, build_partition

# With no more levels than this, every region carries them all, and so can predict for any.
_FEW_LEVELS = 8
# The phases at which a periodic layer has knots: if it also varies, if it has labels, and alone.
_PHASES_OF_A_FIELD, _PHASES_OF_A_LEVEL, _PHASES = 4, 8, 24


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
        layers: tuple[Layer, ...] = ()
        if X.size:
            chart = Chart.fit(X[:1], *roles)
            layers = find_layers(chart, at_places)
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
        members = Members.of(plain, new)
        sources = [self._knots(layer, members) for layer in plain.chart.layers]
        phases = [_phases(layer, plain.layout.knots or 1) for layer in plain.chart.layers]
        regions = list(plain.regions)
        sites = [plain.sites[:, :size]]
        count = size
        # A front lists (site, layer, knot) as columns.
        pending = [(len(regions) - 1, np.empty((3, 0), dtype=np.int64))]
        while pending:
            index, above = pending.pop()
            region = regions[index]
            kept = np.zeros(above.shape[1], dtype=bool)
            own = []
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
            rows = NONE if region.children else region.front[len(region.link) :]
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
        members = Members.of(self.plain, new)
        size = len(self.plain.order)
        for layer in self.plain.chart.layers:
            levels = members.levels(layer)
            if len(np.unique(levels[:size])) > _FEW_LEVELS:
                levels = levels + members.leaves * (levels.max() + 1)
            if not np.isin(levels[size:], levels[:size]).all():
                return False
        return True

    def _knots(self, layer: Layer, members: "Members") -> LayerKnots:
        if layer.at_places:
            return EveryPlace(members, layer)
        if layer.dims and not (layer.labels or is_severed(self.plain, layer)):
            return CopiedKnots(self.plain, layer)
        levels = members.levels(layer)
        seen = np.unique(levels[: len(self.plain.order)])
        always = seen if self.everywhere or len(seen) <= _FEW_LEVELS else NONE
        return (LevelFields if layer.dims else LevelEffects)(members, layer, levels, always)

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
    if layer.dims:
        count = _PHASES_OF_A_FIELD
    elif layer.labels:
        count = _PHASES_OF_A_LEVEL
    else:
        count = _PHASES
    count = round(count * max(1, knots / 25) ** 0.5) * len(layer.cycles) ** 2
    steps = [1 / count if k == 0 else GOLDEN**k for k in range(len(layer.cycles))]
    return np.outer(np.arange(count or 1), steps) % 1
