"""The three ways to fit a `TreeModel`."""

from typing import Any

import numpy as np
import xarray as xr
from arviz_base import dict_to_dataset
from numpy.random import Generator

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
    "ehm": {"max_iterations": 500},
    "inla": {"draws": 1000, "rounds": 4, "max_iterations": 500},
    "bhm": {"draws": 1000, "tune": 300, "chains": 2, "target_accept": 0.8},
}
_EM_STEPS = 20
# An sd below this share of the data's is zero in effect.
_VANISHED = 0.01
_COEFFICIENT_DRAWS = 1000


def fit(hierarchy: TreeHierarchy, method: str, rng: Generator, **options: Any) -> xr.DataTree:
    if method != "ehm":
        sample = inla if method == "inla" else nuts
        return sample(hierarchy.pymc_model, random_seed=rng, **options)
    if hierarchy.priors:  # EM knows no priors, so take the posterior mode
        return ehm(hierarchy.pymc_model, jacobian=True, **options)
    return _fit_by_em(hierarchy, options["max_iterations"], rng)


def complete(hierarchy: TreeHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    level_sd = np.median(np.asarray(idata["posterior"]["level_sd"]), axis=(0, 1))
    if unmet := hierarchy.tree_prior.unmet_fraction(level_sd**2):
        warn(
            f"In {unmet:.1%} of families the areas are too unequal for the spline's variances "
            "to hold with mass balance. Mass balance is exact, and the largest child's "
            "variance was lowered. structure='homogeneous' has no such conflict.",
            DataWarning,
        )
    posterior = idata["posterior"].to_dataset()
    idata["posterior"] = posterior.drop_vars("coefficients_standardised", errors="ignore")
    # PyMC saw the data after mixing by footprint; `fit` puts back the user's own.
    return idata.drop_nodes("observed_data", errors="ignore")


def summary_variables(hierarchy: TreeHierarchy, idata: xr.DataTree) -> list[str]:
    return parameter_names(idata)


def memory_needed(hierarchy: TreeHierarchy, method: str, options: dict) -> tuple[float, str]:
    copies = options.get("chains", 2) if method == "bhm" else 1
    return copies * 80.0 * (hierarchy.tree.size + len(hierarchy.observed)), "Use a coarser grid=."


def _fit_by_em(hierarchy: TreeHierarchy, max_iterations: int, rng: Generator) -> xr.DataTree:
    """Maximum likelihood from least squares. `history` records each step."""
    prior, data, errors = hierarchy.tree_prior, hierarchy.observations, hierarchy.errors
    levels = hierarchy.tree.levels
    found = maximum_likelihood(
        prior,
        data,
        Parameters(
            np.full(levels, hierarchy.scale**2 / levels), errors.guess, hierarchy.least_squares
        ),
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


def _one_chain(hierarchy: TreeHierarchy, variables: dict[str, Any]) -> xr.Dataset:
    dims: Any = {"level_sd": ["level"], "coefficients": ["coefficient"]}
    chains = {name: draws[None] for name, draws in variables.items()}
    return dict_to_dataset(chains, coords={"coefficient": hierarchy.design.names}, dims=dims)
