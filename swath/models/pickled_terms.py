"""What a user added to a hierarchy's PyMC model, pickled apart from the model.

A whole PyMC model does not reach another process if it has a `pm.CustomDist`, whose log density is
registered only where it was made. So the hierarchy is built again there, and the additions, which
refer to its variables by name, are put back.
"""

import io
import pickle
from collections.abc import Collection
from typing import Any

import cloudpickle
import pymc as pm
from pytensor.graph.basic import Variable

_KINDS = ("free_RVs", "observed_RVs", "potentials", "deterministics", "data_vars")


def dump_additions(model: pm.Model, own: Collection[Variable]) -> bytes:
    """Every named variable but those of `own`, with its role, and the model's coordinates."""

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return value.name if isinstance(value, Variable) and value in own else None

    kinds = {variable: kind for kind in _KINDS for variable in getattr(model, kind)}
    additions = [
        (
            variable,
            kinds[variable],
            model.named_vars_to_dims.get(name),
            model.rvs_to_values.get(variable),
            model.rvs_to_transforms.get(variable),
        )
        for name, variable in model.named_vars.items()
        if variable not in own
    ]
    file = io.BytesIO()
    Pickler(file).dump((model.coords, model.dim_lengths, additions))
    return file.getvalue()


def restore_additions(model: pm.Model, dumped: bytes) -> None:
    """The inverse of `dump_additions`, on a new model of the same hierarchy."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Variable:
            return model[name]

    coords, lengths, additions = Unpickler(io.BytesIO(dumped)).load()
    for dim in coords.keys() - model.coords.keys():
        model.add_coord(dim, coords[dim], length=lengths[dim])
    for variable, kind, dims, value, transform in additions:
        getattr(model, kind).append(variable)
        model.add_named_variable(variable, dims)
        if value is not None:
            model.rvs_to_values[variable], model.values_to_rvs[value] = value, variable
            model.rvs_to_transforms[variable] = transform
        if kind == "free_RVs":
            model.set_initval(variable, None)
