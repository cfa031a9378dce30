"""The sites' likelihood as a function of the two surfaces alone.

With the scalars fixed, all that is slow in `sites` can be done once. At a site where the mean less
the centre is r, and the probit surface is c, the log likelihood is a constant plus

    pull r - precision r² / 2 + log F(t, u),    t = shrink (c + coupling r + offset).
"""

import math
from typing import NamedTuple

import numpy as np

from swath.compiled import njit
from swath.solvers.rain.detection import LOOSE, log_detection, place_variances
from swath.solvers.rain.sites import (
    ADDITIVE,
    LOG_NOISE,
    LOG_SD,
    MULTIPLICATIVE,
    PER_SENSOR,
    PROBIT,
    RATE,
    SLOPE,
    Readings,
)


class SiteCurves(NamedTuple):
    """The coefficients above, by site."""

    readings: Readings
    pull: np.ndarray
    precision: np.ndarray
    coupling: np.ndarray
    offset: np.ndarray
    shrink: np.ndarray
    u: np.ndarray


@njit(nogil=True, cache=True, error_model="numpy")
def site_curves(readings: Readings, scalars: np.ndarray, residual: np.ndarray) -> SiteCurves:
    """The coefficients at these scalars.

    Y less its mean, e, has the prior variance V, and at r = 0 a site's amounts multiply that
    prior by exp(b e - A e² / 2).
    """
    variance, slope = math.exp(2 * scalars[LOG_SD]), scalars[SLOPE]
    out = np.empty((5, len(residual)))
    for i in range(len(residual)):
        A, b, V = 0.0, 0.0, variance * residual[i]
        for j in range(readings.starts[i], readings.starts[i + 1]):
            k = PER_SENSOR * readings.sensors[j]
            gain, p = scalars[k + MULTIPLICATIVE], math.exp(-2 * scalars[k + LOG_NOISE])
            A += gain * gain * p
            error = readings.log_amounts[j] - scalars[k + ADDITIVE] - gain * readings.centre
            b += gain * p * error
        kept = 1 / (1 + V * A)
        out[0, i], out[1, i], out[2, i] = kept * b, kept * A, kept * slope
        out[3, i], out[4, i] = kept * slope * V * b, kept * slope * slope * V
    placed = place_variances(readings.counts, out[4])
    return SiteCurves(readings, out[0], out[1], out[2], out[3], placed[0], placed[1])


@njit(nogil=True, cache=True, fastmath=LOOSE, error_model="numpy")
def curve_likelihood(curves: SiteCurves, surfaces: np.ndarray, slopes: np.ndarray) -> float:
    """The sum over the sites, less a constant. `slopes` gets its derivatives in the surfaces."""
    readings, pull, precision, coupling, offset, shrink, u = curves
    counts, starts, _, _, _, tables, first_table = readings
    total = 0.0
    for i in range(len(counts)):
        r, wet = surfaces[RATE, i], starts[i + 1] - starts[i]
        t = shrink[i] * (surfaces[PROBIT, i] + coupling[i] * r + offset[i])
        value, by_t, _ = log_detection(tables, first_table[counts[i]], counts[i], wet, t, u[i])
        total += value + r * (pull[i] - precision[i] * r / 2)
        slopes[PROBIT, i] = by_t * shrink[i]
        slopes[RATE, i] = by_t * shrink[i] * coupling[i] + pull[i] - precision[i] * r
    return total


def probit_parabolas(curves: SiteCurves, surfaces: np.ndarray) -> np.ndarray:
    """By site: r, t, the slope of log F in t, and minus its curvature over a unit of t."""
    step, slopes = np.zeros_like(surfaces), np.empty((3, *surfaces.shape))
    step[PROBIT] = 0.5 / curves.shrink
    for side, out in zip((-1, 0, 1), slopes, strict=True):
        curve_likelihood(curves, surfaces + side * step, out)
    below, slope, above = slopes[:, PROBIT] / curves.shrink
    t = curves.shrink * (surfaces[PROBIT] + curves.coupling * surfaces[RATE] + curves.offset)
    return np.array([surfaces[RATE], t, slope, np.maximum(below - above, 0)])


def parabola_slopes(curves: SiteCurves, parabolas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The surfaces at which such parabolas were taken, and the likelihood's slopes there."""
    r, t, slope, _ = parabolas
    surfaces = np.array([r, t / curves.shrink - curves.coupling * r - curves.offset])
    by_probit = slope * curves.shrink
    return surfaces, np.array(
        [by_probit * curves.coupling + curves.pull - curves.precision * r, by_probit]
    )


def site_information(curves: SiteCurves, curvature: np.ndarray) -> np.ndarray:
    """(surface, surface, site): minus the Hessian, if log F has this curvature in t."""
    in_probit = curvature * curves.shrink**2
    between = in_probit * curves.coupling
    return np.array([[curves.precision + between * curves.coupling, between], [between, in_probit]])
