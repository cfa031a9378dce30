"""The three methods of fitting a random effects process, under any data model."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.random import Generator

from swath.geometry.space import embed
from swath.inference.sre.em import Estimate
from swath.inference.sre.fit import Sampling, full_bayes, importance, plug_in
from swath.models.priors import is_fixed
from swath.models.sre.checks import COVARIANCE_PARAMETERS, checked_values
from swath.models.sre.hierarchy import SREHierarchy
from swath.models.sre.posterior import add_constants, add_gaussian_weights, add_weights, read_draws
from swath.models.sre.prediction import SREPredictor
from swath.models.sre.process import RandomEffects
from swath.models.sre.terms import with_added_terms
from swath.solvers.families.exponential import PooledGaussian
from swath.solvers.sre.nugget import noise_share
from swath.solvers.sre.start import unstructured_start
from swath.solvers.threads import serial_blas

_SMALL_RANK, _FEW_ROWS = 600, 200_000
OPTIONS = {
    "ehm": {"draws": None, "exact": False, "start": None, "tolerance": None, "max_iterations": 100},
    "inla": {"draws": None, "exact": False},
    "bhm": {"draws": None, "tune": 300, "chains": 2, "target_accept": 0.85, "exact": None},
}


class HasField(Protocol):
    """A hierarchy whose field is a random effects process."""

    field: RandomEffects


def served_by(covariance: str) -> tuple[str, ...]:
    """Importance sampling cannot serve the r(r + 1)/2 parameters of an unstructured K."""
    return ("ehm", "inla", "bhm") if covariance == "structured" else ("ehm", "bhm")


def fit(
    hierarchy: Any,
    method: str,
    rng: Generator,
    progressbar: bool,
    describe: Callable[[Estimate], dict[str, xr.DataTree]] = lambda _: {},
    **options: Any,
) -> xr.DataTree:
    """Under "ehm", `describe` makes any further groups from EM's estimate."""
    field = with_added_terms(hierarchy, hierarchy.field)
    exact = options.pop("exact")
    sampling = Sampling(
        draws=_draw_count(field, options.pop("draws")),
        rng=rng,
        chains=options.pop("chains", 1),
        exact=len(field.observed) <= _FEW_ROWS if exact is None else exact,
        progressbar=progressbar,
    )
    # On small matrices BLAS's threads only get in each other's way.
    with serial_blas() if field.rank <= _SMALL_RANK else nullcontext():
        if method == "ehm":
            estimate = _estimate(field, progressbar=progressbar, **options)
            idata = plug_in(field.problem, estimate, sampling)
            idata.update(describe(estimate))
            return _rescaled(field, idata)
        priors, estimate = field.parameter_priors(field.covariance), field.structured_estimate
        sample: Any = importance if method == "inla" else full_bayes
        return _rescaled(field, sample(priors, estimate, sampling, **options))


def _estimate(field: RandomEffects, start: Any, **options: Any) -> Estimate:
    start = _checked_start(field, start)
    if field.covariance == "structured" or is_fixed(field.priors.get("basis_covariance")):
        return field.estimate(field.covariance, start=start, **options)
    # EM updates a free K itself, with no prior, so the priors' own form of K goes unused.
    first = start.get("basis_covariance")
    if first is None:
        first = unstructured_start(field.problem.design.basis, field.trend[1] ** 2)
    return field.estimate("structured", start=start, unstructured=first, **options)


def _draw_count(field: RandomEffects, draws: int | None) -> int:
    small = len(field.observed) <= _FEW_ROWS and field.rank <= _SMALL_RANK
    default = 1000 if small else 400
    return default if draws is None else draws


def _checked_start(field: RandomEffects, start: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    shapes = {"coefficients": field.trend[0].shape, "basis_covariance": (field.rank,) * 2}
    shapes |= {name: np.shape(default.start) for name, default in field.defaults.items()}
    names = ["coefficients", *COVARIANCE_PARAMETERS[field.covariance]]
    names += [each.name for each in field.data.family.parameters]
    names += ["time_range"] if field.steps else []
    return checked_values("start", start or {}, {name: shapes[name] for name in names})


def _rescaled(field: RandomEffects, idata: xr.DataTree) -> xr.DataTree:
    """Put the coefficients on the user's scale."""
    for group in {"posterior", "history"} & set(idata.children):
        coefficients = np.asarray(idata[group]["coefficients"])
        coefficients[...] = coefficients @ field.unstandardise.T
        if group == "posterior" and is_fixed(field.priors.get("coefficients")):
            coefficients[...] = field.priors["coefficients"]
    return idata


def complete(hierarchy: SREHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    """Add what was not sampled: weights in either form, known values, and a residual's parts."""
    data, field, known = hierarchy.data, hierarchy.field, dict(hierarchy.data.family.known)
    if data.noise is not None and data.noise.column:
        del known["noise_sd"]
    add_constants(idata, known)
    if data.family_name == "gaussian":
        add_gaussian_weights(field, idata, rng)
    else:
        add_weights(field, idata)
    if isinstance(data.family, PooledGaussian):
        design, mean = field.problem.design, read_draws(field, idata, []).mean
        residual = hierarchy.observed.y - design.offset - design.dot(mean)
        share = noise_share(_apart_in_time(hierarchy), residual)
        posterior = idata["posterior"]
        posterior["noise_sd"] = np.sqrt(share) * posterior["residual_sd"]
        posterior["fine_scale_sd"] = np.sqrt(1 - share) * posterior["residual_sd"]
    SREPredictor(hierarchy, idata).coherence.warn_of_blur()
    return idata


def _apart_in_time(hierarchy: SREHierarchy) -> np.ndarray:
    """The observations' places, laid out so that a row's neighbours share its time."""
    points, steps = embed(hierarchy.observed.xy, hierarchy.geometry), hierarchy.field.steps
    if steps is None:
        return points
    beyond_any_distance = 2 * np.ptp(points, axis=0).sum()
    return np.column_stack([points, beyond_any_distance * steps.numbers(hierarchy.observed)])


def summary_variables(hierarchy: HasField, idata: xr.DataTree) -> list[str]:
    hidden = ("basis_weights", "basis_covariance", "weights", "coefficients_standardised")
    return [str(name) for name in idata["posterior"].data_vars if name not in hidden]


def memory_needed(hierarchy: HasField, method: str, options: dict) -> tuple[float, str]:
    field = hierarchy.field
    n, r, p = len(field.observed), field.rank, len(field.coefficient_names)
    sample = field.observed[:: max(1, n // 1000)]
    per_row = field.basis.evaluate(sample.xy, sample.frame).sparse.nnz / len(sample)
    draws = _draw_count(field, options.get("draws")) * (options.get("chains") or 2)
    kept = r * r if (method, field.covariance) == ("bhm", "unstructured") else r
    needed = n * (16 * per_row + 8 * p + 64) + 8 * 40 * (r + p) ** 2 + 24 * draws * kept
    return needed, f"Lower resolutions= (there are {r:,} basis weights) or draws=."
