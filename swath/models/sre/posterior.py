"""The posterior of a random effects process, in the forms that its solvers and PyMC each take."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.random import Generator
from scipy import linalg

from swath.data.rows import Rows
from swath.inference.objective import double_precision, interpreted_mode
from swath.models.sre.process import RandomEffects
from swath.solvers.families.family import Parameter
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.other_times import at_further_times
from swath.solvers.sre.problem import Problem
from swath.solvers.woodbury import covariance_root


def read_draws(
    field: RandomEffects, idata: xr.DataTree, parameters: Sequence[Parameter]
) -> WeightDraws:
    """The weights for `design_at`, and these parameters, draw by draw."""
    posterior = idata["posterior"].to_dataset()
    drawn = idata.children.get("empirical_posterior", posterior)
    basis_weights = np.asarray(drawn["basis_weights"])
    shape, p = basis_weights.shape[:2], len(field.coefficient_names)
    coefficients = posterior["coefficients"].values @ np.linalg.inv(field.unstandardise).T
    weights = np.dstack([basis_weights, np.broadcast_to(coefficients, (*shape, p))])
    values = [np.broadcast_to(posterior[each.name].values, shape).ravel() for each in parameters]
    draws = WeightDraws.of(weights.reshape(shape[0] * shape[1], -1), np.array(values))
    if "gaussian" in idata.children:
        return draws.with_moments(*(np.asarray(idata["gaussian"][k]) for k in ("mean", "cov")))
    return draws


def at_times_of(
    rows: Rows, field: RandomEffects, idata: xr.DataTree, draws: WeightDraws, rng: Generator
) -> tuple[RandomEffects, WeightDraws]:
    """The field and its draws, with weights at any times of `rows` that had no data."""
    if field.steps is None:
        return field, draws
    steps, known = field.steps.including(rows), len(field.steps.times)
    if len(steps.times) == known:
        return field, draws
    steps.require_room(field.basis, "Predict at fewer new times in one call.")
    wider, posterior = replace(field, steps=steps), idata["posterior"]
    levels = posterior.sizes["resolution"]
    parameters = np.ones((len(draws), levels, 3))
    for at, name in enumerate(("basis_sd", "basis_range", "time_range")):
        if name in posterior:
            parameters[..., at] = np.asarray(posterior[name]).reshape(-1, levels)
    return wider, at_further_times(draws, wider.structure, known, parameters, rng)


def add_constants(idata: xr.DataTree, values: Mapping[str, float]) -> None:
    """Put the parameters that were not sampled in the posterior."""
    posterior = idata["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    for name, value in values.items():
        posterior[name] = xr.Variable(("chain", "draw"), np.full(shape, value))


def add_weights(field: RandomEffects, idata: xr.DataTree) -> None:
    """Add the PyMC model's free variable `weights`. A plug-in fit has their mean."""
    posterior = idata["posterior"]
    if "weights" not in posterior:
        draws = read_draws(field, idata, [])
        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        weights = draws.mean if idata.attrs["method"] == "ehm" else draws.weights
        posterior["weights"] = xr.Variable(
            ("chain", "draw", "weights_dim_0"), weights.reshape(shape)
        )


def add_gaussian_weights(field: RandomEffects, idata: xr.DataTree, rng: Generator) -> None:
    """swath's samplers draw the basis weights, and PyMC's the standardised coefficients."""
    posterior, problem = idata["posterior"].to_dataset(), field.problem
    lead, shape = ("chain", "draw"), (posterior.sizes["chain"], posterior.sizes["draw"])
    if "coefficients" not in posterior:  # the formula has no terms
        posterior["coefficients"] = (*lead, "coefficient"), np.empty((*shape, 0))
    coefficients = posterior["coefficients"].values @ np.linalg.inv(field.unstandardise).T
    if field.coefficient_names and "coefficients_standardised" not in posterior:
        whiten = np.linalg.inv(np.linalg.cholesky(problem.coefficient_cov))
        standard = (coefficients - problem.coefficient_mean) @ whiten.T
        posterior["coefficients_standardised"] = (*lead, "coefficient"), standard
    if "basis_weights" not in idata.children.get("empirical_posterior", posterior):
        with double_precision(), pm.Model(coords=field.basis_coords, model=None) as model:
            basis_cov = field.parameter_priors(field.covariance).covariance()
        given = [posterior[rv.name].values for rv in model.free_RVs]
        covariance = pytensor.function(
            model.free_RVs, basis_cov, mode=interpreted_mode(), on_unused_input="ignore"
        )
        own = [posterior[each.name].values for each in problem.family.parameters]
        drawn = np.empty((*shape, field.rank))
        for at in np.ndindex(shape):
            root = covariance_root(covariance(*(each[at] for each in given)))
            values = np.array([each[at] for each in own])
            drawn[at] = _gaussian_weights(problem, root, coefficients[at], values, rng)
        posterior["basis_weights"] = (*lead, "basis"), drawn
    idata["posterior"] = posterior


def _gaussian_weights(
    problem: Problem, root: np.ndarray, coefficients: np.ndarray, values: np.ndarray, rng: Generator
) -> np.ndarray:
    """An exact draw of basis weights whose prior is N(0, root root'), given all else."""
    r = len(root)
    _, gradient, information = problem.expand(np.append(np.zeros(r), coefficients), values)
    upper = linalg.cholesky(np.eye(root.shape[1]) + root.T @ information[:r, :r] @ root)
    pull = linalg.solve_triangular(upper, root.T @ gradient[:r], trans=1)
    return root @ linalg.solve_triangular(upper, pull + rng.standard_normal(len(pull)))
