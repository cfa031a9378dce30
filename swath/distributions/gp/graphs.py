"""Taking a PyTensor graph apart around the field, and running it with NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.math import All
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.type import TensorType

# PyTensor would run these element by element, in Python.
_WHOLE_ARRAY: dict[type, Callable[..., np.ndarray]] = {
    ps.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.Second: lambda shaped, x: np.broadcast_arrays(shaped, x)[1],
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Clip: np.clip,
}


class NumPyFunction:
    """A graph as a function. It needs no compiling, and threads can share it."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        graph = FunctionGraph(list(inputs), list(outputs), clone=True)
        rewrite_graph(graph, include=("canonicalize", "stabilize"))
        self._inputs, self._outputs = list(graph.inputs), list(graph.outputs)
        self._steps = list(toposort(self._outputs))

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        values = dict(zip(self._inputs, arrays, strict=True))

        def value(variable: Variable) -> Any:
            return variable.data if isinstance(variable, Constant) else values[variable]

        for node in self._steps:
            values.update(zip(node.outputs, _run(node, list(map(value, node.inputs))), strict=True))
        return list(map(value, self._outputs))


def _run(node: Apply, inputs: list[Any]) -> list[Any]:
    if function := _WHOLE_ARRAY.get(type(getattr(node.op, "scalar_op", None))):
        return [np.asarray(function(*inputs), dtype=node.outputs[0].dtype)]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


def independent_parts(output: Variable, field: Variable) -> list[Variable]:
    """The largest tensors in a graph that do not use the field, but for single known numbers."""
    reached, parts = {field}, {}
    for node in toposort([output]):
        if reached.intersection(node.inputs):
            parts.update(dict.fromkeys(part for part in node.inputs if part not in reached))
            reached.update(node.outputs)
    return [part for part in parts if isinstance(part.type, TensorType) and not _is_number(part)]


def _is_number(part: Variable) -> bool:
    known = all(isinstance(source, Constant) for source in graph_inputs([part]))
    return known and all(part.type.broadcastable)


def row_by_row(logp: Variable, field: Variable) -> Variable:
    """The same log density, with nothing that ties its rows together or fixes their number."""

    def rebuild(outputs: Sequence[Variable], rebuilt: dict[Variable, Variable]) -> list[Variable]:
        for node in toposort(outputs, blockers=list(rebuilt)):
            inputs = [rebuilt.get(each, each) for each in node.inputs]
            rebuilt.update(zip(node.outputs, step(node, inputs), strict=True))
        return [rebuilt.get(output, output) for output in outputs]

    def step(node: Apply, inputs: list[Variable]) -> list[Variable]:
        op = node.op
        if isinstance(op, CheckParameterValue):
            return [_checked(inputs[0], inputs[1:], field)]
        if isinstance(op, SpecifyShape):
            return inputs[:1]
        if isinstance(op, Alloc) and inputs[0].type == node.outputs[0].type:
            return inputs[:1]
        if isinstance(op, OpFromGraph) and field in ancestors(inputs):
            return rebuild(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if isinstance(node, Apply) and inputs == list(node.inputs):
            return node.outputs
        return op.make_node(*inputs).outputs

    return rebuild([logp], {})[0]


def _checked(logp: Variable, tests: Sequence[Variable], field: Variable) -> Variable:
    """PyMC voids every row if one has an impossible parameter. Here only that row is void."""
    for test in tests:
        if test.owner and isinstance(test.owner.op, All | MakeVector | ScalarFromTensor):
            logp = _checked(logp, test.owner.inputs, field)
            continue
        valid = pt.as_tensor(test)
        kept = min(logp.ndim, valid.ndim) if field in ancestors([valid]) else 0
        if valid.ndim > kept:
            valid = valid.all(axis=tuple(range(kept, valid.ndim)))
        logp = pt.where(valid, logp, -np.inf)
    return logp
