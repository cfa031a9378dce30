"""Positive amounts with exact zeros: a Poisson number of gamma amounts, summed.

With mean m, the variance is dispersion m^power, for a power between 1 and 2. The log density is

    log W(y) - log y - (y m^(1 - power) / (power - 1) + m^(2 - power) / (2 - power)) / dispersion,

where W is a series over the number of amounts (Dunn and Smyth, 2005). At zero only the last term
is left.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from scipy import special

from swath.solvers.families.data_model import FINE_SCALE, DataModel, Integrals
from swath.solvers.families.family import Parameter, Rows
from swath.solvers.propagation import panels

_TERMS = np.arange(49)


def _counts(typical: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts that matter in a sum, along a new last axis, and how many each stands for."""
    stride = np.maximum(np.floor(sd / 1.5), 1.0)[..., None]
    first = np.maximum(np.round(typical[..., None]) - stride * (len(_TERMS) // 2 - 3), 1.0)
    return first + stride * _TERMS, stride


class Tweedie(DataModel):
    every_parameter = (FINE_SCALE, Parameter("dispersion"), Parameter("power"))
    discrete = False

    def amounts(self, process: np.ndarray, values: Any) -> tuple[np.ndarray, float, np.ndarray]:
        """The mean number of amounts, and the shape and scale of each."""
        named = self.named(values)
        dispersion, power = named["dispersion"], named["power"]
        events = process ** (2 - power) / (dispersion * (2 - power))
        return events, (2 - power) / (power - 1), dispersion * (power - 1) * process ** (power - 1)

    def variance(self, rows: Rows, process: np.ndarray, values: Any) -> np.ndarray:
        named = self.named(values)
        return named["dispersion"] * process ** named["power"]

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        events, shape, scale = self.amounts(process, values)
        return rng.gamma(rng.poisson(np.minimum(events, 1e18)) * shape, scale)

    def cdf(self, rows: Rows, datum: np.ndarray, process: np.ndarray, values: Any) -> np.ndarray:
        events, shape, scale = self.amounts(process, values)
        counts, stride = _counts(events, np.sqrt(events))
        chances = stride * scipy.stats.poisson.pmf(counts, events[..., None])
        above = special.gammaincc(counts * shape, (datum / scale)[..., None])
        return 1 - np.sum(chances * above, axis=-1)

    def transformed(self, rows: Rows) -> np.ndarray:
        y = rows["response"]
        return np.log(y + (y.mean() / 4 or 1.0))

    def integrate(
        self, rows: Rows, mean: np.ndarray, variance: Any, named: Mapping[str, Any], score: bool
    ) -> Integrals:
        y, dispersion, power = rows["response"], named["dispersion"], named["power"]
        low, high = power - 1, 2 - power
        if not (low > 0 and high > 0):
            undefined = np.full(len(y), np.nan)
            return undefined, undefined, undefined, dict.fromkeys(named, undefined)
        log_y = np.log(y)

        def parts(own: np.ndarray, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            first = np.exp(log_y[own] - low * field) / (low * dispersion)
            return first, np.exp(high * field) / (high * dispersion)

        tilted = panels.integrate(lambda *at: -np.add(*parts(*at)), mean, variance)
        value, slope, curvature, _ = tilted.tilt
        series = np.zeros((3, len(y)))
        series[:, y > 0] = _series(y[y > 0], dispersion, power, score)
        own = {}
        if score:
            field = tilted.field
            (first, second) = parts(tilted.rows, tilted.field)
            by_power = first * (field + 1 / low) + second * (field - 1 / high)
            own["dispersion"] = series[1] + tilted.mean_of(first + second) / dispersion
            own["power"] = series[2] + tilted.mean_of(by_power)
        return value + series[0], slope, curvature, own


def _series(y: np.ndarray, dispersion: float, power: float, score: bool) -> np.ndarray:
    """log W - log y, and its derivatives in the dispersion and the power."""
    low, high = power - 1, 2 - power
    shape, typical = high / low, y**high / (dispersion * high)
    counts, stride = _counts(typical, np.sqrt(typical * low))
    log_size = np.log(y / (low * dispersion))
    base = shape * log_size - np.log(dispersion * high)
    logs = counts * base[:, None] - special.gammaln(counts + 1) - special.gammaln(counts * shape)
    total = special.logsumexp(logs, axis=1)
    result = np.zeros((3, len(y)))
    result[0] = total + np.log(stride[:, 0] / y)
    if score:
        weighted = counts * np.exp(logs - total[:, None])
        count = weighted.sum(axis=1)
        by_shape = count * log_size - np.sum(weighted * special.psi(counts * shape), axis=1)
        result[1] = -count * (1 + shape) / dispersion
        result[2] = count * (1 / high - shape / low) - by_shape / low**2
    return result
