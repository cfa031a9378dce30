"""New points in a leaf, given its front: f(x) = g(x)'u + d(x), where g(x) = U⁻ᵀ k(front, x).

u is the whitened front, and the remainder d is independent of it and of every other leaf.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from swath.geometry.cells import Metric, box_distance
from swath.solvers.mra.blocks import FRONT, INHERITED, LEFT, OWN, TAPE, Tree
from swath.solvers.mra.covariance import LEAST_VARIANCE, new_pairs
from swath.solvers.mra.front import JITTER, fill_covariance
from swath.solvers.mra.kernel import ChartedKernel

# More new points than this in one leaf are drawn through a tree of their own.
JOINTLY = 400
_ON_CUT, _ANYWHERE, _INHERITED = 96, 32, 256
_POINTS_AT_ONCE = 4096


def covariance(kernel: ChartedKernel, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The kernel between two sets of chart points."""
    out = np.empty((a.shape[1], b.shape[1]))
    pairs = new_pairs(kernel.table, b.shape[1])
    fill_covariance(out.ravel(), kernel.table, a.flatten(), b.flatten(), len(a), pairs)
    return out


def solve(upper: np.ndarray, b: np.ndarray, transposed: bool = False) -> np.ndarray:
    """U⁻¹b, or U⁻ᵀb."""
    return solve_triangular(upper, b, trans=int(transposed), check_finite=False)


@dataclass(frozen=True)
class Front:
    """A region's factors, as views of the tape. `front` and `upward` define them."""

    kernel: ChartedKernel
    tree: Tree
    node: int
    U: np.ndarray
    W: np.ndarray
    D: np.ndarray

    @classmethod
    def read(cls, kernel: ChartedKernel, tree: Tree, node: int, tape: np.ndarray) -> "Front":
        """The factors of one of a block's regions."""
        inherited, own, left, start = tree.table[node, [INHERITED, OWN, LEFT, TAPE]].tolist()
        size, knots = inherited + own, own if left >= 0 else 0
        views = []
        for shape in (size, size), (own, inherited + tree.extras), (knots, knots):
            views.append(tape[start : start + shape[0] * shape[1]].reshape(shape))
            start += views[-1].size
        return cls(kernel, tree, node, *views)

    @property
    def inherited(self) -> int:
        """How many knots the region inherits."""
        return len(self.U) - len(self.W)

    @property
    def sites(self) -> np.ndarray:
        """The front, as indices of the block's sites."""
        start = self.tree.table[self.node, FRONT]
        return self.tree.fronts[start : start + len(self.U)]

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """g at each point, as columns."""
        cross = covariance(self.kernel, self.tree.sites[:, self.sites], points)
        if len(self.tree.nodes.runs):
            nodes = self.tree.nodes.of(self.sites)
            areas = np.flatnonzero(np.diff(nodes.runs))
            by_node = nodes.weights[:, None] * covariance(self.kernel, nodes.points, points)
            cross[areas] = np.add.reduceat(by_node, nodes.runs[areas, 0])
        return solve(self.U, cross, transposed=True)

    def loadings(self, g: np.ndarray) -> np.ndarray:
        """In a leaf with its data, how each column's g'u depends on w, as rows."""
        c = self.inherited
        h = -g[c:].T @ self.W
        h[:, self.tree.extras :] += solve(self.U[:c, :c], g[:c]).T
        return h

    def without_own_knots(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of loadings on (w, f_o), as loadings on w and on standard normal variables."""
        c, extras = self.inherited, self.tree.extras
        h, on_knots = np.hsplit(loadings, [extras + c])
        spread = on_knots @ solve(self.D, self.U[c:, c:], transposed=True).T
        h = h - spread @ self.W
        h[:, extras:] += on_knots @ self.U[c:, :c]
        return h, spread

    def pieces(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """g for a bounded number of points at a time."""
        for start in range(0, points.shape[1], _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            yield part, self.whiten(points[:, part])

    def remainder(self, points: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The covariance of d."""
        return covariance(self.kernel, points, points) - g.T @ g

    def draw(
        self, points: np.ndarray, u: np.ndarray, metric: Metric, rng: np.random.Generator
    ) -> np.ndarray:
        """f at the points, with a column for each column of u, in memory linear in their number."""
        values = np.empty((points.shape[1], u.shape[1]))

        def draw_given(given: np.ndarray, rows: np.ndarray) -> None:
            front = points[:, np.concatenate([given, rows])]
            g, split = self.whiten(front), len(given)
            remainder = self.remainder(front, g)
            jitter = JITTER * self.kernel.variance_at(front) + LEAST_VARIANCE
            remainder.flat[:: len(remainder) + 1] += jitter
            factor = cholesky(remainder, overwrite_a=True, check_finite=False)
            z, smooth = rng.standard_normal((len(rows), u.shape[1])), g.T @ u
            if split:
                known = values[given] - smooth[:split]
                z = np.vstack([solve(factor[:split, :split], known, transposed=True), z])
            values[rows] = smooth[split:] + factor[:, split:].T @ z

        def descend(given: np.ndarray, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            """Draw the rows, or only their knots. Returns the halves that are left."""
            where = positions[:, rows]
            low, high = where.min(axis=1, keepdims=True), where.max(axis=1, keepdims=True)
            away = box_distance(positions[:, given], low, high, where[:, :1])
            given = given[np.sort(np.argsort(away, kind="stable")[:_INHERITED])]
            if len(rows) <= JOINTLY:
                draw_given(given, rows)
                return []
            # The rows are in random order, so ties on the cut are spread along it.
            along = where[np.argmax(high - low)]
            cut = np.quantile(along, 0.5, method="lower")
            distance = np.abs(along - cut)
            distance[:_ANYWHERE] = -1.0
            knots, rest = np.split(np.argsort(distance, kind="stable"), [_ON_CUT + _ANYWHERE])
            draw_given(given, rows[knots])
            rest = rest[np.argsort(along[rest], kind="stable")]
            middle = np.clip(np.sum(along[rest] <= cut), len(rest) // 4, 3 * len(rest) // 4)
            given = np.concatenate([given, rows[knots]])
            return [(given, rows[np.sort(half)]) for half in np.split(rest, [middle])]

        everything = np.arange(len(values))
        if len(values) <= JOINTLY:
            draw_given(everything[:0], everything)
        else:
            positions = metric.positions(points)
            # A closure that called itself would hold `values` until the garbage collector ran.
            waiting = [(everything[:0], rng.permutation(everything))]
            while waiting:
                waiting += reversed(descend(*waiting.pop()))
        return values
