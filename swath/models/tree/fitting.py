"""The three ways to fit a `TreeModel`."""

from typing import Any

import numpy as np
import xarray as xr
from arviz_base import dict_to_dataset
from numpy.random import Generator

from swath.data.names import list_names
from swath.errors import DataWarning, warn
from swath.inference.laplace import inla
from swath.inference.mcmc import nuts
from swath.inference.plug_in import ehm
from swath.inference.verdict import record_verdict
from swath.models.tree.hierarchy import TreeHierarchy
from swath.models.tree.prediction import parameter_names
from swath.solvers.tree.em import maximum_likelihood
from swath.solvers.tree.observations import Parameters

OPTIONS = {
    "ehm": {"start": None, "max_iterations": 500},
    "inla": {"draws": 1000, "rounds": 4, "start": None, "max_iterations": 500},
    "bhm": {"draws": 1000, "tune": 300, "chains": 2, "target_accept": 0.8, "start": None},
}
_EM_STEPS = 20
# An sd below this share of the data's is zero in effect.
_VANISHED = 0.01
_COEFFICIENT_DRAWS = 1000


def fit(hierarchy: TreeHierarchy, method: str, rng: Generator, **options: Any) -> xr.DataTree:
    if method != "ehm":
        sample = inla if method == "inla" else nuts
        return sample(hierarchy.pymc_model, random_seed=rng, **options)
    if hierarchy.priors or hierarchy.added():  # EM knows neither, so take the posterior mode
        return ehm(hierarchy.pymc_model, jacobian=True, **options)
    return _fit_by_em(hierarchy, options["start"] or {}, options["max_iterations"], rng)


def complete(hierarchy: TreeHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    """Check the variances against mass balance, and add the free variable that EM lacks."""
    level_sd = np.median(np.asarray(idata["posterior"]["level_sd"]), axis=(0, 1))
    if unmet := hierarchy.tree_prior.unmet_fraction(level_sd**2):
        warn(
            f"In {unmet:.1%} of families the areas are too unequal for the spline's variances "
            "to hold with mass balance. Mass balance is exact, and the largest child's "
            "variance was lowered. structure='homogeneous' has no such conflict.",
            DataWarning,
        )
    posterior = idata["posterior"]
    has_weak_prior = hierarchy.design.names and "coefficients" not in hierarchy.priors
    if has_weak_prior and "coefficients_standardised" not in posterior:  # as after EM
        plain = np.asarray(posterior["coefficients"])
        standardised = plain @ np.linalg.inv(hierarchy.design.unstandardise).T
        steps = (standardised - hierarchy.least_squares) / hierarchy.coefficient_unit
        posterior["coefficients_standardised"] = xr.Variable(
            ("chain", "draw", "coefficient"), steps
        )
    return idata


def summary_variables(hierarchy: TreeHierarchy, idata: xr.DataTree) -> list[str]:
    return parameter_names(idata)


def memory_needed(hierarchy: TreeHierarchy, method: str, options: dict) -> tuple[float, str]:
    copies = options.get("chains", 2) if method == "bhm" else 1
    return copies * 80.0 * (hierarchy.tree.size + len(hierarchy.observed)), "Use a coarser grid=."


def _fit_by_em(
    hierarchy: TreeHierarchy, start: Any, max_iterations: int, rng: Generator
) -> xr.DataTree:
    """Maximum likelihood from least squares. `history` records each step."""
    prior, data, errors = hierarchy.tree_prior, hierarchy.observations, hierarchy.errors
    found = maximum_likelihood(
        prior,
        data,
        _first_guess(hierarchy, start),
        estimate_noise=errors.identified,
        em_steps=min(_EM_STEPS, max_iterations),
        newton_steps=max(max_iterations - _EM_STEPS, 0),
    )
    best = found.parameters
    if best.level_variance[-1] < (_VANISHED * hierarchy.scale) ** 2:
        warn(
            "The finest level's variance is estimated as zero, as happens with sparse data, "
            "so the plug-in's intervals for cells are too narrow. Use 'inla', or a coarser grid=.",
            DataWarning,
        )
    posterior: dict[str, Any] = {"level_sd": np.sqrt(best.level_variance)[None]}
    if errors.parameter:
        posterior[errors.parameter] = np.sqrt([best.noise_variance])
    groups = {"history": xr.Dataset({"log_likelihood": ("iteration", found.history)})}
    if hierarchy.design.names:
        root, plain = data.trend_root(prior, best), hierarchy.design.unstandardise.T
        draws = best.coefficients + rng.normal(size=(_COEFFICIENT_DRAWS, root.shape[1])) @ root.T
        posterior["coefficients"] = best.coefficients[None] @ plain
        groups["empirical_posterior"] = _one_chain(hierarchy, {"coefficients": draws @ plain})
    idata = xr.DataTree.from_dict({"posterior": _one_chain(hierarchy, posterior), **groups})
    idata.attrs.update(log_likelihood=found.history[-1], em_steps=found.em_steps)
    problem = (
        f"the likelihood was still rising after {len(found.history) - 1} steps; raise "
        "max_iterations, or use 'inla', whose priors steady a weakly determined variance"
    )
    return record_verdict(idata, [None if found.converged else problem])


def _first_guess(hierarchy: TreeHierarchy, start: Any) -> Parameters:
    """Equal shares of the variance at each level, unless `start` gives standard deviations."""
    levels, errors = hierarchy.tree.levels, hierarchy.errors
    variances: dict[Any, Any] = {"level_sd": np.full(levels, hierarchy.scale**2 / levels)}
    if errors.identified and errors.parameter:
        variances[errors.parameter] = errors.guess
    for name, sd in start.items():
        if name not in variances:
            raise ValueError(f"start= names {name!r}, but EM starts from {list_names(variances)}.")
        shape = np.shape(variances[name])
        if np.shape(sd) not in ((), shape) or not np.all(np.isfinite(sd) & np.greater(sd, 0)):
            raise ValueError(f"start[{name!r}] must be positive, and a number or of shape {shape}.")
        variances[name] = np.square(sd) * np.ones(shape)
    noise_variance = variances.get(errors.parameter, errors.guess)
    return Parameters(variances["level_sd"], noise_variance, hierarchy.least_squares)


def _one_chain(hierarchy: TreeHierarchy, variables: dict[str, Any]) -> xr.Dataset:
    dims: Any = {"level_sd": ["level"], "coefficients": ["coefficient"]}
    chains = {name: draws[None] for name, draws in variables.items()}
    return dict_to_dataset(chains, coords={"coefficient": hierarchy.design.names}, dims=dims)
