"""Compiled evaluation of a kernel between two sets of points, and its derivative.

Pairs of points are laid out in long rows of `pairs`, so that every loop is simple enough to be
vectorised: three rows of results, one per column of weights, and one per factor. With layers, a
point's last axes hold its loading on each layer and then its row's number: see `Chart.points`.
"""

import math

import numpy as np

from swath.solvers.mra.dense import UPPER, inner, reduction
from swath.solvers.mra.kernel import KernelTable
from swath.solvers.mra.tile import line, power_of_two

BATCH = 512
_VALUE, _DECAY, _WEIGHT, _AXES = range(4)
_MATERN12, _MATERN32, _MATERN52, _EXPQUAD, _SAME, _PERIODIC = range(6)
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023
_C2, _C3, _C4, _C5, _C6, _C7, _C8, _C9, _C10, _C11, _C12 = (
    1 / math.factorial(k) for k in range(2, 13)
)
# Correlations below exp(-60) count as zero, which keeps slow subnormal numbers out of products.
_FARTHEST = 60.0
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11))
# A point whose multipliers are all zero keeps this variance, so that it can be factored.
LEAST_VARIANCE = 1e-200


def new_pairs(kernel: KernelTable, longest_row: int) -> np.ndarray:
    """Scratch space for matrices with rows up to the given length."""
    return np.empty((_AXES + sum(kernel.weights.shape), BATCH + longest_row + 8))


@inner
def _differences(
    pairs: np.ndarray, kernel: KernelTable, a: np.ndarray, b: np.ndarray, row: int, part: int
) -> tuple:
    """Lay out squared differences for rows from `row` on. Returns the next row and the count."""
    count, axes = 0, kernel.measured
    while row < a.shape[1] and count < BATCH:
        first = row if part else 0
        length = b.shape[1] - first
        for axis in range(axes):
            x, others, out = a[axis, row], line(b, axis, first), line(pairs, _AXES + axis, count)
            for j in range(length):
                out[j] = (others[j] - x) * (others[j] - x)
        if kernel.skewed:
            xs, ys, out = line(b, 0, first), line(b, 1, first), line(pairs, _AXES + axes, count)
            x, y = a[0, row], a[1, row]
            for j in range(length):
                out[j] = (xs[j] - x) * (ys[j] - y)
        row, count = row + 1, count + length
    return row, count


@inner
def _sin_pi(x: float) -> float:
    """sin(πx) for |x| <= 1/2, by a series, which unlike the library's sine is vectorised."""
    s, c = x * x, _SINE
    tail = c[5] + s * (c[6] + s * (c[7] + s * (c[8] + s * (c[9] + s * c[10]))))
    return x * (c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * tail)))))


@inner
def _term(pairs: np.ndarray, kernel: KernelTable, term: int, count: int) -> None:
    """A term's correlation, as a polynomial times one exponential.

    Each factor's row is left holding its distance, or the square if it is no Matérn.
    """
    axes = kernel.weights.shape[1]
    value, decay = line(pairs, _VALUE, 0), line(pairs, _DECAY, 0)
    for j in range(count):
        value[j], decay[j] = 1.0, 0.0
    for factor in range(kernel.first_factor[term], kernel.first_factor[term + 1]):
        kind, r = kernel.kinds[factor], line(pairs, _AXES + axes + factor, 0)
        for j in range(count):
            r[j] = 0.0
        for axis in range(axes):
            weight, square = kernel.weights[factor, axis], line(pairs, _AXES + axis, 0)
            if weight != 0.0 and kind == _PERIODIC:
                frequency = 1 / kernel.periods[factor]
                for j in range(count):
                    cycles = math.sqrt(square[j]) * frequency
                    r[j] += weight * _sin_pi(cycles - np.rint(cycles)) ** 2
            elif weight != 0.0:
                for j in range(count):
                    r[j] += weight * square[j]
        if kind <= _MATERN52:
            order = 2.0 * kind + 1.0
            linear = 0.0 if kind == _MATERN12 else 1.0
            quadratic = 1 / 3 if kind == _MATERN52 else 0.0
            for j in range(count):
                x = math.sqrt(order * r[j])
                r[j] = x
                decay[j] += x
                value[j] *= 1.0 + x * (linear + quadratic * x)
        else:
            rate = 1e300 if kind == _SAME else 0.5
            for j in range(count):
                decay[j] += rate * r[j]
    for j in range(count):
        # exp(-d) = 2**k exp(x), with |x| <= log(2) / 2, where twelve terms of the series do.
        shifted = _ROUNDER - decay[j] * (1 / math.log(2.0))
        k = shifted - _ROUNDER
        x = (-decay[j] - k * _LOG2_HIGH) - k * _LOG2_LOW
        x2 = x * x
        even = _C2 + x2 * (_C4 + x2 * (_C6 + x2 * (_C8 + x2 * (_C10 + x2 * _C12))))
        odd = _C3 + x2 * (_C5 + x2 * (_C7 + x2 * (_C9 + x2 * _C11)))
        result = value[j] * (1.0 + (x + x2 * (even + x * odd))) * power_of_two(shifted)
        value[j] = result if decay[j] < _FARTHEST else 0.0


@inner
def _load(
    pairs: np.ndarray, axes: np.ndarray, a: np.ndarray, b: np.ndarray, rows: tuple, part: int
) -> None:
    """Multiply each pair's value by the two points' loadings along those axes that are not -1."""
    for axis in axes:
        count = 0
        for i in range(rows[0], rows[1] if axis >= 0 else rows[0]):
            first = i if part else 0
            x, others, value = a[axis, i], line(b, axis, first), line(pairs, _VALUE, count)
            for j in range(b.shape[1] - first):
                value[j] *= x * others[j]
            count += b.shape[1] - first


@inner
def _multiply(
    pairs: np.ndarray, by_row: np.ndarray, a: np.ndarray, b: np.ndarray, rows: tuple, part: int
) -> None:
    """Multiply each pair's value by the two points' multipliers, where these are parameters."""
    count, last = 0, a.shape[0] - 1
    for i in range(rows[0], rows[1]):
        first = i if part else 0
        x = by_row[int(a[last, i])]
        numbers, value = line(b, last, first), line(pairs, _VALUE, count)
        for j in range(b.shape[1] - first):
            value[j] *= x * by_row[np.uint64(numbers[j])]
        count += b.shape[1] - first


@inner
def fill(
    out: np.ndarray, kernel: KernelTable, a: np.ndarray, b: np.ndarray, part: int, pairs: np.ndarray
) -> None:
    """out = the covariance of the points a with the points b, or its upper triangle."""
    row = np.int64(0)
    while row < a.shape[1]:
        stop, count = _differences(pairs, kernel, a, b, row, part)
        total, value = line(pairs, _WEIGHT, 0), line(pairs, _VALUE, 0)
        for term in range(len(kernel.variances)):
            _term(pairs, kernel, term, count)
            _load(pairs, kernel.loadings[term], a, b, (row, stop), part)
            if kernel.moving[term] >= 0:
                _multiply(pairs, kernel.multipliers[kernel.moving[term]], a, b, (row, stop), part)
            variance = kernel.variances[term]
            for j in range(count):
                total[j] = variance * value[j] + (total[j] if term else 0.0)
        count = 0
        for i in range(row, stop):
            first = i if part else 0
            source, target = line(pairs, _WEIGHT, count), line(out, i, first)
            for j in range(b.shape[1] - first):
                target[j] = source[j]
            if part and kernel.loadings[0, 0] >= 0:
                target[0] += LEAST_VARIANCE
            count += b.shape[1] - first
        row = stop


@reduction
def _dot(pairs: np.ndarray, first: int, second: int, count: int) -> float:
    a, b, total = line(pairs, first, 0), line(pairs, second, 0), 0.0
    for j in range(count):
        total += a[j] * b[j]
    return total


@inner
def _by_multipliers(
    gradient: np.ndarray,
    by_row: np.ndarray,
    variance: float,
    points: np.ndarray,
    rows: tuple,
    pairs: np.ndarray,
) -> None:
    """gradient += the derivative in each row's multiplier, from values that do not yet have it."""
    count, last, size = 0, points.shape[0] - 1, points.shape[1]
    for i in range(rows[0], rows[1]):
        numbers, own = line(points, last, i), int(points[last, i])
        value, weight, total = line(pairs, _VALUE, count), line(pairs, _WEIGHT, count), 0.0
        for j in range(size - i):
            other, share = np.uint64(numbers[j]), variance * value[j] * weight[j]
            total += share * by_row[other]
            gradient[other] += share * by_row[own]
        gradient[own] += total
        count += size - i


@reduction
def _by_period(
    gradient: np.ndarray, kernel: KernelTable, term: int, factor: int, pairs: np.ndarray, count: int
) -> None:
    """gradient += the derivative in a periodic factor's weight and in its period."""
    terms, axes, period = len(kernel.variances), kernel.weights.shape[1], kernel.periods[factor]
    value, weight = line(pairs, _VALUE, 0), line(pairs, _WEIGHT, 0)
    for axis in range(axes):
        if kernel.weights[factor, axis] == 0.0:
            continue
        square, by_weight, by_period = line(pairs, _AXES + axis, 0), 0.0, 0.0
        for j in range(count):
            cycles = math.sqrt(square[j]) / period
            phase = cycles - np.rint(cycles)
            sine = _sin_pi(phase)
            share = weight[j] * value[j] * sine
            by_weight += share * sine
            by_period += share * _sin_pi(0.5 - abs(phase)) * cycles
        gradient[terms + factor * axes + axis] -= 0.5 * kernel.variances[term] * by_weight
        scale = kernel.variances[term] * kernel.weights[factor, axis] * math.pi / period
        gradient[terms + kernel.weights.size + factor] += scale * by_period


@inner
def contract(
    gradient: np.ndarray, kernel: KernelTable, points: np.ndarray, by: np.ndarray, pairs: np.ndarray
) -> None:
    """gradient += the derivative of sum(by * K) over the upper triangle of the points' K.

    It is in the table's variances, weights, periods and multipliers, in that order.
    """
    size, terms, axes = points.shape[1], len(kernel.variances), kernel.weights.shape[1]
    value, slope, weight = line(pairs, _VALUE, 0), line(pairs, _DECAY, 0), line(pairs, _WEIGHT, 0)
    row, upper, periods = np.int64(0), np.int64(UPPER), terms + kernel.weights.size
    while row < size:
        stop, _ = _differences(pairs, kernel, points, points, row, upper)
        count = np.int64(0)
        for i in range(row, stop):
            source, target = line(by, i, i), line(pairs, _WEIGHT, count)
            for j in range(size - i):
                target[j] = source[j]
            count += size - i
        for term in range(terms):
            _term(pairs, kernel, term, count)
            variance, moving, rows = kernel.variances[term], kernel.moving[term], (row, stop)
            _load(pairs, kernel.loadings[term], points, points, rows, upper)
            if moving >= 0:
                by_row = kernel.multipliers[moving]
                start = periods + len(kernel.periods) + moving * len(by_row)
                _by_multipliers(gradient[start:], by_row, variance, points, rows, pairs)
                _multiply(pairs, by_row, points, points, rows, upper)
            gradient[term] += _dot(pairs, np.int64(_VALUE), np.int64(_WEIGHT), count)
            for factor in range(kernel.first_factor[term], kernel.first_factor[term + 1]):
                kind, r = kernel.kinds[factor], line(pairs, _AXES + axes + factor, 0)
                if kind == _PERIODIC:
                    _by_period(gradient, kernel, term, factor, pairs, count)
                if kind > _EXPQUAD:
                    continue
                # The log correlation's slope in squared distance is -(a + b x) / (c + d x + e x²).
                a, b, c, d, e = 0.5, 0.0, 1.0, 0.0, 0.0
                if kind == _MATERN12:
                    c, d = 1e-150, 1.0
                elif kind == _MATERN32:
                    a, d = 1.5, 1.0
                elif kind == _MATERN52:
                    a, b, d, e = 5 / 6, 5 / 6, 1.0, 1 / 3
                for j in range(count):
                    x = r[j]
                    slope[j] = weight[j] * value[j] * (a + b * x) / (c + x * (d + e * x))
                for axis in range(axes):
                    if kernel.weights[factor, axis] != 0.0:
                        total = _dot(pairs, np.int64(_DECAY), _AXES + axis, count)
                        gradient[terms + factor * axes + axis] -= variance * total
        row = stop
