"""The sampler of Sengupta and Cressie (2013), Appendices C and D, for their Poisson simulation.

It is Gibbs with random-walk steps, and shares nothing with swath's but the Givens rotations. The
paper gives no proposal variances. These are the usual 2.4² / dimension times the conditional ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from swath.solvers.givens import GivensPrior, angle_logits, decompose, rotation_matrix

BURN_IN, THIN = 2000, 10
_STEP = 2.4


@dataclass(frozen=True)
class Priors:
    """Appendix D. `cells` counts the unobserved ones too, whose fine-scale terms it samples."""

    coefficient_mean: np.ndarray
    coefficient_sd: np.ndarray
    largest_sd: float
    covariance: GivensPrior
    cells: int


@dataclass(frozen=True)
class Draws:
    """Every `THIN`th draw, and the sd of the field at each observation."""

    weights: np.ndarray
    coefficients: np.ndarray
    variance: np.ndarray
    field_sd: np.ndarray


class Covariance:
    """K, by its log eigenvalues and the logits of its Givens angles."""

    def __init__(self, cov: np.ndarray, resolution: np.ndarray) -> None:
        eigenvalues, angles = decompose(cov, resolution)
        self.log_values, self.logits = np.log(eigenvalues), angle_logits(angles)
        self.turn = rotation_matrix(angles, len(cov))
        first, second = resolution[np.array(np.triu_indices(len(cov), 1))]
        pairs = np.where(first == second, first, -1)
        self.levels = [np.flatnonzero(resolution == level) for level in np.unique(resolution)]
        self.angle_blocks = {level: np.flatnonzero(pairs == level) for level in np.unique(pairs)}

    def log_density(self, weights: np.ndarray) -> float:
        return _log_normal(self.turn @ weights, self.log_values)

    def update(self, weights: np.ndarray, prior: GivensPrior, rng: np.random.Generator) -> None:
        for at, sd in zip(self.levels, prior.log_eigenvalue_sd, strict=True):
            self._update_eigenvalues(at, 0.25 * sd / len(at), self.turn @ weights, prior, rng)
        for level, at in self.angle_blocks.items():
            mean, sd = 0.0, prior.cross_angle_sd
            if level >= 0:
                mean, sd = prior.angle_mean[level], prior.angle_sd[level]
            logits = self.logits.copy()
            # The weights hold the angles about twice as tightly as their prior does.
            logits[at] += sd * _STEP / (2 * np.sqrt(len(at))) * rng.standard_normal(len(at))
            turn = rotation_matrix(np.pi / 2 * np.tanh(logits / 2), len(weights))
            gain = _log_normal(turn @ weights, self.log_values) - self.log_density(weights)
            gain += np.sum((self.logits[at] - mean) ** 2 - (logits[at] - mean) ** 2) / (2 * sd**2)
            if -rng.exponential() < gain:
                self.logits, self.turn = logits, turn

    def _update_eigenvalues(
        self,
        at: np.ndarray,
        step: float,
        turned: np.ndarray,
        prior: GivensPrior,
        rng: np.random.Generator,
    ) -> None:
        def log_posterior(log_values: np.ndarray) -> float:
            total, above = _log_normal(turned, log_values), np.inf
            moments = zip(prior.log_eigenvalue_mean, prior.log_eigenvalue_sd, strict=True)
            for rows, (mean, sd) in zip(self.levels, moments, strict=True):
                standard = (log_values[rows] - mean) / sd
                total -= standard @ standard / 2 + len(rows) * log_ndtr((above - mean) / sd)
                above = log_values[rows[-1]]
            return total

        while True:  # as in the paper, a proposal out of order is drawn again
            trial = self.log_values.copy()
            trial[at] += step * rng.standard_normal(len(at))
            if np.all(trial[1:] < trial[:-1]):
                break
        if -rng.exponential() < log_posterior(trial) - log_posterior(self.log_values):
            self.log_values = trial


def _log_normal(turned: np.ndarray, log_values: np.ndarray) -> float:
    return -float(turned**2 @ np.exp(-log_values) + log_values.sum()) / 2


class Chain:
    """With no `priors`, the parameters stay where they start: that is the paper's EHM."""

    def __init__(
        self,
        counts: np.ndarray,
        covariates: np.ndarray,
        basis: np.ndarray,
        resolution: np.ndarray,
        start: dict[str, np.ndarray],
        priors: Priors | None,
        rng: np.random.Generator,
    ) -> None:
        self.counts, self.covariates, self.basis = counts, covariates, basis
        self.priors, self.rng = priors, rng
        self.weights, self.coefficients = start["basis_weights"], start["coefficients"]
        self.variance = float(start["fine_scale_sd"]) ** 2
        self.covariance = Covariance(start["basis_covariance"], resolution)
        self.fine = np.sqrt(self.variance) * rng.standard_normal(len(counts))
        self.field = covariates @ self.coefficients + basis @ self.weights + self.fine
        self.rate = np.exp(self.field)
        self.fine_step = _STEP / np.sqrt(counts + 1 / self.variance)
        self.weight_step = self._step(basis, np.linalg.inv(start["basis_covariance"]))
        if priors:
            self.coefficient_step = self._step(covariates, np.diag(priors.coefficient_sd**-2))

    def run(self, length: int, burn_in: int = BURN_IN) -> Draws:
        for _ in range(burn_in):
            self.advance()
        kept, sums = [], np.zeros((2, len(self.counts)))
        for _ in range(length // THIN):
            for _ in range(THIN):
                self.advance()
            kept.append((self.weights, self.coefficients, self.variance))
            sums += self.field, self.field**2
        mean, square = sums / len(kept)
        return Draws(*map(np.array, zip(*kept, strict=True)), np.sqrt(square - mean**2))

    def advance(self) -> None:
        rng, density = self.rng, self.covariance.log_density
        step = self.weight_step @ rng.standard_normal(len(self.weights))
        if self._accepts(self.basis @ step, density(self.weights + step) - density(self.weights)):
            self.weights = self.weights + step
        self._update_fine_scale()
        if self.priors is None:
            return
        mean, sd = self.priors.coefficient_mean, self.priors.coefficient_sd
        step = self.coefficient_step @ rng.standard_normal(len(mean))
        prior_gain = -np.sum(step * (self.coefficients - mean + step / 2) / sd**2)
        if self._accepts(self.covariates @ step, prior_gain):
            self.coefficients = self.coefficients + step
        cells = self.priors.cells
        squares = self.fine @ self.fine + self.variance * rng.chisquare(cells - len(self.fine))
        if (variance := squares / rng.chisquare(cells - 1)) < self.priors.largest_sd**2:
            self.variance = variance
        self.covariance.update(self.weights, self.priors.covariance, rng)

    def _step(self, matrix: np.ndarray, prior_precision: np.ndarray) -> np.ndarray:
        precision = matrix.T * self.counts @ matrix + prior_precision
        return np.linalg.cholesky(np.linalg.inv(precision)) * _STEP / np.sqrt(len(precision))

    def _accepts(self, change: np.ndarray, prior_gain: float) -> bool:
        """Whether the whole field takes this change."""
        rate = np.exp(self.field + change)
        gain = self.counts @ change - rate.sum() + self.rate.sum() + prior_gain
        if accepted := bool(-self.rng.exponential() < gain):
            self.field, self.rate = self.field + change, rate
        return accepted

    def _update_fine_scale(self) -> None:
        step = self.fine_step * self.rng.standard_normal(len(self.fine))
        gain = step * (self.counts - (self.fine + step / 2) / self.variance)
        gain += self.rate - np.exp(self.field + step)
        step *= -self.rng.standard_exponential(len(step)) < gain
        self.fine, self.field = self.fine + step, self.field + step
        self.rate = np.exp(self.field)
