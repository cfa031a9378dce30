"""Summaries of a predictive distribution, for the models to build their predictions from."""

from collections.abc import Iterable

import numpy as np
from scipy import special

#: `mean`, `sd`, `lower`, `upper` and any further variables, with one value per row.
type Summary = dict[str, np.ndarray]


def gaussian_summary(mean: np.ndarray, variance: np.ndarray, interval: float) -> Summary:
    """Mean, sd and central interval of a Gaussian."""
    sd = np.sqrt(np.maximum(variance, 0.0))
    half_width = special.ndtri((1 + interval) / 2) * sd
    return {"mean": mean, "sd": sd, "lower": mean - half_width, "upper": mean + half_width}


def draws_summary(draws: np.ndarray, interval: float) -> Summary:
    """Mean, sd and central interval of draws along the first axis.

    These quantiles hold a further draw with the stated probability however few the draws are;
    NumPy's default ones are too narrow.
    """
    tails = [(1 - interval) / 2, (1 + interval) / 2]
    lower, upper = np.quantile(draws, tails, axis=0, method="weibull")
    sd = draws.std(axis=0, ddof=1)
    return {"mean": draws.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}


def mixture_moments(
    components: Iterable[tuple[float, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of a mixture of (weight, mean, variance), one component at a time."""
    total, mean, spread = 0.0, np.zeros(()), np.zeros(())
    for weight, component_mean, component_variance in components:
        total += weight
        step = component_mean - mean
        mean = mean + weight / total * step
        spread = spread + weight * (component_variance + step * (component_mean - mean))
    return mean, spread / total
