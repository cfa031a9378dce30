"""The data model, equations (1) to (3), as a family for the spatial random effects solver.

A cloudy pixel reads exactly 0 with chance `p_zero`, and a clear one exactly 1 with chance
`p_one`; otherwise each reads a Beta variable of its own. With g0 and g1 those two densities and
π the chance of clear sky, a pixel's likelihood is (1 - π) g0 + π g1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, digamma

from swath.solvers.cloud.logit_normal import marginal_logit
from swath.solvers.families.family import Parameter, Rows, Terms

# sigmoid(x) is close to Φ(x / 1.7), so the data fix m / sqrt(1 + sd² / 1.7²).
_ATTENUATION = 1 / 1.7**2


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
        return tuple(
            np.log1p(-atom) - betaln(a, b) + (a - 1) * log_value + (b - 1) * log_rest
            for atom, a, b in (
                (self.p_zero, self.cloudy_alpha, self.cloudy_beta),
                (self.p_one, self.clear_alpha, self.clear_beta),
            )
        )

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


def _sigmoid_and_softplus(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    odds = np.exp(-np.abs(x))
    return np.where(x > 0, 1.0, odds) / (1 + odds), np.maximum(x, 0) + np.log1p(odds)


def slope_and_curvature(
    prior: np.ndarray, clear: np.ndarray, rise: np.ndarray, bend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of a pixel's log likelihood, from its chance of clear sky before its own value and after.

    `rise` and `bend` are the first two derivatives of logit `prior`.
    """
    surprise = clear - prior
    return surprise * rise, (prior * (1 - prior) - clear * (1 - clear)) * rise**2 - surprise * bend


@dataclass(frozen=True, eq=False)
class CloudFamily:
    """Its unknown parameters are the `CloudParameters` that are not `fixed`."""

    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # A Beta parameter's likelihood is gamma-like, so its cube root is nearly normal.
        shapes = [Parameter(name, 1 / 3) for name in NAMES[3:]]
        every = Parameter(NAMES[0], 2.0, _ATTENUATION), *map(Parameter, NAMES[1:3]), *shapes
        return tuple(each for each in every if each.name not in self.fixed)

    def complete(self, values: Any) -> CloudParameters:
        """All the parameters, from the unknown ones in their order."""
        unknown = {each.name: values[k] for k, each in enumerate(self.parameters)}
        return CloudParameters(**self.fixed, **unknown)

    def prepare(self, rows: Rows) -> Rows:
        return prepare(rows["response"])

    def terms(self, rows: Rows, mean: np.ndarray, values: np.ndarray, score: bool) -> Terms:
        known = self.complete(values)
        logit, rise, bend = marginal_logit(float(known.fine_scale_sd))(mean)
        prior, normaliser = _sigmoid_and_softplus(logit)

        # At exactly 0 or 1 the state is known, and that is most of a scene.
        one, at = rows["certainty"] > 0, np.flatnonzero(rows["between"])
        value = np.where(one, logit + np.log(known.p_one), np.log(known.p_zero))
        clear = one.astype(float)
        logs = rows["log_value"][at], rows["log_rest"][at]
        if_cloudy, if_clear = known.between(*logs)
        clear[at], gain = _sigmoid_and_softplus(logit[at] + if_clear - if_cloudy)
        value[at] = if_cloudy + gain
        value -= normaliser

        slope, curvature = slope_and_curvature(prior, clear, rise, bend)
        if not score:
            return Terms(value, slope, curvature, None)

        scores = known.scores(rows, clear)
        # Gaussian smoothing obeys the heat equation, so this needs no table of its own.
        scores[0] = known.fine_scale_sd * (slope**2 - curvature)
        return Terms(value, slope, curvature, scores[[name not in self.fixed for name in NAMES]])
