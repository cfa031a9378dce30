"""The likelihood of each site's readings.

At a site, the log rain rate is Y ~ N(mean, sd² residual). Each reading is wet with probability
Φ(probit + slope (Y − centre)), and then its logarithm is N(additive + multiplicative Y, noise²).
The amounts are conjugate, and what is left of the integral over Y is in `detection`. So neither
Y nor the probit's auxiliary variables need be sampled.

`scalars` is (log sd, slope), then (additive, multiplicative, log noise) for each sensor.
"""

import math
from typing import NamedTuple

import numpy as np

from swath.compiled import njit
from swath.solvers.rain.detection import detection_tables, log_detection, place_variances

LOG_SD, SLOPE, ADDITIVE, MULTIPLICATIVE, LOG_NOISE = range(5)
PER_SENSOR = 3
# The two surfaces: the mean of Y less the centre, and the probit's spline.
RATE, PROBIT = 0, 1
HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Readings(NamedTuple):
    """Site i has `counts[i]` readings, of which the wet are `starts[i]:starts[i + 1]`."""

    counts: np.ndarray
    starts: np.ndarray
    sensors: np.ndarray
    log_amounts: np.ndarray
    centre: float
    tables: np.ndarray
    first_table: np.ndarray


def gather(
    site: np.ndarray, sensor: np.ndarray, log_rain: np.ndarray, sites: int, centre: float
) -> Readings:
    """Group readings by site. A dry reading has a `log_rain` of minus infinity."""
    counts = np.bincount(site, minlength=sites)
    wet = np.flatnonzero(log_rain > -np.inf)
    wet = wet[np.argsort(site[wet], kind="stable")]
    starts = np.concatenate([[0], np.cumsum(np.bincount(site[wet], minlength=sites))])
    tables = detection_tables(np.flatnonzero(np.bincount(counts)).tolist())
    return Readings(counts, starts, sensor[wet], log_rain[wet], float(centre), *tables)


def simulate(
    scalars: np.ndarray,
    rate: np.ndarray,
    probit: np.ndarray,
    sensor: np.ndarray,
    centre: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Log readings, from the log rate and the probit surface at each. Draws may lead every axis."""
    additive, multiplicative, log_noise = (
        scalars[..., field + PER_SENSOR * sensor] for field in (ADDITIVE, MULTIPLICATIVE, LOG_NOISE)
    )
    wet = probit + scalars[..., [SLOPE]] * (rate - centre) > rng.standard_normal(rate.shape)
    noise = np.exp(log_noise) * rng.standard_normal(rate.shape)
    return np.where(wet, additive + multiplicative * rate + noise, -np.inf)


@njit(nogil=True, cache=True, fastmath={"contract", "arcp"}, error_model="numpy")
def site_likelihood(
    readings: Readings,
    scalars: np.ndarray,
    surfaces: np.ndarray,
    residual: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Fill `values` with each site's log likelihood, as a density of the log amounts.

    `surfaces` holds the mean less the centre, and the probit surface; `slopes` gets the
    derivatives in them. The derivatives in the scalars are added to `scores`, which has a column
    for each site, or one column for their sum.

    The amounts multiply the prior of e = Y - mean by exp(b e - A e² / 2), which leaves it
    N(V b, V).
    """
    counts, starts, sensors, log_amounts, centre, tables, first_table = readings
    variance, slope = math.exp(2 * scalars[LOG_SD]), scalars[SLOPE]
    precisions = np.empty(len(scalars))
    for k in range(0, len(scalars) - ADDITIVE, PER_SENSOR):
        precisions[k] = math.exp(-2 * scalars[k + LOG_NOISE])
    work, detected = np.empty((6, len(counts))), np.empty((3, len(counts)))
    for i in range(len(counts)):
        mean, V = surfaces[RATE, i] + centre, variance * residual[i]
        value, A, b, kept = 0.0, 0.0, 0.0, 1.0
        for j in range(starts[i], starts[i + 1]):
            k = PER_SENSOR * sensors[j]
            gain, p = scalars[k + MULTIPLICATIVE], precisions[k]
            error = log_amounts[j] - scalars[k + ADDITIVE] - gain * mean
            value -= p * error * error / 2 + scalars[k + LOG_NOISE] + HALF_LOG_TWO_PI
            A += gain * gain * p
            b += gain * p * error
        if A > 0:
            kept = 1 / (1 + V * A)
            V *= kept
            value += (math.log(kept) + V * b * b) / 2
        values[i], work[0, i], work[1, i], work[2, i], work[3, i] = value, b, V, A, kept
        work[4, i] = surfaces[PROBIT, i] + slope * (surfaces[RATE, i] + V * b)
        work[5, i] = slope * slope * V
    placed = place_variances(counts, work[5])
    for i in range(len(counts)):
        shrink, u, wet = placed[0, i], placed[1, i], starts[i + 1] - starts[i]
        t = work[4, i] * shrink
        value, by_t, by_u = log_detection(tables, first_table[counts[i]], counts[i], wet, t, u)
        detected[0, i], detected[1, i] = value, by_t * shrink
        detected[2, i] = by_u * placed[2, i] - by_t * t * shrink * shrink / 2
    for i in range(len(counts)):
        b, V, A, kept = work[0, i], work[1, i], work[2, i], work[3, i]
        mean, by_h, by_v = surfaces[RATE, i] + centre, detected[1, i], detected[2, i]
        by_b = V * (b + by_h * slope)
        by_V = b * b / 2 + slope * (by_h * b + by_v * slope)
        by_A = -V / 2 - by_V * V * V
        by_mean = by_h * slope
        column = i if scores.shape[1] > 1 else 0
        scores[LOG_SD, column] += V * (2 * by_V * kept - A)
        scores[SLOPE, column] += by_h * (surfaces[RATE, i] + V * b) + 2 * slope * V * by_v
        for j in range(starts[i], starts[i + 1]):
            k = PER_SENSOR * sensors[j]
            gain, p = scalars[k + MULTIPLICATIVE], precisions[k]
            error = log_amounts[j] - scalars[k + ADDITIVE] - gain * mean
            by_error = p * (by_b * gain - error)
            by_mean -= gain * by_error
            scores[k + ADDITIVE, column] -= by_error
            by_gain = p * (by_b * error + 2 * by_A * gain)
            scores[k + MULTIPLICATIVE, column] += by_gain - mean * by_error
            by_noise = error * error - 2 * gain * (by_b * error + by_A * gain)
            scores[k + LOG_NOISE, column] += p * by_noise - 1
        values[i] += detected[0, i]
        slopes[RATE, i], slopes[PROBIT, i] = by_mean, by_h


def site_terms(
    readings: Readings,
    scalars: np.ndarray,
    surfaces: np.ndarray,
    residual: np.ndarray,
    by_site: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, slopes and scores of `site_likelihood`."""
    values, slopes = np.empty(len(residual)), np.empty_like(surfaces)
    scores = np.zeros((len(scalars), len(residual) if by_site else 1))
    site_likelihood(readings, scalars, surfaces, residual, values, slopes, scores)
    return values, slopes, scores
