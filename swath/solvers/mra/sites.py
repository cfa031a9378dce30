"""The kernel at a front's sites, of which some may be averages of several nodes.

A front with averages is laid out node by node: site i has the nodes from `work.starts[i]` to
`work.starts[i + 1]`, with the weights `work.shares`.
"""

import numpy as np

from swath.compiled import njit
from swath.solvers.mra.blocks import FRONT, INHERITED, OWN, Tree, Workspace
from swath.solvers.mra.covariance import contract, fill
from swath.solvers.mra.dense import FULL, UPPER, inner
from swath.solvers.mra.kernel import KernelTable
from swath.solvers.mra.tile import line, matrix


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=True)  # only to return a view
def _front_nodes(tree: Tree, node: int, work: Workspace) -> np.ndarray:
    """The coordinates of a region's front, with a column for each node."""
    size, start = tree.table[node, INHERITED] + tree.table[node, OWN], tree.table[node, FRONT]
    axes, runs, starts = tree.sites.shape[0], tree.nodes.runs, work.starts
    starts[0] = 0
    for i in range(size):
        site = tree.fronts[start + i]
        starts[i + 1] = starts[i] + (max(runs[site, 1] - runs[site, 0], 1) if len(runs) else 1)
    points = matrix(work.points, 0, axes, starts[size])
    for i in range(size):
        site, first = tree.fronts[start + i], starts[i]
        if starts[i + 1] == first + 1:
            for axis in range(axes):
                points[axis, first] = tree.sites[axis, site]
            if len(runs):
                work.shares[first] = 1.0
            continue
        for k in range(starts[i + 1] - first):
            work.shares[first + k] = tree.nodes.weights[runs[site, 0] + k]
            for axis in range(axes):
                points[axis, first + k] = tree.nodes.points[axis, runs[site, 0] + k]
    return points


@inner
def fill_front(K: np.ndarray, tree: Tree, node: int, kernel: KernelTable, work: Workspace) -> None:
    """The upper triangle of the front's covariance."""
    points, size = _front_nodes(tree, node, work), K.shape[0]
    count, starts, shares = points.shape[1], work.starts, work.shares
    E = K if count == size else matrix(work.among_nodes, 0, count, count)
    fill(E, kernel, points, points, UPPER, work.pairs)
    if count == size:
        return
    for i in range(size):
        first, stop, variance = starts[i], starts[i + 1], 0.0
        for r in range(first, stop):
            row, across = line(E, r, 0), 0.0
            for c in range(r + 1, stop):
                across += shares[c] * row[c]
            variance += shares[r] * (shares[r] * row[r] + 2.0 * across)
        # The rows of the site's other nodes are gathered into that of its first.
        total, share = line(E, first, stop), shares[first]
        for r in range(first + 1, stop):
            row, ratio = line(E, r, stop), shares[r] / share
            for c in range(count - stop):
                total[c] += ratio * row[c]
        total, target, weights = line(E, first, 0), line(K, i, 0), matrix(shares, 0, 1, count)
        target[i], weight = variance, line(weights, 0, 0)
        for j in range(i + 1, size):
            value = 0.0
            for c in range(starts[j], starts[j + 1]):
                value += weight[c] * total[c]
            target[j] = share * value


@inner
def fill_across(
    out: np.ndarray, tree: Tree, node: int, kernel: KernelTable, new: np.ndarray, work: Workspace
) -> None:
    """The covariance of the front with at most `CHUNK` new points."""
    points, (size, columns) = _front_nodes(tree, node, work), out.shape
    count = points.shape[1]
    E = out if count == size else matrix(work.among_nodes, 0, count, columns)
    fill(E, kernel, points, new, FULL, work.pairs)
    if count == size:
        return
    for i in range(size):
        target = line(out, i, 0)
        for j in range(columns):
            target[j] = 0.0
        for r in range(work.starts[i], work.starts[i + 1]):
            row, share = line(E, r, 0), work.shares[r]
            for j in range(columns):
                target[j] += share * row[j]


@inner
def contract_front(
    gradient: np.ndarray,
    by: np.ndarray,
    tree: Tree,
    node: int,
    kernel: KernelTable,
    work: Workspace,
) -> None:
    """gradient += the derivative of sum(by * K) over the upper triangle of the front's K."""
    points, size = _front_nodes(tree, node, work), by.shape[0]
    count, starts, shares = points.shape[1], work.starts, work.shares
    E = by if count == size else matrix(work.among_nodes, 0, count, count)
    for i in range(0 if count == size else size):
        first, stop = starts[i], starts[i + 1]
        source, spread, share = line(by, i, 0), line(E, first, 0), shares[first]
        weight = line(matrix(shares, 0, 1, count), 0, 0)
        for j in range(i, size):
            # Two nodes of one site meet twice in its variance.
            value = share * source[j] * (2.0 if j == i else 1.0)
            for c in range(starts[j], starts[j + 1]):
                spread[c] = value * weight[c]
        for r in range(stop - 1, first - 1, -1):
            if r > first:
                row, model, ratio = line(E, r, r), line(E, first, r), shares[r] / share
                for c in range(count - r):
                    row[c] = ratio * model[c]
            E[r, r] *= 0.5
    contract(gradient, kernel, points, E, work.pairs)
