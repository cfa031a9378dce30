"""The fixed point of expectation propagation.

Each row's likelihood is replaced by a Gaussian stand-in exp(pull f - precision f² / 2), which the
solver takes as a datum with noise. The row's cavity is the field there given all the other
stand-ins. The stand-in is right when it moves the cavity's mean and variance as the likelihood
does. All rows are corrected at once, until none needs it.

Stand-ins travel as one array, with the rows `pull` and `precision`.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swath.solvers.mra.posterior import Posterior
from swath.solvers.propagation.anderson import Anderson
from swath.solvers.propagation.likelihood import BoundLikelihood, Tilt

type Condition = Callable[[np.ndarray, np.ndarray], Posterior]
"""The Gaussian solver, given a value and a noise variance for each row."""

#: The solver needs a positive variance, so a row's curvature is held above a floor: this share
#: of its squared slope, which bounds the stand-in's value, plus a trace of its cavity's precision.
FLOOR = 1e-4
_FAINTEST = 1e-8
#: The mismatch that rounding leaves in a row.
ROUNDING = 1e-14
MOST_PASSES = 200
_LEAST_DAMPING, _TOLERATED_RISE = 0.1, 4.0
_CAUTION, _LESS_CAUTION = 0.5, 0.1
# The mismatch in a row below which extrapolation is safe.
_NEARLY_LINEAR = 0.01
_log = logging.getLogger(__name__)


#: A mismatch above this is reported.
UNSETTLED = 1e-3
NOT_SETTLED = (
    "expectation propagation did not settle, so the likelihood is only roughly integrated; that "
    "comes of a likelihood with several modes, so try a simpler family or tighter priors on its "
    "parameters"
)


@dataclass(frozen=True, eq=False)
class Cavities:
    """The field at each row, given the stand-ins of all the others."""

    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior, prior_mean: np.ndarray) -> "Cavities":
        """From the solver, whose field has had `prior_mean` taken out."""
        mean, variance = posterior.leave_one_out()
        noise = posterior.noise_variance
        return cls(mean + prior_mean, np.maximum(variance - noise, 1e-15 * noise))

    def curvature(self, tilt: Tilt, caution: float = 0.0) -> np.ndarray:
        """The likelihood's curvature, within what a stand-in can have.

        A `caution` raises the floor, as a share of the squared slope. That shortens the step of a
        row on a straight tail of its likelihood, where the correction would overshoot.
        """
        floor = FLOOR * tilt.slope**2 + _FAINTEST / self.variance
        if caution:
            floor = np.maximum(floor, np.minimum(caution * tilt.slope**2, 0.5 / self.variance))
        return np.minimum(np.maximum(tilt.curvature, floor), (1 - 1e-12) / self.variance)

    def matching(self, tilt: Tilt, caution: float = 0.0) -> np.ndarray:
        """The stand-ins that move these cavities as the likelihood does."""
        curvature = self.curvature(tilt, caution)
        remaining = 1 - curvature * self.variance
        return np.array([tilt.slope + curvature * self.mean, curvature]) / remaining


@dataclass(frozen=True, eq=False)
class Approximation:
    """The field's posterior under some stand-ins, and how well those fit."""

    stand_ins: np.ndarray
    posterior: Posterior
    cavities: Cavities
    tilt: Tilt
    settled: bool = True

    @cached_property
    def marginals(self) -> tuple[np.ndarray, np.ndarray]:
        """The field's posterior mean and variance at each row."""
        (pull, precision), cavities = self.stand_ins, self.cavities
        variance = cavities.variance / (1 + precision * cavities.variance)
        return cavities.mean + variance * (pull - precision * cavities.mean), variance

    @cached_property
    def correction(self) -> np.ndarray:
        """What each stand-in should change by."""
        return self.cavities.matching(self.tilt) - self.stand_ins

    def centred(self, change: np.ndarray) -> np.ndarray:
        """A change of the stand-ins, with its pull taken about each row's marginal mean."""
        return np.array([change[0] - self.marginals[0] * change[1], change[1]])

    def standardised(self, change: np.ndarray) -> np.ndarray:
        """A change of the stand-ins, in units of what it does to each row's marginal."""
        variance = self.marginals[1]
        return self.centred(change) * [np.sqrt(variance), variance / np.sqrt(2)]

    @cached_property
    def mismatch(self) -> float:
        """Twice the Kullback-Leibler divergence of the marginals from the tilted distributions.

        It is about the error of the evidence, and its root that of a mode in posterior sds.
        """
        return float(np.sum(self.standardised(self.correction) ** 2))

    @property
    def log_evidence(self) -> float:
        """The solver's, with each stand-in's leave-one-out density replaced by its datum's."""
        pull, precision = self.stand_ins
        variance = self.cavities.variance + 1 / precision
        squares = (pull / precision - self.cavities.mean) ** 2 / variance
        stand_in = -0.5 * (np.log(2 * np.pi * variance) + squares)
        return self.posterior.log_likelihood + float(np.sum(self.tilt.value - stand_in))


@dataclass(frozen=True, eq=False)
class Propagation:
    """A Gaussian field with mean `prior_mean`, seen through a likelihood."""

    condition: Condition
    prior_mean: np.ndarray
    likelihood: BoundLikelihood

    def solve(self, stand_ins: np.ndarray) -> tuple[Posterior, Cavities]:
        """One pass of the solver."""
        pull, precision = stand_ins
        posterior = self.condition(pull / precision - self.prior_mean, 1 / precision)
        return posterior, Cavities.of(posterior, self.prior_mean)

    def settle(self, start: Cavities | float, tolerance: float) -> Approximation:
        """The fixed point, or the last try if there is none. Raises `LinAlgError` on failure.

        `start` is the cavities of a nearby problem, or else the field's prior variance. That
        leaves out the coefficients' vague prior, from which the first steps would be far too long.
        """
        caution, rows = 0.0, len(self.prior_mean)
        if not isinstance(start, Cavities):
            caution, start = _CAUTION, Cavities(self.prior_mean, np.full(rows, start or 1.0))
        tilt = self.likelihood.tilt(start.mean, start.variance)
        found = self._approximate(start.matching(tilt, caution))
        goal, mixer, least, idle = max(tolerance, ROUNDING * rows), Anderson(1.0), np.inf, 0
        for turn in range(MOST_PASSES):
            _log.debug("pass %d: mismatch %.1e", turn, found.mismatch)
            idle = 0 if found.mismatch < 0.9 * least else idle + 1
            least = min(least, found.mismatch)
            stalled = idle >= 6 and found.mismatch < 1e-3 * UNSETTLED
            if found.mismatch < goal or stalled or turn == MOST_PASSES - 1:
                break
            found.posterior.release()
            tried = self._approximate(_next_stand_ins(found, mixer, caution))
            rise = tried.mismatch / found.mismatch
            if rise > _TOLERATED_RISE and not caution:  # an overshoot, so the step is taken again
                mixer.forget()
                if found.mismatch > _NEARLY_LINEAR * rows or mixer.damping < 3 * _LEAST_DAMPING:
                    caution = _CAUTION
                else:
                    mixer.damping /= 2
            else:
                found, factor = tried, 0.7 if rise > 1 and turn else 1.3
                mixer.damping = np.clip(factor * mixer.damping, _LEAST_DAMPING, 1.0)
                if rise < 1:
                    caution = _LESS_CAUTION if caution == _CAUTION else 0.0
            del tried  # its factors are large, so free them before the next
        return found if found.mismatch < max(goal, UNSETTLED) else replace(found, settled=False)

    def _approximate(self, stand_ins: np.ndarray) -> Approximation:
        posterior, cavities = self.solve(stand_ins)
        tilt = self.likelihood.tilt(cavities.mean, cavities.variance)
        found = Approximation(stand_ins, posterior, cavities, tilt)
        if not np.isfinite(found.mismatch):
            raise np.linalg.LinAlgError("The likelihood is zero or undefined at these parameters.")
        return found


def _next_stand_ins(found: Approximation, mixer: Anderson, caution: float) -> np.ndarray:
    if caution:
        mixer.forget()
        wanted = found.cavities.matching(found.tilt, caution)
        return found.stand_ins + mixer.damping * (wanted - found.stand_ins)
    if found.mismatch > _NEARLY_LINEAR * found.stand_ins.shape[1]:
        mixer.forget()
    pull, precision = mixer.step(found.stand_ins, found.correction, found.standardised)
    # Extrapolation may take a precision below zero. Raising it must not move the row's mean.
    plain = found.stand_ins[1] + mixer.damping * found.correction[1]
    raised = np.maximum(precision, plain / 5)
    return np.array([pull + found.marginals[0] * (raised - precision), raised])
