"""From posterior draws to rain at any rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy.special import log_ndtr, softmax

from swath.data.rows import Rows
from swath.models.coherence import Coherence
from swath.models.rain.hierarchy import RainHierarchy
from swath.models.rain.network import Network
from swath.models.rain.posterior import RainDraws
from swath.models.rain.residuals import site_coherence
from swath.results.parameters import spaced
from swath.results.predictive import Summary, draws_summary
from swath.solvers.rain.latent import draw_rate
from swath.solvers.rain.sites import (
    ADDITIVE,
    LOG_NOISE,
    LOG_SD,
    MULTIPLICATIVE,
    PER_SENSOR,
    PROBIT,
    RATE,
    SLOPE,
    gather,
    simulate,
    site_terms,
)
from swath.solvers.threads import map_threads

PREDICTIVE_DRAWS = 1000
VALUES_AT_ONCE = 500_000
VALUES_IN_A_BATCH = 10_000_000


@dataclass(frozen=True, eq=False)
class RainField:
    """Joint draws (draw, row) of the log rate and of the two splines."""

    scalars: np.ndarray
    centre: float
    sensor: np.ndarray
    rate: np.ndarray
    splines: np.ndarray
    rng: Generator

    @cached_property
    def log_p_rain(self) -> np.ndarray:
        slope = self.scalars[:, [SLOPE]]
        return log_ndtr(self.splines[PROBIT] + slope * (self.rate - self.centre))

    def draws(self, target: str) -> np.ndarray:
        """Of the log rate, the expected rate, or a new reading."""
        if target == "latent":
            return self.rate
        if target == "process":
            return np.exp(self.log_p_rain + self.rate)
        probit = self.splines[PROBIT]
        return np.exp(simulate(self.scalars, self.rate, probit, self.sensor, self.centre, self.rng))

    def summary(self, target: str, interval: float) -> Summary:
        """What `predict` returns."""
        summary = draws_summary(self.draws(target), interval)
        summary["p_rain"] = np.exp(self.log_p_rain).mean(axis=0)
        return summary | self._reading(interval) if target == "observation" else summary

    def surfaces(self, interval: float) -> Summary:
        """What `RainFit.maps` returns."""
        potential, out = np.exp(self.rate), {}
        for name, draws in [
            ("p_rain", np.exp(self.log_p_rain)),
            ("potential", potential),
            ("expected", self.draws("process")),
        ]:
            summary = draws_summary(draws, interval)
            out[name] = summary["mean"]
            out.update({f"{name}_{end}": summary[end] for end in ("lower", "upper")})
        # Where it never rains Y is barely known, and a few draws would make the mean.
        out["potential"] = np.median(potential, axis=0)
        rate, probit = self.splines.mean(axis=1)
        shift = self.centre * self.scalars[:, SLOPE].mean()
        return out | {"rate_spline": self.centre + rate, "probit_spline": probit - shift}

    def _reading(self, interval: float) -> Summary:
        """A reading's moments with its own noise integrated out, and its interval if wet."""
        additive, gain, log_noise = (
            self.scalars[:, field + PER_SENSOR * self.sensor]
            for field in (ADDITIVE, MULTIPLICATIVE, LOG_NOISE)
        )
        location, noise = additive + gain * self.rate, np.exp(log_noise)
        mean = np.exp(self.log_p_rain + location + noise**2 / 2).mean(axis=0)
        square = np.exp(self.log_p_rain + 2 * location + 2 * noise**2).mean(axis=0)
        amounts = location + noise * self.rng.standard_normal(location.shape)
        # Rain is evidence of a high rate, so each draw counts by its chance of rain.
        order = np.argsort(amounts, axis=0)
        below = np.take_along_axis(softmax(self.log_p_rain, axis=0), order, axis=0).cumsum(axis=0)
        rows = np.arange(amounts.shape[1])
        lower, upper = (
            np.exp(amounts[order[(below[:-1] < tail).sum(axis=0), rows], rows])
            for tail in ((1 - interval) / 2, (1 + interval) / 2)
        )
        sd = np.sqrt(np.maximum(square - mean**2, 0.0))
        return {"mean": mean, "sd": sd, "wet_lower": lower, "wet_upper": upper}


def map_field(
    function: Callable[[RainField], Summary],
    network: Network,
    draws: RainDraws,
    rows: Rows,
    rng: Generator,
) -> Summary:
    """`function` of the field, a few sites at a time. Its results end in the axis of the rows."""
    features, xy, site = network.distinct_sites(rows)
    sensor, order = network.sensors.of(rows), np.argsort(site, kind="stable")
    size = min(max(VALUES_AT_ONCE // len(draws), 1), 5000)
    starts = range(0, len(xy), size)
    groups = np.split(order, np.searchsorted(site[order], starts[1:]))

    def part(task: tuple[int, np.ndarray, Generator]) -> Summary:
        start, members, rng = task
        some, centre = slice(start, start + size), network.centre
        splines = draws.splines(network, features[some])
        kriged, residual = draws.process(network, xy[some])
        mean = centre + splines[RATE] + kriged
        variance = np.exp(2 * draws.scalars[:, [LOG_SD]]) * residual
        tallies = network.tallies(features[some], xy[some])
        rate = draw_rate(draws.scalars, mean, variance, splines[PROBIT], centre, tallies, rng)
        at = site[members] - start
        field = RainField(
            draws.scalars, centre, sensor[members], rate[:, at], splines[..., at], rng
        )
        return function(field)

    parts = map_threads(part, zip(starts, groups, rng.spawn(len(starts)), strict=True))
    back = np.argsort(order)
    return {name: np.concatenate([p[name] for p in parts], axis=-1)[..., back] for name in parts[0]}


class RainPredictor:
    def __init__(self, hierarchy: RainHierarchy, idata: xr.DataTree) -> None:
        self.network, self.observed, self.idata = hierarchy.network, hierarchy.observed, idata

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        return self.map(lambda field: field.summary(target, interval), rows, rng)

    def surfaces(self, rows: Rows, interval: float, rng: Generator) -> Summary:
        return self.map(lambda field: field.surfaces(interval), rows, rng)

    @property
    def coherence(self) -> Coherence:
        return site_coherence(self.network, self.observed, RainDraws.of(self.idata))

    def map(self, function: Callable[[RainField], Summary], rows: Rows, rng: Generator) -> Summary:
        """`function` of as many draws of the field as a pointwise summary needs."""
        draws = spaced(RainDraws.of(self.idata), PREDICTIVE_DRAWS)
        return map_field(function, self.network, draws, rows, rng)

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        network, draws = self.network, spaced(RainDraws.of(self.idata), count)

        def draw(field: RainField) -> Summary:
            return {"draws": field.draws(target)}

        size = max(VALUES_IN_A_BATCH // len(rows), 1)
        if size < len(draws):  # each range costs a pass over the sites in each batch that has it
            draws = draws[np.argsort(draws.ranges, kind="stable")]
        for start in range(0, len(draws), size):
            batch = draws[start : start + size]
            yield map_field(draw, network, batch, rows, rng)["draws"]

    def log_likelihood(self) -> np.ndarray:
        """Of each reading, given the other readings at its site."""
        network, draws = self.network, RainDraws.of(self.idata, conditional=False)
        site, sites = network.site, len(network.xy)
        # Number the readings within each site. One pass can then leave one out at every site.
        order = np.argsort(site, kind="stable")
        rank = np.empty(len(site), dtype=int)
        rank[order] = np.arange(len(site)) - np.searchsorted(site[order], site[order])
        # No reading has rank -1, so the first set leaves none out.
        kept = [rank != left_out for left_out in range(-1, rank.max() + 1)]
        sets = [
            gather(site[k], network.sensor[k], network.log_rain[k], sites, network.centre)
            for k in kept
        ]
        jacobian = np.where(network.log_rain > -np.inf, network.log_rain, 0.0)
        out = np.empty((len(draws), len(site)))

        def fill(index: np.ndarray) -> None:
            some = draws[index]
            surfaces = some.splines(network, network.features)
            kriged, residual = some.process(network, network.xy)
            surfaces[RATE] += kriged
            for k, draw in enumerate(index):
                given = some.scalars[k], surfaces[:, k].copy(), residual[k]
                values = np.array([site_terms(readings, *given)[0] for readings in sets])
                out[draw] = values[0, site] - values[rank + 1, site] - jacobian

        by_range = np.argsort(draws.ranges, kind="stable")
        map_threads(fill, np.array_split(by_range, min(len(draws), 1 + out.size // VALUES_AT_ONCE)))
        return out.reshape(self.idata["posterior"].sizes["chain"], -1, len(site))
