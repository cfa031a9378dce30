"""Finding the latent fields of a PyMC model, which a search for the mode must not range over."""

import math
from collections.abc import Collection
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.scalar import Mul, TrueDiv
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot

from swath.custom_ops.base import SolverOp
from swath.inference.objective import interpreted_mode

#: A latent field with this many free weights is refused.
MOST_WEIGHTS = 200
CURE = (
    "Use pm.sample, or integrate the field out, as gp.MRA.marginal_likelihood, LowRankNormal and "
    "swath's models do"
)


def largest_field(model: pm.Model | None, held: Collection[str] = ()) -> tuple[str, int]:
    """The name and size of the largest latent field, or ("", 0).

    That is a vector of free values that a solver turns into a field, or whose scale is free too,
    in its prior or by multiplication. Coefficients with a fixed prior are no field, nor is an
    input that a solver does not count among its weights, nor one that is `held`.
    """
    model = pm.modelcontext(model)
    free = set(model.free_RVs)
    vectors = [rv for rv in model.free_RVs if rv.ndim and rv.name not in held]

    def behind(*variables: Any) -> set[Any]:
        return free.intersection(ancestors(variables))

    fields = {rv for rv in vectors if behind(*rv.owner.inputs)}
    exempt = set()
    for node in applys_between([], [*model.basic_RVs, *model.potentials]) if vectors else ():
        op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        if isinstance(op, SolverOp):
            weights = op.weights_among(node.inputs)
            fields |= behind(*weights)
            exempt |= set(node.inputs) - set(weights)
        elif isinstance(getattr(op, "scalar_op", op), Mul | TrueDiv | Dot):
            factors = [found for factor in node.inputs if (found := behind(factor))]
            if len(factors) > 1:
                fields = fields.union(*factors)
    sizes = [(rv.name, _size(rv)) for rv in vectors if rv in fields - exempt]
    return max(sizes, key=lambda pair: pair[1], default=("", 0))


def refuse_field(model: pm.Model | None, method: str, held: Collection[str] = ()) -> None:
    """Refuse a model whose `largest_field` is too large for `method`."""
    name, size = largest_field(model, held)
    if size >= MOST_WEIGHTS:
        raise ValueError(
            f"{name!r} is a latent field with {size:,} free weights, and {method} starts from the "
            f"joint mode, which for such a field lies far from the posterior. {CURE}."
        )


def _size(variable: Any) -> int:
    known = variable.type.shape
    shape = variable.shape.eval(mode=interpreted_mode()) if None in known else known
    return int(math.prod(shape))
