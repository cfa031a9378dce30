"""What a cloudy and a clear pixel read: the paper's Beta mixture, or a split of the histogram."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, log_expit, logit, logsumexp

from swath.solvers.cloud.family import NAMES, CloudParameters, prepare
from swath.solvers.cloud.reading import Curves, beta_curves, draw_beta_readings

type Named = Mapping[str, Any]

_MOST_BINS = 256
# Beta densities suit a mask if they misplace at most this share of its pixels.
_MISPLACED = 0.02


class States(Protocol):
    """The two states' distributions g0 and g1, given values of the parameters `names`."""

    @property
    def names(self) -> Sequence[str]: ...

    def log_densities(self, confidence: np.ndarray, named: Named) -> np.ndarray:
        """Two rows: log g0 and log g1."""

    def scores(self, confidence: np.ndarray, clear: np.ndarray, named: Named) -> dict[str, Any]:
        """By row, the derivatives of (1 - clear) log g0 + clear log g1 in each parameter."""

    def draw(self, clear: np.ndarray, named: Named, rng: np.random.Generator) -> np.ndarray:
        """Readings of pixels in these states."""

    def curves(self, mixture: Sequence[Named]) -> Curves:
        """Both distributions, averaged over some values of the parameters."""


@dataclass(frozen=True, eq=False)
class BetaStates:
    """Equations (1) to (3). A first Beta parameter that is not among `names` is 1."""

    names: Sequence[str]

    def log_densities(self, confidence: np.ndarray, named: Named) -> np.ndarray:
        known, rows = self._known(named), prepare(confidence)
        result = np.where(
            rows["between"], known.between(rows["log_value"], rows["log_rest"]), -np.inf
        )
        result[0, confidence == 0] = np.log(known.p_zero)
        result[1, confidence == 1] = np.log(known.p_one)
        return result

    def scores(self, confidence: np.ndarray, clear: np.ndarray, named: Named) -> dict[str, Any]:
        return dict(zip(NAMES, self._known(named).scores(prepare(confidence), clear), strict=True))

    def draw(self, clear: np.ndarray, named: Named, rng: np.random.Generator) -> np.ndarray:
        return draw_beta_readings(self._known(named), clear, rng)

    def curves(self, mixture: Sequence[Named]) -> Curves:
        return beta_curves(np.array([self._known(named) for named in mixture], dtype=float))

    def _known(self, named: Named) -> CloudParameters:
        return CloudParameters(0.0, **{name: named[name] for name in self.names})


@dataclass(frozen=True, eq=False)
class LearnedStates:
    """The mask's own histogram h, shared out: g1 ∝ h w and g0 ∝ h (1 - w).

    Of the pixels that read q, the share w is clear, with

        logit w = steepness (logit q - logit midpoint).

    Bin k is uniform from `low[k]` to `high[k]`, or an atom if those are equal. The first and last
    bins are the atoms at 0 and 1.
    """

    low: np.ndarray
    high: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, confidence: np.ndarray) -> "LearnedStates":
        """Rounded values keep their levels. Others get bins of equal counts, around any plateau."""
        between = confidence[(confidence > 0) & (confidence < 1)]
        levels, counts = np.unique(between, return_counts=True)
        first = np.arange(len(levels))
        if len(levels) > min(_MOST_BINS, len(between) / 4):
            size = len(between) / min(_MOST_BINS, np.sqrt(len(between)))
            plateau, cell = counts >= size, (np.cumsum(counts) - counts) // size
            first = np.flatnonzero(np.r_[True, (np.diff(cell) > 0) | plateau[1:] | plateau[:-1]])
        last = np.append(first, len(levels))[1:] - 1
        # Half a pixel more at each end leaves each state something to read.
        ends = [np.count_nonzero(confidence == end) + 0.5 for end in (0, 1)]
        total = np.r_[ends[0], np.add.reduceat(counts, first), ends[1]]
        return cls(
            np.r_[0.0, levels[first], 1.0], np.r_[0.0, levels[last], 1.0], total / total.sum()
        )

    @property
    def names(self) -> Sequence[str]:
        """A mask of only 0 and 1 leaves nothing to learn."""
        return ("midpoint", "steepness") if len(self.share) > 2 else ()

    def log_densities(self, confidence: np.ndarray, named: Named) -> np.ndarray:
        width = np.where(self.high > self.low, self.high - self.low, 1.0)
        return (self._log_masses(named) - np.log(width))[:, self._bins(confidence)]

    def scores(self, confidence: np.ndarray, clear: np.ndarray, named: Named) -> dict[str, Any]:
        if not self.names:
            return {}
        odds, masses = self._log_odds(named), np.exp(self._log_masses(named))
        midpoint, steepness = named["midpoint"], named["steepness"]
        inner = np.isfinite(odds)
        changes = {
            "midpoint": inner * -steepness / (midpoint * (1 - midpoint)),
            "steepness": np.where(inner, odds, 0.0) / steepness,
        }
        bins, scores = self._bins(confidence), {}
        for name, change in changes.items():
            by_bin = np.array([-expit(odds), expit(-odds)]) * change
            by_bin -= np.sum(masses * by_bin, axis=1, keepdims=True)
            scores[name] = (1 - clear) * by_bin[0, bins] + clear * by_bin[1, bins]
        return scores

    def draw(self, clear: np.ndarray, named: Named, rng: np.random.Generator) -> np.ndarray:
        bins = np.empty(clear.shape, dtype=int)
        for at, masses in zip((~clear, clear), np.exp(self._log_masses(named)), strict=True):
            bins[at] = rng.choice(len(masses), np.count_nonzero(at), p=masses)
        return rng.uniform(self.low[bins], self.high[bins])

    def curves(self, mixture: Sequence[Named]) -> Curves:
        masses = np.mean([np.exp(self._log_masses(named)) for named in mixture], axis=0)
        centre, width = (self.low + self.high) / 2, self.high - self.low
        above = np.cumsum(masses, axis=1)
        return Curves(
            np.column_stack([self.low, self.high]).ravel(),
            np.dstack([above - masses, above]).reshape(2, -1),
            masses @ centre,
            masses @ (centre**2 + width**2 / 12),
        )

    def _bins(self, confidence: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.high, confidence)

    def _log_odds(self, named: Named) -> np.ndarray:
        """logit w in each bin."""
        odds = (logit(self.low) + logit(self.high)) / 2
        return named["steepness"] * (odds - logit(named["midpoint"])) if self.names else odds

    def _log_masses(self, named: Named) -> np.ndarray:
        odds = self._log_odds(named)
        masses = np.log(self.share) + log_expit([-odds, odds])
        return masses - logsumexp(masses, axis=1, keepdims=True)


def suits_beta_mixture(confidence: np.ndarray) -> bool:
    """Whether two Beta(1, b) densities can make the values between 0 and 1, if there are any.

    Under them -log(1 - q) is a mixture of two exponentials. That is fitted by EM, and judged by
    the Kolmogorov-Smirnov distance.
    """
    between = np.sort(confidence[(confidence > 0) & (confidence < 1)])
    if not len(between):
        return False
    t = -np.log1p(-between[:: max(1, len(between) // 5000)])
    weight, rate = np.full((2, 1), 0.5), np.array([[3.0], [1 / 3]])
    for _ in range(200):
        log_joint = np.log(weight * rate) - rate * t
        belongs = expit(log_joint - log_joint[::-1]) + 1e-12
        weight = belongs.mean(axis=1, keepdims=True)
        rate = weight / np.mean(belongs * t, axis=1, keepdims=True)
    fitted = np.sum(weight * -np.expm1(-rate * t), axis=0)
    distance = np.abs(fitted - (np.arange(len(t)) + 0.5) / len(t)).max()
    return bool(distance < max(_MISPLACED * len(confidence) / len(between), 2 / np.sqrt(len(t))))
