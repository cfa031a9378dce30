"""Warm starts for a model whose density is itself found by iteration.

Every evaluation starts from the solvers' state at the best point that the search has found. Once
the search is over that state is fixed, so the density is again a function of the point alone:
chains share nothing that changes, and a seed gives one answer on any threads or workers.
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from swath.inference.mode import ValueAndGradient
from swath.solvers.warm_starts import current_visit, visiting

# The error allowed in the log density: at the first point, and as a share of a step's expected
# gain. The root of the error is that of the gradient, in posterior sds.
_FIRST_SLACK, _SHARE_OF_GAIN = 0.1, 1e-3
_TOLERATED_SHARE = 0.01


def visit_from[R](
    starts: Mapping[Any, Any], function: Callable[[np.ndarray], R], point: np.ndarray
) -> tuple[R, str | None]:
    """`function(point)`, and any problem that a solver had."""
    with visiting(starts) as visit:
        return function(point), visit.problem


class Anchor:
    """Where a model's solvers start. It follows any fit made before in an enclosing `visiting`."""

    def __init__(self) -> None:
        outer = current_visit()
        self.starts: dict[Any, Any] = outer.ends if outer else {}
        self._at_mode: str | None = None
        self._problems: list[str] = []
        self._visits, self._lock = 0, threading.Lock()

    def __call__[R](self, function: Callable[[np.ndarray], R], point: np.ndarray) -> R:
        """`function(point)`, started from here."""
        return self.counted(visit_from(self.starts, function, point))

    def counted[R](self, visited: tuple[R, str | None]) -> R:
        """The result of `visit_from`, with its problem noted."""
        result, problem = visited
        with self._lock:
            self._visits += 1
            self._problems += [problem] if problem else []
        return result

    @property
    def problem(self) -> str | None:
        """What went wrong at the mode, or at more than a few of the points since."""
        often = len(self._problems) > _TOLERATED_SHARE * self._visits
        return self._at_mode or (self._problems[0] if often else None)

    def following(self, function: ValueAndGradient, least_slack: float) -> ValueAndGradient:
        """`function` for a search, which moves the anchor to each best point in turn."""
        best: tuple[np.ndarray, float, np.ndarray] | None = None

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            slack = _FIRST_SLACK
            if best is not None:
                slack = max(_SHARE_OF_GAIN * abs(best[2] @ (point - best[0])), least_slack)
            with visiting(self.starts, slack) as visit:
                value, gradient = function(point)
            if best is None or value > best[1] or np.array_equal(point, best[0]):
                best, self._at_mode = (point.copy(), value, gradient), visit.problem
                self.starts.update(visit.ends)
            return value, gradient

        return evaluate
