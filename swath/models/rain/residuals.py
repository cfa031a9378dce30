"""What the paper's field leaves over at each site, which it takes to be independent."""

import numpy as np

from swath.data.rows import Rows
from swath.models.coherence import Coherence
from swath.models.rain.network import Network
from swath.models.rain.posterior import RainDraws
from swath.results.parameters import spaced
from swath.solvers.rain.readings import RainReadings
from swath.solvers.rain.sites import ADDITIVE, LOG_NOISE, LOG_SD, MULTIPLICATIVE, PER_SENSOR, SLOPE

_DRAWS = 12


def site_coherence(network: Network, observed: Rows, draws: RainDraws) -> Coherence:
    """By site, since the readings at one rightly share its fine-scale term.

    A site's residual is its readings' score in the smooth part of Y. That has mean zero, and heeds
    both whether it rained and how much.
    """
    draws, family = spaced(draws, _DRAWS), RainReadings(network.centre)

    def residuals(sites: np.ndarray) -> np.ndarray:
        wanted, back = np.unique(sites, return_inverse=True)
        readings = np.flatnonzero(np.isin(network.site, wanted))
        at, sensor = np.searchsorted(wanted, network.site[readings]), network.sensor[readings]
        rates, probits = draws.splines(network, network.features[wanted])
        kriged, left = draws.process(network, network.xy[wanted])
        total = np.zeros(len(wanted))
        for k, scalars in enumerate(draws.scalars):
            named = {
                "additive_bias": scalars[ADDITIVE + PER_SENSOR * sensor],
                "multiplicative_bias": scalars[MULTIPLICATIVE + PER_SENSOR * sensor],
                "noise_sd": np.exp(scalars[LOG_NOISE + PER_SENSOR * sensor]),
                "probit_intercept": probits[k, at],
                "probit_slope": scalars[SLOPE],
            }
            mean = network.centre + rates[k, at] + kriged[k, at]
            variance = np.exp(2 * scalars[LOG_SD]) * left[k, at]
            rows = {"response": observed.y[readings]}
            total += np.bincount(at, family.propagate(rows, mean, variance, named, False)[1])
        return total[back]

    one_for_each_site = observed[np.unique(network.site, return_index=True)[1]]
    return Coherence(one_for_each_site, network.geometry, residuals, "field='mra'")
