"""The three ways to fit an `MRAModel`, and the coefficients that they integrate out."""

import warnings
from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator

from swath.errors import ConvergenceWarning
from swath.geometry.layout import PartitionLayout
from swath.inference.laplace import inla
from swath.inference.mcmc import nuts
from swath.inference.objective import Start, interpreted_mode
from swath.inference.plug_in import ehm
from swath.inference.verdict import record_verdict
from swath.models.families import SCALED
from swath.models.mra.checks import warn_of_inflated_means, warn_of_outliers
from swath.models.mra.defaults import warm_start_patches
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.measurement import FamilyMeasurement, GaussianNoise
from swath.models.mra.prediction import MRAPredictor
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.warm_starts import visiting
from swath.solvers.woodbury import covariance_root

OPTIONS = {
    "ehm": {"start": None, "max_iterations": 500},
    "inla": {"draws": None, "rounds": 4, "start": None, "max_iterations": 500},
    "bhm": {"draws": 500, "tune": 200, "chains": 2, "target_accept": 0.8, "start": None},
}
_PLUG_IN_DRAWS = 2000
# Beyond this, data that are not Gaussian take their curvature from the patches and the search.
_MOST_ROWS_TO_VERIFY = 300_000


def fit(hierarchy: MRAHierarchy, method: str, rng: Generator, **options: Any) -> xr.DataTree:
    with visiting({}) as visit:
        idata = _estimate(hierarchy, method, rng, **options)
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
    model, start = hierarchy.pymc_model, options.pop("start")
    if method == "ehm" and not model.free_RVs:
        return _known_values(model)
    if start is None:
        start = _start(hierarchy)
    elif isinstance(start, Mapping) and not isinstance(start, xr.DataTree):
        start = _guesses(hierarchy)[0] | dict(start)
    if method == "ehm":
        verify = len(hierarchy.observed) <= _MOST_ROWS_TO_VERIFY
        return ehm(model, start=start, jacobian=True, verify=verify, **options)
    if options["draws"] is None:
        # With much data the posterior is close to Gaussian, and each draw costs more.
        size = bisect_left([5e3, 5e4, 5e5], len(hierarchy.observed))
        exact = hierarchy.gaussian
        options["draws"] = ((1024, 256, 128, 64) if exact else (512, 128, 64, 64))[size]
    return (inla if method == "inla" else nuts)(model, start=start, random_seed=rng, **options)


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
    _check(MRAPredictor(hierarchy, idata))
    if "coefficient_mean" not in posterior:
        return idata
    mean, cov = posterior["coefficient_mean"], posterior["coefficient_cov"].values
    # Coefficients come in any units, so factor their correlation.
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None]
    correlations = (cov / sd / np.swapaxes(sd, -1, -2)).reshape(-1, *cov.shape[2:])
    roots = sd * np.reshape([covariance_root(each) for each in correlations], cov.shape)

    plug_in = idata.attrs["method"] == "ehm"
    shape = (1, _PLUG_IN_DRAWS, mean.shape[-1]) if plug_in else mean.shape
    draws = mean.values + np.einsum("...ij,...j->...i", roots, rng.standard_normal(shape))
    posterior = posterior.drop_vars(["coefficient_mean", "coefficient_cov"])
    posterior = posterior.drop_vars(hierarchy.effect_dims)
    effects = hierarchy.effects_by_name(mean if plug_in else mean.copy(data=draws))
    idata["posterior"] = posterior.assign(effects)
    if plug_in:
        coords = {"chain": [0], "draw": range(_PLUG_IN_DRAWS)}
        effects = hierarchy.effects_by_name(xr.DataArray(draws, coords, mean.dims))
        idata["empirical_posterior"] = xr.Dataset(effects)
    return idata


def memory_needed(hierarchy: MRAHierarchy, method: str, options: dict) -> tuple[float, str]:
    hierarchy.pymc_model  # noqa: B018  (builds the solver that the fit will use)
    at_once = options.get("chains", 2) if method == "bhm" else 1
    return at_once * hierarchy.solver.memory_bytes(), "Lower leaf_size= or knots=."


def summary_variables(hierarchy: MRAHierarchy, idata: xr.DataTree) -> list[str]:
    return [name for name in (*hierarchy.names, *hierarchy.effects) if name in idata["posterior"]]


def _check(predictor: MRAPredictor) -> None:
    measurement, observed = predictor.hierarchy.family, predictor.hierarchy.observed
    if isinstance(measurement, GaussianNoise):
        warn_of_outliers(observed, predictor.at_the_centre())
    elif isinstance(measurement, FamilyMeasurement) and measurement.data.family_name in SCALED:
        seen = predictor.hierarchy.measurement.likelihood(predictor.medians(), slice(None))
        warn_of_inflated_means(seen.bound_to(observed.y), predictor.cavities)


def _start(hierarchy: MRAHierarchy) -> Start:
    """The best mode from each first guess; with much data, that of some patches."""
    guesses = _guesses(hierarchy)
    patches = warm_start_patches(hierarchy.observed.xy, hierarchy.geometry)
    # The patches' model lacks any added term, and may have other free variables.
    patches = None if hierarchy.added() else patches
    if patches is None and len(guesses) == 1:
        return guesses[0]
    model = hierarchy.pymc_model
    if patches is not None:
        shared = {k: getattr(hierarchy.layout, k) for k in ("geometry", "time_dim", "angle")}
        with pm.Model(coords={"obs": np.flatnonzero(patches)}, model=None) as model:
            hierarchy.observe(patches, PartitionLayout(**shared))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        modes = [ehm(model, start=each, jacobian=True, progressbar=False) for each in guesses]
    found = [mode for mode in modes if mode.attrs["converged"]]
    return max(found, key=lambda mode: mode.attrs["log_density"], default=guesses[0])


def _guesses(hierarchy: MRAHierarchy) -> list[dict[str, np.ndarray]]:
    """The priors' medians, and the same with the spatial scales in the reverse order.

    Either term of a sum may be the long one, and a search does not cross between the two.
    """
    starts = {name: default.start for name, default in hierarchy.defaults.items()}
    medians = {
        rv.name: np.full(rv.type.shape, starts[rv.name])
        for rv in hierarchy.pymc_model.free_RVs
        if rv.name in starts and rv.name not in hierarchy.priors
    }
    ranges = sorted((name for name in medians if name.startswith("range")), key=starts.__getitem__)
    if hierarchy.time or len(ranges) < 2:
        return [medians]
    return [medians, medians | {a: medians[b] for a, b in zip(ranges, ranges[::-1], strict=True)}]
