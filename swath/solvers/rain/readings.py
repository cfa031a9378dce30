"""A reading of rain given the log rate Y, averaged over a Gaussian Y in closed form.

    P(wet)     = Φ(probit_intercept + probit_slope (Y - centre))
    log amount ~ N(additive_bias + multiplicative_bias Y, noise_sd²)

An amount is conjugate to Y, and the Gaussian mean of a probit is a probit. Both factors are
log-concave in Y, so expectation propagation has no negative curvature to meet.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from swath.solvers.families.binary import log_chance
from swath.solvers.families.data_model import Integrals
from swath.solvers.families.family import Rows


@dataclass(frozen=True)
class RainReadings:
    """An `IntegrableFamily`. Each parameter is one number, or one for each row."""

    centre: float

    def probit(self, named: Mapping[str, Any], rate: np.ndarray) -> np.ndarray:
        """The probit of the chance of a wet reading."""
        return named["probit_intercept"] + named["probit_slope"] * (rate - self.centre)

    def propagate(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        named: Mapping[str, Any],
        score: bool,
    ) -> Integrals:
        wet = rows["response"] > 0
        amount, sign = np.log(np.where(wet, rows["response"], 1.0)), np.where(wet, 1.0, -1.0)
        gain, noise, steep = named["multiplicative_bias"], named["noise_sd"], named["probit_slope"]

        # Y given the amount. A dry reading has none, which is to say that it has no precision.
        precision = wet / (gain**2 * variance + noise**2)
        miss = amount - named["additive_bias"] - gain * mean
        pull, kept = precision * miss, 1 - precision * gain**2 * variance
        rate, spread = mean + gain * variance * pull, kept * variance
        density = np.log(np.where(wet, precision / (2 * np.pi), 1.0)) / 2 - pull * miss / 2 - amount

        chance, rise, bend = log_chance(sign * self.probit(named, rate), steep**2 * spread, True)
        rise *= sign
        value = density + chance
        slope = gain * pull + kept * steep * rise
        curvature = gain**2 * precision + (kept * steep) ** 2 * bend
        if not score:
            return value, slope, curvature, {}

        # Each factor is a Gaussian mean, so its derivative in a variance follows from those in
        # the mean, by the heat equation.
        lever = precision * gain * variance * steep
        by_bias = pull - lever * rise
        by_variance = by_bias**2 - precision - lever**2 * bend
        tilted = mean + variance * slope
        scores = {
            "additive_bias": by_bias,
            "multiplicative_bias": (
                by_bias * tilted + variance * (lever * kept * steep * bend - gain * precision)
            ),
            "noise_sd": noise * by_variance,
            "probit_intercept": rise,
            "probit_slope": rise * (tilted - self.centre) - steep * spread * bend,
        }
        return value, slope, curvature, scores

    def measure(
        self, rows: Rows, latent: np.ndarray, named: Mapping[str, Any], rng: np.random.Generator
    ) -> np.ndarray:
        wet = rng.random(latent.shape) < special.ndtr(self.probit(named, latent))
        location = named["additive_bias"] + named["multiplicative_bias"] * latent
        return np.exp(np.where(wet, rng.normal(location, named["noise_sd"]), -np.inf))
