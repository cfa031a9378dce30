"""Fitting a `CloudModel`: the methods of its process, and the parameters that those leave out."""

import xarray as xr
from numpy.random import Generator

from swath.models.cloud.hierarchy import CloudHierarchy
from swath.models.cloud.prediction import CloudPredictor
from swath.models.sre.fitting import OPTIONS, fit, memory_needed, summary_variables
from swath.models.sre.posterior import add_constants, add_weights

__all__ = ["OPTIONS", "complete", "fit", "memory_needed", "summary_variables"]


def complete(hierarchy: CloudHierarchy, idata: xr.DataTree, rng: Generator) -> xr.DataTree:
    """Add the parameters that the user fixed, and the weights as the PyMC model has them."""
    fixed = hierarchy.mask.family.fixed
    add_constants(idata, {name: fixed[name] for name in fixed if name in hierarchy.priors})
    add_weights(hierarchy.field, idata)
    CloudPredictor(hierarchy, idata).coherence.warn_of_blur()
    return idata
