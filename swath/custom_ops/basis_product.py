"""A sparse basis times its weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from swath.custom_ops.base import SolverOp
from swath.geometry.basis_matrix import BasisMatrix


class BasisProduct(SolverOp):
    """The matrix, or its transpose, times a vector."""

    __props__ = ("basis", "transposed")

    def __init__(self, basis: BasisMatrix, transposed: bool = False) -> None:
        self.basis, self.transposed = basis, transposed

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, vector: Any) -> Apply:
        result = pt.tensor(dtype="float64", shape=(self.basis.shape[self.transposed],))
        return Apply(self, [pt.as_tensor_variable(vector).astype("float64")], [result])

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        return [self.basis.transpose_dot(inputs[0]) if self.transposed else self.basis @ inputs[0]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [BasisProduct(self.basis, not self.transposed)(cotangents[0])]


def basis_product(basis: BasisMatrix, weights: Any) -> Any:
    """An array from an array, and a tensor from a tensor."""
    return BasisProduct(basis)(weights) if isinstance(weights, Variable) else basis @ weights
