"""Between a hierarchy and draws of its PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_base import dict_to_dataset
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from swath.data.names import list_names
from swath.errors import warn
from swath.inference.objective import interpreted_mode
from swath.models.hierarchy import Hierarchy

_FEWEST_DRAWS = 4


def checked_draws(hierarchy: Hierarchy, idata: Any) -> xr.DataTree:
    """A copy of draws that another sampler took from `pymc_model`, with its deterministics."""
    cure = "Pass the result of pm.sample(model=model.pymc_model)"
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise ValueError(f"idata must be a DataTree with a posterior group. {cure}.")
    model = hierarchy.pymc_model
    posterior = idata["posterior"].to_dataset()
    if posterior.sizes.get("chain", 0) * posterior.sizes.get("draw", 0) < _FEWEST_DRAWS:
        raise ValueError(
            f"A fit needs at least {_FEWEST_DRAWS} draws, along chain and draw. {cure}, or for a "
            "plug-in fit call model.fit('ehm')."
        )
    if lacking := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(f"The posterior lacks {list_names(lacking)}. {cure}, with every variable.")
    seen = idata.children.get("observed_data", xr.DataTree())
    ours = find_observations(model)[hierarchy.response]
    if seen.data_vars and not _same(seen.get(hierarchy.response), ours):
        raise ValueError(f"These draws are for other data than the model's. {cure}.")

    idata = idata.copy()
    idata["posterior"] = posterior.transpose("chain", "draw", ...)
    add_deterministics(hierarchy, idata, model.deterministics)
    return idata


def _same(theirs: Any, ours: np.ndarray) -> bool:
    return np.shape(theirs) == ours.shape and np.allclose(theirs, ours, rtol=1e-6, atol=0)


def add_deterministics(hierarchy: Hierarchy, idata: xr.DataTree, wanted: Sequence[Any]) -> None:
    """Compute, from the free variables, those of `wanted` that the posterior lacks."""
    posterior = idata["posterior"].to_dataset()
    wanted = [variable for variable in wanted if variable.name not in posterior]
    if not wanted:
        return
    model = hierarchy.pymc_model
    needed = set(ancestors(wanted, blockers=model.basic_RVs))
    free = [rv for rv in model.free_RVs if rv in needed]
    if lacking := [rv.name for rv in free if rv.name not in posterior]:
        names = list_names(variable.name for variable in wanted)
        warn(f"The fit lacks {names}, since it does not keep {list_names(lacking)}.", UserWarning)
        return
    inputs = [rv.type() for rv in free]
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = graph_replace(wanted, dict(zip(free, inputs, strict=True)) | data, strict=False)
    function = compile_graph(inputs, outputs, mode=interpreted_mode(), on_unused_input="ignore")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    arrays = [posterior[rv.name].values for rv in free]
    values = [function(*(each[at] for each in arrays)) for at in np.ndindex(shape)]
    computed = {
        variable.name: np.reshape(draws, shape + np.shape(draws[0]))
        for variable, draws in zip(wanted, zip(*values, strict=True), strict=True)
    }
    coords, dims = coords_and_dims_for_inferencedata(model)
    coords |= {dim: posterior[dim].values for dim in ("chain", "draw")}
    idata["posterior"] = posterior.assign(dict_to_dataset(computed, coords=coords, dims=dims))
