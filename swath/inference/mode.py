"""The mode of a log density, and its curvature there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from swath.inference.progress import progress

type ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The mode counts as found when a Newton step would gain less log density than this, which
# puts it within a seventh of a posterior standard deviation in any units.
_TOLERANCE = 0.01
# With no Hessian to give a scale, a mode is doubted if doubling a value would gain this much.
_STILL_STEEP = 10.0
# For an inexact function: the length of a difference, and the most that its axes may be squeezed.
_PROBE_IN_SDS, _MOST_SKEW = 0.2, 6.0
# A search that has left a saddle may need many restarts. It gets them while they still gain.
_RESTARTS, _MOST_RESTARTS = 4, 20


@dataclass(frozen=True)
class Mode:
    """`root @ root.T` is the covariance of the Laplace approximation, if it was asked for."""

    point: np.ndarray
    value: float
    root: np.ndarray | None
    evaluations: int
    problem: str | None


class _Climber:
    """Evaluates the density, and remembers the best point seen."""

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
        self.learned = root, result
        return result.nit < iterations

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

    def rough_root(self) -> tuple[np.ndarray, bool]:
        """`_covariance_root`, from steps long enough to drown an inexact gradient's errors.

        They follow the axes that the last climb learned, since along a narrow ridge small errors
        would hide the curvature. If those prove skewed, the steps are taken again.
        """
        self.value, self.gradient = self.probe(self.point)
        root, result = self.learned
        variances, directions = np.linalg.eigh(result.hess_inv.todense())
        axes = directions * np.sqrt(np.abs(variances))
        axes = axes if root is None else root @ axes
        for _ in range(3):
            steps, changes, scale = np.empty_like(axes), np.empty_like(axes), _PROBE_IN_SDS
            for index, axis in enumerate(axes.T):
                for _ in range(5):
                    steps[:, index] = step = scale * axis
                    value, gradient = self.probe(self.point + step)
                    changes[:, index] = self.gradient - gradient
                    in_sds = np.sqrt(abs(step @ changes[:, index]))
                    if not np.isfinite(value):
                        scale *= -0.1
                    elif _PROBE_IN_SDS / 3 < in_sds < 3 * _PROBE_IN_SDS:
                        break
                    else:
                        scale *= np.clip(_PROBE_IN_SDS / (in_sds + 1e-12), 0.01, 20)
            products = steps.T @ changes
            inner, peaked = _covariance_root((products + products.T) / 2)
            axes = steps @ inner
            if np.linalg.cond(np.sqrt(np.abs(np.diag(products)))[:, None] * inner) < _MOST_SKEW:
                break
        return axes, peaked


def _covariance_root(precision: np.ndarray) -> tuple[np.ndarray, bool]:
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
    inexact: bool = False,
    max_iterations: int = 500,
    progressbar: bool = False,
) -> Mode:
    """Maximise `function`. With `curvature`, Newton steps finish the search and verify it.

    `root`, from the mode of a similar density, shapes the first steps; its scale hardly matters.
    An `inexact` function has errors of a small share of each step, and is more accurate when it is
    asked again.
    """
    exhausted = f"the optimiser used all {max_iterations} iterations; raise max_iterations="
    with progress("Finding the mode", None, progressbar) as tick:
        best = _Climber(function, start, tick)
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
            finished = best.climb(root, max_iterations, stall=2 * _TOLERANCE)
            root, peaked = best.rough_root() if inexact else _covariance_root(best.precision())
            settled = np.sum((root.T @ best.gradient) ** 2) / 2 < _TOLERANCE
            stuck = restart >= _RESTARTS and best.value - before < _TOLERANCE
            if not finished or (settled and peaked) or stuck:
                break
        assert root is not None
        for _ in range((1 if inexact else 3) if settled and peaked else 0):
            step = root.T @ best.gradient
            if step @ step > (_TOLERANCE / 5 if inexact else 1e-9 * max(1.0, abs(best.value))):
                best.visit(best.point + root @ step)

    if settled and peaked:
        problem = None
    elif not finished:
        problem = exhausted
    elif not peaked:
        problem = "the density is flat or unbounded in some direction; tighten the priors"
    else:
        problem = "the gradient is not zero where the search ended; try other values in start="
    return Mode(best.point, best.value, root, best.evaluations, problem)
