"""Predictions under `field="mra"`. An observed pixel's own value is treated exactly."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.special import ndtri

from swath.data.rows import Rows
from swath.models.cloud.fraction import drawn_fractions
from swath.models.cloud.measurement import MaskMeasurement
from swath.models.cloud.prediction import own_values
from swath.models.mra.prediction import MRAPredictor
from swath.models.sre.own_observation import observation_behind
from swath.results.parameters import Values, spaced_values
from swath.results.predictive import Summary, mixture_moments
from swath.solvers.propagation.stand_ins import Approximation

# A state that is this unlikely would hardly ever be drawn.
_NEGLIGIBLE = 1e-7
_VALUES_IN_A_BATCH = 40_000_000


class _Settled(dict[str, Any]):
    """Values of the parameters, with the approximation that they lead to."""

    def __init__(self, values: Values, approximation: Approximation) -> None:
        super().__init__(values)
        self.approximation = approximation


@dataclass(frozen=True, eq=False)
class MRACloudPredictor(MRAPredictor):
    @property
    def mask(self) -> MaskMeasurement:
        assert isinstance(self.hierarchy.measurement, MaskMeasurement)
        return self.hierarchy.measurement

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        """With `p_cloudy`, and on the link scale the mean's three parts."""
        return self._summary(rows, self.behind(rows), target, interval)

    def _summary(self, rows: Rows, behind: np.ndarray, target: str, interval: float) -> Summary:
        mask, mixture = self.mask, self.mixture()
        rows = replace(rows, y=own_values(self.hierarchy.observed, behind))
        alone: Summary = {}  # the target under the last component, which may be the only one

        def components() -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
            """The latent value without the pixel's own value, `p_cloudy`, and then the target."""
            for weight, values in mixture:
                mean, variance = self._without_own_values(rows, behind, self._settle(values))
                means = [mean, mask.p_cloudy(rows.y, mean, variance, values)]
                variances = [variance, np.zeros(len(rows))]
                if target != "observation":
                    alone.update(
                        mask.summary(rows, mean, variance, [(1, values)], target, interval)
                    )
                    means.append(alone["mean"])
                    variances.append(alone["sd"] ** 2)
                yield weight, np.array(means), np.array(variances)

        means, variances = mixture_moments(components())
        latent_mean, latent_variance, p_cloudy = means[0], variances[0], means[1].clip(0, 1)
        if target == "observation":
            return mask.reading(p_cloudy, mixture, interval) | {"p_cloudy": p_cloudy}
        result = alone
        if len(mixture) > 1:
            result = mask.summary(rows, latent_mean, latent_variance, mixture, target, interval)
            result |= {"mean": means[2], "sd": np.sqrt(variances[2])}
        if target == "latent":
            trend = self._trend(rows)
            own_part = np.where(behind < 0, 0.0, result["mean"] - latent_mean)
            result |= {"trend": trend, "smooth": latent_mean - trend, "fine_scale": own_part}
        return result | {"p_cloudy": p_cloudy}

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        if target != "observation":
            yield from super().draws(rows, target, count, rng)
            return
        behind = self.behind(rows)
        own = own_values(self.hierarchy.observed, behind)
        unsure = (own != 0) & (own != 1)
        for drawn, values in self._states(rows[unsure], behind[unsure], count, rng):
            # Most pixels may be certain, so a batch of the others can be too large to widen.
            parts = min(len(drawn), 1 + len(drawn) * len(own) // _VALUES_IN_A_BATCH)
            for cloudy in np.array_split(drawn, parts):
                clear = np.tile(own == 1, (len(cloudy), 1))
                clear[:, unsure] = ~cloudy
                yield self.mask.states.draw(clear, values, rng)

    def new_readings(self, rows: Rows, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """Readings of new hidden states, in batches (draw, pixel)."""
        return super().draws(rows, "observation", count, rng)

    def behind(self, rows: Rows) -> np.ndarray:
        """The observation at each row's place, or -1."""
        observed = self.hierarchy.observed
        behind = observation_behind(rows, observed)
        if rows.shapes or observed.shapes:  # a place inside a pixel is not that pixel
            behind[~np.isclose(_areas(rows), _areas(observed)[behind], atol=0)] = -1
        return behind

    def fractions(
        self,
        rows: Rows,
        behind: np.ndarray,
        averaging: sparse.csr_array,
        count: int,
        interval: float,
        threshold: float,
        rng: Generator,
    ) -> Summary:
        """The predictive distribution of each region's cloudy share, from joint draws."""
        p_cloudy = self._summary(rows, behind, "observation", interval)["p_cloudy"]
        unsure = np.minimum(p_cloudy, 1 - p_cloudy) > _NEGLIGIBLE
        batches = self._states(rows[unsure], behind[unsure], count, rng)
        states = (cloudy for cloudy, _ in batches)
        return drawn_fractions(p_cloudy, unsure, states, averaging, interval, threshold)

    def _states(
        self, rows: Rows, behind: np.ndarray, count: int, rng: Generator
    ) -> Iterator[tuple[np.ndarray, Values]]:
        """Batches (draw, pixel) of whether pixels are cloudy, each with its parameters."""
        if not len(rows):
            for share, values in spaced_values(self.idata, self.hierarchy.names, count, count):
                yield np.empty((share, 0), dtype=bool), values
            return
        seen, link = behind >= 0, self.mask.link
        for batch, settled in self.latent_draws(rows, count, rng, self._settle):
            cut, values = self._cuts(behind[seen], settled), dict(settled)
            del settled  # its factors are large, and the next values bring their own
            cloudy = np.empty(batch.shape, dtype=bool)
            for state, latent in zip(cloudy, batch, strict=True):
                state[~seen] = rng.random(len(seen) - len(cut)) >= link.chance(latent[~seen])
                state[seen] = rng.normal(latent[seen], link.sd) < cut
            yield cloudy, values

    def _cuts(self, behind: np.ndarray, settled: _Settled) -> np.ndarray:
        """An observed pixel is cloudy if its drawn latent value, plus noise, is below its cut.

        The draws are Gaussian, and the true value is not. These cuts make each chance exact.
        """
        mask, cavities = self.mask, settled.approximation.cavities
        mean, variance = (each[behind] for each in settled.approximation.marginals)
        others = cavities.mean[behind], cavities.variance[behind]
        p_cloudy = mask.p_cloudy(mask.y[behind], *others, settled)
        return mean + ndtri(p_cloudy) * np.sqrt(variance + mask.link.sd**2)

    def _without_own_values(self, rows: Rows, behind: np.ndarray, settled: _Settled) -> np.ndarray:
        """The mean and variance of each row's latent value, given the other pixels."""
        moments, gaps = np.empty((2, len(rows))), behind < 0
        if gaps.any():
            moments[:, gaps] = self.latent_moments(rows[gaps], [(1.0, settled)])
        cavities = settled.approximation.cavities
        moments[:, ~gaps] = cavities.mean[behind[~gaps]], cavities.variance[behind[~gaps]]
        return moments

    def _settle(self, values: Values) -> _Settled:
        approximation = self._propagate(values)
        assert approximation is not None
        return _Settled(values, approximation)

    def _propagate(self, values: Values, start: Any = None) -> Approximation | None:
        if isinstance(values, _Settled):
            return values.approximation
        return super()._propagate(values, start)

    def _batch_size(self, rows: int) -> int:
        """Each batch walks the whole partition, though few of a granule's pixels may be drawn."""
        return max(1, _VALUES_IN_A_BATCH // (rows + len(self.hierarchy.observed) // 20))

    def _trend(self, rows: Rows) -> np.ndarray:
        posterior = self.idata["posterior"]
        if "coefficients" not in posterior:
            return self.hierarchy.known_mean(rows)
        return rows.design @ np.asarray(posterior["coefficients"]).mean(axis=(0, 1))


def _areas(rows: Rows) -> np.ndarray:
    return rows.shapes.sizes if rows.shapes else np.zeros(len(rows))
