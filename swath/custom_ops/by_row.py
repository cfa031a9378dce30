"""A joint log density with a term for each row, for `pm.compute_log_likelihood`.

PyMC takes a model's density as the sum of each variable's terms, and gives ArviZ the same terms.
But data that share a field are not independent: leave-one-out needs each datum's density given the
others (Bürkner, Gabry and Vehtari, 2021), and those do not sum to the joint density. So the terms
here are equal shares of the joint density, which is right in any sum or gradient. Only where they
are themselves what a function returns do they become the leave-one-out densities.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import Output
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from swath.custom_ops.base import SolverOp


class _LeaveOneOut(SolverOp):
    __props__ = ("law",)

    def __init__(self, law: Any) -> None:
        self.law = law

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=(self.law.solver.size,))])

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        return [self.law.leave_one_out(*inputs)]


class ByRow(_LeaveOneOut):
    """The terms, from the joint log density and then the inputs of `law.leave_one_out`."""

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        return [np.full(self.law.solver.size, inputs[0] / self.law.solver.size)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [cotangents[0].mean(), *(disconnected_type() for _ in inputs[1:])]


@register_specialize
@register_canonicalize("fast_compile")
@node_rewriter([Sum])
def sum_of_shares(fgraph: Any, node: Apply) -> list[Variable] | None:
    """The shares sum to the joint density."""
    source = node.inputs[0].owner
    if source is None or not isinstance(source.op, ByRow):
        return None
    return [source.inputs[0]] if node.outputs[0].type == source.inputs[0].type else None


@register_specialize
@register_canonicalize("fast_compile")
@node_rewriter([ByRow])
def terms_as_outputs(fgraph: Any, node: Apply) -> list[Variable] | None:
    """Terms that are only returned become leave-one-out densities."""
    uses = [client.op for client, _ in fgraph.clients[node.outputs[0]]]
    if not all(isinstance(op, Output | DeepCopyOp) for op in uses):
        return None
    return [_LeaveOneOut(node.op.law)(*node.inputs[1:])]
