"""What the chains of one rain fit share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from swath.solvers.mars.prior import TermPrior
from swath.solvers.predictive_process import Kriging, krige
from swath.solvers.rain.scalar_priors import ScalarPrior
from swath.solvers.rain.sites import Readings, gather

KRIGING_CACHE_BYTES = 400e6
_SITES_FOR_ROUGHNESS = 300


def _compact_kriging(
    among: np.ndarray, to_sites: np.ndarray, correlation: str, length: float
) -> Kriging:
    kriging = krige(among, to_sites, length, correlation)
    # Weights this small would be subnormal in single precision, and very slow to multiply.
    weights = np.where(np.abs(kriging.weights) < 1e-20, 0.0, kriging.weights)
    return kriging._replace(weights=np.ascontiguousarray(weights, dtype=np.float32))


@dataclass(frozen=True, eq=False)
class RainProblem:
    """Data and priors. `site`, `sensor` and `log_rain` have an entry for each reading.

    `inputs`, `trend`, `places` and `to_sites` have a column for each site, and a row for each
    input, trend term, coordinate and knot. `scalar_priors` follows the order in
    `swath.solvers.rain.sites`, and `weight_priors` is of the two splines' log weight sds.
    """

    site: np.ndarray
    sensor: np.ndarray
    log_rain: np.ndarray
    centre: float
    inputs: np.ndarray
    trend: np.ndarray
    places: np.ndarray
    among_knots: np.ndarray
    to_sites: np.ndarray
    correlation: str
    term_prior: TermPrior
    ranges: np.ndarray
    range_log_prior: np.ndarray
    scalar_priors: Sequence[ScalarPrior]
    weight_priors: Sequence[ScalarPrior]

    @cached_property
    def readings(self) -> Readings:
        return self.gather(self.log_rain)

    def gather(self, log_rain: np.ndarray) -> Readings:
        """Other values for the same readings, grouped by site."""
        return gather(self.site, self.sensor, log_rain, self.inputs.shape[1], self.centre)

    @property
    def ranges_kept(self) -> int:
        """For how many ranges there is room to keep the kriging."""
        return max(4, int(KRIGING_CACHE_BYTES / (4 * self.to_sites.size)))

    @cached_property
    def _kriging(self) -> Any:
        return lru_cache(self.ranges_kept)(
            partial(_compact_kriging, self.among_knots, self.to_sites, self.correlation)
        )

    def kriging(self, index: int) -> Kriging:
        """At one of the ranges."""
        return self._kriging(float(self.ranges[index]))

    @cached_property
    def log_roughness(self) -> np.ndarray:
        """For each range, the log sd of what the knots miss of a unit process.

        The data fix the process's sd times this far better than they fix either alone.
        """
        some = self.to_sites[:, :: 1 + self.to_sites.shape[1] // _SITES_FOR_ROUGHNESS]
        missed = []
        for length in self.ranges:
            kriging = krige(self.among_knots, some, length, self.correlation)
            # Where every site is a knot, what the other knots would miss has to serve.
            missed.append(kriging.residual.mean() + 0.01 / kriging.precision.diagonal().mean())
        return np.log(missed) / 2
