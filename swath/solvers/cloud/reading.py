"""The distribution of a new reading, which depends on a pixel only through its chance of cloud."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from swath.solvers.cloud.family import CloudParameters

# The Beta densities change fastest at the ends, so the grid is densest there.
_GRID = (1 - np.cos(np.linspace(0, np.pi, 2**11 + 1))) / 2
#: Draws of a Beta variable stay inside these, since exactly 0 or 1 would give the state away.
INSIDE = (np.finfo(float).tiny, 1 - np.finfo(float).epsneg)


class Curves(NamedTuple):
    """The readings of a cloudy pixel and of a clear one, in that order along each first axis.

    `cdf` is linear between the `knots`. What it lacks at the last knot is an atom there.
    """

    knots: np.ndarray
    cdf: np.ndarray
    mean: np.ndarray
    mean_square: np.ndarray


def beta_curves(values: np.ndarray) -> Curves:
    """Averaged over `values`, which has a row of `CloudParameters` for each draw."""
    known = CloudParameters(*np.unique(values, axis=0).T[:, :, None])
    end, atom = np.array([0, 1])[:, None, None], np.array([known.p_zero, known.p_one])
    a = np.array([known.cloudy_alpha, known.clear_alpha])
    b = np.array([known.cloudy_beta, known.clear_beta])
    first = a / (a + b)
    second = first * (a + 1) / (a + b + 1)
    cdf = atom * (1 - end) + (1 - atom) * betainc(a, b, _GRID)
    moments = (np.mean(atom * end + (1 - atom) * each, axis=(1, 2)) for each in (first, second))
    return Curves(_GRID, cdf.mean(axis=1), *moments)


def draw_beta_readings(
    known: CloudParameters, clear: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Equations (1) and (2), for pixels in these states."""
    unsure = rng.random(clear.shape) >= np.where(clear, known.p_one, known.p_zero)
    reading = clear.astype(float)
    alpha = np.where(clear[unsure], known.clear_alpha, known.cloudy_alpha)
    beta = np.where(clear[unsure], known.clear_beta, known.cloudy_beta)
    reading[unsure] = rng.beta(alpha, beta).clip(*INSIDE)
    return reading


def reading_summary(p_cloudy: np.ndarray, curves: Curves, interval: float) -> dict[str, np.ndarray]:
    """Mean, sd and central interval."""
    mean, square = (
        p_cloudy * x[0] + (1 - p_cloudy) * x[1] for x in (curves.mean, curves.mean_square)
    )
    lower, upper = (_quantile(p_cloudy, curves, (1 + sign * interval) / 2) for sign in (-1, 1))
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}


def _quantile(share: np.ndarray, curves: Curves, level: float) -> np.ndarray:
    knots, (cloudy, clear) = curves.knots, curves.cdf

    def cdf(index: np.ndarray) -> np.ndarray:
        return clear[index] + share * (cloudy - clear)[index]

    index, last = np.zeros(len(share), dtype=int), len(knots) - 2
    for power in reversed(range(last.bit_length())):
        further = np.minimum(index + 2**power, last)
        index = np.where(cdf(further) < level, further, index)
    left, right = cdf(index), cdf(index + 1)
    within = np.clip((level - left) / np.maximum(right - left, 1e-300), 0, 1)
    return knots[index] + within * (knots[index + 1] - knots[index])
