"""The two ways to fit a `RainModel`."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from swath.errors import whole_number
from swath.inference.mcmc import chain_problems
from swath.inference.rain.problem import KRIGING_CACHE_BYTES
from swath.inference.rain.sampling import plug_in, sample
from swath.inference.verdict import record_verdict
from swath.models.rain.hierarchy import RainHierarchy
from swath.models.rain.posterior import (
    RANDOM_EFFECTS,
    SPLINES,
    TRENDS,
    RainDraws,
    knots_given_rate,
    named_draws,
    sampler_statistics,
)
from swath.models.rain.prediction import RainPredictor, map_field
from swath.models.rain.problem import RANGES, make_problem
from swath.models.rain.readings import BIASES
from swath.results.parameters import spaced
from swath.solvers.mars.terms import field_names

OPTIONS: dict[str, dict[str, Any]] = {
    "ehm": {"draws": 1000, "tune": 400, "jumps": 24},
    "bhm": {"draws": None, "max_draws": None, "tune": 500, "chains": 2, "thin": 1, "jumps": 24},
}
# Without `draws`, a run makes the first number, and goes on to the second unless it converges.
FIRST_DRAWS, MAX_DRAWS = 1000, 16_000
# The log rate at every site is kept only while its draws take no more than 80 MB.
_MOST_KEPT_RATES = 10_000_000
_AVERAGED_DRAWS = 200
_FEWEST_DRAWS = 4  # for a split R-hat


def fit(hierarchy: RainHierarchy, method: str, rng: Generator, **options: Any) -> xr.DataTree:
    hierarchy.refuse_terms(hierarchy.added(), "no further term")
    if options["draws"] is not None:
        whole_number("draws", options["draws"], _FEWEST_DRAWS)
    if method == "bhm":
        return _sampled(hierarchy, rng, **options)
    problem = make_problem(hierarchy)
    trace = plug_in(problem, rng=rng, **options)
    return _plugged_in(named_draws(trace, problem, hierarchy.network))


def _sampled(
    hierarchy: RainHierarchy,
    rng: Generator,
    draws: int | None,
    max_draws: int | None,
    **options: Any,
) -> xr.DataTree:
    if max_draws is None:
        max_draws = draws or MAX_DRAWS
    whole_number("max_draws", max_draws, draws or _FEWEST_DRAWS)
    draws, problem = draws or min(FIRST_DRAWS, max_draws), make_problem(hierarchy)
    watched = [*BIASES, "noise_sd", "probit_slope", "surface"]
    watched += TRENDS if hierarchy.network.trend.names else ()
    for trace, made in sample(problem, draws=draws, max_draws=max_draws, rng=rng, **options):
        posterior = named_draws(trace, problem, hierarchy.network)
        groups = {"posterior": posterior, "sample_stats": sampler_statistics(trace)}
        idata = xr.DataTree.from_dict(groups)
        idata.attrs["draws_made"] = made
        if not (problems := chain_problems(idata, watched)):
            break
    if problems and made > draws:
        problems.append(f"each chain stopped at {made:,} draws; to go on longer, raise max_draws=")
    return record_verdict(idata, problems)


def _plugged_in(given: xr.Dataset) -> xr.DataTree:
    effects = given[[name for name in RANDOM_EFFECTS if name in given]]
    estimates = given.isel(draw=[0]).copy(deep=True)
    for name, values in effects.items():
        # A mean of differences leaves the knots, which do not vary, exactly as they are.
        estimates[name] += (values - values.isel(draw=0, drop=True)).mean("draw")
    chain = xr.DataTree.from_dict({"posterior": effects})
    problems = chain_problems(chain, ["surface"])
    idata = xr.DataTree.from_dict({"posterior": estimates, "empirical_posterior": effects})
    idata.attrs["ess"] = chain.attrs["ess"]
    return record_verdict(idata, problems)


def complete(hierarchy: RainHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    """swath's sampler draws the process at the knots, and PyMC's at the sites. Add the other."""
    network, posterior = hierarchy.network, idata["posterior"].to_dataset()
    if "knot_values" not in posterior:
        drawn = knots_given_rate(posterior, network, rng)
        posterior["knot_values"] = ("chain", "draw", "knot"), drawn
    else:
        _add_free_variables(hierarchy, idata, posterior, rng)
    idata["posterior"] = posterior
    RainPredictor(hierarchy, idata).coherence.warn_of_blur()
    return idata


def _add_free_variables(
    hierarchy: RainHierarchy, idata: xr.DataTree, posterior: xr.Dataset, rng: Generator
) -> None:
    network = hierarchy.network
    if others := network.sensors.others:
        for name in BIASES:
            bias = posterior[name].isel(sensor=others)
            posterior[f"other_{name}"] = bias.rename(sensor="other_sensor")
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(network.xy)
    if math.prod(shape) <= _MOST_KEPT_RATES:
        rates = _log_rates(hierarchy, idata, rng.spawn(1)[0]).reshape(shape)
        posterior["log_rate"] = ("chain", "draw", "site"), rates
        posterior["site"] = np.arange(len(network.xy))


def _log_rates(hierarchy: RainHierarchy, idata: xr.DataTree, rng: Generator) -> np.ndarray:
    """(draw, site), given each draw and the site's own readings. A plug-in fit has their mean."""
    network, draws = hierarchy.network, RainDraws.of(idata)
    plugged_in = idata.attrs["method"] == "ehm"

    def rate(field: Any) -> dict[str, np.ndarray]:
        return {"rate": field.rate.mean(axis=0) if plugged_in else field.rate}

    one_for_each_site = hierarchy.observed[np.unique(network.site, return_index=True)[1]]
    draws = spaced(draws, _AVERAGED_DRAWS) if plugged_in else draws
    return map_field(rate, network, draws, one_for_each_site, rng)["rate"]


def memory_needed(hierarchy: RainHierarchy, method: str, options: dict) -> tuple[float, str]:
    sites, knots = len(hierarchy.network.xy), len(hierarchy.network.knots)
    chains, slots = options.get("chains", 2), hierarchy.terms.max_terms + 2
    slots += len(hierarchy.network.trend.names)
    basis = 4 * sites * knots
    kriging = 8 * basis + min(RANGES * basis, max(KRIGING_CACHE_BYTES, 4 * basis))
    working = 8 * sites * (2 * slots + 60 + 24 * len(hierarchy.network.sensors))
    table = slots * len(field_names(hierarchy.terms.max_order))
    trace = 24 * (options["draws"] or 2 * FIRST_DRAWS) * (2 * table + knots)
    return kriging + chains * (working + trace), "Lower knots=, draws= or chains=."


def summary_variables(hierarchy: RainHierarchy, idata: xr.DataTree) -> list[str]:
    hidden = [*RANDOM_EFFECTS, *SPLINES, "log_rate", *(f"other_{name}" for name in BIASES)]
    hidden += BIASES if len(hierarchy.network.sensors) == 1 else ()
    return [str(n) for n in idata["posterior"].data_vars if n in TRENDS or n not in hidden]
