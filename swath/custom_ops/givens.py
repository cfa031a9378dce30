"""Ops between a covariance matrix and the free coordinates of its Givens-angle prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from swath.custom_ops.base import SolverOp
from swath.solvers.givens import GivensPrior


class _GivensOp(SolverOp):
    """A function of one matrix or one vector of coordinates, mapped over any leading axes."""

    __props__ = ("prior",)
    signature: str

    def __init__(self, prior: GivensPrior) -> None:
        self.prior = prior

    def __str__(self) -> str:
        return type(self).__name__

    def core(self, *inputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _shape(self, first: Sequence[Any]) -> tuple[Any, ...]:
        batch = first[: -1 if self.signature.startswith("(m)") else -2]
        if self.signature.endswith("(m)"):
            return (*batch, self.prior.free_size)
        return (*batch, len(self.prior.resolution), len(self.prior.resolution))

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        shape = self._shape(tensors[0].type.shape)
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [self._shape(shapes[0])]

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        single = inputs[0].ndim == (1 if self.signature.startswith("(m)") else 2)
        function = self.core if single else np.vectorize(self.core, signature=self.signature)
        # A diverging trajectory reaches coordinates that overflow; the sampler rejects them.
        with np.errstate(all="ignore"):
            return [function(*inputs)]


class GivensMatrix(_GivensOp):
    """The covariance matrix at given free coordinates."""

    signature = "(m)->(r,r)"

    def core(self, *inputs: np.ndarray) -> np.ndarray:
        return self.prior.covariance(*inputs)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [GivensMatrixPullback(self.prior)(inputs[0], cotangents[0])]


class GivensMatrixPullback(_GivensOp):
    signature = "(m),(r,r)->(m)"

    def core(self, *inputs: np.ndarray) -> np.ndarray:
        return self.prior.covariance_pullback(*inputs)


class GivensCoordinates(_GivensOp):
    """The free coordinates of a matrix: NaN if it is not a covariance matrix."""

    signature = "(r,r)->(m)"

    def core(self, *inputs: np.ndarray) -> np.ndarray:
        try:
            return self.prior.to_free(*inputs)
        except np.linalg.LinAlgError:
            return np.full(self.prior.free_size, np.nan)


@dataclass(frozen=True)
class GivensDensity:
    """The log density of the eigenvalues and angles, as a function of the free coordinates."""

    prior: GivensPrior

    def value(self, *inputs: np.ndarray) -> Sequence[Any]:
        return self.value_and_gradient(*inputs)[:1]

    def value_and_gradient(self, *inputs: np.ndarray) -> Sequence[Any]:
        with np.errstate(all="ignore"):
            return self.prior.log_density(*inputs)
