"""A lognormal amount that is seen only if a correlated Gaussian variable is positive."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.integrate import cumulative_trapezoid

from swath.solvers.families.binary import chance_moments, log_chance

# In sds of a wet log amount. Its density is log-concave, so its tails are at most exponential.
_LATTICE = np.linspace(-10, 10, 201)
_SCORES = special.ndtri((np.arange(1000) + 0.5) / 1000)


@dataclass(frozen=True, eq=False)
class Hurdle:
    """By row, the joint Gaussian moments of a log amount Z and a probit U.

    A reading is exp Z with probability Φ(U), and otherwise 0.
    """

    mean: np.ndarray
    variance: np.ndarray
    probit_mean: np.ndarray
    probit_variance: np.ndarray
    covariance: np.ndarray

    @cached_property
    def chance(self) -> np.ndarray:
        """Of a wet reading."""
        return special.ndtr(self.probit_mean / np.sqrt(1 + self.probit_variance))

    def moment(self, power: int) -> np.ndarray:
        """Of a reading. Weighing a Gaussian by an exponential only shifts it."""
        shifted = (self.probit_mean + power * self.covariance) / np.sqrt(1 + self.probit_variance)
        return np.exp(power * self.mean + power**2 * self.variance / 2 + special.log_ndtr(shifted))

    def quantiles(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(level, row): those of a reading, and those of a wet one."""
        scale, sd = np.sqrt(1 + self.probit_variance), np.sqrt(self.variance)
        height, rho = self.probit_mean / scale, self.covariance / (sd * scale)
        _, rise, bend = log_chance(height, np.zeros_like(height), True)
        # Given that it is wet, the standardised Z is skew-normal, with this mean and this sd.
        scores = rho * rise + np.sqrt(1 - rho**2 * np.clip(bend, 0, 1)) * _LATTICE[:, None]
        density = special.log_ndtr((height + rho * scores) / np.sqrt(1 - rho**2)) - scores**2 / 2
        below = cumulative_trapezoid(np.exp(density - density.max(axis=0)), axis=0, initial=0)
        below /= below[-1]
        rows = np.arange(len(height))

        def wet_quantile(level: np.ndarray) -> np.ndarray:
            upper = np.clip((below < level).sum(axis=0), 1, len(below) - 1)
            low, high = below[upper - 1, rows], below[upper, rows]
            back = (high - level) / np.maximum(high - low, 1e-300) * (scores[1] - scores[0])
            return np.exp(self.mean + sd * (scores[upper, rows] - back))

        above = np.minimum((1 - levels[:, None]) / np.maximum(self.chance, 1e-300), 1.0)
        every = [np.where(share < 1, wet_quantile(1 - share), 0.0) for share in above]
        return np.array(every), np.array([wet_quantile(level) for level in levels])

    def chance_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(level, row), of Φ(U)."""
        spread = special.ndtri(levels)[:, None] * np.sqrt(self.probit_variance)
        return special.ndtr(self.probit_mean + spread)

    def expected_sd(self) -> np.ndarray:
        """Of Φ(U) exp Z, whose mean is that of a reading."""
        shifted = self.probit_mean + 2 * self.covariance
        chance, spread = chance_moments(shifted, self.probit_variance, True)
        with np.errstate(divide="ignore"):
            square = np.exp(2 * self.mean + 2 * self.variance + np.log(chance**2 + spread))
        return np.sqrt(np.maximum(square - self.moment(1) ** 2, 0.0))

    def expected_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(level, row), of Φ(U) exp Z, where U is a linear function of Z."""
        tilt = np.copysign(np.sqrt(self.probit_variance), self.covariance)

        def at(scores: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
            log_rate = self.mean[rows] + scores[:, None] * np.sqrt(self.variance[rows])
            probit = self.probit_mean[rows] + scores[:, None] * tilt[rows]
            return np.exp(log_rate + special.log_ndtr(probit))

        ends = at(special.ndtri(levels), slice(None))
        if (falling := tilt < 0).any():  # the product then has a peak
            ends[:, falling] = np.quantile(at(_SCORES, falling), levels, axis=0, method="hazen")
        return ends
