"""Where a region of the MRA puts its knots."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from swath.geometry.cells import Metric
from swath.geometry.cut_targets import Boundary, sample_of, targets_along
from swath.geometry.cuts import Split
from swath.geometry.space import EARTH_RADIUS_KM

# How many cuts find their targets in one array operation.
_BATCH = 256


class _Knots(NamedTuple):
    """A cut's knots: the `rows` of observations, and `free` chart points where none is near."""

    rows: np.ndarray
    free: np.ndarray


class BoundaryKnots:
    """Knots along the cut, which make its two sides nearly independent.

    A knot moves to an observation close by if there is one. Knots that the cut has no room for
    go to the next observations from it, so that enough knots give the exact process.
    In a band, the knots in gaps also stand to either side of the cut in turn.

    Call `index_places` once and `add` for each cut, in any order or at once, and then `place`.
    """

    def __init__(
        self, metric: Metric, points: np.ndarray, positions: np.ndarray, is_band: bool
    ) -> None:
        self.metric, self.points, self.positions, self.is_band = metric, points, positions, is_band
        self.cuts: list[Boundary] = []

    def index_places(self) -> None:
        """Find the first observation at each place. No other may be a knot."""
        # Equal places have equal keys.
        keys = sum(np.sqrt(2.0 + np.pi * i) * (row - row[0]) for i, row in enumerate(self.points))
        by_key = np.argsort(keys)
        ordered = np.take(keys, by_key)
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        self.distinct = np.sort(np.minimum.reduceat(by_key, starts))
        places = self.positions.T[self.distinct]
        self.tree = KDTree(places, leafsize=32, compact_nodes=False, balanced_tree=False)

    def add(self, split: Split) -> None:
        """Note a cut."""
        (cell, start, axis, cut, count), metric = split, self.metric
        size, extents = len(cell.rows), cell.extents
        across = [other for other in range(metric.space_axes) if other != axis]
        across.sort(key=lambda other: -extents[other])
        gap = metric.site_gap(extents, size / metric.steps(extents))
        where = slice(start, start + size), axis, cut, count, tuple(across), cell.low, cell.high
        self.cuts.append(Boundary(*where, gap, sample_of(cell.rows)))

    def place(
        self, order: np.ndarray, mapper: Callable[..., Iterable]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The knots as chart points, cut by cut, and each cut's count, given the leaves' order."""
        pool = _Pool(self.positions, order, self.distinct)
        alike = defaultdict(list)
        for number, each in enumerate(self.cuts):
            if each.cut < np.inf and each.knots < each.span.stop - each.span.start:
                alike[each.axis, each.knots, each.across].append(number)
        batches = [batch for kind in alike.values() for batch in itertools.batched(kind, _BATCH)]
        found = mapper(lambda batch: self._wishes([self.cuts[k] for k in batch], pool), batches)
        wishes = dict(zip(itertools.chain(*batches), itertools.chain(*found), strict=True))
        # An observation serves only the first cut that wants it, so this part goes in order.
        chosen = [self._knots(each, wishes.get(k), pool) for k, each in enumerate(self.cuts)]
        return self._gathered(chosen)

    def _gathered(self, chosen: Sequence[_Knots]) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.array([(len(rows), free.shape[1]) for rows, free in chosen], dtype=int)
        is_free = np.repeat(np.tile([False, True], len(chosen)), sizes.ravel())
        knots = np.empty((len(self.points), len(is_free)))
        if chosen:
            knots[:, ~is_free] = self.points[:, np.concatenate([each.rows for each in chosen])]
            knots[:, is_free] = np.concatenate([each.free for each in chosen], axis=1)
        return knots, sizes.reshape(-1, 2).sum(axis=1)

    def _wishes(self, cuts: Sequence[Boundary], pool: "_Pool") -> list[_Knots]:
        """The knots that each of some like cuts would have, if no other cut took its rows."""
        metric, axis, count = self.metric, cuts[0].axis, cuts[0].knots
        in_time = axis >= metric.space_axes
        cuts = [self._settled(each, pool) for each in cuts]
        targets = targets_along(cuts, metric, self.positions)
        gap = np.array([[each.gap] for each in cuts])
        # Knots on both sides in turn also pin down a smooth field's slope across the cut.
        sides = targets.copy()
        turns = (-1) ** np.arange(count)
        sides[axis] += (0.0 if in_time else 0.3 * gap) * turns
        if self.is_band and not in_time and count > 1:
            steps = np.linalg.norm(np.gradient(targets[: metric.space_axes], axis=2), axis=0)
            targets[axis] += 0.3 * steps * turns
        distance, nearest = self.tree.query(np.moveaxis(sides, 0, -1))
        rows = self.distinct[nearest]
        is_near = (distance <= 0.75 * gap) | in_time

        near = np.sort(np.where(is_near, rows, -1), axis=1)
        is_new = np.diff(near, axis=1, prepend=-1) > 0
        owner, column = np.nonzero(~is_near)
        free = targets[:, owner, column]
        differs = np.ones(len(owner), dtype=bool)
        differs[1:] = (np.diff(owner) > 0) | np.diff(free).any(axis=0)
        moved = metric.move(self.points[:, rows[owner, column][differs]], free[:, differs])
        rows_by_cut = _pieces(near[is_new], is_new.sum(axis=1))
        free_by_cut = _pieces(moved, np.bincount(owner[differs], minlength=len(cuts)))
        return list(map(_Knots, rows_by_cut, free_by_cut))

    def _settled(self, boundary: Boundary, pool: "_Pool") -> Boundary:
        """One whole time separates the past from the future better than parts of two."""
        if boundary.axis < self.metric.space_axes or self.metric.ticks_per_step != 1:
            return boundary
        times = pool.positions[boundary.axis, boundary.span]
        return boundary._replace(cut=times[times <= boundary.cut].max())

    def _knots(self, boundary: Boundary, wish: _Knots | None, pool: "_Pool") -> _Knots:
        """At most as many knots as the cut wants."""
        count = boundary.knots
        if boundary.cut == np.inf:
            anywhere = boundary._replace(cut=pool.positions[boundary.axis, boundary.span.start])
            return _Knots(pool.take_closest(anywhere, 1), self.points[:, :0])
        if wish is None or count >= pool.unused_in(boundary.span):
            return _Knots(pool.take_closest(boundary, count), self.points[:, :0])
        rows, free = pool.take(wish.rows), wish.free
        many = free.shape[1]
        if 2 * many > count:
            # The cut runs mostly through a void, so make sure of where it does meet the data.
            free = free[:, np.linspace(0, many - 1, max(many - 2, 0)).astype(int)]
        if spare := count - len(rows) - free.shape[1]:
            rows = np.concatenate([rows, pool.take_closest(self._settled(boundary, pool), spare)])
        return _Knots(rows, free)


def _pieces(values: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    ends = itertools.pairwise([0, *sizes.cumsum().tolist()])
    return [values[..., start:stop] for start, stop in ends]


class _Pool:
    """The observations that may yet be knots, kept in the leaves' order so that cells are spans."""

    def __init__(self, positions: np.ndarray, order: np.ndarray, distinct: np.ndarray) -> None:
        self.positions, self.order = positions.take(order, axis=1), order
        self.rank = np.empty_like(order)
        self.rank[order] = np.arange(len(order))
        self.unused = np.zeros(len(order), dtype=bool)
        self.unused[self.rank[distinct]] = True

    def unused_in(self, span: slice) -> int:
        return int(np.count_nonzero(self.unused[span]))

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Use up those of the rows that are unused."""
        ranks = self.rank[rows]
        rows = rows[self.unused[ranks]]
        self.unused[ranks] = False
        return rows

    def take_closest(self, boundary: Boundary, count: int) -> np.ndarray:
        """Use up the rows of a cell that are closest to its cut. Ties go to the lower row."""
        span = boundary.span
        unused, rows = self.unused[span], self.order[span]
        if self.unused_in(span) <= count:
            return self.take(np.sort(rows[unused]))
        distance = self.positions[boundary.axis, span] - boundary.cut
        np.abs(distance, out=distance)
        distance[~unused] = np.inf
        close = (distance <= np.partition(distance, count - 1)[count - 1]).nonzero()[0]
        close = close[np.lexsort([rows[close], distance[close]])[:count]]
        unused[close] = False
        return rows[close]


class PlaceKnots:
    """For cuts in time alone: a knot at every place, seen or not, at the last time before the cut.

    They make the past and the future of a field that is Markov in time independent.
    """

    def __init__(self, metric: Metric, places: np.ndarray) -> None:
        """`places` has a chart point at each."""
        self.metric, self.places = metric, places
        self.knots: list[np.ndarray] = []

    def add(self, split: Split) -> None:
        """Append a cut's knots to `knots`, as chart points."""
        times = split.cell.positions[-1]
        positions = self.metric.positions(self.places)
        in_time = split.axis == self.metric.space_axes
        positions[-1] = times[times <= split.cut].max() if in_time else times[0]
        self.knots.append(self.metric.move(self.places, positions))


class FillingKnots:
    """The schemes of Villandré and others (2021), whose knots fill the region.

    With `sites`, which may be none, a region takes unused prediction sites, then the corners of a
    box nested in it, then random places. Without, it takes random places alone.
    """

    def __init__(
        self,
        metric: Metric,
        points: np.ndarray,
        sites: np.ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        self.metric, self.points, self.rng = metric, points, rng
        self.corners = sites is not None
        self.sites = points[:, :0] if sites is None else sites
        self.site_positions = metric.positions(self.sites)
        self.taken = np.zeros(self.sites.shape[1], dtype=bool)
        self.knots: list[np.ndarray] = []

    def add(self, split: Split) -> None:
        """Append a cut's knots to `knots`, as chart points."""
        cell, count = split.cell, split.knots
        where = self.site_positions.T
        inside = ((where >= cell.low) & (where <= cell.high)).all(axis=1)
        chosen = self.rng.permutation(np.flatnonzero(inside & ~self.taken))[:count]
        self.taken[chosen] = True
        count -= len(chosen)

        # On the sphere the thinnest axis follows from the other two.
        thin = np.argmin(cell.extents[:3]) if self.metric.on_sphere else None
        levels = self.rng.uniform(size=(len(cell.low), count))
        if self.corners:
            sides = [
                (0.1, 0.9) if extent and other != thin else (0.5,)
                for other, extent in enumerate(cell.extents)
            ]
            corners = np.array(list(itertools.islice(itertools.product(*sides), count))).T
            levels[:, : corners.shape[-1]] = corners
        positions = np.array(cell.bounds[0])[:, None] + np.array(cell.extents)[:, None] * levels
        if self.metric.on_sphere:
            positions[:3] *= EARTH_RADIUS_KM / np.linalg.norm(positions[:3], axis=0)
        models = self.points[:, self.rng.choice(cell.rows, count)]
        self.knots.append(np.hstack([self.sites[:, chosen], self.metric.move(models, positions)]))
