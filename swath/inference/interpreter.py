"""Running a PyTensor graph with NumPy, with less overhead than PyTensor's own interpreter."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.basic import PerformLinker
from pytensor.scalar import Add, Mul
from pytensor.tensor.elemwise import Elemwise


class DirectLinker(PerformLinker):
    """PyTensor's interpreter, but elementwise nodes go straight to NumPy where that is the same.

    The priors and their gradients are dozens of operations on scalars. With few data, PyTensor's
    checks of each cost as much as the solver does.
    """

    def make_all(self, *arguments: Any, **options: Any) -> tuple:
        run, inputs, outputs, steps, nodes = super().make_all(*arguments, **options)
        for position, (step, node) in enumerate(zip(steps, nodes, strict=True)):
            if function := _numpy_function(node):
                steps[position] = _direct_step(function, step, node.outputs[0].dtype)
        return run, inputs, outputs, steps, nodes


def _numpy_function(node: Apply) -> Callable[..., Any] | None:
    """The function behind an elementwise node, if the node needs no check and no conversion."""
    op = node.op
    if not isinstance(op, Elemwise) or op.inplace_pattern or len(node.outputs) > 1:
        return None
    may_broadcast = len(node.inputs) > 1 and any(None in each.type.shape for each in node.inputs)
    if may_broadcast or hasattr(node.tag, "sig"):
        return None
    if isinstance(op.scalar_op, Add | Mul) and len(node.inputs) > 2:
        if any(each.dtype != node.outputs[0].dtype for each in node.inputs):
            return None
        return partial(_folded, np.add if isinstance(op.scalar_op, Add) else np.multiply)
    is_plain = isinstance(op.nfunc, np.ufunc) or op.nfunc is np.where
    return op.nfunc if is_plain and len(node.inputs) == op.nfunc_spec[1] else None


def _folded(function: np.ufunc, *values: np.ndarray) -> np.ndarray:
    return reduce(function, values)


def _direct_step(function: Callable[..., Any], replaced: Any, dtype: str) -> Callable[[], None]:
    """Each input and output is a cell: a list of one value."""
    inputs, (output,) = replaced.inputs, replaced.outputs

    @np.errstate(all="ignore")
    def step() -> None:
        output[0] = np.asarray(function(*[cell[0] for cell in inputs]), dtype)

    step.__dict__.update(inputs=inputs, outputs=[output])  # for PyTensor's report of an error
    return step
