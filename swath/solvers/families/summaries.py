"""What a family makes of a Gaussian latent value: the distributions of the process and a datum.

Each function gives the mean, the sd and the two ends of a central interval.
"""

from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from swath.solvers.families import scale_mixture
from swath.solvers.families.binary import chance_moments
from swath.solvers.families.continuous import LogNormal, StudentT
from swath.solvers.families.data_model import DataModel
from swath.solvers.families.exponential import Logit, Probit
from swath.solvers.families.family import Rows
from swath.solvers.families.quantiles import NODES, WEIGHTS, observation_summary
from swath.solvers.families.tweedie import Tweedie

# Means and sds at which a Tweedie's quantiles, which are slow, are found for a large map.
_TABLE = 48, 10


def _tails(interval: float) -> np.ndarray:
    return special.ndtri([(1 - interval) / 2, (1 + interval) / 2])


def process_summary(
    family: DataModel,
    rows: Rows,
    mean: np.ndarray,
    variance: np.ndarray,
    values: Any,
    interval: float,
) -> list[np.ndarray]:
    """The summary of the process, which is a datum's mean given the field."""
    mean = mean + family.shift(rows, values)
    ends = [family.process(rows, mean + score * np.sqrt(variance)) for score in _tails(interval)]
    if isinstance(family, StudentT):
        return [mean, np.sqrt(variance), *ends]
    if isinstance(family, Logit):
        chance, spread = chance_moments(mean, variance, isinstance(family, Probit))
        return [rows["size"] * chance, rows["size"] * np.sqrt(spread), *ends]
    level = family.process(rows, mean + variance / 2)
    return [level, level * np.sqrt(np.expm1(variance)), *ends]


def datum_summary(
    family: DataModel,
    rows: Rows,
    mean: np.ndarray,
    variance: np.ndarray,
    values: Any,
    interval: float,
) -> list[np.ndarray]:
    """The summary of a new observation."""
    level, sd, *_ = process_summary(family, rows, mean, variance, values, interval)
    tails, named = _tails(interval), family.named(values)
    if isinstance(family, StudentT):
        noise = named["noise_sd"] ** 2 / rows["size"]
        half = scale_mixture.half_width(variance, noise, float(named["nu"]) / 2, interval)
        sd = np.sqrt(variance + family.variance(rows, mean, values))
        return [mean, sd, mean - half, mean + half]
    if isinstance(family, LogNormal):
        whole = variance + family.log_variance(rows, values)
        ends = [np.exp(mean + score * np.sqrt(whole)) for score in tails]
        return [level, level * np.sqrt(np.expm1(whole)), *ends]
    if isinstance(family, Logit) and np.all(rows["size"] == 1):
        ends = [(1 - level < tail).astype(float) for tail in special.ndtr(tails)]
        return [level, np.sqrt(level * (1 - level)), *ends]
    if isinstance(family, Tweedie):
        power = named["power"]
        noise = named["dispersion"] * np.exp(power * mean + power**2 * variance / 2)
        ends = _tweedie_ends(family, mean, np.sqrt(variance), values, tails)
        return [level, np.sqrt(sd**2 + noise), *ends]
    # Every other family's variance is a quadratic in its mean.
    noise = sum(family.variance(rows, level + step, values) for step in (-sd, sd)) / 2
    ends = _ends(family, rows["size"], mean, np.sqrt(variance), values, tails)
    return [level, np.sqrt(np.maximum(sd**2 + noise, 0.0)), *ends]


def _ends(
    family: DataModel, size: Any, mean: np.ndarray, sd: np.ndarray, values: Any, tails: np.ndarray
) -> list[np.ndarray]:
    latent = mean[:, None] + sd[:, None] * np.append(NODES, tails)
    columns = {"size": np.broadcast_to(size, mean.shape)[:, None]}
    return observation_summary(family, columns, latent, values, tails)[2:]


def _tweedie_ends(
    family: Tweedie, mean: np.ndarray, sd: np.ndarray, values: Any, tails: np.ndarray
) -> list[np.ndarray]:
    def ends(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        events = family.amounts(np.exp(mean[:, None] + sd[:, None] * NODES), values)[0]
        zero = np.exp(-events) @ WEIGHTS
        result = np.zeros((len(tails), len(mean)))
        for end, score in zip(result, tails, strict=True):
            if (at := zero < special.ndtr(score)).any():
                (end[at],) = _ends(family, 1.0, mean[at], sd[at], values, np.array([score]))
        return result

    if len(mean) <= np.prod(_TABLE):
        return list(ends(mean, sd))
    axes = [
        np.linspace(x.min(), x.max() + 1e-6, k) for x, k in zip((mean, sd), _TABLE, strict=True)
    ]
    means, sds = (each.ravel() for each in np.meshgrid(*axes, indexing="ij"))
    table = np.cbrt(ends(means, sds) / np.exp(means)).T.reshape(*_TABLE, -1)
    return list(RegularGridInterpolator(axes, table)((mean, sd)).T ** 3 * np.exp(mean))
