"""The three ways to fit an `MRAModel`, and the coefficients that they integrate out."""

from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator

from swath.inference.laplace import integrate
from swath.inference.latent import refuse_field
from swath.inference.mcmc import sample
from swath.inference.mode import TOLERANCE
from swath.inference.objective import Objective, interpreted_mode
from swath.inference.plug_in import plug_in
from swath.inference.release import released
from swath.inference.verdict import record_verdict
from swath.inference.weights import JointMode, joint_mode
from swath.models.families import SCALED
from swath.models.mra.checks import check_gaussian_rows, warn_of_coarseness, warn_of_inflated_means
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.measurement import FamilyMeasurement, GaussianNoise
from swath.models.mra.prediction import WEIGHT_DRAWS, MRAPredictor
from swath.models.mra.search import first_estimate
from swath.models.mra.stack_hierarchy import StackHierarchy
from swath.models.mra.stack_prediction import StackPredictor
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.warm_starts import visiting
from swath.solvers.woodbury import covariance_root

_MOST_ITERATIONS = 500
OPTIONS = {
    "ehm": {"start": None, "max_iterations": _MOST_ITERATIONS},
    "inla": {"draws": None, "rounds": 4, "start": None, "max_iterations": _MOST_ITERATIONS},
    "bhm": {"draws": 500, "tune": 200, "chains": 2, "target_accept": 0.8, "start": None},
}
_PLUG_IN_DRAWS, _PLUG_IN_WEIGHT_DRAWS = 2000, 8
# Beyond these, a plug-in fit takes its curvature from the patches and the search. That is safe
# sooner for Gaussian data, whose search has no error of its own to guard against.
_MOST_GAUSSIAN_ROWS_TO_VERIFY, _MOST_ROWS_TO_VERIFY = 50_000, 300_000
# What a plug-in fit leaves ungained in each row's log density is what its predictions lose.
_GAIN_LEFT_IN_A_ROW = 1e-7
# With much data the posterior is close to Gaussian, and each importance draw costs more.
_ROWS_FOR_FEWER_DRAWS = 5_000, 50_000, 500_000
_GAUSSIAN_DRAWS, _DRAWS = (1024, 256, 128, 64), (512, 128, 64, 64)


def fit(hierarchy: MRAHierarchy, method: str, rng: Generator, **options: Any) -> xr.DataTree:
    with visiting({}) as visit:
        idata = _estimate(hierarchy, method, rng, **options)
    if not hierarchy.has_evidence:
        for name in "log_evidence", "log_evidence_se":
            idata.attrs.pop(name, None)
            idata["posterior"].attrs.pop(name, None)
    for law, end in visit.ends.items():
        if isinstance(law.likelihood, FamilyLikelihood) and law.solver.size == len(hierarchy.X):
            # Predictions start from these, which saves them most of their passes.
            cavities = {
                "mean": ("obs", end.cavities.mean),
                "variance": ("obs", end.cavities.variance),
            }
            idata["cavities"] = xr.Dataset(cavities, {"obs": np.flatnonzero(hierarchy.is_observed)})
    return idata


def _estimate(hierarchy: MRAHierarchy, method: str, rng: Generator, **options: Any) -> xr.DataTree:
    model, surfaces = hierarchy.pymc_model, hierarchy.surfaces
    if method == "ehm" and not model.free_RVs:
        return _known_values(model)
    if method != "bhm":
        refuse_field(model, method, hierarchy.weights)
    objective = first_estimate(hierarchy, options.pop("start"))
    if surfaces is None:
        return _by_method(hierarchy, objective, method, rng, **options)
    steps = options.get("max_iterations", _MOST_ITERATIONS)
    mode = joint_mode(objective, surfaces, steps, options["progressbar"])
    if method == "bhm":
        return _by_method(hierarchy, mode.of_everything(), method, rng, search=False, **options)
    idata = _by_method(hierarchy, mode.of_the_rest(), method, rng, **options)
    if method == "inla":
        idata = released(idata, mode, rng, options["progressbar"])
    else:
        idata = _with_weights(idata, mode, rng)
    idata.attrs["evaluations"] += mode.evaluations
    return record_verdict(idata, [mode.problem, idata.attrs["problems"]]) if mode.problem else idata


def _by_method(
    hierarchy: MRAHierarchy, objective: Objective, method: str, rng: Generator, **options: Any
) -> xr.DataTree:
    if not len(objective.start):
        raise ValueError(
            f"With every other parameter fixed, {method!r} has nothing to hold the weights of the "
            "varying sds against. Give one a prior, or use 'bhm'."
        )
    rows = len(hierarchy.observed)
    if method == "ehm":
        most = _MOST_GAUSSIAN_ROWS_TO_VERIFY if hierarchy.gaussian else _MOST_ROWS_TO_VERIFY
        tolerance = max(TOLERANCE, _GAIN_LEFT_IN_A_ROW * rows)
        return plug_in(objective, verify=rows <= most, tolerance=tolerance, **options)
    if options["draws"] is None:
        draws = _GAUSSIAN_DRAWS if hierarchy.gaussian else _DRAWS
        options["draws"] = draws[bisect_left(_ROWS_FOR_FEWER_DRAWS, rows)]
    if method == "inla":
        return integrate(objective, rng=rng, **options)
    return sample(objective, random_seed=rng, **options)


def _with_weights(idata: xr.DataTree, mode: JointMode, rng: Generator) -> xr.DataTree:
    """Give a plug-in fit the mode of the variables that were held.

    Its predictions take a few draws, since the weights are no parameters but a part of the process.
    """
    posterior = idata["posterior"].to_dataset()

    def holding(values: Mapping[str, np.ndarray], like: xr.Dataset) -> dict[str, xr.DataArray]:
        return {name: like[name].copy(data=value[None]) for name, value in values.items()}

    idata["posterior"] = posterior.assign(holding(mode.estimate, posterior))
    several = posterior.reindex(draw=range(_PLUG_IN_WEIGHT_DRAWS), method="ffill")
    idata[WEIGHT_DRAWS] = xr.Dataset(holding(mode.draws(_PLUG_IN_WEIGHT_DRAWS, rng), several))
    return idata


def _known_values(model: pm.Model) -> xr.DataTree:
    """With every parameter fixed there is nothing to estimate, but the field can be predicted."""
    outputs = model.replace_rvs_by_values(model.deterministics)
    values = model.compile_fn(outputs, inputs=[], mode=interpreted_mode())({})
    posterior = xr.Dataset(coords={"chain": [0], "draw": [0]})
    for variable, value in zip(model.deterministics, values, strict=True):
        dims = model.named_vars_to_dims.get(variable.name, ())
        coords = {dim: list(model.coords[dim]) for dim in dims}
        array = xr.DataArray(value, coords, dims or None)
        posterior[variable.name] = array.expand_dims(["chain", "draw"])
    return record_verdict(xr.DataTree.from_dict({"posterior": posterior}), [])


def complete(hierarchy: MRAHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    """Replace the coefficients' conditional mean and covariance by a draw from each.

    A plug-in fit keeps the mean, and gets its draws in the group `empirical_posterior`.
    """
    posterior = idata["posterior"].to_dataset()
    _check(predictor_of(hierarchy, idata))
    if "coefficient_mean" not in posterior:
        return idata
    mean, cov = posterior["coefficient_mean"], posterior["coefficient_cov"].values
    # Coefficients come in any units, so factor their correlation.
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None]
    correlations = (cov / sd / np.swapaxes(sd, -1, -2)).reshape(-1, *cov.shape[2:])
    roots = sd * np.reshape([covariance_root(each) for each in correlations], cov.shape)

    is_plug_in = idata.attrs["method"] == "ehm"
    shape = (1, _PLUG_IN_DRAWS, mean.shape[-1]) if is_plug_in else mean.shape
    draws = mean.values + np.einsum("...ij,...j->...i", roots, rng.standard_normal(shape))
    posterior = posterior.drop_vars(["coefficient_mean", "coefficient_cov"])
    posterior = posterior.drop_vars(hierarchy.effect_dims)
    effects = hierarchy.effects_by_name(mean if is_plug_in else mean.copy(data=draws))
    idata["posterior"] = posterior.assign(effects)
    if is_plug_in:
        coords = {"chain": [0], "draw": range(_PLUG_IN_DRAWS)}
        effects = hierarchy.effects_by_name(xr.DataArray(draws, coords, mean.dims))
        idata["empirical_posterior"] = xr.Dataset(effects)
    return idata


def memory_needed(hierarchy: MRAHierarchy, method: str, options: dict) -> tuple[float, str]:
    hierarchy.pymc_model  # noqa: B018  (builds the solver that the fit will use)
    at_once = options.get("chains", 2) if method == "bhm" else 1
    return at_once * hierarchy.solver.memory_bytes(), "Lower leaf_size= or knots=."


def summary_variables(hierarchy: MRAHierarchy, idata: xr.DataTree) -> list[str]:
    names = *hierarchy.names, *hierarchy.angle_names, *hierarchy.effects
    return [name for name in names if name in idata["posterior"] and name not in hierarchy.weights]


def predictor_of(hierarchy: MRAHierarchy, idata: xr.DataTree) -> MRAPredictor:
    """That of a stack, or of one field."""
    if isinstance(hierarchy, StackHierarchy):
        return StackPredictor(hierarchy, idata)
    return MRAPredictor(hierarchy, idata)


def _check(predictor: MRAPredictor) -> None:
    measurement, observed = predictor.hierarchy.family, predictor.hierarchy.observed
    if isinstance(measurement, GaussianNoise | FamilyMeasurement):
        posterior = predictor.at_the_centre()
        warn_of_coarseness(predictor, posterior)
    if isinstance(measurement, GaussianNoise):
        check_gaussian_rows(predictor.hierarchy, posterior)
    elif isinstance(measurement, FamilyMeasurement) and measurement.data.family_name in SCALED:
        seen = predictor.hierarchy.measurement.likelihood(predictor.medians(), slice(None))
        warn_of_inflated_means(seen.bound_to(observed.y), predictor.cavities)
