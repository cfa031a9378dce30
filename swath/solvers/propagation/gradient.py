"""The gradient of the evidence under expectation propagation.

Where every stand-in matches both moments, the evidence is stationary in the stand-ins. Its gradient
is then the solver's own, and the tilted mean of the likelihood's score. A row whose curvature was
raised to the floor matches only its mean, so the evidence also moves with that row's cavity
variance, and through it with every stand-in. The adjoint of the fixed point adds that part.

The solver's marginal moments are derivatives of one function of the stand-ins, so their Jacobian is
symmetric, and its transpose is a finite difference of the solver. The same holds for the tilt.
Changes of a stand-in are here (pull about the row's marginal mean, precision).
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swath.solvers.mra.posterior import Posterior
from swath.solvers.propagation.anderson import Anderson
from swath.solvers.propagation.likelihood import Tilt
from swath.solvers.propagation.stand_ins import (
    FLOOR,
    ROUNDING,
    UNSETTLED,
    Approximation,
    Cavities,
    Propagation,
)

_STEP = 1e-5
_MOST_PASSES = 60
# Differences are good to about four digits, so the squared residual cannot fall further than this.
_ATTAINABLE = 1e-8
_log = logging.getLogger(__name__)


class AdjointState(NamedTuple):
    """The adjoint's solution, and the evidence's slope in the stand-ins that follows from it."""

    direction: np.ndarray
    slope: np.ndarray

    def remainder(self, found: Approximation) -> float:
        """What the evidence would still gain, to first order, if the stand-ins settled fully."""
        return float(np.vdot(self.slope, found.centred(found.correction)))


class EvidenceGradient(NamedTuple):
    """In the solver's parameters, the prior mean, and each of the likelihood's inputs."""

    kernel: np.ndarray
    prior_mean: np.ndarray
    scores: Sequence[np.ndarray]
    adjoint: AdjointState | None = None
    settled: bool = True


def evidence_gradient(
    problem: Propagation, found: Approximation, tolerance: float, start: AdjointState | None
) -> EvidenceGradient:
    """`start` is the adjoint of a nearby problem."""
    cavities, direct = found.cavities, found.posterior.gradient
    tilt = problem.likelihood.tilt(cavities.mean, cavities.variance, score=True)
    shortfall = cavities.curvature(tilt) - tilt.curvature
    adjoint = _Adjoint(problem, found, tilt, shortfall)
    direction = adjoint.direction(0.0, shortfall / 2)
    size = np.sum(adjoint.standardised(direction) ** 2)
    # A floor that is reached only where the likelihood is flat changes nothing.
    widens = np.any((tilt.curvature < 0) & (shortfall * cavities.variance > 1e-6))
    if not widens or size < tolerance:
        return EvidenceGradient(direct.kernel, -direct.response, tilt.scores)

    found.posterior.release()
    direction = direction if start is None else start.direction
    mixer, goal = Anderson(1.0), max(tolerance, ROUNDING * len(shortfall), _ATTAINABLE * size)
    for turn in range(_MOST_PASSES):
        wanted, slope, scores = adjoint.sweep(direction)
        residual = wanted - direction
        mismatch = np.sum(adjoint.standardised(residual) ** 2)
        _log.debug("adjoint pass %d: mismatch %.1e", turn, mismatch)
        if not mismatch > goal:
            break
        direction = mixer.step(direction, residual, adjoint.standardised)
    by_kernel, by_response = adjoint.solver_gradient()
    return EvidenceGradient(
        direct.kernel + by_kernel,
        -direct.response - by_response,
        [own + more for own, more in zip(tilt.scores, scores, strict=True)],
        AdjointState(wanted, slope),
        bool(mismatch <= max(goal, UNSETTLED)),
    )


@dataclass(frozen=True, eq=False)
class _Base:
    """Where differences start: the fixed point, with `lift` added to the precisions."""

    step: float
    lift: np.ndarray
    cavities: Cavities
    kernel_gradient: np.ndarray
    response_gradient: np.ndarray


class _Adjoint:
    def __init__(
        self, problem: Propagation, found: Approximation, tilt: Tilt, shortfall: np.ndarray
    ) -> None:
        self.problem, self.found, self.tilt, self.shortfall = problem, found, tilt, shortfall
        self.mean, self.variance = found.marginals
        self._base: _Base | None = None
        self._moved: Posterior | None = None

    def standardised(self, change: np.ndarray) -> np.ndarray:
        return np.array([change[0] * np.sqrt(self.variance), change[1] * self.variance / 2**0.5])

    def direction(self, by_mean: np.ndarray | float, by_variance: np.ndarray) -> np.ndarray:
        """The change of stand-ins that stands for a gradient in the cavities' two moments."""
        offset, variance = self.found.cavities.mean - self.mean, self.found.cavities.variance
        ratio = variance / self.variance
        second = -2 * ratio * (by_mean * offset + by_variance * variance) / self.variance
        return np.array([by_mean * ratio, second])

    def sweep(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The direction that this one implies, the evidence's slope, and the added scores."""
        self._moved = None
        base = self._base_for(direction)
        change = base.step * direction
        self._moved, moved = self._solve(change[0], base.lift + change[1])
        variance, slope = self.found.cavities.variance, self.tilt.slope
        first, second = (self._natural(moved) - self._natural(base.cavities)) / base.step
        by_stand_ins = np.array([first * self.variance, second * self.variance**2 / 2])
        first, second = first * variance, second * variance**2 / 2

        # Back through `Cavities.matching`, to the derivatives of G in the mean and the variance.
        free, curvature = self.shortfall == 0, self.tilt.curvature + self.shortfall
        by_slope = first + 2 * second * slope * np.where(free, 1.0, FLOOR)
        by_mean, by_variance, scores = self._tilt_along(by_slope, -2 * second * free)
        by_mean += first * curvature
        by_variance += (first * slope + second * curvature) * curvature + self.shortfall / 2
        return self.direction(by_mean, by_variance), by_stand_ins, scores

    def solver_gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """How the solver's gradients in its parameters and response moved in the last sweep."""
        assert self._moved is not None and self._base is not None
        base, moved = self._base, self._moved.gradient
        return (
            (moved.kernel - base.kernel_gradient) / base.step,
            (moved.response - base.response_gradient) / base.step,
        )

    def _natural(self, cavities: Cavities) -> np.ndarray:
        return np.array([cavities.mean - self.mean, np.ones_like(self.mean)]) / cavities.variance

    def _solve(self, pull: np.ndarray | float, precision: np.ndarray) -> tuple[Posterior, Cavities]:
        change = np.array([pull + self.mean * precision, precision])
        return self.problem.solve(self.found.stand_ins + change)

    def _base_for(self, direction: np.ndarray) -> _Base:
        """One from which a step in this direction leaves every precision positive."""
        precision, base = self.found.stand_ins[1], self._base
        largest = np.abs(self.standardised(direction)).max()
        if base is not None and base.step * largest < 10 * _STEP:
            room = 0.9 * precision + base.lift + base.step * direction[1]
            if room.min() > 0:
                return base
        step = _STEP / largest
        # Later directions differ a little, so the rows that this one moves get room to spare.
        lift = 10 * step * np.abs(direction[1]) + (0.0 if base is None else base.lift)
        lift = np.where(self.shortfall > 0, np.maximum(lift, _STEP / self.variance), lift)
        posterior, cavities = self._solve(0.0, lift)
        self._base = _Base(step, lift, cavities, *posterior.gradient[:2])
        return self._base

    def _tilt_along(
        self, by_mean: np.ndarray, by_variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The rate at which G's gradient changes as the cavities move in a direction."""
        mean, variance, here = self.found.cavities.mean, self.found.cavities.variance, self.tilt
        largest = np.max(np.abs(by_mean) / np.sqrt(variance) + np.abs(by_variance) / variance)
        step = _STEP / max(largest, 1e-100)
        there = self.problem.likelihood.tilt(
            mean + step * by_mean, variance + step * by_variance, score=True
        )
        spreading = [(each.slope**2 - each.curvature) / 2 for each in (here, there)]
        scores = [(new - old) / step for old, new in zip(here.scores, there.scores, strict=True)]
        return (there.slope - here.slope) / step, (spreading[1] - spreading[0]) / step, scores
