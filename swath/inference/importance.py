"""Adaptive importance sampling with Pareto-smoothed weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import special

from swath.inference.progress import progress

PARETO_K_LIMIT = 0.7
FEWEST_DRAWS = 30


@dataclass(frozen=True)
class Weights:
    """Normalised, Pareto-smoothed importance weights and their diagnostics."""

    values: np.ndarray
    pareto_k: float
    ess: float
    log_evidence: float
    log_evidence_se: float

    def problem(self, least_ess: float) -> str | None:
        """What is wrong with the weights, in words, if anything is."""
        if self.pareto_k <= PARETO_K_LIMIT and self.ess >= least_ess:
            return None
        return (
            f"the importance weights are unreliable (Pareto k {self.pareto_k:.2f}, effective "
            f"sample size {self.ess:.0f}); raise draws, drop a term that the data do not need, "
            "or use MCMC (method 'bhm' or pm.sample)"
        )

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Indices of a systematic resample.

        Copies of a draw stay side by side. ArviZ then sees them as autocorrelation and reports
        about the true effective sample size, where a shuffle would pass for independent draws.
        """
        cumulative = np.cumsum(self.values)
        return np.searchsorted(
            cumulative / cumulative[-1], (np.arange(count) + rng.random()) / count
        )


def smooth_weights(log_ratios: np.ndarray) -> Weights:
    """Weights from log(target / proposal) at independent draws of the proposal."""
    from arviz_stats.base import array_stats

    usable = np.isfinite(log_ratios)
    if usable.sum() < FEWEST_DRAWS:
        raise ValueError(
            f"Only {usable.sum()} of {len(usable)} importance draws have a finite density, and "
            f"{FEWEST_DRAWS} are needed. Raise draws, or use MCMC."
        )
    finite = log_ratios[usable] - log_ratios[usable].max()
    if np.sort(finite)[-5] > -1e-9:  # bounded, equal weights: there is no tail to fit
        smoothed, pareto_k = finite, 0.0
    else:
        with np.errstate(all="ignore"):
            # ArviZ expects log likelihoods, whose negatives are the log ratios.
            smoothed, pareto_k = array_stats.psislw(-finite)
        if not (np.isfinite(smoothed).all() and np.isfinite(pareto_k)):
            smoothed, pareto_k = finite, np.inf
    values = np.zeros(len(log_ratios))
    values[usable] = special.softmax(smoothed)
    ess = 1 / np.sum(values**2)
    return Weights(
        values,
        float(pareto_k),
        float(ess),
        float(special.logsumexp(log_ratios[usable]) - np.log(len(values))),
        float(np.sqrt(max(1 / ess - 1 / len(values), 0.0))),
    )


def _draw(proposal: scipy.stats.rv_continuous, count: int, rng: np.random.Generator) -> np.ndarray:
    """Student-t draws from scrambled Sobol points, which fill the space more evenly than chance."""
    size = len(proposal.loc)
    sobol = scipy.stats.qmc.Sobol(size + 1, rng=rng).random_base2(int(np.ceil(np.log2(count))))
    uniform = rng.permutation(sobol[:count]).clip(1e-12, 1 - 1e-12)
    spread = np.sqrt(proposal.df / scipy.stats.chi2.ppf(uniform[:, :1], proposal.df))
    standard = spread * special.ndtri(uniform[:, 1:])
    return proposal.loc + standard @ np.linalg.cholesky(proposal.shape).T


def blended_moments(
    points: np.ndarray, weights: np.ndarray, ess: float, earlier: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The weighted mean, a covariance between theirs and an `earlier` one, and the trust in theirs.

    That trust grows with the effective sample size.
    """
    mean = weights @ points
    covariance = (weights[:, None] * (points - mean)).T @ (points - mean)
    trust = ess / (ess + 2 * len(mean))
    return mean, trust * covariance + (1 - trust) * earlier, trust


def _adapt(
    proposal: scipy.stats.rv_continuous, points: np.ndarray, weights: Weights
) -> scipy.stats.rv_continuous:
    """Move towards the weighted moments, as far as the effective sample size can support."""
    mean, shape, trust = blended_moments(points, weights.values, weights.ess, proposal.shape)
    centre = proposal.loc + np.sqrt(trust) * (mean - proposal.loc)
    return scipy.stats.multivariate_t(centre, shape, df=max(4, len(mean)))


def importance_sample(
    log_density: Callable[[Any], Any],
    centre: np.ndarray,
    root: np.ndarray,
    *,
    draws: int,
    rounds: int,
    rng: np.random.Generator,
    progressbar: bool = False,
    vectorised: bool = False,
) -> tuple[np.ndarray, Weights]:
    """Weighted points from `log_density`, starting from the Laplace fit N(centre, root root').

    While the weights are poor the proposal is refitted and `draws` more points are taken, for at
    most `rounds` rounds. All rounds are kept, and weighted as draws from the mixture of their
    proposals. `log_density` is called once per point, in order; or if `vectorised`, once per
    round with a list of points, to yield the value at each.
    """
    size = len(centre)
    proposals = [scipy.stats.multivariate_t(np.zeros(size), np.eye(size), df=max(8, 3 * size))]
    whitened, values = np.empty((0, size)), list[float]()
    log_volume = np.linalg.slogdet(root)[1]
    while True:
        fresh = _draw(proposals[-1], draws, rng)
        with progress("Importance sampling", draws, progressbar) as tick:
            points = [centre + root @ point for point in fresh]
            for value in log_density(points) if vectorised else map(log_density, points):
                values.append(value)
                tick()
        whitened = np.vstack([whitened, fresh])
        mixture = special.logsumexp([each.logpdf(whitened) for each in proposals], axis=0)
        weights = smooth_weights(np.array(values) + log_volume - mixture + np.log(len(proposals)))
        if len(proposals) >= rounds or weights.problem(draws / 2) is None:
            return centre + whitened @ root.T, weights
        proposals.append(_adapt(proposals[-1], whitened, weights))
