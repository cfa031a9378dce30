"""From the quantiles of a latent value to the distribution of a new observation."""

from collections.abc import Callable

import numpy as np
from scipy import special

from swath.solvers.families.data_model import DataModel
from swath.solvers.families.family import Rows

#: Normal scores and their weights: `f(quantile(NODES)) @ WEIGHTS` is the mean of f.
NODES = np.linspace(-6, 6, 31)
WEIGHTS = special.softmax(-(NODES**2) / 2)
_INNER = np.flatnonzero(np.abs(NODES) < 4.1)
# With less noise than this, in sds of the process, a sum over the nodes would be a staircase.
_FAINT = 0.25


def node_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance from (row, node) quantiles."""
    mean = values[:, : len(NODES)] @ WEIGHTS
    return mean, (values[:, : len(NODES)] - mean[:, None]) ** 2 @ WEIGHTS


def observation_summary(
    family: DataModel, rows: Rows, latent: np.ndarray, values: np.ndarray, tails: np.ndarray
) -> list[np.ndarray]:
    """Mean, sd and a quantile for each of `tails`. `rows` are columns, as `latent` is a matrix."""
    nodes = family.process(rows, latent[:, : len(NODES)])
    mean, variance = node_moments(nodes)
    variance += family.variance(rows, nodes, values) @ WEIGHTS
    latent_sd = np.sqrt(node_moments(latent)[1])[:, None]
    largest = np.broadcast_to(family.largest(rows), latent_sd.shape)[:, 0]

    def cdf(which: np.ndarray, datum: np.ndarray) -> np.ndarray:
        own = {"size": rows["size"][which]}
        probabilities = family.cdf(own, datum[:, None], nodes[which][:, _INNER], values)
        return probabilities @ WEIGHTS[_INNER] / WEIGHTS[_INNER].sum()

    summary = [mean, np.sqrt(variance)]
    for score, edge in zip(tails, latent[:, len(NODES) :].T, strict=True):
        below, middle, above = np.hsplit(
            family.process(rows, edge[:, None] + latent_sd * [-0.1, 0, 0.1]), 3
        )
        rise = (above - below)[:, 0] / 0.2
        noise = family.variance(rows, middle, values)[:, 0]
        quantile = middle[:, 0] + score * (np.sqrt(rise**2 + noise) - rise)
        quantile = np.clip(quantile.round(), 0, largest) if family.discrete else quantile
        noisy = np.flatnonzero(noise >= (_FAINT * rise) ** 2)
        quantile[noisy] = _invert(cdf, noisy, score, mean, variance, largest, family.discrete)
        summary.append(quantile)
    return summary


def _invert(
    cdf: Callable[[np.ndarray, np.ndarray], np.ndarray],
    which: np.ndarray,
    score: float,
    mean: np.ndarray,
    variance: np.ndarray,
    largest: np.ndarray,
    discrete: bool,
) -> np.ndarray:
    """The least value whose probability reaches Phi(score), for the rows `which`.

    The secant method runs on log value against normal score, where a lognormal is a straight
    line, inside a bracket that it falls back on halving.
    """
    pad = 0.5 if discrete else 0.0
    slope = np.sqrt(np.log1p(variance / (mean + pad) ** 2))[which] + 1e-12
    guess = (mean[which] + pad) * np.exp(slope * (score - slope / 2)) - pad
    low = np.full(len(which), -2 * pad)
    high = largest[which].astype(float)
    last = np.full((2, len(which)), np.nan)
    active = np.arange(len(which))
    for _ in range(100):
        x, lower, upper = guess[active], low[active], high[active]
        if discrete:
            x = np.clip(x.round(), lower + 1, upper - 1)
        miss = np.clip(special.ndtri(cdf(which[active], x).clip(0, 1)), -8, 8) - score
        lower, upper = np.where(miss < 0, x, lower), np.where(miss < 0, upper, x)
        close = np.abs(miss) < 2e-3
        if discrete:
            close &= x > 1e4  # a smaller count must be exact
        low[active], high[active] = lower, np.where(close, x, upper)

        place = np.log(x + pad + 1e-300)
        with np.errstate(all="ignore"):
            secant = (place - last[0, active]) / (miss - last[1, active])
        slope[active] = np.where(np.isfinite(secant) & (secant > 0), secant, slope[active])
        last[:, active] = place, miss
        aim = np.exp(place - np.clip(miss * slope[active], -20, 5)) - pad
        halfway = np.sqrt(np.maximum(lower + pad, 1e-3 * (x + pad)) * (upper + pad)) - pad
        outside = ((aim < lower) | (aim > upper)) & np.isfinite(upper)
        guess[active] = np.where(outside, halfway, aim)
        active = active[~(close | (upper - lower <= 2 * pad + 1e-290))]
        if not len(active):
            break
    return np.where(np.isfinite(high), high, guess)
