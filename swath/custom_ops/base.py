"""What every Op shares: one way into the solvers from any PyTensor backend."""

import itertools
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify, numba_njit


class SolverOp(Op):
    """An Op whose work is a Python call into a solver.

    A subclass gives `make_node`, `compute` and, if it has a gradient, `pullback`. Under
    Numba the call goes through one object-mode block, so the solver is free to start threads,
    and PyTensor's cache never holds a stale copy of it.
    """

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        """One value per output. They must not be views of the inputs or of kept arrays."""
        raise NotImplementedError

    def weights_among(self, inputs: Sequence[Variable]) -> Sequence[Variable]:
        """The inputs in which a long vector of free values would be a latent field's weights."""
        return inputs

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        values = self.compute(*inputs)
        for cell, value, output in zip(output_storage, values, node.outputs, strict=True):
            cell[0] = np.asarray(value, dtype=output.type.dtype)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


# Numba pickles whatever an object-mode block refers to into the machine code. An Op may hold
# millions of points, so the block refers to it by number.
_nodes: WeakValueDictionary[int, Apply] = WeakValueDictionary()
_tickets = itertools.count()


def _perform(ticket: int, inputs: tuple[Any, ...]) -> Any:
    node = _nodes[ticket]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return storage[0][0] if len(storage) == 1 else tuple(cell[0] for cell in storage)


@numba_funcify.register(SolverOp)
def _solver_in_object_mode(op: SolverOp, node: Apply, **kwargs: Any) -> Any:
    ticket = next(_tickets)
    _nodes[ticket] = node
    types = [get_numba_type(output.type) for output in node.outputs]
    signature = types[0] if len(types) == 1 else numba.types.Tuple(types)

    @numba_njit
    def solver(*inputs: Any) -> Any:
        with numba.objmode(result=signature):
            result = _perform(ticket, inputs)
        return result

    solver.node = node  # keeps the node alive for as long as the compiled function
    return solver
