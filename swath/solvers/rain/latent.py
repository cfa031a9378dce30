"""Exact draws of the log rain rate at sites, given their own readings."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from swath.solvers.rain.detection import CERTAIN
from swath.solvers.rain.sites import (
    ADDITIVE,
    HALF_LOG_TWO_PI,
    LOG_NOISE,
    MULTIPLICATIVE,
    PER_SENSOR,
    SLOPE,
)


class Tallies(NamedTuple):
    """By (sensor, site), the wet readings' number and sum of logs; by site, the dry ones."""

    wet: np.ndarray
    log_total: np.ndarray
    dry: np.ndarray


def _log_pattern(x: np.ndarray, wet: np.ndarray, dry: np.ndarray) -> np.ndarray:
    """log Φ(x)ʷ Φ(−x)ᵈ, and its first two derivatives."""
    out = np.zeros((3, len(x)))
    for sign, counts in ((1, wet), (-1, dry)):
        some = np.flatnonzero(counts)
        z = sign * x[some]
        value = log_ndtr(z)
        ratio = np.exp(-z * z / 2 - HALF_LOG_TWO_PI - value)
        curvature = -np.clip(ratio * (z + ratio), 0, 1)
        for row, part in zip(out, (value, sign * ratio, curvature), strict=True):
            row[some] += counts[some] * part
    return out


def draw_tilted(
    h: np.ndarray, s: np.ndarray, wet: np.ndarray, dry: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw e from the density ∝ φ(e) Φ(h + s e)ʷ Φ(−h − s e)ᵈ, by rejection.

    The tilt is log-concave, so any tangent bounds it. One near the mode wastes the fewest draws.
    """
    touch, (value, slope, curvature) = np.zeros(len(h)), _log_pattern(h, wet, dry)
    todo = np.flatnonzero(np.abs(s * slope) > 0.3)
    for _ in range(50):
        gap = s[todo] * slope[todo] - touch[todo]
        touch[todo] += gap / (1 - s[todo] ** 2 * curvature[todo])
        x = h[todo] + s[todo] * touch[todo]
        value[todo], slope[todo], curvature[todo] = _log_pattern(x, wet[todo], dry[todo])
        todo = todo[np.abs(s[todo] * slope[todo] - touch[todo]) > 0.3]
        if not len(todo):
            break
    slope *= s
    draws, todo = np.empty(len(h)), np.arange(len(h))
    while len(todo):
        draws[todo] = e = slope[todo] + rng.standard_normal(len(todo))
        bound = value[todo] + slope[todo] * (e - touch[todo])
        tilt = _log_pattern(h[todo] + s[todo] * e, wet[todo], dry[todo])[0]
        todo = todo[tilt - bound < -rng.standard_exponential(len(todo))]
    return draws


def draw_rate(
    scalars: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    probit: np.ndarray,
    centre: float,
    tallies: Tallies,
    rng: np.random.Generator,
) -> np.ndarray:
    """The log rate (draw, site), from its prior mean and variance and the site's readings."""
    additive, gain, log_noise = (
        scalars[:, field::PER_SENSOR] for field in (ADDITIVE, MULTIPLICATIVE, LOG_NOISE)
    )
    weight = gain * np.exp(-2 * log_noise)
    information = (gain * weight) @ tallies.wet
    pull = weight @ tallies.log_total - (weight * additive) @ tallies.wet - information * mean
    variance = variance / (1 + variance * information)
    mean, sd = mean + variance * pull, np.sqrt(variance)

    slope = scalars[:, [SLOPE]]
    h, s = probit + slope * (mean - centre), slope * sd
    wet, dry = (np.broadcast_to(n, h.shape) for n in (tallies.wet.sum(axis=0), tallies.dry))
    edge = CERTAIN * np.sqrt(1 + s * s)
    tilted = ((wet > 0) & (h < edge)) | ((dry > 0) & (h > -edge))
    noise = rng.standard_normal(h.shape)
    noise[tilted] = draw_tilted(h[tilted], s[tilted], wet[tilted], dry[tilted], rng)
    return mean + sd * noise
