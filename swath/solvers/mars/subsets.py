"""Choosing among many candidate terms, when the posterior of their weights is normal.

Let that have precision G and linear term b with every candidate in. A subset S then has the
marginal likelihood exp(b_S' G_SS⁻¹ b_S / 2) / √det G_SS. With [[G, b], [b', 0]] swept on S,
as in stepwise regression, the ratio for a birth, a death or an exchange takes a few numbers.
Thousands of such jumps cost what a few do on the data.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpotrf, dtrtrs

from swath.compiled import njit

BIRTHS = 0.05  # and as many deaths; the other proposals are exchanges
MOST_DRIFT = 0.02  # of the log marginal likelihood, by rounding


@njit(cache=True, fastmath={"contract"}, error_model="numpy")
def _pivot(rows: np.ndarray, diagonal: np.ndarray, row: np.ndarray, j: int, sign: float) -> None:
    """Sweep some `rows` of a matrix and its `diagonal` on j, whose `row` is swept too.

    A `sign` of -1 undoes it.
    """
    inverse = 1 / row[j]
    for i in range(len(rows)):
        factor = rows[i, j] * inverse
        for k in range(len(row)):
            rows[i, k] -= factor * row[k]
        rows[i, j] = sign * factor
    for k in range(len(row)):
        diagonal[k] -= row[k] * row[k] * inverse
        row[k] *= sign * inverse
    row[j] = diagonal[j] = -inverse


@njit(cache=True, fastmath={"contract"})
def _add(
    matrix: np.ndarray,
    rows: np.ndarray,
    diagonal: np.ndarray,
    order: np.ndarray,
    count: int,
    c: int,
) -> None:
    """Bring in the candidate `order[c]`."""
    j, row = order[c], rows[count + 1]
    for k in range(len(row)):
        row[k] = matrix[j, k]
    for a in range(count):
        factor = matrix[j, order[a]]
        for k in range(len(row)):
            row[k] -= factor * rows[a + 1, k]
    for a in range(count):
        row[order[a]] = rows[a + 1, j]
    _pivot(rows[: count + 1], diagonal, row, j, 1.0)
    order[count], order[c] = j, order[count]


@njit(cache=True)
def _remove(rows: np.ndarray, diagonal: np.ndarray, order: np.ndarray, count: int, a: int) -> None:
    """Take out the candidate `order[a]`."""
    for k in range(rows.shape[1]):
        rows[a + 1, k], rows[count, k] = rows[count, k], rows[a + 1, k]
    order[a], order[count - 1] = order[count - 1], order[a]
    _pivot(rows[:count], diagonal, rows[count], order[count - 1], -1.0)


@njit(nogil=True, cache=True, error_model="numpy")
def _walk(
    matrix: np.ndarray, log_odds: np.ndarray, count: int, most: int, steps: int, rng: Generator
) -> tuple[np.ndarray, float]:
    """From the first `count` candidates: the last subset, and its gain in log marginal likelihood.

    The subset is `order[:count]`. Of the swept matrix, `rows` has the last row and the subset's.
    """
    size, total = len(log_odds), 0.0
    order, rows, diagonal = np.arange(size), np.empty((most + 1, size + 1)), np.empty(size + 1)
    for k in range(size + 1):
        rows[0, k], diagonal[k] = matrix[size, k], matrix[k, k]
    for a in range(count):
        _add(matrix, rows, diagonal, order, a, a)
    for _ in range(steps):
        u = rng.random()
        death, birth = u > BIRTHS, not BIRTHS < u < 2 * BIRTHS
        if count == (0 if death else most):
            continue
        a, c = int(rng.random() * count), count + int(rng.random() * (size - count))
        i, j = order[a], order[c]
        squares, determinant, odds, precision, pull = 0.0, 1.0, 0.0, diagonal[j], rows[0, j]
        if death:
            squares, determinant, odds = rows[0, i] ** 2 / diagonal[i], -diagonal[i], -log_odds[i]
            precision -= rows[a + 1, j] ** 2 / diagonal[i]
            pull -= rows[a + 1, j] * rows[0, i] / diagonal[i]
        if birth:
            squares += pull**2 / precision
            determinant *= precision
            odds += log_odds[j]
        ways = 1.0  # the ratio of the ways to propose the move and its reverse
        if not birth:
            ways = count
        elif not death:
            ways = 1 / (count + 1)
        if rng.random() * math.sqrt(determinant) < ways * math.exp(squares / 2 + odds):
            total += (squares - math.log(determinant)) / 2
            if death:
                _remove(rows, diagonal, order, count, a)
                count -= 1
            if birth:
                _add(matrix, rows, diagonal, order, count, c)
                count += 1
    return order[:count], total


def choose_subset(
    precision: np.ndarray,
    linear: np.ndarray,
    log_odds: np.ndarray,
    count: int,
    most: int,
    rng: Generator,
) -> tuple[np.ndarray, np.ndarray] | None:
    """A subset and its weights, by a reversible walk that starts from the first `count` candidates.

    A subset of k among M candidates has the prior probability (M - k)! exp(sum of its `log_odds`),
    for k up to `most`, which is below M. The result is None if rounding has misled the walk.
    """

    def factorise(subset: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        if not len(subset):
            return np.eye(1), np.zeros(0), 0.0
        upper, failed = dpotrf(precision[subset][:, subset])
        whitened = dtrtrs(upper, linear[subset], trans=1)[0]
        log_marginal = whitened @ whitened / 2 - np.log(upper.diagonal()).sum()
        return upper, whitened, math.nan if failed else log_marginal

    matrix = np.zeros((len(linear) + 1,) * 2)
    matrix[:-1, :-1], matrix[-1, :-1], matrix[:-1, -1] = precision, linear, linear
    subset, gain = _walk(matrix, log_odds, count, most, len(linear) ** 2, rng)
    upper, whitened, log_marginal = factorise(subset)
    if not abs(log_marginal - factorise(np.arange(count))[2] - gain) < MOST_DRIFT:
        return None
    whitened += rng.standard_normal(len(subset))
    return subset, dtrtrs(upper, whitened)[0] if len(subset) else whitened
