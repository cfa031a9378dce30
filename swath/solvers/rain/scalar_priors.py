"""Any prior on a scalar, as a table that the sampler can read without PyTensor."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from swath.compiled import njit

POINTS, REACH = 8001, 8.0
STEP = 2 * REACH / (POINTS - 1)
_S = np.linspace(-REACH, REACH, POINTS)


class ScalarPrior(NamedTuple):
    """A log density at centre + scale sinh(s), for even steps of s. Scale 0 is a fixed value."""

    centre: float
    scale: float
    log_density: np.ndarray

    def quantile(self, probability: np.ndarray | float) -> np.ndarray:
        mass = np.exp(self.log_density - self.log_density.max()) * np.cosh(_S)
        index = np.searchsorted(np.cumsum(mass) / mass.sum(), probability)
        return self.centre + self.scale * np.sinh(_S[index])


def fixed(value: float) -> ScalarPrior:
    """The prior of a scalar that is known."""
    return ScalarPrior(float(value), 0.0, np.zeros(POINTS))


def tabulate(log_density: Callable[[np.ndarray], np.ndarray], guess: float) -> ScalarPrior:
    """Close in on the mass of a density, starting from a point where it is not zero."""
    prior = ScalarPrior(guess, 0.1, np.zeros(POINTS))
    for _ in range(3):
        with np.errstate(all="ignore"):
            values = log_density(prior.centre + prior.scale * np.sinh(_S))
        table = prior._replace(log_density=np.where(np.isfinite(values), values, -np.inf))
        low, middle, high = table.quantile(np.array([0.16, 0.5, 0.84]))
        prior = prior._replace(centre=middle, scale=max((high - low) / 2, table.scale * STEP))
    return table


@njit(cache=True, error_model="numpy")
def look_up(centre: float, scale: float, table: np.ndarray, x: float) -> tuple[float, float]:
    """A prior's log density and its derivative."""
    if scale == 0:
        return 0.0, 0.0
    z = (x - centre) / scale
    place = (math.asinh(z) + REACH) / STEP
    if not 0 <= place < POINTS - 1:
        return -np.inf, 0.0
    cell = int(place)
    rise = table[cell + 1] - table[cell]
    if not math.isfinite(rise):
        return -np.inf, 0.0
    return table[cell] + (place - cell) * rise, rise / (STEP * scale * math.sqrt(1 + z * z))
