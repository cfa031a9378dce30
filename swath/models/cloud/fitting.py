"""Fitting a `CloudModel`: the methods of its process, and the parameters that those leave out."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from swath.errors import DataWarning, warn
from swath.inference.sre.em import Estimate
from swath.inference.sre.fine_scale import fine_scale_quantiles
from swath.models.cloud.hierarchy import CloudHierarchy
from swath.models.cloud.prediction import CloudPredictor
from swath.models.priors import is_fixed
from swath.models.sre import fitting as of_process
from swath.models.sre.fitting import OPTIONS, memory_needed, summary_variables
from swath.models.sre.posterior import add_constants, add_weights

__all__ = ["OPTIONS", "complete", "fit", "memory_needed", "summary_variables"]

_LEVELS = (np.arange(50) + 0.5) / 50
# With no help from the data, the wide priors of 5 coefficients take the fine-scale sd to about 1.5.
_MANY_COEFFICIENTS, _LARGE_SD = 5, 1.5


def fit(hierarchy: CloudHierarchy, method: str, rng: Generator, **options: Any) -> xr.DataTree:
    describe = partial(_along_the_ridge, hierarchy)
    return of_process.fit(hierarchy, method, rng, describe=describe, **options)


def _along_the_ridge(hierarchy: CloudHierarchy, estimate: Estimate) -> dict[str, xr.DataTree]:
    """The fine-scale sd's quantiles. It sets the width of p's intervals, so is not plugged in."""
    if "fine_scale_sd" in hierarchy.mask.family.fixed:
        return {}
    known = any(is_fixed(hierarchy.priors.get(name)) for name in ("basis_sd", "basis_covariance"))
    basis_cov = estimate.setting.basis_cov
    if hierarchy.field.covariance == "unstructured" and not known:
        # That K is built on the estimated weights, and would hold them and the sd in place.
        basis_cov = np.diag(np.diag(basis_cov))
    return {"fine_scale": _group(fine_scale_quantiles(estimate, basis_cov, not known, _LEVELS))}


def _group(quantiles: np.ndarray) -> xr.DataTree:
    return xr.DataTree(xr.Dataset({"sd": ("quantile", quantiles)}, {"quantile": _LEVELS}))


def _warn_of_inflation(hierarchy: CloudHierarchy, sd: float) -> None:
    """A steeper field leaves each coefficient more room under a wide prior, which favours it."""
    count, by_default = len(hierarchy.field.coefficient_names), {"coefficients", "fine_scale_sd"}
    large = sd > _LARGE_SD * hierarchy.mask.family.link.unit
    if large and count >= _MANY_COEFFICIENTS and by_default.isdisjoint(hierarchy.priors):
        warn(
            f"fine_scale_sd is about {sd:.1f}, but the wide priors of {count} coefficients push it "
            "up, so intervals for p may be too wide. Use 'ehm', or fix that sd with priors=. Cloud "
            "fractions are not affected.",
            DataWarning,
        )


def complete(hierarchy: CloudHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    """Add the fixed parameters, the PyMC model's form of the weights, and the sd's quantiles."""
    fixed = hierarchy.mask.family.fixed
    add_constants(idata, {name: fixed[name] for name in fixed if name in hierarchy.priors})
    add_weights(hierarchy.field, idata)
    if idata.attrs["method"] != "ehm":
        idata["fine_scale"] = _group(np.quantile(idata["posterior"]["fine_scale_sd"], _LEVELS))
        _warn_of_inflation(hierarchy, float(idata["posterior"]["fine_scale_sd"].median()))
    CloudPredictor(hierarchy, idata).coherence.warn_of_blur()
    return idata
