"""An MRA partition whose rows may be averages that cross its cuts.

The partition is first made for the nodes, as if each were a point. Where a cut then parts the nodes
of a footprint, the average over the lighter side becomes one more knot of that cut. The row itself
follows the heavier side down to a leaf, and inherits those knots on the way. So in each leaf that a
footprint touches, the average over its part there is a linear function of the leaf's front, and
the row is exactly the average of the approximate field over all its nodes.
"""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from swath.geometry.chart import Chart, as_locations
from swath.geometry.footprints import Footprints
from swath.geometry.layout import PartitionLayout
from swath.geometry.partition import Nodes, Partition, Region


@dataclass(eq=False)
class _Parts:
    """The new knots. Each is a run of `ranks`, the nodes' positions in the leaves' order."""

    regions: list[Region]
    ranks: list[int]
    runs: list[tuple[int, int]] = field(default_factory=list)
    own: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    inherited: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))

    def descend(self, index: int, start: int, stop: int, needed: list[int]) -> int:
        """Hand a run of nodes down from a region. Returns the leaf that its heavier sides reach."""
        while True:
            if needed:
                self.inherited[index] += needed
            if not self.regions[index].children:
                return index
            left, right = self.regions[index].children
            middle = bisect_left(self.ranks, self.regions[left].rows.stop, start, stop)
            sides = (left, start, middle), (right, middle, stop)
            light, heavy = sides if middle - start < stop - middle else sides[::-1]
            if light[2] > light[1]:
                knot = len(self.runs)
                self.runs.append(light[1:])
                self.own[index].append(knot)
                self.descend(*light, [knot])
                needed = [*needed, knot]
            index, start, stop = heavy


def node_locations(
    X: ArrayLike, footprints: Footprints | None, layout: PartitionLayout
) -> np.ndarray:
    """X with a row for each node, of which the partition is first made."""
    X = as_locations(X)
    if footprints is None:
        return X
    space = Chart.fit(X, layout.geometry, layout.time_dim, layout.space_dims).space
    return footprints.at_nodes(X, space)


def with_footprints(plain: Partition, footprints: Footprints | None) -> Partition:
    """The rows' partition, from that of their nodes. The new knots are the last sites.

    Saved fits depend on these knots, as on those of `build_partition`.
    """
    if footprints is None:
        return plain
    count, rank = len(plain.order), np.argsort(plain.order)
    by_rank = np.lexsort([rank, footprints.owners])
    ranks, starts = rank[by_rank], footprints.starts

    # Where each row stands among the nodes, in the order of the leaves.
    home = ranks[starts[:-1]]
    parts = _Parts(plain.regions, ranks.tolist())
    for row in np.flatnonzero(footprints.counts > 1):
        leaf = parts.descend(len(plain.regions) - 1, starts[row], starts[row + 1], [])
        home[row] = plain.regions[leaf].rows.start
    order = np.argsort(home, kind="stable")

    knots = plain.sites.shape[1] - count
    rows = np.column_stack([starts[order], starts[order + 1]])
    runs = np.vstack([rows, np.zeros((knots, 2), int), np.array(parts.runs, int).reshape(-1, 2)])
    first = ranks[runs[:, 0]]
    first[len(footprints) : len(footprints) + knots] = count + np.arange(knots)
    nodes = Nodes(runs, plain.sites[:, ranks], footprints.weights[by_rank])
    regions = _regions(plain, parts, home[order], len(footprints) + knots)
    return replace(plain, regions=regions, order=order, sites=plain.sites[:, first], nodes=nodes)


def _regions(plain: Partition, parts: _Parts, homes: np.ndarray, first_part: int) -> list[Region]:
    """The same tree, with rows in place of nodes and the new knots in the fronts."""
    shift = len(homes) - len(plain.order)
    regions = list(plain.regions)
    above = {len(regions) - 1: np.empty(0, dtype=np.int32)}
    for index in reversed(range(len(regions))):
        region, front = regions[index], above.pop(index)
        inherited, own = np.split(region.front + shift, [len(region.link)])
        wanted = np.append(inherited, first_part + np.array(parts.inherited[index], int))
        kept = np.isin(front, wanted) | (plain.layout.neighbours == "all")
        rows = range(*np.searchsorted(homes, [region.rows.start, region.rows.stop]).tolist())
        if region.children:
            own = np.append(own, first_part + np.array(parts.own[index], int))
        else:
            own = np.arange(rows.start, rows.stop)
        front = np.append(front[kept], own).astype(np.int32)
        link = np.flatnonzero(kept).astype(np.int32)
        regions[index] = region._replace(front=front, link=link, rows=rows)
        above |= dict.fromkeys(region.children, front)
    return regions
