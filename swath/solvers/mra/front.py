"""One region's prior: the law of its own sites given the knots that it inherits.

With c the inherited knots and o the own sites, the front's covariance is U'U, where
U = [[Uc, B], [0, Uo]], and f_o = H f_c + Uo' z for standard normal z. H = (Uc⁻¹B)' is kept in the
empty corner of U.
"""

import numpy as np

from swath.solvers.mra.blocks import (
    FRONT,
    INHERITED,
    LEFT,
    LINKS,
    OWN,
    RIGHT,
    TAPE,
    Tree,
    Workspace,
)
from swath.solvers.mra.covariance import fill
from swath.solvers.mra.dense import (
    EQUALS,
    FULL,
    cholesky,
    copy,
    entry,
    inner,
    multiply,
    solve_lower,
    solve_upper,
    transpose,
)
from swath.solvers.mra.kernel import KernelTable
from swath.solvers.mra.sites import contract_front, fill_front
from swath.solvers.mra.tile import line, matrix

# Each knot has this share of the variance to itself, so that smooth kernels can be factored.
JITTER = 1e-8
KEPT = np.int64(1)


@inner
def factors(tree: Tree, node: int, tape: np.ndarray, keep: int) -> tuple:
    """A region's place on the tape: U, and the W and D of `upward`. Unkept regions share one."""
    inherited, own = tree.table[node, INHERITED], tree.table[node, OWN]
    size, width, start = inherited + own, inherited + tree.extras, tree.table[node, TAPE] * keep
    return (
        matrix(tape, start, size, size),
        matrix(tape, start + size * size, own, width),
        matrix(tape, start + size * size + own * width, own, own),
    )


@inner
def child_links(tree: Tree, node: int) -> tuple:
    """Where the knots that each child inherits stand in a region's front."""
    start = tree.table[node, LINKS]
    middle = start + tree.table[node, LEFT]
    return tree.links[start:middle], tree.links[middle : middle + tree.table[node, RIGHT]]


@inner
def first_own(tree: Tree, node: int) -> np.int64:
    """The index of a region's first own site. For a leaf, that is its first row of data."""
    return np.int64(tree.fronts[tree.table[node, FRONT] + tree.table[node, INHERITED]])


@inner
def jittered(tree: Tree, node: int, noisy: bool) -> int:
    """How many sites at the head of the front take jitter: all but noisy observations."""
    inherited, own = tree.table[node, INHERITED], tree.table[node, OWN]
    return inherited if noisy and tree.table[node, LEFT] < 0 else inherited + own


@inner
def factor_front(
    U: np.ndarray, tree: Tree, node: int, kernel: KernelTable, noise: np.ndarray, work: Workspace
) -> bool:
    """Fill U, with H in its corner. `noise` is empty for a latent field. False on failure."""
    size, inherited = U.shape[0], tree.table[node, INHERITED]
    fill_front(U, tree, node, kernel, work)
    knots = jittered(tree, node, len(noise) > 0)
    for i in range(size):
        U[i, i] += JITTER * U[i, i] if i < knots else noise[first_own(tree, node) + i - knots]
    if not cholesky(U):
        return False
    Ht = matrix(work.slots[0], 0, inherited, size - inherited)
    copy(Ht, U[:inherited, inherited:])
    solve_upper(U[:inherited, :inherited], Ht)
    transpose(U[inherited:, :inherited], Ht)
    for i in range(inherited, size):
        row = line(U, i, 0)
        for j in range(inherited, i):
            row[j] = 0.0
    return True


@inner
def pull_back(
    gradient: np.ndarray,
    G: np.ndarray,
    U: np.ndarray,
    tree: Tree,
    node: int,
    kernel: KernelTable,
    knots: int,
    work: Workspace,
) -> None:
    """Add a region's share of the kernel's gradient. Uses slots 0 and 1, and overwrites G.

    On entry, G[c, o] is the gradient with respect to H', and G[o, o], whole, is twice that with
    respect to S = Uo'Uo. Since H = K_oc K_cc⁻¹ and S = K_oo - H K_co, with Y = K_cc⁻¹ G[c, o] and
    Z = H' G[o, o], twice the gradient with respect to K is Y - Z on (c, o) and
    -(Y - Z/2) H, plus its transpose, on (c, c).
    """
    size, c = U.shape[0], tree.table[node, INHERITED]
    H, Uc, Y = U[c:, :c], U[:c, :c], G[:c, c:]
    solve_lower(Uc.T, Y)
    solve_upper(Uc, Y)
    Z, corner = matrix(work.slots[0], 0, c, size - c), matrix(work.slots[1], 0, c, c)
    multiply(Z, EQUALS, H.T, G[c:, c:], FULL)
    for i in range(c):
        y, z = line(Y, i, 0), line(Z, i, 0)
        for j in range(size - c):
            y[j], z[j] = y[j] - z[j], 0.5 * z[j] - y[j]
    multiply(corner, EQUALS, Z, H, FULL)
    for i in range(c):
        for j in range(i, c):
            G[i, j] = line(corner, i, 0)[j] + line(corner, j, 0)[i]
    for i in range(size):
        G[i, i] *= 0.5 * (1.0 + JITTER) if i < knots else 0.5
    contract_front(gradient, G, tree, node, kernel, work)


@entry
def fill_covariance(
    out: np.ndarray, kernel: KernelTable, a: np.ndarray, b: np.ndarray, axes: int, pairs: np.ndarray
) -> None:
    """The covariance between two sets of points, all given as flat arrays."""
    rows, columns = len(a) // axes, len(b) // axes
    a_points, b_points = matrix(a, 0, axes, rows), matrix(b, 0, axes, columns)
    fill(matrix(out, 0, rows, columns), kernel, a_points, b_points, FULL, pairs)
