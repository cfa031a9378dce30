"""The images' loadings, a series in time that ties together what each image says of its own.

An image's loadings are x = sds * (√persistence u + √(1 - persistence) e), where e is independent
from image to image and u has the correlation exp(-lag / time_range). With v = (u, e), the precision
is block tridiagonal in time, so one walk forward and one back give everything.

The coefficients b, which all the images share, are N(0, I) and ride along as w = (1, b).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

# Times closer than this share of the range are taken to be this far apart.
_LEAST_LAG = 1e-7


class LoadingPrior(NamedTuple):
    """As one vector, these are the sds, then the persistence and the range."""

    sds: np.ndarray
    persistence: float
    time_range: float

    @classmethod
    def of(cls, vector: np.ndarray) -> "LoadingPrior":
        return cls(vector[:-2], *vector[-2:])

    @property
    def mixing(self) -> np.ndarray:
        """G, such that x = G v."""
        shares = np.sqrt([self.persistence, 1 - self.persistence])
        return np.kron(shares, np.diag(self.sds))


class Evidence(NamedTuple):
    """An image's log density is -z' `form` z / 2, for z = (1, b[`used`], x)."""

    form: np.ndarray
    used: np.ndarray


@dataclass(frozen=True, eq=False)
class _Forward:
    """Given w and the next u, an image's v is N(`cov` (`pull` w + link u), `cov`)."""

    cov: np.ndarray
    pull: np.ndarray


class Loadings:
    """Their posterior at increasing `times`, of which some may have no evidence.

    Raises `LinAlgError` if it cannot be factored.
    """

    def __init__(
        self,
        times: np.ndarray,
        evidence: Sequence[Evidence | None],
        count: int,
        prior: LoadingPrior,
    ) -> None:
        """`count` is the number of coefficients."""
        self.prior, self.mixing, size = prior, prior.mixing, len(prior.sds)
        self.lags = np.maximum(np.diff(times) / prior.time_range, _LEAST_LAG)
        self.r, self.fresh = np.exp(-self.lags), -np.expm1(-2 * self.lags)
        self.links = np.append(self.r / self.fresh, 0.0)
        diagonal = np.append(1.0, 1 / self.fresh) + np.append(self.r**2 / self.fresh, 0.0)

        shared = np.diag(np.append(0.0, np.ones(count)))
        self.own = np.zeros((len(times), size, size))
        self.mixed = np.zeros((len(times), size, 1 + count))
        for index, each in enumerate(evidence):
            if each is not None:
                w = np.append(0, 1 + each.used)
                shared[np.ix_(w, w)] += each.form[: len(w), : len(w)]
                self.mixed[index][:, w] = each.form[len(w) :, : len(w)]
                self.own[index] = each.form[len(w) :, len(w) :]

        log_determinant = size * np.log(self.fresh).sum()
        precisions = self.mixing.T @ self.own @ self.mixing
        self.steps: list[_Forward] = []
        for index, (precision, pull) in enumerate(
            zip(precisions, -self.mixing.T @ self.mixed, strict=True)
        ):
            precision += np.diag(np.repeat([diagonal[index], 1.0], size))
            if index:
                link, before = self.links[index - 1], self.steps[-1]
                precision[:size, :size] -= link**2 * before.cov[:size, :size]
                pull[:size] += link * before.cov[:size] @ before.pull
            inverse_root, log_size = _inverse_root(precision)
            half = inverse_root.T @ pull
            shared -= half.T @ half
            log_determinant += log_size
            self.steps.append(_Forward(inverse_root @ inverse_root.T, pull))

        self.coefficient_root, log_size = _inverse_root(shared[1:, 1:])
        half = shared[0, 1:] @ self.coefficient_root
        self.coefficient_mean = -self.coefficient_root @ half
        self.log_likelihood = float(-(shared[0, 0] - half @ half + log_determinant + log_size) / 2)

    def moments(self, index: int, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of (b[used], x) at one of the times."""
        slopes, covs = self._backward
        select = np.eye(slopes.shape[2])[1 + used]
        on_w = np.vstack([select, self.mixing @ slopes[index]])
        spread = on_w[:, 1:] @ self.coefficient_root
        cov = spread @ spread.T
        cov[len(used) :, len(used) :] += self.mixing @ covs[index] @ self.mixing.T
        return on_w @ np.append(1.0, self.coefficient_mean), cov

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of b, as (coefficient, draw), and of x, as (time, loading, draw)."""
        size, errors = len(self.prior.sds), rng.standard_normal((len(self.coefficient_mean), count))
        b = self.coefficient_mean[:, None] + self.coefficient_root @ errors
        w, v = np.vstack([np.ones(count), b]), np.zeros((2 * size, count))
        x = np.empty((len(self.steps), size, count))
        for index, step in reversed(list(enumerate(self.steps))):
            pull = step.pull @ w
            pull[:size] += self.links[index] * v[:size]
            v = step.cov @ pull + np.linalg.cholesky(step.cov) @ rng.standard_normal(v.shape)
            x[index] = self.mixing @ v
        return b, x

    def gradient(self) -> np.ndarray:
        """In the prior's vector: the posterior mean of the gradient given v."""
        (slopes, covs), (sds, persistence, time_range) = self._backward, self.prior
        size, mean = len(sds), np.append(1.0, self.coefficient_mean)
        w_squares = np.outer(mean, mean)
        w_squares[1:, 1:] += self.coefficient_root @ self.coefficient_root.T
        v_by_w = slopes @ w_squares
        squares = v_by_w @ slopes.mT + covs
        by_mixing = -(self.mixed @ v_by_w.mT + self.own @ self.mixing @ squares).sum(axis=0)
        lasting, passing = (np.diag(half) for half in np.hsplit(by_mixing, 2))
        shares = np.sqrt([persistence, 1 - persistence])
        by_persistence = sds @ (lasting / shares[0] - passing / shares[1]) / 2

        u, r, fresh = slice(size), self.r, self.fresh
        lengths = np.einsum("tii->t", squares[:, u, u])
        forward = np.array([step.cov[u, u] for step in self.steps[:-1]]).reshape(-1, size, size)
        products = np.einsum("tij,tij->t", v_by_w[:-1, u], slopes[1:, u])
        products += self.links[:-1] * np.einsum("tij,tji->t", forward, covs[1:, u, u])
        misfit = lengths[1:] - 2 * r * products + r**2 * lengths[:-1]
        by_r = (size * r + products - r * lengths[:-1] - r * misfit / fresh) / fresh
        by_range = by_r @ (r * self.lags * (self.lags > _LEAST_LAG)) / time_range
        return np.append(shares[0] * lasting + shares[1] * passing, [by_persistence, by_range])

    @cached_property
    def _backward(self) -> tuple[np.ndarray, np.ndarray]:
        """Given w and all the data, each v has the mean `slopes` w and the covariance `covs`."""
        size = len(self.prior.sds)
        slopes = np.array([step.cov @ step.pull for step in self.steps])
        covs = np.array([step.cov for step in self.steps])
        for index in reversed(range(len(self.steps) - 1)):
            carried = self.links[index] * self.steps[index].cov[:, :size]
            slopes[index] += carried @ slopes[index + 1, :size]
            covs[index] += carried @ covs[index + 1, :size, :size] @ carried.T
        return slopes, covs


def draw_loadings(times: np.ndarray, prior: LoadingPrior, rng: np.random.Generator) -> np.ndarray:
    """One draw of x from the prior, as (time, loading)."""
    return Loadings(times, [None] * len(times), 0, prior).draw(1, rng)[1][..., 0]


def _inverse_root(precision: np.ndarray) -> tuple[np.ndarray, float]:
    """A root of the inverse, and the log determinant."""
    if not len(precision):
        return precision, 0.0
    if not np.isfinite(precision).all():
        raise np.linalg.LinAlgError("The loadings' precision is not finite.")
    upper = linalg.cholesky(precision, check_finite=False)
    return linalg.lapack.dtrtri(upper)[0], 2 * np.log(np.diag(upper)).sum()
