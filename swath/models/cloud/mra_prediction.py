"""Predictions under `field="mra"`. An observed pixel's own value is treated exactly."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.special import expit, ndtri

from swath.data.rows import Rows
from swath.models.cloud.fraction import drawn_fractions
from swath.models.cloud.measurement import MaskMeasurement
from swath.models.mra.prediction import MRAPredictor
from swath.models.sre.prediction import observation_behind
from swath.results.parameters import Values, cubature_values, spaced_values
from swath.results.predictive import Summary, mixture_moments
from swath.solvers.propagation.stand_ins import Approximation

# sigmoid(x) is close to Φ(x / 1.7).
_LOGISTIC_SD = 1.7
# A state that is this unlikely would hardly ever be drawn.
_NEGLIGIBLE = 1e-7
_VALUES_IN_A_BATCH = 40_000_000


@dataclass(frozen=True, eq=False)
class MRACloudPredictor(MRAPredictor):
    _latest: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def mask(self) -> MaskMeasurement:
        assert isinstance(self.hierarchy.measurement, MaskMeasurement)
        return self.hierarchy.measurement

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        """With `p_cloudy`, and on the link scale the mean's three parts."""
        mask, mixture = self.mask, cubature_values(self.idata, self.hierarchy.names)
        rows, behind = self._with_own_values(rows)
        alone: Summary = {}

        def components() -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
            """The logit without the pixel's own value, `p_cloudy`, and then the target."""
            for weight, values in mixture:
                mean, variance = self._without_own_values(rows, behind, values)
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
        p_cloudy = means[1].clip(0, 1)
        if target == "observation":
            return mask.reading(p_cloudy, mixture, interval) | {"p_cloudy": p_cloudy}
        result = alone
        if len(mixture) > 1:
            result = mask.summary(rows, means[0], variances[0], mixture, target, interval)
            result |= {"mean": means[2], "sd": np.sqrt(variances[2])}
        if target == "latent":
            trend = self._trend(rows)
            own_part = np.where(behind < 0, 0.0, result["mean"] - means[0])
            result |= {"trend": trend, "smooth": means[0] - trend, "fine_scale": own_part}
        return result | {"p_cloudy": p_cloudy}

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        if target != "observation":
            yield from super().draws(rows, target, count, rng)
            return
        own = self.own_values(rows)
        unsure = (own != 0) & (own != 1)
        for drawn, values in self._states(rows[unsure], count, rng):
            # Most pixels may be certain, so a batch of the others can be too large to widen.
            for cloudy in np.array_split(
                drawn, min(len(drawn), 1 + len(drawn) * len(own) // _VALUES_IN_A_BATCH)
            ):
                clear = np.tile(own == 1, (len(cloudy), 1))
                clear[:, unsure] = ~cloudy
                yield self.mask.states.draw(clear, values, rng)

    def new_readings(self, rows: Rows, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """Readings of new hidden states, in batches (draw, pixel)."""
        return super().draws(rows, "observation", count, rng)

    def own_values(self, rows: Rows) -> np.ndarray:
        """What the model saw at each row's place, or NaN."""
        return self._with_own_values(rows)[0].y

    def fractions(
        self,
        rows: Rows,
        averaging: sparse.csr_array,
        count: int,
        interval: float,
        threshold: float,
        rng: Generator,
    ) -> Summary:
        """The predictive distribution of each region's cloudy share, from joint draws."""
        p_cloudy = self.summary(rows, "observation", interval, rng)["p_cloudy"]
        unsure = np.minimum(p_cloudy, 1 - p_cloudy) > _NEGLIGIBLE
        states = (cloudy for cloudy, _ in self._states(rows[unsure], count, rng))
        return drawn_fractions(p_cloudy, unsure, states, averaging, interval, threshold)

    def _states(
        self, rows: Rows, count: int, rng: Generator
    ) -> Iterator[tuple[np.ndarray, Values]]:
        """Batches (draw, pixel) of whether pixels are cloudy, each with its parameters."""
        if not len(rows):
            for share, values in spaced_values(self.idata, self.hierarchy.names, count, count):
                yield np.empty((share, 0), dtype=bool), values
            return
        rows, behind = self._with_own_values(rows)
        seen, current = behind >= 0, None
        for logits, values in self.latent_draws(rows, count, rng):
            if values is not current:
                current, cut = values, self._cuts(rows.y[seen], behind[seen], values)
            cloudy = np.empty(logits.shape, dtype=bool)
            for state, logit in zip(cloudy, logits, strict=True):
                state[~seen] = rng.random(len(seen) - len(cut)) >= expit(logit[~seen])
                state[seen] = rng.normal(logit[seen], _LOGISTIC_SD) < cut
            yield cloudy, values

    def _cuts(self, own: np.ndarray, behind: np.ndarray, values: Values) -> np.ndarray:
        """An observed pixel is cloudy if its drawn logit, plus noise, falls below its cut.

        The draws are Gaussian, and the true logit is not. These cuts make each chance exact.
        """
        cavity, marginal = (np.array([x[behind] for x in pair]) for pair in self._moments(values))
        p_cloudy = self.mask.p_cloudy(own, cavity[0], cavity[1], values)
        return marginal[0] + ndtri(p_cloudy) * np.sqrt(marginal[1] + _LOGISTIC_SD**2)

    def _with_own_values(self, rows: Rows) -> tuple[Rows, np.ndarray]:
        observed = self.hierarchy.observed
        behind = observation_behind(rows, observed)
        if rows.shapes or observed.shapes:  # a place inside a pixel is not that pixel
            behind = np.where(
                np.isclose(_areas(rows), _areas(observed)[behind], atol=0), behind, -1
            )
        return replace(rows, y=np.where(behind < 0, np.nan, self.mask.y[behind])), behind

    def _without_own_values(self, rows: Rows, behind: np.ndarray, values: Values) -> np.ndarray:
        """The mean and variance of each row's logit, given the other pixels."""
        moments, gaps = np.empty((2, len(rows))), behind < 0
        if gaps.any():
            moments[:, gaps] = self.latent_moments(rows[gaps], [(1.0, values)])
        moments[:, ~gaps] = [each[behind[~gaps]] for each in self._moments(values)[0]]
        return moments

    def _moments(self, values: Values) -> tuple[Any, Any]:
        """The observed pixels' logits: (mean, variance) without their own values, and with."""
        if self._latest.get("values") is not values:
            self._propagate(values)
        return self._latest["moments"]

    def _propagate(self, values: Values, *start: Any, **named: Any) -> Approximation | None:
        """Keeps the moments, so that a prediction need not settle the same stand-ins twice."""
        found = super()._propagate(values, *start, **named)
        assert found is not None
        cavities = found.cavities.mean, found.cavities.variance
        self._latest.update(values=values, moments=(cavities, found.marginals))
        return found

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
