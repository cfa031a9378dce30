"""The paper's equations (3.1) and (3.2), as a measurement of the MRA field."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import special

from swath.data.rows import Rows
from swath.models.mra.measurement import Mixture
from swath.models.priors import Default
from swath.models.rain.readings import BIASES, log_centre, sensor_priors
from swath.models.sensors import Sensors
from swath.results.parameters import Values
from swath.results.predictive import Summary, gaussian_summary, mixture_moments
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.rain.hurdle import Hurdle
from swath.solvers.rain.readings import RainReadings
from swath.solvers.threads import map_threads, row_blocks

_OF_EVERY_SENSOR = ("noise_sd", "probit_intercept", "probit_slope")
_BLOCK_ROWS = 2048


@dataclass(frozen=True, eq=False)
class RainMeasurement:
    """Each sensor has its own biases, noise and chance of reading rain.

    Moments of the log rate may come with a row for each value in the mixture. That keeps the tie
    between a sensor's parameters and the field, which trade against each other.
    """

    observed: Rows
    sensors: Sensors
    least_spread = 1.0

    @cached_property
    def family(self) -> RainReadings:
        return RainReadings(log_centre(self.observed, self.sensors))

    @property
    def names(self) -> list[str]:
        return [*(f"other_{name}" for name in BIASES if self.sensors.others), *_OF_EVERY_SENSOR]

    def rough_latent(self) -> np.ndarray:
        wet = self.observed.y > 0
        rate = np.log(np.where(wet, self.observed.y, 1.0)) - self._levels[self._sensor]
        return self.family.centre + np.where(wet, rate, np.quantile(rate[wet], 0.05) - 1)

    def defaults(self, spread: float) -> dict[str, Default]:
        priors, others = sensor_priors(self.family.centre), self.sensors.others
        every, other = ({dim: self.sensors.dims[dim]} for dim in ("sensor", "other_sensor"))
        shift = self._levels[others] - self.family.centre
        return {
            "other_additive_bias": Default(priors["additive_bias"], shift, other),
            "other_multiplicative_bias": Default(priors["multiplicative_bias"], 1.0, other),
            "noise_sd": Default(priors["noise_sd"], 0.5, every),
            "probit_intercept": Default(pm.Normal.dist(0, 10), 1.0, every),
            "probit_slope": Default(priors["probit_slope"], 1.0, every),
        }

    def offset(self, rows: Rows) -> float:
        return 0.0

    def likelihood(self, values: Mapping[str, Any], chosen: slice | np.ndarray) -> FamilyLikelihood:
        return FamilyLikelihood(self.family, {}, self._by_row(values, self._sensor[chosen]))

    def summary(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        mixture: Mixture,
        target: str,
        interval: float,
    ) -> Summary:
        tails = np.array([1 - interval, 1 + interval]) / 2

        def summarise(hurdle: Hurdle) -> Summary:
            if target == "latent":
                found = gaussian_summary(hurdle.mean, hurdle.variance, interval)
            elif target == "process":
                found = {"mean": hurdle.moment(1), "sd": hurdle.expected_sd()}
                found |= _ends("", hurdle.expected_quantiles(tails))
            else:
                level, (ends, wet_ends) = hurdle.moment(1), hurdle.quantiles(tails)
                found = {"mean": level, "sd": np.sqrt(np.maximum(hurdle.moment(2) - level**2, 0))}
                found |= _ends("", ends) | _ends("wet_", wet_ends)
            return found | {"p_rain": hurdle.chance}

        return self._map(summarise, rows, mean, variance, mixture, target == "observation")

    def surfaces(
        self, rows: Rows, mean: np.ndarray, variance: np.ndarray, mixture: Mixture, interval: float
    ) -> Summary:
        """What `RainFit.maps` returns."""
        tails = np.array([1 - interval, 1 + interval]) / 2

        def summarise(hurdle: Hurdle) -> Summary:
            rate = gaussian_summary(hurdle.mean, hurdle.variance, interval)
            return (
                {"p_rain": hurdle.chance}
                | _ends("p_rain_", hurdle.chance_quantiles(tails))
                | {"potential": np.exp(hurdle.mean)}
                | _ends("potential_", np.exp([rate["lower"], rate["upper"]]))
                | {"expected": hurdle.moment(1)}
                | _ends("expected_", hurdle.expected_quantiles(tails))
            )

        return self._map(summarise, rows, mean, variance, mixture, noisy=False)

    def draws(
        self, rows: Rows, latent: Iterator[tuple[np.ndarray, Values]], target: str, rng: Generator
    ) -> Iterator[np.ndarray]:
        sensor = self.sensors.of(rows)
        for rate, values in latent:
            named = self._by_row(values, sensor)
            if target == "observation":
                yield self.family.measure({}, rate, named, rng)
            elif target == "process":
                yield np.exp(rate + special.log_ndtr(self.family.probit(named, rate)))
            else:
                yield rate

    def _map(
        self,
        summarise: Callable[[Hurdle], Summary],
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        mixture: Mixture,
        noisy: bool,
    ) -> Summary:
        """Over blocks of rows, with the moments of the whole mixture."""
        sensor = self.sensors.of(rows)
        means, variances = (np.broadcast_to(x, (len(mixture), len(rows))) for x in (mean, variance))

        def components(at: slice) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
            """Of the log amount, the probit, and their sum, which gives their covariance."""
            for (weight, values), m, v in zip(mixture, means[:, at], variances[:, at], strict=True):
                named = self._by_row(values, sensor[at])
                gain, steep = named["multiplicative_bias"], named["probit_slope"]
                amount, probit = named["additive_bias"] + gain * m, self.family.probit(named, m)
                noise = noisy * named["noise_sd"] ** 2
                spreads = gain**2 * v + noise, steep**2 * v, (gain + steep) ** 2 * v + noise
                yield weight, np.array([amount, probit, amount + probit]), np.array(spreads)

        def block(at: slice) -> Summary:
            m, v = mixture_moments(components(at))
            return summarise(Hurdle(m[0], v[0], m[1], v[1], (v[2] - v[0] - v[1]) / 2))

        parts = map_threads(block, row_blocks(len(rows), _BLOCK_ROWS))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _by_row(self, values: Mapping[str, Any], sensor: np.ndarray) -> dict[str, Any]:
        named = {name: values[name] for name in _OF_EVERY_SENSOR}
        for name, known in BIASES.items():
            others = values.get(f"other_{name}", np.zeros(0))
            named[name] = self.sensors.with_reference(others, known)
        return {name: each[sensor] for name, each in named.items()}

    @cached_property
    def _sensor(self) -> np.ndarray:
        return self.sensors.of(self.observed)

    @cached_property
    def _levels(self) -> np.ndarray:
        """Each sensor's mean log of its positive readings."""
        wet = self.observed.y > 0
        sensor = self._sensor[wet]
        return np.bincount(sensor, np.log(self.observed.y[wet])) / np.bincount(sensor)


def _ends(prefix: str, quantiles: np.ndarray) -> Summary:
    return {f"{prefix}lower": quantiles[0], f"{prefix}upper": quantiles[1]}
