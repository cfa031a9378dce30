"""A fixed basis times its weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from swath.custom_ops.base import SolverOp
from swath.geometry.basis_matrix import BasisMatrix
from swath.solvers.woodbury import DenseBasis


class BasisProduct(SolverOp):
    """S w, or S' w if `transposed`, along the last axis of w, for a fixed and maybe sparse S."""

    __props__ = ("basis", "transposed")

    def __init__(self, basis: BasisMatrix | DenseBasis, transposed: bool = False) -> None:
        self.basis, self.transposed = basis, transposed

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, weights: Any) -> Apply:
        weights = pt.as_tensor_variable(weights).astype("float64")
        shape = (*weights.type.shape[:-1], self.basis.shape[self.transposed])
        return Apply(self, [weights], [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [(*shapes[0][:-1], self.basis.shape[self.transposed])]

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        (weights,) = inputs
        columns = weights.reshape(-1, weights.shape[-1]).T if weights.ndim > 1 else weights
        product = self.basis.transpose_dot(columns) if self.transposed else self.basis @ columns
        return [np.ascontiguousarray(product.T).reshape(*weights.shape[:-1], -1)]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        return [BasisProduct(self.basis, not self.transposed)(cotangents[0])]


def basis_product(basis: BasisMatrix, weights: Any) -> Any:
    """An array from an array, and a tensor from a tensor."""
    return BasisProduct(basis)(weights) if isinstance(weights, Variable) else basis @ weights
