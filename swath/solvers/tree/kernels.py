"""The two sweeps of the tree Kalman filter, one family of cells at a time.

A child is its parent plus u, with u ~ N(0, d) independently. Mass balance conditions a family on
sum(a u) = 0, for areas a. The data at and below a cell say exp(-J (y - m)² / 2) of its value y,
so only the scalars J (`precision`) and m (`centre`) pass upward, and nothing is inverted. With

    g = 1 / (1 + d J),   v = d g,   s = sum(a² v),   t(y) = sum(a v J (m - y)),

the data of a family say of their parent's value y:

    sqrt(prod(g) sum(a² d) / s) exp(-(sum(J g (m - y)²) + t(y)² / s) / 2).

Without the constraint, as among the roots, the terms in s drop out. The roots' parent is 0.
"""

import numpy as np

from swath.compiled import njit

kernel = njit(nogil=True, cache=True, error_model="numpy")


@kernel
def gather(
    cells: np.ndarray,
    value: np.ndarray,
    noise: np.ndarray,
    precision: np.ndarray,
    centre: np.ndarray,
) -> float:
    """Pool observations into their cells. Returns the weighted sum of squares within cells."""
    squares = 0.0
    for k in range(len(cells)):
        i, weight = cells[k], 1.0 / noise[k]
        share, gap = weight / (precision[i] + weight), value[k] - centre[i]
        squares += precision[i] * share * gap * gap
        precision[i] += weight
        centre[i] += share * gap
    return squares


@kernel
def filter_upward(
    start: np.ndarray,
    members: np.ndarray,
    area: np.ndarray,
    kind: np.ndarray,
    variance: np.ndarray,
    balanced: bool,
    precision: np.ndarray,
    centre: np.ndarray,
) -> float:
    """Add each family's information to its parent's. Returns -2 log of the normalising factors."""
    deviance = 0.0
    for family in range(len(start) - 2, -1, -1):
        total = weighted = s = prior_s = slope = t = 0.0
        shrinkage = 1.0
        for k in range(start[family], start[family + 1]):
            i = members[k]
            a, d = area[i], variance[kind[i]]
            g = 1.0 / (1.0 + d * precision[i])
            e = precision[i] * g
            total += e
            weighted += e * centre[i]
            s += a * a * d * g
            prior_s += a * a * d
            slope += a * d * e
            t += a * d * e * centre[i]
            shrinkage *= g
            if shrinkage < 1e-150:
                deviance -= np.log(shrinkage)
                shrinkage = 1.0
        if total == 0.0:
            continue
        inverse_s = y = 0.0
        if family > 0:
            if balanced:
                inverse_s = 1.0 / s
                shrinkage *= prior_s * inverse_s
            parent = family - 1
            own = precision[parent]
            precision[parent] += total + slope * slope * inverse_s
            y = (own * centre[parent] + weighted + slope * t * inverse_s) / precision[parent]
            deviance += own * (centre[parent] - y) ** 2
            centre[parent] = y
        # Squares about the new centre, so that precise data lose no digits.
        t = 0.0
        for k in range(start[family], start[family + 1]):
            i = members[k]
            d, gap = variance[kind[i]], centre[i] - y
            e = precision[i] / (1.0 + d * precision[i])
            deviance += e * gap * gap
            t += area[i] * d * e * gap
        deviance += t * t * inverse_s - np.log(shrinkage)
    return deviance


@kernel
def smooth_downward(
    start: np.ndarray,
    members: np.ndarray,
    area: np.ndarray,
    kind: np.ndarray,
    variance: np.ndarray,
    balanced: bool,
    precision: np.ndarray,
    centre: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    score: np.ndarray,
) -> None:
    """Write each cell's conditional mean and variance, and add d log L / d variance to `score`.

    The score is the conditional mean, over the parent's value y, of the derivative of the
    family's term: (r(y)² - J g - a² g² / s + a² / sum(a² d)) / 2, r = g (J (m - y) - a t / s).
    """
    for family in range(len(start) - 1):
        y = y_spread = inverse_s = inverse_prior_s = slope = t = 0.0
        if family > 0:
            y, y_spread = mean[family - 1], spread[family - 1]
        if family > 0 and balanced:
            s = prior_s = 0.0
            for k in range(start[family], start[family + 1]):
                i = members[k]
                a, d = area[i], variance[kind[i]]
                v = d / (1.0 + d * precision[i])
                s += a * a * v
                prior_s += a * a * d
                slope += a * v * precision[i]
                t += a * v * precision[i] * (centre[i] - y)
            inverse_s, inverse_prior_s = 1.0 / s, 1.0 / prior_s
        for k in range(start[family], start[family + 1]):
            i = members[k]
            a, d = area[i], variance[kind[i]]
            g = 1.0 / (1.0 + d * precision[i])
            r = g * (precision[i] * (centre[i] - y) - a * t * inverse_s)
            r_slope = g * (precision[i] - a * slope * inverse_s)
            gain = g * (1.0 + d * a * slope * inverse_s)
            held = a * a * g * g * inverse_s
            mean[i] = y + d * r
            spread[i] = gain * gain * y_spread + d * max(g - d * held, 0.0)
            expected = r * r + r_slope * r_slope * y_spread
            score[kind[i]] += 0.5 * (expected - precision[i] * g - held + a * a * inverse_prior_s)


@kernel
def observation_scores(
    cells: np.ndarray, value: np.ndarray, noise: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood's derivatives in each observation and in its error variance."""
    by_value, by_noise = np.empty(len(cells)), np.empty(len(cells))
    for k in range(len(cells)):
        i, weight = cells[k], 1.0 / noise[k]
        by_value[k] = weight * (mean[i] - value[k])
        by_noise[k] = 0.5 * (by_value[k] ** 2 + weight * (weight * spread[i] - 1.0))
    return by_value, by_noise
