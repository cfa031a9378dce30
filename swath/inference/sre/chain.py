"""Exact MCMC for the collapsed model that seldom looks at the data.

Write the weights as w = m + L'^-1 u, where N(m, (LL')^-1) is their distribution under the
surrogate given the parameters x. The posterior is then, exactly,

    surrogate posterior(x) N(u; 0, I) exp R(x, u),    R = log likelihood - surrogate.

A move of x that is reversible under the surrogate is accepted with probability exp(change in R).
u moves by Hamiltonian dynamics whose Gaussian part is a rotation, so only R needs integrating.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from swath.inference.sre.hierarchy import Point
from swath.solvers.sre.surrogate import Surrogate

_QUARTER_TURN = math.pi / 2
_MOST_STEPS = 40
_TARGET_ACCEPTANCE = 0.8


class ParameterMoves(Protocol):
    """A Markov kernel on the parameters that is reversible under the surrogate posterior."""

    def start(self, rng: np.random.Generator) -> Point:
        """A point drawn from about that posterior."""

    def propose(self, point: Point, rng: np.random.Generator) -> tuple[Point, dict[str, Any]]:
        """The next point, which may be `point` itself, and statistics of the move."""


@dataclass(frozen=True, eq=False)
class _Frame:
    """The parameters, and the m and L that they imply."""

    point: Point
    mean: np.ndarray
    root: np.ndarray

    def weights(self, u: np.ndarray) -> np.ndarray:
        return self.mean + solve_triangular(self.root, u, trans=1, lower=True, check_finite=False)


@dataclass(frozen=True, eq=False)
class _State:
    frame: _Frame
    u: np.ndarray
    residual: float
    force: np.ndarray


class WeightChain:
    """One chain. With `corrected` false it samples the surrogate and never reads the data."""

    def __init__(
        self, surrogate: Surrogate, moves: ParameterMoves, corrected: bool, rng: np.random.Generator
    ) -> None:
        self.surrogate, self.moves, self.corrected, self.rng = surrogate, moves, corrected, rng
        self.step_size = _QUARTER_TURN
        self.state = self._state(self._frame(moves.start(rng)), np.zeros(len(surrogate.centre)))

    @property
    def weights(self) -> np.ndarray:
        return self.state.frame.weights(self.state.u)

    def residual(self) -> float:
        """R at the current state: the log importance weight of an uncorrected draw."""
        return self._residual(self.weights, self.state.frame.point.setting.values)[0]

    def tune(self, iterations: int, tick: Callable[[], None]) -> None:
        """Move into the posterior while choosing how many steps make a quarter turn."""
        sizes = []
        for iteration in range(iterations if self.corrected else 0):
            acceptance = self.advance()["weights_acceptance"]
            change = (acceptance - _TARGET_ACCEPTANCE) * 2 / math.sqrt(4 + iteration)
            self.step_size = min(_QUARTER_TURN, max(1e-3, self.step_size * math.exp(change)))
            sizes.append(self.step_size)
            tick()
        if sizes:
            self.step_size = float(np.median(sizes[len(sizes) // 2 :]))

    def advance(self) -> dict[str, Any]:
        """Move the parameters and then the weights, and return statistics of both moves."""
        here = self.state
        point, statistics = self.moves.propose(here.frame.point, self.rng)
        acceptance = 1.0
        if point is not here.frame.point:
            there = self._state(self._frame(point), here.u)
            acceptance = self._accept(there, there.residual - here.residual)
        if len(point.vector):
            statistics["parameters_acceptance"] = acceptance
        if self.corrected:
            return statistics | self._move_weights()
        self.state = self._state(self.state.frame, self.rng.standard_normal(len(here.u)))
        return statistics

    def _move_weights(self) -> dict[str, Any]:
        here = there = self.state
        angle = self.step_size
        steps = min(_MOST_STEPS, round(_QUARTER_TURN / angle + 0.2))
        if steps > 1 or self.rng.random() < 0.1:
            # Shorter steps now and then free the chain from a steep wall of the likelihood.
            is_usual = self.rng.random() < 0.8
            angle *= self.rng.uniform(0.8, 1.2) if is_usual else self.rng.uniform(0.2, 0.8)
        # With this kick the trajectory is exact wherever R is linear.
        kick, cos, sin = math.tan(angle / 2), math.cos(angle), math.sin(angle)
        momentum = self.rng.standard_normal(len(here.u))
        energy = (momentum @ momentum + here.u @ here.u) / 2 - here.residual
        with np.errstate(all="ignore"):
            for _ in range(steps):
                momentum = momentum + kick * there.force
                u, momentum = cos * there.u + sin * momentum, cos * momentum - sin * there.u
                there = self._state(here.frame, u)
                if not there.residual > here.residual - 1e4:
                    return {"weights_acceptance": 0.0, "weights_steps": steps}
                momentum += kick * there.force
            log_ratio = energy + there.residual - (momentum @ momentum + u @ u) / 2
        return {"weights_acceptance": self._accept(there, log_ratio), "weights_steps": steps}

    def _accept(self, there: _State, log_ratio: float) -> float:
        acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(0.0, log_ratio))
        if self.rng.random() < acceptance:
            self.state = there
        return acceptance

    def _frame(self, point: Point) -> _Frame:
        mean, root = self.surrogate.conditional(point.setting.basis_cov, point.setting.values)
        return _Frame(point, mean, root)

    def _residual(self, weights: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
        exact, gradient = self.surrogate.problem.log_likelihood(weights, values)
        quadratic, its_gradient = self.surrogate.log_likelihood(weights, values)
        return exact - quadratic, gradient - its_gradient

    def _state(self, frame: _Frame, u: np.ndarray) -> _State:
        if not self.corrected:
            return _State(frame, u, 0.0, u)
        residual, gradient = self._residual(frame.weights(u), frame.point.setting.values)
        force = solve_triangular(frame.root, gradient, lower=True, check_finite=False)
        return _State(frame, u, residual, force)
