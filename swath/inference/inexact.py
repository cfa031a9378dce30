"""Climbing a density that is costly, and has errors of a small share of each step.

A line search and short differences would both chase those errors. So every evaluation here is a
quasi-Newton step, and the curvature comes from long differences.
"""

import numpy as np

from swath.inference.mode import TOLERANCE, Climber, bfgs_update, root_of, root_of_inverse

# The length of a difference in posterior sds, and the most that their axes may prove squeezed.
_PROBE, _MOST_SKEW = 0.2, 6.0
_MOST_REJECTIONS = 8


class InexactClimber(Climber):
    """Asked again at one point, the density must be more accurate."""

    least_slack = 2e-5
    _covariance: np.ndarray

    def climb(self, root: np.ndarray | None, iterations: int, stall: float) -> bool:
        """BFGS within a region of trust, which starts as one unit of `root`."""
        shape = np.eye(len(self.point)) if root is None else root
        self._covariance, whiten = shape @ shape.T, np.linalg.inv(shape)
        reach, rejections, scaled = 1.0, 0, False
        for _ in range(iterations):
            gradient, value = self.gradient, self.value
            step = self._covariance @ gradient
            if step @ gradient / 2 < TOLERANCE / 4 or rejections == _MOST_REJECTIONS:
                return True
            length = np.abs(whiten @ step).max()
            step *= min(1.0, reach / length)
            new_value, new_gradient = self.visit(self.point + step)
            if new_value > value:
                reach, rejections = max(reach, 2 * min(length, reach)), 0
            else:
                reach, rejections = min(length, reach) / 3, rejections + 1
            change = gradient - new_gradient
            if not np.isfinite(new_value):
                continue
            if step @ change <= 0:  # no peak in this direction yet, so go further
                self._covariance *= 3.0
                continue
            if not scaled:
                self._covariance *= step @ change / (change @ self._covariance @ change)
            self._covariance, scaled = bfgs_update(self._covariance, step, change), True
        return False

    def curvature(self) -> tuple[np.ndarray, bool]:
        """From steps along the axes that the climb learned, taken again if those prove skewed.

        Along other axes, small errors would hide the curvature of a narrow ridge.
        """
        self.value, self.gradient = self.probe(self.point)
        axes = root_of(self._covariance)
        for _ in range(3):
            steps, changes = np.empty_like(axes), np.empty_like(axes)
            for index, axis in enumerate(axes.T):
                steps[:, index], changes[:, index] = self._difference(_PROBE * axis)
            products = steps.T @ changes
            inner, peaked = root_of_inverse((products + products.T) / 2)
            axes = steps @ inner
            if np.linalg.cond(np.sqrt(np.abs(np.diag(products)))[:, None] * inner) < _MOST_SKEW:
                break
        return axes, peaked

    def polish(self, root: np.ndarray) -> None:
        step = root.T @ self.gradient
        if step @ step / 2 > TOLERANCE / 4:
            self.visit(self.point + root @ step)

    def _difference(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step in this direction of about the right length, and the gradient's fall over it."""
        for _ in range(5):
            value, gradient = self.probe(self.point + step)
            taken, change = step, self.gradient - gradient
            in_sds = np.sqrt(abs(step @ change))
            if not np.isfinite(value):
                step = -0.1 * step
            elif _PROBE / 3 < in_sds < 3 * _PROBE:
                break
            else:
                step = step * np.clip(_PROBE / (in_sds + 1e-12), 0.01, 20)
        return taken, change


class TrustingClimber(InexactClimber):
    """It takes the curvature that the climb learned, from a start that had one."""

    least_slack = 5e-4

    def curvature(self) -> tuple[np.ndarray, bool]:
        return root_of(self._covariance), True
