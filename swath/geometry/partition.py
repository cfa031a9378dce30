"""The MRA's binary tree of regions, and the knots that each region is conditioned on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched, chain, pairwise
from operator import call
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from swath.garbage import collection_paused
from swath.geometry.cells import Metric, among_least, box_distance
from swath.geometry.chart import Chart, as_locations
from swath.geometry.cuts import FEW_TIMES, Cutter, Node
from swath.geometry.knots import BoundaryKnots, FillingKnots, PlaceKnots
from swath.geometry.layout import PartitionLayout

# How many nodes choose their inherited knots in one array operation.
_BATCH = 512

type Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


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


class Nodes(NamedTuple):
    """Site i is the weighted mean of the chart `points` in `runs[i]`, if there are several."""

    runs: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    def of(self, sites: np.ndarray) -> "Nodes":
        """Those of some sites alone, with weights that sum to one, and empty runs for points."""
        first, stop = self.runs[sites].T
        counts = np.where(stop - first > 1, stop - first, 0)
        ends = np.cumsum(counts)
        owner = np.repeat(np.arange(len(sites)), counts)
        chosen = np.arange(len(owner)) + (first - ends + counts)[owner]
        weights = self.weights[chosen] / np.bincount(owner, self.weights[chosen])[owner]
        return Nodes(np.column_stack([ends - counts, ends]), self.points.take(chosen, 1), weights)


@dataclass(frozen=True, eq=False)
class Partition:
    """Regions, children before parents. Sites are the observations, in `order`, then the knots.

    With `nodes`, some sites are averages: see `area_knots`.
    """

    layout: PartitionLayout
    chart: Chart
    metric: Metric
    regions: list[Region]
    order: np.ndarray
    sites: np.ndarray
    nodes: Nodes | None = None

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


@collection_paused()
def build_partition(X: ArrayLike, layout: PartitionLayout, mapper: Mapper = map) -> Partition:
    """Cut the locations until each leaf is small, place knots, and hand them down the tree.

    `mapper` may share its calls among threads, which changes no result. A saved fit keeps only its
    data and layout, so a change to any cut or knot here would change what it predicts.
    """
    X = as_locations(X)
    if not X.size:
        raise ValueError("X is empty: the MRA needs at least one location.")
    chart = Chart.fit(X, layout.geometry, layout.time_dim, layout.space_dims)
    chart = replace(chart, angle=layout.angle)
    points = chart.points(X)
    metric = Metric.fit(chart, points)
    layout = layout.with_defaults(_shape(chart, metric))
    positions = metric.positions(points)
    rng = np.random.default_rng(layout.shift)

    places = _places_as_knots(layout, metric, points)
    if layout.is_on_cuts and places is None:
        on_cuts = BoundaryKnots(metric, points, positions, layout.knot_scheme == "band")
        cutter = Cutter(layout, chart, metric, rng, on_cuts.add)
        (nodes, order), _ = mapper(call, [partial(cutter.cut, positions), on_cuts.index_places])
        knots, counts = on_cuts.place(order, mapper)
    else:
        placer: FillingKnots | PlaceKnots
        if places is None:
            placer = FillingKnots(metric, points, _wanted_as_knots(layout, chart, points), rng)
        else:
            # A stretch of time needs the knots at its two ends, however long it is.
            layout = replace(layout, neighbours=2 * places.shape[1], knot_growth=1.0)
            placer = PlaceKnots(metric, places)
        cutter = Cutter(layout, chart, metric, rng, placer.add, in_time_alone=places is not None)
        nodes, order = cutter.cut(positions)
        knots = np.hstack([points[:, :0], *placer.knots])
        counts = np.array([each.shape[1] for each in placer.knots], dtype=int)

    sites = np.hstack([points.take(order, axis=1), knots])
    starts = np.append(len(order), counts).cumsum().tolist()
    knot_positions = np.ascontiguousarray(metric.positions(sites[:, len(order) :]))
    choose = partial(_links, positions, knot_positions)
    return Partition(layout, chart, metric, _regions(nodes, starts, choose, mapper), order, sites)


def _wanted_as_knots(
    layout: PartitionLayout, chart: Chart, points: np.ndarray
) -> np.ndarray | None:
    """The "cube" scheme's prediction sites, which may be none."""
    if layout.prediction_sites is not None:
        return chart.points(layout.prediction_sites)
    return points[:, :0] if layout.knot_scheme == "cube" else None


def _places_as_knots(
    layout: PartitionLayout, metric: Metric, points: np.ndarray
) -> np.ndarray | None:
    """A point at each place, if the "places" scheme has enough knots to cut in time alone."""
    if layout.knot_scheme != "places" or metric.times is None:
        return None
    first = np.unique(points[: metric.space_axes], axis=1, return_index=True)[1]
    return points[:, first] if len(first) <= (layout.knots or 0) else None


def _shape(chart: Chart, metric: Metric) -> str:
    times = 1 if metric.times is None else len(metric.times)
    if len(chart.space) + (times > FEW_TIMES) > 2:
        return "solid"
    return "slab" if chart.space and times > 1 else "flat"


def _regions(
    nodes: list[Node], starts: list[int], choose: Callable[..., list[np.ndarray]], mapper: Mapper
) -> list[Region]:
    """Each node's region, a level at a time. `starts` has the first site of each cut's knots."""
    regions: dict[int, Region] = {}
    numbers = np.arange(starts[-1], dtype=np.int32)
    level, links = [(len(nodes) - 1, numbers[:0])], [numbers[:0]]
    while level:
        below = []
        for (index, above), link in zip(level, links, strict=True):
            node = nodes[index]
            if node.children:
                own = numbers[starts[node.number] : starts[node.number + 1]]
            else:
                own = numbers[node.rows.start : node.rows.stop]
            front = np.concatenate([above.take(link), own])
            regions[index] = Region(front, link, node.rows, node.children, node.axis, node.cut)
            below += [(child, front) for child in node.children]
        level = below
        batches = batched(((nodes[index], above) for index, above in level), _BATCH)
        links = list(chain.from_iterable(mapper(choose, batches)))
    return [regions[index] for index in range(len(nodes))]


def _links(
    positions: np.ndarray, knot_positions: np.ndarray, batch: Iterable[tuple[Node, np.ndarray]]
) -> list[np.ndarray]:
    """For each node and its parent's front, where in that front its nearest knots stand."""
    nodes, fronts = zip(*batch, strict=True)
    sizes = np.array([len(front) for front in fronts])
    counts = np.minimum(sizes, [node.inherited for node in nodes]).astype(int)
    kept = np.arange(sizes.max()) < sizes[:, None]
    if (counts < sizes).any():
        knots = np.zeros(kept.shape, dtype=np.intp)
        knots[kept] = np.concatenate(fronts) - positions.shape[1]
        distance = box_distance(
            knot_positions.take(knots, axis=1),
            np.array([node.low for node in nodes]).T[..., None],
            np.array([node.high for node in nodes]).T[..., None],
            positions[:, [node.first for node in nodes], None],
        )
        kept &= among_least(np.where(kept, distance, np.inf), counts)
    links = kept.nonzero()[1].astype(np.int32)
    return [links[start:stop] for start, stop in pairwise([0, *counts.cumsum().tolist()])]
