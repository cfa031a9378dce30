"""The walks from the root to the leaves, which give the gradient and predictions.

Each region receives the posterior moments of w = (1, coefficients, inherited knots) as one matrix
M: the mean in row 0, where the constant leaves room, and the covariance in the other rows.
"""

import numpy as np

from swath.solvers.mra.blocks import CHUNK, LEFT, Tree, Workspace
from swath.solvers.mra.dense import (
    EQUALS,
    FULL,
    MINUS,
    PLUS,
    UPPER,
    clear,
    copy,
    entry,
    inner,
    invert_lower,
    mirror,
    multiply,
    solve_lower,
    solve_upper,
    transpose,
    triangle_gram,
)
from swath.solvers.mra.front import (
    KEPT,
    child_links,
    factors,
    first_own,
    jittered,
    pull_back,
)
from swath.solvers.mra.kernel import KernelTable
from swath.solvers.mra.sites import fill_across
from swath.solvers.mra.tile import line, matrix


@inner
def _select(out: np.ndarray, M: np.ndarray, link: np.ndarray, extras: int) -> None:
    size = extras + len(link)
    for i in range(size):
        source = line(M, i if i < extras else extras + link[i - extras], 0)
        target = line(matrix(out, 0, size, size), i, 0)
        for j in range(extras):
            target[j] = source[j]
        for j in range(len(link)):
            target[extras + j] = source[extras + link[j]]


@inner
def _pass_down(tree: Tree, node: int, tape: np.ndarray, work: Workspace, top: int) -> None:
    """Replace a region's moments on the stack by its children's, through f_o = T w + R'e."""
    U, W, D = factors(tree, node, tape, KEPT)
    own, width = W.shape
    extras = tree.extras
    inherited = width - extras
    R, T = matrix(work.slots[0], 0, own, own), matrix(work.slots[1], 0, own, width)
    copy(R, U[inherited:, inherited:])
    solve_lower(D.T, R)
    clear(T)
    copy(T[:, extras:], U[inherited:, :inherited])
    multiply(T, MINUS, R.T, W, FULL)
    Tt, M = matrix(work.slots[2], 0, width, own), matrix(work.slots[3], 0, width + own, width + own)
    transpose(Tt, T)
    copy(M[:width, :width], matrix(work.stack[top], 0, width, width))
    multiply(M[:width, width:], EQUALS, M[:width, :width], Tt, FULL)
    multiply(M[width:, width:], EQUALS, T[:, 1:], M[1:width, width:], UPPER)
    multiply(M[width:, width:], PLUS, R.T, R, UPPER)
    mirror(M, width)
    clear(M[width:, :1])
    for side, link in enumerate(child_links(tree, node)):
        _select(work.stack[top + side], M, link, extras)


@entry
def walk_gradient(
    tree: Tree,
    kernel: KernelTable,
    tape: np.ndarray,
    work: Workspace,
    kernel_gradient: np.ndarray,
    response_gradient: np.ndarray,
    noise_gradient: np.ndarray,
) -> None:
    """The gradient, as the posterior mean of the gradient of each region's log density.

    With S = Uo'Uo, the scaled residual a = S⁻¹(f_o - H f_c) has mean -V w given w, and
    E[aa'] - S⁻¹ = V E[ww'] V' - N, where N is S⁻¹ less the variance of a given w.
    """
    top, extras = np.int64(0), tree.extras
    for node in range(len(tree.table) - 1, -1, -1):
        U, W, D = factors(tree, node, tape, KEPT)
        own, width = W.shape
        c, leaf = width - extras, tree.table[node, LEFT] < 0
        M, Uo = matrix(work.stack[top], 0, width, width), U[c:, c:]
        V, Vt = matrix(work.slots[0], 0, own, width), matrix(work.slots[1], 0, width, own)
        X, G = matrix(work.slots[2], 0, width, own), matrix(work.slots[3], 0, c + own, c + own)
        copy(V, W)
        if not leaf:
            solve_upper(D, V)
        solve_upper(Uo, V)
        transpose(Vt, V)
        multiply(X, EQUALS, M, Vt, FULL)
        copy(Vt[:1], X[:1])
        G_oo, inverse = G[c:, c:], matrix(work.slots[0], 0, own, own)
        multiply(G_oo, EQUALS, Vt.T, X, UPPER)
        invert_lower(inverse, Uo.T)
        triangle_gram(G_oo, MINUS, inverse)
        if leaf:
            first = first_own(tree, node)
            for i in range(own):
                response_gradient[first + i] = X[0, i]
                noise_gradient[first + i] = 0.5 * G_oo[i, i]
        else:
            solve_lower(D.T, inverse)
            triangle_gram(G_oo, PLUS, inverse)
        mirror(G_oo, np.int64(0))
        for i in range(c):
            target, covariance, mean = line(G, i, c), line(X, extras + i, 0), line(X, 0, 0)
            knot_mean = M[0, extras + i]
            for j in range(own):
                target[j] = -covariance[j] - knot_mean * mean[j]
        pull_back(kernel_gradient, G, U, tree, node, kernel, jittered(tree, node, leaf), work)
        if not leaf:
            _pass_down(tree, node, tape, work, top)
        top += -1 if leaf else 1


@entry
def walk_leave_one_out(
    tree: Tree, tape: np.ndarray, work: Workspace, slope: np.ndarray, precision: np.ndarray
) -> None:
    """For each observation, -Qy and the diagonal of Q, the inverse of the data's covariance.

    In the terms of `walk_gradient` these are the mean of -a, and S⁻¹ less the variance of a.
    """
    top = np.int64(0)
    for node in range(len(tree.table) - 1, -1, -1):
        if tree.table[node, LEFT] >= 0:
            _pass_down(tree, node, tape, work, top)
            top += 1
            continue
        U, W, _ = factors(tree, node, tape, KEPT)
        own, width = W.shape
        c, M = width - tree.extras, matrix(work.stack[top], 0, width, width)
        V, Vt = matrix(work.slots[0], 0, own, width), matrix(work.slots[1], 0, width, own)
        X, inverse = matrix(work.slots[2], 0, width, own), matrix(work.slots[3], 0, own, own)
        copy(V, W)
        solve_upper(U[c:, c:], V)
        transpose(Vt, V)
        multiply(X, EQUALS, M, Vt, FULL)
        invert_lower(inverse, U[c:, c:].T)
        first = first_own(tree, node)
        diagonal = precision[first:]
        for j in range(own):
            slope[first + j], diagonal[j] = X[0, j], 0.0
        for i in range(own):
            row = line(inverse, i, 0)
            for j in range(i + 1):
                diagonal[j] += row[j] * row[j]
        for i in range(1, width):
            left, right = line(Vt, i, 0), line(X, i, 0)
            for j in range(own):
                diagonal[j] -= left[j] * right[j]
        top -= 1


@entry
def walk_predict(
    tree: Tree,
    kernel: KernelTable,
    tape: np.ndarray,
    work: Workspace,
    spans: np.ndarray,
    points: np.ndarray,
    design: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Add the posterior mean at new points, and the change in their variance from the prior's.

    With g = U⁻ᵀ k(front, x), the value at x is h'w plus an independent part of variance k - g'g.
    """
    top, extras = np.int64(0), tree.extras
    all_points = matrix(points, 0, tree.sites.shape[0], len(mean))
    for node in range(len(tree.table) - 1, -1, -1):
        begin, end = spans[node, 0], spans[node, 1]
        if tree.table[node, LEFT] >= 0:
            if end > begin:
                _pass_down(tree, node, tape, work, top)
            top += 1
            continue
        U, W, _ = factors(tree, node, tape, KEPT)
        own, width = W.shape
        c, M = width - extras, matrix(work.stack[top], 0, width, width)
        for start in range(begin, end, CHUNK):
            count = min(CHUNK, end - start)
            g, h = matrix(work.slots[0], 0, c + own, count), matrix(work.slots[1], 0, width, count)
            X, new = matrix(work.slots[2], 0, width, count), all_points[:, start : start + count]
            fill_across(g, tree, node, kernel, new, work)
            solve_lower(U.T, g)
            for j in range(count):
                for i in range(extras):
                    h[i, j] = design[start + j, i - 1] if i else 0.0
            copy(h[extras:], g[:c])
            solve_upper(U[:c, :c], h[extras:])
            multiply(h, MINUS, W.T, g[c:], FULL)
            multiply(X, EQUALS, M, h, FULL)
            for j in range(count):
                change = 0.0
                for i in range(1, width):
                    change += h[i, j] * X[i, j]
                for i in range(c + own):
                    change -= g[i, j] * g[i, j]
                mean[start + j] += X[0, j]
                variance[start + j] += change
        top -= 1
