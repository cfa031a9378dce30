"""Between the sampler's arrays and the named variables of a DataTree."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import linalg

from swath.distributions.mars import field_dimension
from swath.inference.rain.problem import RainProblem
from swath.inference.rain.sampling import Trace
from swath.models.rain.network import Network
from swath.solvers.mars.proposals import MOVES
from swath.solvers.mars.terms import count_terms, evaluate, field_names
from swath.solvers.rain.sites import ADDITIVE, LOG_NOISE, LOG_SD, MULTIPLICATIVE, PER_SENSOR, SLOPE

SPLINES = ("rate_spline", "probit_spline")
TRENDS = ("rate_trend", "probit_trend")
RANDOM_EFFECTS = ("knot_values", "surface", *TRENDS, *(f"{spline}_terms" for spline in SPLINES))
PROBES = 40


@dataclass(frozen=True, eq=False)
class RainDraws:
    """Posterior draws along one axis, as the solvers take them.

    `scalars` is laid out as in `solvers.rain.sites`. `tables` and `trends` have the rate's spline
    and then the probit's along their second axis.
    """

    scalars: np.ndarray
    ranges: np.ndarray
    knot_values: np.ndarray
    tables: np.ndarray
    trends: np.ndarray

    @classmethod
    def of(cls, idata: xr.DataTree, conditional: bool = True) -> Self:
        """A fit's draws. Those of a plug-in fit are conditional on its estimates, if wanted."""
        found = dict(idata["posterior"].data_vars)
        if conditional and "empirical_posterior" in idata.children:
            found |= idata["empirical_posterior"].data_vars
        count = found["knot_values"].sizes["chain"] * found["knot_values"].sizes["draw"]

        def flat(name: str) -> np.ndarray:
            values = found[name].values
            return np.broadcast_to(
                values.reshape(-1, *values.shape[2:]), (count, *values.shape[2:])
            )

        scalars = np.empty((count, 2 + PER_SENSOR * found["noise_sd"].sizes["sensor"]))
        scalars[:, LOG_SD], scalars[:, SLOPE] = np.log(flat("process_sd")), flat("probit_slope")
        scalars[:, ADDITIVE::PER_SENSOR] = flat("additive_bias")
        scalars[:, MULTIPLICATIVE::PER_SENSOR] = flat("multiplicative_bias")
        scalars[:, LOG_NOISE::PER_SENSOR] = np.log(flat("noise_sd"))
        tables = np.stack([flat(f"{spline}_terms") for spline in SPLINES], axis=1)
        trends = np.empty((count, 2, 0))
        if TRENDS[0] in found:
            trends = np.stack([flat(name) for name in TRENDS], axis=1)
        return cls(scalars, flat("range"), flat("knot_values"), tables, trends)

    def __len__(self) -> int:
        return len(self.ranges)

    def __getitem__(self, index: Any) -> Self:
        parts = self.scalars, self.ranges, self.knot_values, self.tables, self.trends
        return type(self)(*(part[index] for part in parts))

    def splines(self, network: Network, features: np.ndarray) -> np.ndarray:
        """(spline, draw, site), with the trends. Past an input's range, a spline stays level."""
        inputs, trend = np.hsplit(features, [len(network.input_names)])
        inputs = np.clip(inputs, network.inputs.min(axis=0), network.inputs.max(axis=0))
        surfaces = evaluate(self.tables.swapaxes(0, 1), inputs)
        return surfaces + self.trends.swapaxes(0, 1) @ trend.T if trend.size else surfaces

    def process(self, network: Network, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By (draw, site): the kriged process, and the share of its variance that is left."""
        krige, (kriged, residual) = network.kriging(xy), np.empty((2, len(self), len(xy)))
        for length in np.unique(self.ranges):
            kriging, chosen = krige(length), self.ranges == length
            kriged[chosen] = self.knot_values[chosen] @ kriging.weights
            residual[chosen] = kriging.residual
        return kriged, residual


def named_draws(trace: Trace, problem: RainProblem, network: Network) -> xr.Dataset:
    """The sampled variables, and `surface`: the smooth part of the log rate at some sites."""
    scalars, tables, lead = trace["scalars"], trace["tables"], ("chain", "draw")
    shape, trends = scalars.shape[:2], trace["trend_weights"] / network.trend.widths
    ranges = problem.ranges[trace["range_index"]]
    parts = scalars, ranges, trace["knot_values"], tables, trends
    draws = RainDraws(*(part.reshape(math.prod(shape), *part.shape[2:]) for part in parts))
    probes = np.sort(np.random.default_rng(0).permutation(len(network.xy))[:PROBES])
    surface = network.centre + draws.splines(network, network.features[probes])[0]
    surface += draws.process(network, network.xy[probes])[0]
    variables = {
        "additive_bias": ((*lead, "sensor"), scalars[..., ADDITIVE::PER_SENSOR]),
        "multiplicative_bias": ((*lead, "sensor"), scalars[..., MULTIPLICATIVE::PER_SENSOR]),
        "noise_sd": ((*lead, "sensor"), np.exp(scalars[..., LOG_NOISE::PER_SENSOR])),
        "probit_slope": (lead, scalars[..., SLOPE]),
        "process_sd": (lead, np.exp(scalars[..., LOG_SD])),
        "range": (lead, ranges),
        "knot_values": ((*lead, "knot"), trace["knot_values"]),
        "surface": ((*lead, "probe"), surface.reshape(*shape, -1)),
    }
    coords: dict[str, Any] = {"chain": range(shape[0]), "draw": range(shape[1])}
    order = problem.term_prior.max_order
    coords |= {"sensor": list(network.sensors.names), field_dimension(order): field_names(order)}
    if network.trend.names:
        coords["trend"] = network.trend.names
        variables |= {name: ((*lead, "trend"), trends[:, :, k]) for k, name in enumerate(TRENDS)}
    for which, spline in enumerate(SPLINES):
        table = tables[:, :, which]
        variables[f"{spline}_count"] = (lead, count_terms(table))
        variables[f"{spline}_sigma"] = (lead, trace["weight_sds"][..., which])
        variables[f"{spline}_terms"] = ((*lead, f"{spline}_term", field_dimension(order)), table)
    return xr.Dataset(variables, coords)


def knots_given_rate(
    posterior: xr.Dataset, network: Network, rng: np.random.Generator
) -> np.ndarray:
    """(chain, draw, knot): an exact draw of the process at the knots, given it at the sites."""
    process = (posterior["log_rate"] - network.centre - posterior["rate_spline"]).values
    if network.trend.names:
        process -= posterior["rate_trend"].values @ network.trend_columns.T
    ranges, sds = posterior["range"].values, posterior["process_sd"].values
    krige, drawn = network.kriging(network.xy), np.empty((*ranges.shape, len(network.knots)))
    for at in np.ndindex(ranges.shape):
        kriging = krige(float(ranges[at]))
        scaled = kriging.weights / kriging.residual
        upper = linalg.cholesky(kriging.precision + scaled @ kriging.weights.T)
        pull = linalg.solve_triangular(upper, scaled @ process[at], trans=1)
        drawn[at] = linalg.solve_triangular(upper, pull + sds[at] * rng.standard_normal(len(pull)))
    return drawn


def sampler_statistics(trace: Trace) -> xr.Dataset:
    """The jumps' acceptance rates are running rates since the end of tuning."""
    lead, (chains, draws) = ("chain", "draw"), trace["lp"].shape
    variables: dict[str, Any] = {
        "lp": (lead, trace["lp"]),
        "acceptance_rate": (lead, trace["acceptance"]),
        "step_size": (lead, trace["step_size"]),
    }
    variables["accept_reselection"] = ((*lead, "spline"), trace["reselection_rates"])
    for which, move in enumerate(MOVES):
        variables[f"accept_{move}"] = ((*lead, "spline"), trace["jump_rates"][..., which])
    coords = {"chain": range(chains), "draw": range(draws), "spline": list(SPLINES)}
    return xr.Dataset(variables, coords)
