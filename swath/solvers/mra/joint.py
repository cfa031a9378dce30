"""The joint posterior at new points: draws, and for a few points the whole covariance."""

import numpy as np
from scipy.linalg import block_diag

from swath.geometry.partition import Partition
from swath.solvers.mra.extension import Front, solve
from swath.solvers.mra.solver import NewSites
from swath.solvers.mra.tasks import BlockTask


def child_rows(partition: Partition, index: int, extras: int) -> list[np.ndarray]:
    """Where each child's w stands among a region's (w, f_o)."""
    links = [partition.regions[child].link for child in partition.regions[index].children]
    return [np.concatenate([np.arange(extras), extras + link]) for link in links]


def draw_block(
    task: BlockTask,
    w: np.ndarray,
    partition: Partition,
    sites: NewSites,
    rng: np.random.Generator,
    out: np.ndarray,
) -> list[np.ndarray]:
    """Given draws of w as columns, write those of f into `out`. Returns the child blocks' w."""
    block, extras = task.block, task.block.tree.extras
    if not np.ptp(sites.spans[block.regions[-1]]):
        return []
    tape, stack = task.tape(), [w]
    for node, index in reversed(list(enumerate(block.regions))):
        w, children = stack.pop(), partition.regions[index].children
        start, stop = sites.spans[index]
        if start == stop:
            stack += [w] * len(children)
            continue
        front = Front.read(task.kernel, block.tree, node, tape)
        c, U = front.inherited, front.U
        if children:
            z = solve(front.D, rng.standard_normal((len(front.D), w.shape[1])) - front.W @ w)
            known = np.vstack([w, U[c:, :c] @ w[extras:] + U[c:, c:].T @ z])
            stack += [known[rows] for rows in child_rows(partition, index, extras)]
        else:
            u = np.vstack([solve(U[:c, :c], w[extras:], transposed=True), -front.W @ w])
            values = front.draw(sites.points[:, start:stop], u, partition.metric, rng)
            out[sites.order[start:stop]] = values
    return stack


def block_loadings(
    task: BlockTask,
    below: list[tuple[np.ndarray, np.ndarray]],
    partition: Partition,
    sites: NewSites,
) -> tuple[np.ndarray, np.ndarray]:
    """(h, C) such that f at the block's new points is h w plus a part of covariance C."""
    block, extras = task.block, task.block.tree.extras
    if not np.ptp(sites.spans[block.regions[-1]]):
        return np.empty((0, block.summary_sizes[0])), np.empty((0, 0))
    tape, stack = task.tape(), list(below)
    for node, index in enumerate(block.regions):
        front = Front.read(task.kernel, block.tree, node, tape)
        start, stop = sites.spans[index]
        if not partition.regions[index].children:
            points = sites.points[:, start:stop]
            g = front.whiten(points)
            stack.append((front.loadings(g), front.remainder(points, g)))
            continue
        (left, left_cov), (right, right_cov) = stack[-2:]
        left_rows, right_rows = child_rows(partition, index, extras)
        both = np.zeros((stop - start, extras + len(front.U)))
        both[: len(left), left_rows], both[len(left) :, right_rows] = left, right
        h, spread = front.without_own_knots(both)
        stack[-2:] = [(h, block_diag(left_cov, right_cov) + spread @ spread.T)]
    return stack[0]
