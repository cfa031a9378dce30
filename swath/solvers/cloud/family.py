"""The data model, equations (1) to (3), as a family for the spatial random effects solver.

A cloudy pixel reads exactly 0 with chance `p_zero`, and a clear one exactly 1 with chance
`p_one`; otherwise each reads a Beta variable of its own. With g0 and g1 those two densities and
π the chance of clear sky, a pixel's likelihood is (1 - π) g0 + π g1.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.special import betaln, digamma

from swath.compiled import njit
from swath.solvers.cloud.links import LOGIT, Link
from swath.solvers.cloud.logit_normal import look_up
from swath.solvers.families.family import Parameter, Rows, Terms


class CloudParameters(NamedTuple):
    """The scalars of the model. The paper's α0 and α1 are `cloudy_beta` and `clear_beta`."""

    fine_scale_sd: float
    p_zero: float
    p_one: float
    cloudy_beta: float
    clear_beta: float
    cloudy_alpha: float = 1.0
    clear_alpha: float = 1.0

    def between(self, log_value: np.ndarray, log_rest: np.ndarray) -> tuple[np.ndarray, ...]:
        """log g0 and log g1 at values q strictly between 0 and 1, from log q and log(1 - q)."""
        return tuple(c + a * log_value + b * log_rest for _, c, a, b in self.log_terms())

    def log_terms(self) -> list[tuple[float, ...]]:
        """For each state: log g at its own end, and between as c + a log q + b log(1 - q)."""
        return [
            (np.log(atom), np.log1p(-atom) - betaln(a, b), a - 1, b - 1)
            for atom, a, b in (
                (self.p_zero, self.cloudy_alpha, self.cloudy_beta),
                (self.p_one, self.clear_alpha, self.clear_beta),
            )
        ]

    def evidence(self, rows: Rows) -> np.ndarray:
        """log g1/g0 of prepared rows: infinite at 0 and 1, and 0 where there is no value."""
        cloudy, clear = self.between(rows["log_value"], rows["log_rest"])
        return np.where(rows["between"], clear - cloudy, rows["certainty"])

    def scores(self, rows: Rows, clear: np.ndarray) -> np.ndarray:
        """The derivatives of (1 - clear) log g0 + clear log g1, in a row for each parameter."""
        at, scores = np.flatnonzero(rows["between"]), np.zeros((len(self), len(clear)))
        for state, share in enumerate((1 - clear, clear)):
            atom, b, a = self[1 + state :: 2]
            scores[1 + state] = share / atom
            scores[1 + state, at] = -share[at] / (1 - atom)
            both = digamma(a + b)
            scores[3 + state, at] = share[at] * (rows["log_rest"][at] + both - digamma(b))
            scores[5 + state, at] = share[at] * (rows["log_value"][at] + both - digamma(a))
        return scores


NAMES = CloudParameters._fields


def prepare(confidence: np.ndarray) -> dict[str, np.ndarray]:
    """What the likelihood needs of each value, which may be missing."""
    between = (confidence > 0) & (confidence < 1)
    safe = np.where(between, confidence, 0.5)
    return {
        "response": confidence,
        "between": between,
        "certainty": np.select([confidence == 0, confidence == 1], [-np.inf, np.inf], 0.0),
        "log_value": np.log(safe),
        "log_rest": np.log1p(-safe),
    }


@register_jitable
def slope_and_curvature(prior: Any, clear: Any, rise: Any, bend: Any) -> tuple[Any, Any]:
    """Of a pixel's log likelihood, from its chance of clear sky before its own value and after.

    `rise` and `bend` are the first two derivatives of logit `prior`.
    """
    surprise = clear - prior
    return surprise * rise, (prior * (1 - prior) - clear * (1 - clear)) * rise**2 - surprise * bend


@dataclass(frozen=True, eq=False)
class CloudFamily:
    """Its unknown parameters are the `CloudParameters` that are not `fixed`."""

    fixed: Mapping[str, float] = field(default_factory=dict)
    link: Link = LOGIT

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # A Beta parameter's likelihood is gamma-like, so its cube root is nearly normal.
        shapes = [Parameter(name, 1 / 3) for name in NAMES[3:]]
        every = Parameter(NAMES[0], 2.0, self.link.sd**-2), *map(Parameter, NAMES[1:3]), *shapes
        return tuple(each for each in every if each.name not in self.fixed)

    def complete(self, values: Any) -> CloudParameters:
        """All the parameters, from the unknown ones in their order."""
        unknown = {each.name: values[k] for k, each in enumerate(self.parameters)}
        return CloudParameters(**self.fixed, **unknown)

    def prepare(self, rows: Rows) -> Rows:
        return prepare(rows["response"])

    def terms(self, rows: Rows, mean: np.ndarray, values: np.ndarray, score: bool) -> Terms:
        known = self.complete(values)
        marginal = self.link.marginal(float(known.fine_scale_sd))
        readings = (rows[name] for name in ("certainty", "log_value", "log_rest"))
        value, slope, curvature, clear = _pixel_terms(
            marginal.coefficients, marginal.step, np.array(known.log_terms()), mean, *readings
        )
        if not score:
            return Terms(value, slope, curvature, None)

        scores = known.scores(rows, clear)
        # Gaussian smoothing obeys the heat equation, so this needs no table of its own.
        scores[0] = known.fine_scale_sd * (slope**2 - curvature)
        return Terms(value, slope, curvature, scores[[name not in self.fixed for name in NAMES]])


@register_jitable
def _sigmoid_and_softplus(x: float) -> tuple[float, float]:
    odds = math.exp(-abs(x))
    return (1.0 if x > 0 else odds) / (1 + odds), max(x, 0.0) + math.log(1 + odds)


@njit(nogil=True, cache=True, error_model="numpy")
def _pixel_terms(
    table: np.ndarray,
    step: float,
    log_terms: np.ndarray,
    mean: np.ndarray,
    certainty: np.ndarray,
    log_value: np.ndarray,
    log_rest: np.ndarray,
) -> np.ndarray:
    """Four rows: the log likelihood, its slope and curvature, and the chance of clear sky."""
    out, rate, g = np.empty((4, len(mean))), 1 / step, log_terms
    for i in range(len(mean)):
        logit, rise, bend = look_up(table, rate, mean[i])
        prior, normaliser = _sigmoid_and_softplus(logit)
        if certainty[i] < 0:
            clear, value = 0.0, g[0, 0]
        elif certainty[i] > 0:
            clear, value = 1.0, g[1, 0] + logit
        else:
            if_cloudy = g[0, 1] + g[0, 2] * log_value[i] + g[0, 3] * log_rest[i]
            if_clear = g[1, 1] + g[1, 2] * log_value[i] + g[1, 3] * log_rest[i]
            clear, gain = _sigmoid_and_softplus(logit + if_clear - if_cloudy)
            value = if_cloudy + gain
        out[0, i], out[3, i] = value - normaliser, clear
        out[1, i], out[2, i] = slope_and_curvature(prior, clear, rise, bend)
    return out
