"""Anderson's acceleration of a damped fixed-point iteration."""

from collections import deque
from collections.abc import Callable

import numpy as np

_MEMORY = 4


class Anderson:
    """Steps from the combination of the latest points whose residuals most nearly cancel."""

    def __init__(self, damping: float) -> None:
        self.damping = damping
        self._past: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def forget(self) -> None:
        """Make the next step a plain one."""
        self._past.clear()

    def step(
        self, point: np.ndarray, residual: np.ndarray, scale: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The next point. `scale` maps a residual to coordinates in which its length is fair."""
        plain = result = point + self.damping * residual
        if self._past:
            changes = [scale(residual - earlier).ravel() for _, earlier in self._past]
            gram = np.array([[a @ b for b in changes] for a in changes])
            target = scale(residual).ravel()
            sizes = np.sqrt(np.diag(gram)) + 1e-300
            products = np.array([change @ target for change in changes]) / sizes
            shares = np.linalg.lstsq(gram / np.outer(sizes, sizes), products, 1e-10)[0] / sizes
            result = plain.copy()
            for share, (earlier, its_residual) in zip(shares, self._past, strict=True):
                result += share * (earlier + self.damping * its_residual - plain)
        self._past.append((point, residual))
        return result
