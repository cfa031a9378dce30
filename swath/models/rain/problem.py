"""The rain model's data and priors, translated for its sampler."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from swath.inference.objective import interpreted_mode
from swath.inference.rain.problem import RainProblem
from swath.models.priors import is_fixed
from swath.models.rain.hierarchy import RainHierarchy
from swath.models.rain.readings import BIASES
from swath.solvers.rain.scalar_priors import ScalarPrior, fixed, look_up, tabulate

SIGMAS = ("rate_spline_sigma", "probit_spline_sigma")
POSITIVE = ("process_sd", "range", "noise_sd", *SIGMAS)
RANGES = 48


def _distribution(name: str, prior: Any) -> Any:
    """The univariate distribution that a prior stands for."""
    if not isinstance(prior, Variable):
        with pm.Model(model=None) as scratch:
            prior = prior(name)
        if scratch.free_RVs != [prior] or scratch.potentials:
            prior = None
    if prior is None or prior.owner.op.ndim_supp or not prior.dtype.startswith("float"):
        raise ValueError(
            f"The prior for {name!r} must be one continuous univariate distribution, or a "
            "number. For any other, call pm.sample on model.pymc_model."
        )
    return prior


def _tables(name: str, prior: Any, count: int = 1) -> list[ScalarPrior]:
    """A table for each of a parameter's values; of the logarithm, if it is positive."""
    positive = name in POSITIVE
    if is_fixed(prior):
        values = np.ravel(prior).astype(float)
        if len(values) not in (1, count) or (positive and not (values > 0).all()):
            kind = "positive number" if positive else "number"
            raise ValueError(f"To fix {name!r}, give one {kind} for each of its {count} value(s).")
        return list(map(fixed, np.broadcast_to(np.log(values) if positive else values, count)))
    variable = change_dist_size(_distribution(name, prior), (count,))
    x = pt.dmatrix()
    logp = pm.logp(variable, pt.exp(x)) + x if positive else pm.logp(variable, x)
    function = pytensor.function([x], logp, mode=interpreted_mode())
    guesses = support_point(variable).eval(mode=interpreted_mode())
    if positive:
        guesses = np.log(np.where(guesses > 0, guesses, 1.0))

    def marginal(which: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda grid: function(np.repeat(grid[:, None], count, axis=1))[:, which]

    return [tabulate(marginal(which), float(guess)) for which, guess in enumerate(guesses)]


def make_problem(hierarchy: RainHierarchy) -> RainProblem:
    """Everything that the sampler needs."""
    network, priors = hierarchy.network, hierarchy.all_priors
    sensors = len(network.sensors)
    by_parameter = []
    for name, known in BIASES.items():
        tables = _tables(name, priors[name], sensors - 1) if sensors > 1 else []
        tables.insert(network.sensors.reference, fixed(known))
        by_parameter.append(tables)
    by_parameter.append(_tables("noise_sd", priors["noise_sd"], sensors))
    sd, slope, length, *sigmas = (
        _tables(name, priors[name])[0] for name in ("process_sd", "probit_slope", "range", *SIGMAS)
    )
    shortest, longest = length.quantile(np.array([0.0005, 0.9995]))
    log_ranges = np.unique(np.linspace(shortest, longest, RANGES))
    return RainProblem(
        site=network.site,
        sensor=network.sensor,
        log_rain=network.log_rain,
        centre=network.centre,
        inputs=np.array(network.inputs.T, order="C"),
        trend=(network.trend_columns / network.trend.widths).T,
        places=network.xy.T,
        among_knots=network.from_knots(network.knots),
        to_sites=network.from_knots(network.xy),
        correlation=network.correlation,
        term_prior=hierarchy.terms,
        ranges=np.exp(log_ranges),
        range_log_prior=np.array([look_up(*length, x)[0] for x in log_ranges]),
        scalar_priors=[sd, slope, *chain.from_iterable(zip(*by_parameter, strict=True))],
        weight_priors=sigmas,
    )
