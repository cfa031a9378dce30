"""The Givens-angle prior for a covariance matrix (Sengupta and Cressie 2013, Appendix D).

K = P diag(λ) P', where P = (G12 G13 ... G1r)(G23 ... G2r) ... is a product of plane rotations
by angles θ in (-π/2, π/2). Within a resolution, the eigenvalues are the order statistics of
lognormal variables cut off at the last eigenvalue of the resolution before. The logits of the
angles, h = log((π/2 + θ) / (π/2 - θ)), are independent normals.

Everything is a function of r(r + 1)/2 `free` coordinates, the eigenvalues' and then the
angles', chosen so that the prior makes them independent standard normals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtri_exp

from swath.compiled import njit

# A centre with equal eigenvalues or no correlation must not give a prior of no width.
_LEAST_SD = 0.05
# Zeros in a centre can give angles of ±π/2, whose logits are infinite but for rounding. A group
# with such an angle gets the mean and sd of the logit of a uniform angle.
_INFINITE_LOGIT, _UNIFORM = 20.0, (0.0, np.pi / np.sqrt(3))


@dataclass(frozen=True, eq=False)
class GivensPrior:
    """Hyperparameters: one of each per resolution, and one sd for angles across resolutions.

    `resolution` numbers each row's resolution 0, 1, ..., coarsest first, leaving none out.
    """

    resolution: np.ndarray
    log_eigenvalue_mean: np.ndarray
    log_eigenvalue_sd: np.ndarray
    angle_mean: np.ndarray
    angle_sd: np.ndarray
    cross_angle_sd: float

    @classmethod
    def centred_on(cls, cov: np.ndarray, resolution: np.ndarray) -> "GivensPrior":
        """The hyperparameters that the paper's (D.8) and (D.9) take from a covariance matrix."""
        eigenvalues, angles = decompose(cov, resolution)
        logits, level, pair = angle_logits(angles), np.sort(resolution), _pair_levels(resolution)
        levels = range(level[-1] + 1)
        values = np.array([_moments(np.log(eigenvalues[level == k])) for k in levels])
        edged = set(pair[np.abs(logits) > _INFINITE_LOGIT])
        turns = np.array([_UNIFORM if k in edged else _moments(logits[pair == k]) for k in levels])
        cross = np.sqrt(np.mean(logits[pair < 0] ** 2)) if level[-1] else 1.0
        (value_mean, value_sd), (turn_mean, turn_sd) = values.T, turns.T
        cross = _UNIFORM[1] if -1 in edged else max(float(cross), _LEAST_SD)
        return cls(resolution, value_mean, value_sd, turn_mean, turn_sd, cross)

    @property
    def free_size(self) -> int:
        return len(self.resolution) * (len(self.resolution) + 1) // 2

    def covariance(self, free: np.ndarray) -> np.ndarray:
        eigenvalues = np.exp(self._log_eigenvalues(free))
        rotation = rotation_matrix(self._angles(free), len(eigenvalues)).take(self._rank, axis=1)
        root = rotation * np.sqrt(eigenvalues)[:, None]
        return root.T @ root

    def covariance_pullback(self, free: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """The gradient in `free` of a function whose gradient in the covariance is given."""
        log_values, angles = self._log_eigenvalues(free), self._angles(free)
        rotation = rotation_matrix(angles, len(log_values))
        order = np.argsort(self._rank)
        pulled = np.exp(log_values)[:, None] * (
            rotation @ (cotangent + cotangent.T)[np.ix_(order, order)]
        )
        in_values = self._eigenvalue_pullback(free, log_values, (pulled * rotation).sum(axis=1) / 2)
        in_angles = _rotation_pullback(angles, rotation, pulled)
        slope = np.pi / 4 - angles**2 / np.pi
        return np.concatenate([in_values, in_angles * slope * self._angle_moments[1]])

    def log_density(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The joint log density of the eigenvalues and angles, and its gradient in `free`."""
        log_values = self._log_eigenvalues(free)
        value, in_logs = -log_values.sum(), -np.ones(len(log_values))
        for rows, mean, sd in self._levels:
            count, standard = rows.stop - rows.start, (log_values[rows] - mean) / sd
            value += gammaln(count + 1) + np.sum(_log_normal(standard) - np.log(sd))
            in_logs[rows] -= standard / sd
            if rows.start:
                cut = (log_values[rows.start - 1] - mean) / sd
                value -= count * log_ndtr(cut)
                in_logs[rows.start - 1] -= count * _hazard(cut) / sd
        turns, (centre, spread) = free[len(log_values) :], self._angle_moments
        half = (centre + spread * turns) / 2
        value += np.sum(_log_normal(turns) - np.log(np.pi * spread) + 2 * np.logaddexp(half, -half))
        in_values = self._eigenvalue_pullback(free, log_values, in_logs)
        return float(value), np.concatenate([in_values, spread * np.tanh(half) - turns])

    def to_free(self, cov: np.ndarray) -> np.ndarray:
        """The inverse of `covariance`."""
        eigenvalues, angles = decompose(cov, self.resolution)
        log_values, free = np.log(eigenvalues), []
        for rows, mean, sd in self._levels:
            above = log_values[rows.start - 1] if rows.start else np.inf
            steps = np.diff(log_ndtr((np.append(above, log_values[rows]) - mean) / sd))
            # Equal eigenvalues lie on the edge of the support, infinitely far out.
            free.append(ndtri_exp(np.minimum(steps * _countdown(rows), -1e-15)))
        centre, spread = self._angle_moments
        return np.concatenate([*free, (angle_logits(angles) - centre) / spread])

    @cached_property
    def _rank(self) -> np.ndarray:
        return np.argsort(np.argsort(self.resolution, kind="stable"))

    @cached_property
    def _levels(self) -> list[tuple[slice, float, float]]:
        ends = np.cumsum(np.bincount(self.resolution)).tolist()
        rows = map(slice, [0, *ends], ends)
        return list(zip(rows, self.log_eigenvalue_mean, self.log_eigenvalue_sd, strict=True))

    @cached_property
    def _angle_moments(self) -> tuple[np.ndarray, np.ndarray]:
        pair = _pair_levels(self.resolution)
        means, sds = np.append(self.angle_mean, 0.0), np.append(self.angle_sd, self.cross_angle_sd)
        return means[pair], sds[pair]

    def _angles(self, free: np.ndarray) -> np.ndarray:
        mean, sd = self._angle_moments
        return np.pi / 2 * np.tanh((mean + sd * free[len(self.resolution) :]) / 2)

    def _log_eigenvalues(self, free: np.ndarray) -> np.ndarray:
        """The largest of m uniforms below u is u V^(1/m), where V is uniform: here Φ(free)."""
        log_values, above = np.empty(len(self.resolution)), np.inf
        for rows, mean, sd in self._levels:
            steps = log_ndtr(free[rows]) / _countdown(rows)
            log_values[rows] = mean + sd * ndtri_exp(log_ndtr((above - mean) / sd) + steps.cumsum())
            above = log_values[rows.stop - 1]
        return log_values

    def _eigenvalue_pullback(
        self, free: np.ndarray, log_values: np.ndarray, cotangent: np.ndarray
    ) -> np.ndarray:
        cotangent, gradient = cotangent.copy(), np.empty(len(log_values))
        for rows, mean, sd in reversed(self._levels):
            in_cdf = cotangent[rows] * sd / _hazard((log_values[rows] - mean) / sd)
            in_steps = np.cumsum(in_cdf[::-1])[::-1]
            gradient[rows] = in_steps * _hazard(free[rows]) / _countdown(rows)
            if rows.start:
                cut = (log_values[rows.start - 1] - mean) / sd
                cotangent[rows.start - 1] += in_steps[0] * _hazard(cut) / sd
        return gradient


def decompose(cov: np.ndarray, resolution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The decreasing eigenvalues and the angles, with rows taken coarsest resolution first."""
    order = np.argsort(resolution, kind="stable")
    if not np.isfinite(cov).all() or np.abs(cov - cov.T).max() > 1e-8 * np.abs(cov).max():
        raise np.linalg.LinAlgError("The matrix is not finite and symmetric.")
    negated, vectors = np.linalg.eigh(-cov[np.ix_(order, order)])
    if negated[-1] >= 0:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    angles = []
    for i, j in zip(*np.triu_indices(len(cov), 1), strict=True):
        angle = np.arctan2(vectors[j, i] * np.copysign(1.0, vectors[i, i]), abs(vectors[i, i]))
        cos, sin = np.cos(angle), np.sin(angle)
        vectors[[i, j]] = np.array([[cos, sin], [-sin, cos]]) @ vectors[[i, j]]
        angles.append(angle)
    return -negated, np.array(angles)


def _pair_levels(resolution: np.ndarray) -> np.ndarray:
    """For each angle, the resolution that its two rows share, or -1."""
    first, second = np.sort(resolution)[np.array(np.triu_indices(len(resolution), 1))]
    return np.where(first == second, first, -1)


def _moments(values: np.ndarray) -> tuple[float, float]:
    if len(values) < 2:
        return float(values.sum()), 1.0
    return float(values.mean()), max(float(values.std(ddof=1)), _LEAST_SD)


def angle_logits(angles: np.ndarray) -> np.ndarray:
    return 2 * np.arctanh(np.clip(angles * 2 / np.pi, -1 + 1e-12, 1 - 1e-12))


def _countdown(rows: slice) -> np.ndarray:
    return np.arange(rows.stop - rows.start, 0, -1)


def _log_normal(x: np.ndarray) -> np.ndarray:
    return -0.5 * (x**2 + np.log(2 * np.pi))


def _hazard(x: np.ndarray) -> np.ndarray:
    """The derivative of log Φ."""
    return np.exp(_log_normal(x) - log_ndtr(x))


@njit(nogil=True, cache=True)
def _turn(rows: np.ndarray, i: int, j: int, cos: float, sin: float) -> None:
    for k in range(rows.shape[1]):
        a, b = rows[i, k], rows[j, k]
        rows[i, k], rows[j, k] = cos * a + sin * b, cos * b - sin * a


@njit(nogil=True, cache=True)
def rotation_matrix(angles: np.ndarray, size: int) -> np.ndarray:
    """P', so that each rotation works on two contiguous rows."""
    rows, at = np.eye(size), 0
    for i in range(size):
        for j in range(i + 1, size):
            _turn(rows, i, j, np.cos(angles[at]), np.sin(angles[at]))
            at += 1
    return rows


@njit(nogil=True, cache=True)
def _rotation_pullback(angles: np.ndarray, rows: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    """Undoes the rotations, last first, so that none of the steps is stored. Overwrites both."""
    gradient, at = np.zeros(len(angles)), len(angles)
    for i in range(len(rows) - 1, -1, -1):
        for j in range(len(rows) - 1, i, -1):
            at -= 1
            total = 0.0
            for k in range(len(rows)):
                total += cotangent[i, k] * rows[j, k] - cotangent[j, k] * rows[i, k]
            gradient[at] = total
            cos, sin = np.cos(angles[at]), -np.sin(angles[at])
            _turn(rows, i, j, cos, sin)
            _turn(cotangent, i, j, cos, sin)
    return gradient
