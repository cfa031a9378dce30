"""Models with a few parameters and many weights, which are too many for a Hessian by differences.

The weights climb with the parameters, along an approximate curvature. They are then held at their
mode while the parameters are estimated or integrated over, and are drawn from the Gaussian that
this curvature gives. `release` passes their doubt on to the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import linalg, special

from swath.inference.mode import UnverifiedClimber, ValueAndGradient
from swath.inference.objective import Objective, interpreted_mode
from swath.inference.progress import progress

# The root mean square of the weights' distance from their mode, in posterior sds, that is allowed.
_MOST_DISTANCE = 0.15
# The weights' scale is found in rounds of a few steps each. A round may change its logarithm by
# `_FIRST_REACH`, which halves at each reversal, and it is settled when it changes by little.
_STEPS_IN_A_ROUND, _MOST_ROUNDS, _FIRST_REACH, _LITTLE = 5, 10, 1.0, 0.2
# A point is near the mode if its gain is within this multiple of what may be left at the end.
_NEARLY = 5
_MOST_CLIMBS, _LESSONS_KEPT = 3, 20
# Without an earlier fit to give their curvature, the parameters are taken to be this uncertain.
_GUESSED_SD = 0.05
# What one row is taken to say of a surface: at the least, and below which it counts as weak.
_LEAST_INFORMATION, _WEAK = 1e-3, 0.03
_SCALES = np.geomspace(0.01, 5.0, 470)
_UNSETTLED = (
    "the search for the weights of the varying sds did not settle; raise max_iterations=, or use "
    "nonstationary=False"
)


@dataclass(frozen=True, eq=False)
class Surfaces:
    """Vectors of standard normal weights on one basis, which the variable `scale` multiplies.

    What the data say of them is taken to be a small matrix, over the vectors, times the basis's
    `gram`. `prior` is that of the scale: a distribution, or a number that fixes it.
    """

    names: Sequence[str]
    gram: np.ndarray
    scale: str
    prior: Any

    @property
    def variables(self) -> tuple[str, ...]:
        """The free ones."""
        return tuple(self.names) if isinstance(self.prior, float) else (*self.names, self.scale)


class _SurfaceCurvature:
    """The Gaussian approximation of the surfaces' weights, times their scale, and that scale's."""

    def __init__(self, surfaces: Surfaces, where: np.ndarray) -> None:
        self.where, self.count = where, len(surfaces.names)
        sizes, self.functions = linalg.eigh(surfaces.gram, driver="evd")
        self.sizes, self.amounts = np.maximum(sizes, 0.0), np.ones(self.count)
        if isinstance(surfaces.prior, float):
            self.scales, self.log_prior = np.array([surfaces.prior]), np.zeros(1)
        else:
            density = pm.logp(surfaces.prior, _SCALES).eval(mode=interpreted_mode())
            self.scales, self.log_prior = _SCALES, density + np.log(_SCALES)
        self.log_posterior = self.log_prior
        self.scale, self.reach, self.last_move = self.likeliest_scale, _FIRST_REACH, 0.0

    @property
    def likeliest_scale(self) -> float:
        return float(self.scales[np.argmax(self.log_posterior)])

    @property
    def scale_is_settled(self) -> bool:
        return abs(self.last_move) < _LITTLE and self.likeliest_scale != _SCALES[-1]

    @property
    def precisions(self) -> np.ndarray:
        """Along the `axes`."""
        return self.information + self.scale**-2

    def with_prior(self, likelihood: ValueAndGradient) -> ValueAndGradient:
        def density(point: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), weights = likelihood(point), np.zeros(len(point))
            weights[self.where] = point[self.where] / self.scale
            return value - float(weights @ weights) / 2, gradient - weights / self.scale

        return density

    def measure(self, likelihood: ValueAndGradient, point: np.ndarray) -> None:
        """Find the small matrix from one step of each vector, in every direction at once.

        Each step is about as long as the posterior is wide. The curvature at the point itself would
        miss a wall nearby, as when a noise is too small to matter but could not be much larger.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(self.sizes))
        gradient, small = likelihood(point)[1], np.empty((self.count, self.count))
        for index, own in enumerate(self.where.reshape(self.count, -1)):
            lengths = signs / np.sqrt(self.amounts[index] * self.sizes + self.scale**-2)
            step, moved = self.functions @ lengths, point.copy()
            moved[own] += step
            fall = (gradient - likelihood(moved)[1])[self.where].reshape(self.count, -1)
            small[index] = fall @ step / (self.sizes @ lengths**2)
        self.amounts = np.maximum(np.diag(small), _WEAK)
        amounts, directions = np.linalg.eigh((small + small.T) / 2)
        self.information = np.kron(np.maximum(amounts, _LEAST_INFORMATION), self.sizes)
        # On a surface that the data hardly see, a quadratic turns any slope into a large scale.
        self.is_informed = np.repeat(amounts >= min(_WEAK, amounts.max()), len(self.sizes))
        self.axes = np.kron(directions, self.functions)

    def rescale(self, point: np.ndarray, gradient: np.ndarray) -> None:
        """Move the scale towards its mode, with the weights integrated out of a quadratic.

        Far from the weights' mode the quadratic is poor, and whole moves can swing for ever.
        """
        pull = gradient[self.where] @ self.axes + self.information * (point[self.where] @ self.axes)
        variances = self.scales[:, None] ** 2
        shrinkage = 1 + variances * self.information
        evidence = (variances * pull**2 / shrinkage - np.log(shrinkage)) / 2
        self.log_posterior = self.log_prior + evidence[:, self.is_informed].sum(axis=1)
        move = np.log(self.likeliest_scale / self.scale)
        if move * self.last_move < 0:
            self.reach /= 2
        self.last_move = float(np.clip(move, -self.reach, self.reach))
        self.scale *= np.exp(self.last_move)


@dataclass(frozen=True, eq=False)
class JointMode:
    """The mode of parameters and weights together, and a root of its approximate covariance.

    They are the start and the root of `objective`, which holds the scale at `unit`. The root has no
    terms between parameters and weights. `scales` and `chances` are the scale's posterior.
    """

    objective: Objective
    surfaces: Surfaces
    unit: float
    scales: np.ndarray
    chances: np.ndarray
    evaluations: int
    problem: str | None

    @property
    def scale(self) -> float:
        return float(self.scales[np.argmax(self.chances)])

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Those of `objective`, with the prior that the weights have under `scale`."""
        value, gradient = self.objective.value_and_gradient(point)
        weights, excess = point[self.weights], (self.unit / self.scale) ** 2 - 1
        gradient[self.weights] -= excess * weights
        return value - excess * float(weights @ weights) / 2, gradient

    def of_the_rest(self) -> Objective:
        """The objective that holds the weights at their mode."""
        held = self.objective.holding(self.surfaces.variables)
        return held.at(held.start, self.root[np.ix_(self.rest, self.rest)])

    def of_everything(self) -> Objective:
        """The whole objective, with a centre and a whitening for a sampler."""
        whole, name = self.objective.holding(()), self.surfaces.scale
        scale, weights = whole.where(name), whole.where(*self.surfaces.names)
        known = np.setdiff1d(range(len(whole.start)), scale)
        point, root = whole.start, np.zeros((len(whole.start),) * 2)
        root[np.ix_(known, known)] = self.root
        point[weights] *= self.unit / self.scale
        root[weights] *= self.unit / self.scale
        for index in scale:
            point[index] = whole.starting({name: self.scale}).start[index]
            root[index, index] = np.sqrt(self.chances @ np.log(self.scales / self.scale) ** 2)
            # The data pin down the weights times their scale, so the two move against each other.
            root[weights, index] = -root[index, index] * point[weights]
        return whole.at(point, root)

    @property
    def estimate(self) -> dict[str, np.ndarray]:
        """The weights and their scale, as one draw."""
        return self._named(self.objective.start[None], np.array([self.scale]))

    def draws(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Of the weights and their scale."""
        errors = mirrored_normals(count, len(self.root), rng) @ self.root.T
        return self.with_scales(self.objective.start + errors, rng)

    def with_scales(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The weights at these points of `objective`, each under a draw of their scale."""
        return self._named(points, rng.choice(self.scales, len(points), p=self.chances))

    def _named(self, points: np.ndarray, scales: np.ndarray) -> dict[str, np.ndarray]:
        points = points * self.unit / scales[:, None]
        weights = {name: points[:, self.objective.where(name)] for name in self.surfaces.names}
        return weights | {self.surfaces.scale: scales}

    @property
    def log_volume(self) -> float:
        """What to add to a log evidence that was found with the weights held."""
        where, ratio = self.weights, self.unit / self.scale
        squares = np.sum(self.objective.start[where] ** 2) * (ratio**2 - 1)
        widths = ratio * np.linalg.norm(self.root[np.ix_(where, where)], axis=0)
        return float(np.log(np.sqrt(2 * np.pi) * widths).sum() - squares / 2)

    @property
    def weights(self) -> np.ndarray:
        """Their coordinates in `objective`."""
        return self.objective.where(*self.surfaces.names)

    @property
    def rest(self) -> np.ndarray:
        """The parameters' coordinates."""
        return np.setdiff1d(range(len(self.root)), self.weights)

    @property
    def root(self) -> np.ndarray:
        assert self.objective.root is not None
        return self.objective.root


def mirrored_normals(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Rows whose second half mirrors the first, so that a few evenly spaced ones are centred."""
    half = rng.standard_normal(((count + 1) // 2, size))
    return np.vstack([half, -half])[:count]


def joint_mode(
    first: Objective, surfaces: Surfaces, max_iterations: int, progressbar: bool
) -> JointMode:
    """Climb from the start of `first`, which holds the surfaces' variables."""
    objective = first.holding([surfaces.scale])
    point, where = objective.start, objective.where(*surfaces.names)
    unit = float(objective.value_and_variables(point)[1][surfaces.scale])
    root, rest = _GUESSED_SD * np.eye(len(point)), np.setdiff1d(range(len(point)), where)
    if first.root is not None:
        root[np.ix_(rest, rest)] = first.root
    curvature = _SurfaceCurvature(surfaces, where)
    allowed = _MOST_DISTANCE**2 * len(where) / 2

    with progress("Finding the weights", None, progressbar) as tick:
        likelihood = _Likelihood(objective, where, unit, tick)

        lessons: list[tuple[np.ndarray, np.ndarray]] = []

        def climb(steps: int) -> UnverifiedClimber:
            root[np.ix_(where, where)] = curvature.axes / np.sqrt(curvature.precisions)
            density = curvature.with_prior(likelihood)
            best = UnverifiedClimber(density, point, lambda: None, lessons[-_LESSONS_KEPT:])
            best.climb(root, min(steps, max_iterations), stall=allowed)
            lessons[:] = best.lessons
            return best

        for _ in range(_MOST_ROUNDS):
            curvature.measure(likelihood, point)
            best = climb(_STEPS_IN_A_ROUND)
            point = best.point
            curvature.rescale(point, likelihood(point)[1])
            scale_settled = curvature.scale_is_settled
            if scale_settled and best.gain_left < _NEARLY * allowed:
                break
        # The draws need the curvature near the mode, so after a long climb it is measured again.
        for _ in range(_MOST_CLIMBS):
            curvature.measure(likelihood, point)
            before = curvature.with_prior(likelihood)(point)[0]
            best = climb(max_iterations)
            point, settled = best.point, best.gain_left < allowed
            if best.value - before < _NEARLY * allowed:
                break
    point[where] /= unit
    root[where] /= unit
    return JointMode(
        objective.at(point, root),
        surfaces,
        unit,
        curvature.scales * curvature.scale / curvature.likeliest_scale,
        special.softmax(curvature.log_posterior),
        len(likelihood.seen),
        None if settled and scale_settled else _UNSETTLED,
    )


class _Likelihood:
    """The log density without the weights' prior, as a function of the weights times their scale.

    It remembers every point.
    """

    def __init__(self, objective: Objective, where: np.ndarray, unit: float, tick: Any) -> None:
        self.objective, self.where, self.unit, self.tick = objective, where, unit, tick
        self.seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        key = point.tobytes()
        if key not in self.seen:
            standard = point.copy()
            standard[self.where] = weights = point[self.where] / self.unit
            value, gradient = self.objective.value_and_gradient(standard)
            gradient[self.where] = (gradient[self.where] + weights) / self.unit
            self.seen[key] = value + float(weights @ weights) / 2, gradient
            self.tick()
        return self.seen[key]
