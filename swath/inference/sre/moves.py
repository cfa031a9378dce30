"""How the parameters move under each method: not at all, by importance sampling, or by MCMC."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdaptExp, QuadPotentialFull

from swath.inference.importance import importance_sample
from swath.inference.mode import find_mode
from swath.inference.objective import interpreted_mode
from swath.inference.progress import progress
from swath.inference.sre.hierarchy import ParameterModel, Point, Setting

# Up to this many parameters, the curvature at the mode serves NUTS as its mass matrix.
_FEW_PARAMETERS = 60
_WORTH_COMPILING = 600
_NUTS_STATISTICS = {"diverging": "diverging", "tree_size": "n_steps", "step_size": "step_size"}
_DEGREES_OF_FREEDOM = 6
_TRIAL_JUMPS, _LEAST_DRAWS = 60, 30
# NUTS still makes this share of the moves, to free a chain from where few jumps land.
_NUTS_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class PlugIn:
    """The parameters stay at their estimates."""

    estimate: Setting

    def start(self, rng: np.random.Generator) -> Point:
        return Point(np.empty(0), 0.0, self.estimate)

    def propose(self, point: Point, rng: np.random.Generator) -> tuple[Point, dict[str, Any]]:
        return point, {}


class ImportanceResampling:
    """Independent picks from a weighted sample around the Laplace fit of the parameters."""

    def __init__(
        self, parameters: ParameterModel, draws: int, rng: np.random.Generator, progressbar: bool
    ) -> None:
        self.parameters, objective = parameters, parameters.objective
        self.mode = find_mode(objective.value_and_gradient, objective.start)
        assert self.mode.root is not None
        self.vectors, self.weights = importance_sample(
            lambda vector: parameters.at(vector).log_density,
            self.mode.point,
            self.mode.root,
            draws=draws,
            rounds=8,
            rng=rng,
            progressbar=progressbar,
        )

    def start(self, rng: np.random.Generator) -> Point:
        chosen = rng.choice(len(self.vectors), p=self.weights.values)
        return self.parameters.at(self.vectors[chosen])

    def propose(self, point: Point, rng: np.random.Generator) -> tuple[Point, dict[str, Any]]:
        return self.start(rng), {}


@dataclass(frozen=True, eq=False)
class Jumps:
    """Metropolis-Hastings with independent proposals from a Student t of scale root root'.

    A proposal costs one value of the density, where a move of NUTS costs many gradients.
    """

    parameters: ParameterModel
    centre: np.ndarray
    root: np.ndarray
    tries: int = 1

    @classmethod
    def like(
        cls, parameters: ParameterModel, draws: np.ndarray, rng: np.random.Generator
    ) -> "Jumps":
        """Shaped like some draws, and with enough tries in a move for about one to be accepted."""
        root = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
        jumps = cls(parameters, draws.mean(axis=0), root)
        starts = map(parameters.at, rng.choice(draws, _TRIAL_JUMPS))
        acceptance = np.mean([jumps._try(start, rng)[1] for start in starts])
        return replace(jumps, tries=math.ceil(1 / max(acceptance, 1e-6)))

    def move(self, here: Point, rng: np.random.Generator) -> Point:
        for _ in range(self.tries):
            there, acceptance = self._try(here, rng)
            if rng.random() < acceptance:
                here = there
        return here

    def _try(self, here: Point, rng: np.random.Generator) -> tuple[Point, float]:
        spread = math.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM))
        step = spread * rng.standard_normal(len(self.centre))
        there = self.parameters.at(self.centre + self.root @ step)
        return there, math.exp(min(self._log_weight(there) - self._log_weight(here), 0.0))

    def _log_weight(self, point: Point) -> float:
        step = np.linalg.solve(self.root, point.vector - self.centre)
        power = (_DEGREES_OF_FREEDOM + len(step)) / 2
        return point.log_density + power * math.log1p(step @ step / _DEGREES_OF_FREEDOM)


class NutsAndJumps:
    """PyMC's NUTS on the surrogate posterior, tuned once for all chains.

    Where `Jumps` shaped like the tuning draws are the cheaper, they make most of the moves.
    """

    def __init__(
        self,
        parameters: ParameterModel,
        tune: int,
        draws: int,
        target_accept: float,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> None:
        self.parameters, objective = parameters, parameters.objective
        self.centre, size = objective.start, len(objective.start)
        self.settling, few = max(10, tune // 10), size <= _FEW_PARAMETERS
        # Compiling takes seconds, which only many long trajectories repay.
        short = few or tune + draws < _WORTH_COMPILING
        options = {"compile_kwargs": {"mode": interpreted_mode()}} if short else {}
        if few:
            mode = find_mode(objective.value_and_gradient, objective.start)
            assert mode.root is not None
            self.centre = mode.point
            potential = QuadPotentialFull(mode.root @ mode.root.T, rng=rng.spawn(1)[0])
        else:
            potential = QuadPotentialDiagAdaptExp(
                size,
                self.centre,
                alpha=0.02,
                use_grads=True,
                stop_adaptation=max(tune - 50, 1),
                rng=rng.spawn(1)[0],
            )
        initial = parameters.model.initial_point()
        self.layout = DictToArrayBijection.map(initial).point_map_info
        self.step = pm.NUTS(
            model=parameters.model,
            potential=potential,
            target_accept=target_accept,
            initial_point=initial,
            rng=rng.spawn(1)[0],
            **options,
        )
        vectors, gradients = [self.centre], []
        with progress("Tuning", tune, progressbar) as tick:
            for _ in range(tune):
                vector, statistics = self._nuts(vectors[-1])
                vectors.append(vector)
                gradients.append(statistics["n_steps"])
                tick()
        self.step.stop_tuning()
        self.jumps, settled = None, np.array(vectors[tune // 10 :])
        if few and len(np.unique(settled, axis=0)) >= _LEAST_DRAWS + 5 * size:
            jumps = Jumps.like(parameters, settled, rng)
            self.jumps = jumps if jumps.tries <= np.mean(gradients) else None
        if not few:
            self.centre = vectors[-1]

    def start(self, rng: np.random.Generator) -> Point:
        """A scattered point, moved into the surrogate posterior."""
        scatter = self.step.potential.velocity(self.step.potential.random())
        point = self.parameters.at(self.centre + scatter)
        if not np.isfinite(point.log_density):
            point = self.parameters.at(self.centre)
        for _ in range(self.settling):
            point = self.propose(point, rng)[0]
        return point

    def propose(self, point: Point, rng: np.random.Generator) -> tuple[Point, dict[str, Any]]:
        if self.jumps is not None and rng.random() > _NUTS_SHARE:
            idle = {"diverging": False, "n_steps": 0, "step_size": np.nan}
            return self.jumps.move(point, rng), idle
        vector, statistics = self._nuts(point.vector)
        return self.parameters.at(vector), statistics

    def _nuts(self, vector: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        with np.errstate(all="ignore"):
            moved, (statistics,) = self.step.astep(RaveledVars(vector, self.layout))
        return np.array(moved.data), {new: statistics[old] for old, new in _NUTS_STATISTICS.items()}
