"""Integrating a Gaussian fine-scale term out of a log-concave likelihood, row by row.

The likelihood of the latent value y is exp g(y), with a count c and a total t:

    EXPONENTIAL   g = c y - t exp(y)
    LOGISTIC      g = c y - t log(1 + exp(y))
    PROBIT        g = c log Phi(y) + (t - c) log Phi(-y)

and y ~ N(m, v). Every family of `SREModel` but the Gaussian is one of these.
"""

import math

import numpy as np

from swath.compiled import njit

EXPONENTIAL, LOGISTIC, PROBIT = range(3)

# The wider the integrand, the further it is from Gaussian and the more nodes it gets.
_WIDTHS = np.array([0.25, 0.6, 1.2, np.inf])
_RULES = [np.polynomial.hermite_e.hermegauss(size) for size in (7, 13, 25, 61)]
_STARTS = np.cumsum([0, *(len(nodes) for nodes, _ in _RULES)])
_NODES = np.concatenate([nodes for nodes, _ in _RULES])
_WEIGHTS = np.concatenate([w * np.exp(x**2 / 2) for x, w in _RULES]) / math.sqrt(2 * math.pi)
# Beyond this variance the likelihood's edge is too sharp for those rules, and even steps serve.
_WIDE, _STEP, _PROBIT_STEP, _MOST_STEPS = 4.0, 0.45, 0.2, 20_000
_TABLE_COUNTS, _TABLE_CELLS, _TABLE_STEP = 48, 1024, 1 / 16
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@njit(nogil=True, cache=True, error_model="numpy")
def log_normal_cdf(y: float) -> tuple[float, float]:
    """log Phi(y) and its derivative."""
    log_density = -0.5 * y * y - _LOG_ROOT_TWO_PI
    if y < -30.0:
        ratio = -y - 1 / y + 2 / y**3 - 10 / y**5
        return log_density - math.log(ratio), ratio
    probability = 0.5 * math.erfc(-y / math.sqrt(2.0))
    return math.log(probability), math.exp(log_density) / probability


@njit(nogil=True, cache=True, error_model="numpy")
def _likelihood(kind: int, c: float, t: float, y: float) -> tuple[float, float, float]:
    """g, g' and -g''."""
    if kind == EXPONENTIAL:
        rate = t * math.exp(min(y, 200.0))
        return c * y - rate, c - rate, rate
    if kind == LOGISTIC:
        odds = math.exp(-abs(y))
        likelier = 1 / (1 + odds)
        p = likelier if y > 0 else odds * likelier
        return c * y - t * (max(y, 0.0) - math.log(likelier)), c - t * p, t * odds * likelier**2
    value = slope = curvature = 0.0
    for count, sign in ((c, 1.0), (t - c, -1.0)):
        if count > 0:
            log_cdf, ratio = log_normal_cdf(sign * y)
            value += count * log_cdf
            slope += count * sign * ratio
            curvature += count * ratio * (ratio + sign * y)
    return value, slope, curvature


@njit(nogil=True, cache=True, error_model="numpy")
def _peak(kind: int, c: float, t: float, m: float, v: float) -> tuple[float, float]:
    """The mode of y given the datum, and the sd of the Gaussian that touches it there."""
    y, low, high, precision, reach = m, -np.inf, np.inf, 1 / v, 2.0
    for _ in range(300):
        _, slope, curvature = _likelihood(kind, c, t, y)
        precision = curvature + 1 / v
        step = (slope - (y - m) / v) / precision
        if not step * step * precision > 1e-5:
            y += step
            break
        if step > 0:
            low = y
        else:
            high = y
        if abs(step) > reach:
            step = math.copysign(reach, step)
            reach *= 2
        y += step
        if not low < y < high:
            y = 0.5 * (low + high)
    return y, 1 / math.sqrt(precision)


@njit(nogil=True, cache=True, error_model="numpy")
def _steps_to_the_tail(
    kind: int, c: float, t: float, m: float, v: float, mode: float, step: float, top: float
) -> int:
    """How many steps from the mode the integrand takes to become negligible."""
    count = 8
    while count < _MOST_STEPS:
        y = mode + count * step
        if not _likelihood(kind, c, t, y)[0] - 0.5 * (y - m) ** 2 / v > top - 22.0:
            break
        count += count // 4
    return count


@njit(nogil=True, cache=True, error_model="numpy")
def _integral(
    kind: int, c: float, t: float, m: float, v: float
) -> tuple[float, float, float, float]:
    if not v > 1e-14:
        value, slope, curvature = _likelihood(kind, c, t, m)
        return value, slope, curvature, value
    mode, width = _peak(kind, c, t, m, v)
    rule = 0
    while width > _WIDTHS[rule]:
        rule += 1
    precision = 1 / v
    top = _likelihood(kind, c, t, mode)[0] - 0.5 * precision * (mode - m) ** 2
    # The derivatives are moments of g' or, equally, of (y - m) / v. The first form cancels
    # badly when the datum says much, the second when it says little.
    informative = width * width < 0.5 * v or v > 1.0
    start, stop, step = _STARTS[rule], _STARTS[rule + 1], 0.0
    if v > _WIDE and width > _WIDTHS[0]:
        step = min(0.7 * width, _PROBIT_STEP if kind == PROBIT else _STEP) / width
        start = -_steps_to_the_tail(kind, c, t, m, v, mode, -step * width, top)
        stop = _steps_to_the_tail(kind, c, t, m, v, mode, step * width, top)
    mass = first = second = level = 0.0
    for k in range(start, stop):
        y = mode + width * (step * k if step else _NODES[k])
        value, slope, curvature = _likelihood(kind, c, t, y)
        weight = step / math.sqrt(2 * math.pi) if step else _WEIGHTS[k]
        weight *= math.exp(value - 0.5 * precision * (y - m) ** 2 - top)
        if informative:
            slope, curvature = (y - m) * precision, precision
        mass += weight
        first += weight * slope
        second += weight * (curvature - slope * slope)
        level += weight * value
    first /= mass
    value = top + math.log(mass * width * math.sqrt(precision))
    return value, first, second / mass + first * first, level / mass


@njit(nogil=True, cache=True, error_model="numpy")
def integrate(
    kind: int,
    count: np.ndarray,
    total: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    tabulate: bool,
) -> np.ndarray:
    """Adaptive Gauss-Hermite quadrature of exp g(y) N(y; m, v).

    Returns four rows: the log integral, its derivative in m, minus its second derivative, and
    the mean of g(y) given the datum.

    `tabulate` says that all rows have one total and one variance, and that the fourth row is
    not wanted. Rows with a small count then share a table over m, filled as it is needed, and
    read by cubic Hermite interpolation.
    """
    out = np.empty((4, len(mean)))
    cells = _TABLE_CELLS if tabulate else 0
    table = np.empty((_TABLE_COUNTS, cells + 1, 4))
    filled = np.zeros((_TABLE_COUNTS, cells + 1), dtype=np.bool_)
    for i in range(len(mean)):
        c, t, m, v = count[i], total[i], mean[i], variance[i]
        place = m / _TABLE_STEP + cells // 2
        if not (0 <= place < cells and 0 <= c < _TABLE_COUNTS and c == int(c)):
            out[0, i], out[1, i], out[2, i], out[3, i] = _integral(kind, c, t, m, v)
            continue
        k, cell = int(c), int(place)
        for j in range(cell, cell + 2):
            if not filled[k, j]:
                node = _integral(kind, c, t, (j - cells // 2) * _TABLE_STEP, v)
                table[k, j, 0], table[k, j, 1], table[k, j, 2] = node[0], node[1], -node[2]
                filled[k, j] = True
        x = place - cell
        for order in range(2):
            start, rise = table[k, cell, order], table[k, cell, order + 1] * _TABLE_STEP
            gap = table[k, cell + 1, order] - start - rise
            cubic = table[k, cell + 1, order + 1] * _TABLE_STEP - rise - 2 * gap
            out[order, i] = start + x * (rise + x * (gap - cubic + x * cubic))
        out[2, i] = -(rise + x * (2 * (gap - cubic) + 3 * x * cubic)) / _TABLE_STEP
        out[3, i] = np.nan
    return out


@njit(nogil=True, cache=True)
def _uniform() -> float:
    return np.random.random()  # noqa: NPY002


@njit(nogil=True, cache=True, error_model="numpy")
def draw(
    kind: int,
    count: np.ndarray,
    total: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    seed: int,
    period: int,
) -> np.ndarray:
    """An exact draw of each y given its datum, by rejection under two tangents of log density.

    The random numbers start afresh after every `period` draws. They come from Numba's own
    generator, of which each thread has one, and not from NumPy's global one.
    """
    out = mean.copy()
    for i in range(len(mean)):
        if i % period == 0:
            np.random.seed(seed)  # noqa: NPY002
        c, t, m, v = count[i], total[i], mean[i], variance[i]
        if not (v > 1e-14 and math.isfinite(m)):
            continue
        mode, width = _peak(kind, c, t, m, v)
        left, right = mode - width, mode + width
        left_value, rise, _ = _likelihood(kind, c, t, left)
        right_value, fall, _ = _likelihood(kind, c, t, right)
        left_value -= 0.5 * (left - m) ** 2 / v
        right_value -= 0.5 * (right - m) ** 2 / v
        rise -= (left - m) / v
        fall = (right - m) / v - fall
        apex = left + (right_value - left_value + 2 * width * fall) / (rise + fall)
        top = left_value + rise * (apex - left)
        for _ in range(10_000):
            drop, side = -math.log(1 - _uniform()), _uniform() * (rise + fall)
            y = apex - drop / rise if side < fall else apex + drop / fall
            log_density = _likelihood(kind, c, t, y)[0] - 0.5 * (y - m) ** 2 / v
            if _uniform() < math.exp(log_density - top + drop):
                break
        out[i] = y
    return out
