"""The mode of a log density, and its curvature there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from swath.inference.progress import progress

type ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The mode counts as found when a Newton step would gain less log density than this, which
# puts it within a seventh of a posterior standard deviation in any units.
TOLERANCE = 0.01
# With no Hessian to give a scale, a mode is doubted if doubling a value would gain this much.
_STILL_STEEP = 10.0
# A search that has left a saddle may need many restarts. It gets them while they still gain.
_RESTARTS, _MOST_RESTARTS = 4, 20
_LEAST_REACH = 1e-6


@dataclass(frozen=True)
class Mode:
    """`root @ root.T` is the covariance of the Laplace approximation, if it was asked for."""

    point: np.ndarray
    value: float
    root: np.ndarray | None
    evaluations: int
    problem: str | None


class Climber:
    """Evaluates the density, and remembers the best point seen."""

    #: The error that the density may have, however short the step.
    least_slack = 0.0

    def __init__(self, function: ValueAndGradient, start: np.ndarray, tick: Callable) -> None:
        self.function, self.tick, self.evaluations = function, tick, 0
        self.point = np.array(start, dtype=float)
        self.value, self.gradient = self.probe(self.point)
        if not np.isfinite(self.value):
            raise ValueError(
                "The log density or its gradient is not finite at the starting values. Check "
                "the priors against the data (model.debug() names the term), or pass start=."
            )

    def probe(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self.evaluations += 1
        self.tick()
        return self.function(point)

    def visit(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if np.array_equal(point, self.point):
            return self.value, self.gradient
        value, gradient = self.probe(point)
        if value > self.value:
            self.point, self.value, self.gradient = point, value, gradient
        return value, gradient

    def climb(self, root: np.ndarray | None, iterations: int, stall: float) -> bool:
        """L-BFGS in the coordinates that `root` whitens. False if the iterations ran out."""
        origin, base = self.point, self.value
        gains = [0.0]

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.visit(origin + (step if root is None else root @ step))
            if not np.isfinite(value):
                # An infinite loss would end the search; a high finite one makes it step back.
                return 10.0 + abs(self.value - base), np.zeros_like(step)
            return base - value, -(gradient if root is None else root.T @ gradient)

        def stop_when_stalled(intermediate_result: OptimizeResult) -> None:
            gains.append(-intermediate_result.fun)
            # Unwhitened, one small gain may be a bend in a narrow ridge, so wait for two.
            patience = 2 if root is None else 1
            if len(gains) > patience and gains[-1] - gains[-1 - patience] < stall:
                raise StopIteration

        result = minimize(
            loss,
            np.zeros_like(origin),
            jac=True,
            method="L-BFGS-B",
            callback=stop_when_stalled,
            options={"maxiter": iterations, "maxcor": 30, "ftol": 1e-14, "gtol": 1e-10},
        )
        return result.nit < iterations

    def curvature(self) -> tuple[np.ndarray, bool]:
        """A root of the inverse of minus the Hessian, and whether the point is a peak."""
        return root_of_inverse(self.precision())

    def polish(self, root: np.ndarray) -> None:
        """Newton steps, from a point that is already close."""
        for _ in range(3):
            step = root.T @ self.gradient
            if step @ step > 1e-9 * max(1.0, abs(self.value)):
                self.visit(self.point + root @ step)

    def precision(self) -> np.ndarray:
        """Minus the Hessian, by differences of exact gradients over steps that suit each scale."""
        columns = []
        for axis, unit in enumerate(np.eye(len(self.point))):
            step = 1e-5 * max(1.0, abs(self.point[axis]))
            for _ in range(5):
                value, gradient = self.probe(self.point + step * unit)
                column = (self.gradient - gradient) / step
                step_in_sds = abs(step) * np.sqrt(abs(column[axis]))
                if not np.isfinite(value):
                    step *= -0.1
                elif 1e-6 < step_in_sds < 0.05:
                    break
                else:
                    step *= 1e-3 / max(step_in_sds, 1e-7)
            columns.append(column)
        return (np.array(columns) + np.array(columns).T) / 2


class UnverifiedClimber(Climber):
    """For a costly density whose start has about the right curvature, which it never measures.

    Each evaluation is a BFGS step, of at most one unit along any coordinate. `lessons` has the two
    ends of each step that corrected the curvature.
    """

    def __init__(
        self,
        function: ValueAndGradient,
        start: np.ndarray,
        tick: Callable,
        lessons: Sequence[tuple[np.ndarray, np.ndarray]] = (),
    ) -> None:
        """Any `lessons` are from an earlier climb, and `function` is asked about them again."""
        super().__init__(function, start, tick)
        self._earlier, self.lessons = lessons, list(lessons)

    @property
    def gain_left(self) -> float:
        """What a Newton step would gain, by the curvature that has been learned."""
        return float(self.gradient @ self._covariance @ self.gradient / 2)

    def climb(self, root: np.ndarray | None, iterations: int, stall: float) -> bool:
        assert root is not None
        self._covariance, reach = root @ root.T, 1.0
        for before, after in self._earlier:
            step, change = after - before, self.function(before)[1] - self.function(after)[1]
            if step @ change > 0:
                self._covariance = bfgs_update(self._covariance, step, change)
        for _ in range(iterations):
            if self.gain_left < stall / 4 or reach < _LEAST_REACH:
                return True
            point, gradient, value = self.point, self.gradient, self.value
            step = self._covariance @ gradient
            length = min(np.abs(step).max(), reach)
            step *= length / np.abs(step).max()
            new_value, new_gradient = self.visit(point + step)
            reach = min(2 * reach, 1.0) if new_value > value else length / 2
            change = gradient - new_gradient
            # Far beyond the peak, the curvature says little about that near it.
            if new_value > value - 3 * step @ gradient and step @ change > 0:
                self._covariance = bfgs_update(self._covariance, step, change)
                self.lessons.append((point, point + step))
            elif new_value > value:  # no peak in this direction yet, so go further
                self._covariance += 2 * np.outer(step, step) / (step @ gradient)
        return False

    def curvature(self) -> tuple[np.ndarray, bool]:
        return root_of(self._covariance), True

    def polish(self, root: np.ndarray) -> None:
        """The climb has taken every step that is worth its cost."""


def bfgs_update(covariance: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The inverse curvature that also explains the gradient's fall `change` over `step`."""
    expected, size = covariance @ change, step @ change
    half = np.outer(step / size, (1 + change @ expected / size) * step / 2 - expected)
    return covariance + half + half.T


def root_of(covariance: np.ndarray) -> np.ndarray:
    """One along its principal axes."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.abs(variances))


def root_of_inverse(precision: np.ndarray) -> tuple[np.ndarray, bool]:
    """A root of the inverse, made positive definite if need be, and whether it already was."""
    scale = np.sqrt(np.abs(np.diag(precision)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(precision / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-10)) / scale[:, None]
    return root, bool(values[0] > 1e-10)


def find_mode(
    function: ValueAndGradient,
    start: np.ndarray,
    *,
    root: np.ndarray | None = None,
    curvature: bool = True,
    climber: type[Climber] = Climber,
    tolerance: float = TOLERANCE,
    max_iterations: int = 500,
    progressbar: bool = False,
) -> Mode:
    """Maximise `function`. With `curvature`, Newton steps finish the search and verify it.

    `root`, from the mode of a similar density, shapes the first steps; its scale hardly matters.
    """
    exhausted = f"the optimiser used all {max_iterations} iterations; raise max_iterations="
    with progress("Finding the mode", None, progressbar) as tick:
        best = climber(function, start, tick)
        if not curvature:
            problem = None if best.climb(root, max_iterations, stall=1e-9) else exhausted
            if problem is None and np.abs(best.gradient * best.point).max() > _STILL_STEEP:
                problem = (
                    "the gradient is not zero where the search ended; integrate out the latent "
                    "variables, or use pm.sample"
                )
            return Mode(best.point, best.value, None, best.evaluations, problem)

        for restart in range(1, _MOST_RESTARTS + 1):
            before = best.value
            finished = best.climb(root, max_iterations, stall=2 * tolerance)
            root, peaked = best.curvature()
            settled = np.sum((root.T @ best.gradient) ** 2) / 2 < tolerance
            stuck = restart >= _RESTARTS and best.value - before < tolerance
            if not finished or (settled and peaked) or stuck:
                break
        assert root is not None
        if settled and peaked:
            best.polish(root)

    if settled and peaked:
        problem = None
    elif not finished:
        problem = exhausted
    elif not peaked:
        problem = "the density is flat or unbounded in some direction; tighten the priors"
    else:
        problem = "the gradient is not zero where the search ended; try other values in start="
    return Mode(best.point, best.value, root, best.evaluations, problem)
