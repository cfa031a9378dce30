"""A Student-t variable plus a Gaussian one, as a mixture of Gaussians.

Given a weight w ~ Gamma(a, rate a), with a half the degrees of freedom, the Student-t is Gaussian
with variance scale² / w. The trapezoid rule in u = log w converges geometrically, however narrow
either part is and however far out the datum lies.
"""

import math

import numpy as np
from scipy import optimize, special

from swath.compiled import njit


@njit(nogil=True, cache=True, error_model="numpy")
def _lattice(a: float, square: float) -> tuple[float, int, int]:
    """The step in u, and the first and last multiples of it that matter `square` scales² out."""
    step = min(0.35, 0.55 / math.sqrt(a + 0.5))
    left = math.log((2 * a + 1) / (2 * a + 1 + square)) - 22 / a - math.sqrt(44 / a)
    right = math.log1p(22 / a + math.sqrt(44 / a))
    return step, int(left / step) - 1, int(right / step) + 1


@njit(nogil=True, cache=True, error_model="numpy")
def integrate(
    residual: np.ndarray, variance: np.ndarray, noise: np.ndarray, a: float
) -> np.ndarray:
    """The log density of each residual, where `noise` is the squared scale.

    The further rows are its derivative in the Gaussian's mean, minus its second derivative, its
    derivative in `noise`, and the mean of u - w + 1 given the residual.
    """
    out = np.full((5, len(residual)), np.nan)
    constant = a * math.log(a) - a - math.lgamma(a) - 0.5 * math.log(2 * math.pi)
    for i in range(len(residual)):
        r = residual[i]
        if not (r * r / noise[i] < math.inf and 0.01 < a < 1e7):
            continue
        step, first, last = _lattice(a, r * r / noise[i])
        top, mass, mean, square, by_noise, level = -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
        w, growth = math.exp(first * step), math.exp(step)
        for k in range(first, last + 1):
            precision, deviance = 1 / (variance[i] + noise[i] / w), k * step - w + 1
            exponent = a * deviance - 0.5 * r * r * precision
            if exponent > top + 30:
                shrink, top = math.exp(top - exponent), exponent
                mass, mean, square = mass * shrink, mean * shrink, square * shrink
                by_noise, level = by_noise * shrink, level * shrink
            weight = math.exp(exponent - top) * math.sqrt(precision)
            second = (r * precision) ** 2 - precision
            mass += weight
            mean += weight * r * precision
            square += weight * second
            by_noise += weight * second / (2 * w)
            level += weight * deviance
            w *= growth
        out[0, i] = top + math.log(mass * step) + constant
        out[1, i], out[2, i] = mean / mass, (mean / mass) ** 2 - square / mass
        out[3, i], out[4, i] = by_noise / mass, level / mass
    return out


def half_width(variance: np.ndarray, noise: np.ndarray, a: float, interval: float) -> np.ndarray:
    """Of the central interval. It is tabulated in the Gaussian's part of the summed sds."""
    step, first, last = _lattice(a, 0.0)
    u = step * np.arange(first, last + 1)
    weights = special.softmax(a * (u - np.exp(u)))

    def solve(part: float) -> float:
        sd = np.sqrt(part**2 + (1 - part) ** 2 * np.exp(-u))
        widest = 10 + 2 * special.stdtrit(2 * a, (1 + interval) / 2)
        return optimize.brentq(
            lambda x: weights @ special.erf(x / sd / 2**0.5) - interval, 0, widest
        )

    parts, total = np.linspace(0, 1, 129), np.sqrt(variance) + np.sqrt(noise)
    return total * np.interp(np.sqrt(variance) / total, parts, [solve(part) for part in parts])
