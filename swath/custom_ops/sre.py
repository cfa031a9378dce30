"""Ops of the collapsed spatial random effects model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from swath.custom_ops.base import SolverOp
from swath.solvers.families.family import Family, Rows, Terms
from swath.solvers.sre.covariance import StructuredCovariance
from swath.solvers.threads import map_threads, row_blocks


@dataclass(frozen=True, eq=False)
class RowLikelihood:
    """A family on fixed rows. Their usual response is prepared only once."""

    family: Family
    rows: Rows

    @cached_property
    def _usual(self) -> Rows:
        return self.family.prepare(self.rows)

    def terms(self, response: np.ndarray, mean: np.ndarray, values: np.ndarray) -> list[Terms]:
        """The terms of each block of rows."""
        usual = np.array_equal(response, self.rows["response"])
        rows = self._usual if usual else self.family.prepare({**self.rows, "response": response})

        def one(at: slice) -> Terms:
            block = {name: column[at] for name, column in rows.items()}
            with np.errstate(all="ignore"):
                return self.family.terms(block, mean[at], values, True)

        return map_threads(one, row_blocks(len(mean)))


class CollapsedLogLikelihood(SolverOp):
    """Each row's log likelihood with its fine-scale term integrated out.

    The inputs are the response, the linear predictor and the family's parameters. The second
    and third outputs are the derivatives in the last two, which come at no further cost.
    """

    __props__ = ("likelihood",)

    def __init__(self, likelihood: RowLikelihood) -> None:
        self.likelihood = likelihood

    def __str__(self) -> str:
        return f"Collapsed{type(self.likelihood.family).__name__}"

    def make_node(self, response: Any, mean: Any, values: Any) -> Apply:
        inputs = [pt.as_tensor_variable(x).astype("float64") for x in (response, mean, values)]
        return Apply(self, inputs, [pt.dvector(), pt.dvector(), pt.dmatrix()])

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        blocks = self.likelihood.terms(*inputs)
        value, slope, _, score = (np.hstack(parts) for parts in zip(*blocks, strict=True))
        usable = np.isfinite(value + slope + score.sum(axis=0))
        return np.where(usable, value, -np.inf), np.where(usable, slope, 0), np.nan_to_num(score)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        reason = "Only the log likelihood can be differentiated: once, and not in the response."
        refused = [grad_not_implemented(self, at, x, reason) for at, x in enumerate(inputs)]
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            return refused
        return [refused[0], cotangents[0] * outputs[1], (outputs[2] * cotangents[0]).sum(axis=1)]


class StructuredMatrix(SolverOp):
    """K from the sds, ranges and time ranges of the resolutions."""

    __props__ = ("covariance",)

    def __init__(self, covariance: StructuredCovariance) -> None:
        self.covariance = covariance

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x).astype("float64") for x in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=self._shape)])

    @property
    def _shape(self) -> tuple[int, int]:
        return self.covariance.size, self.covariance.size

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[int, int]]:
        return [self._shape]

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        # A diverging trajectory reaches values that overflow; the sampler rejects them.
        with np.errstate(all="ignore"):
            return [self.covariance.matrix(*inputs)]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        gradients: Any = _StructuredPullback(self.covariance)(*inputs, cotangents[0])
        return [gradients[row] for row in range(3)]


class _StructuredPullback(StructuredMatrix):
    pullback = SolverOp.pullback

    @property
    def _shape(self) -> tuple[int, int]:
        return 3, len(self.covariance.levels)

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        with np.errstate(all="ignore"):
            return [self.covariance.pullback(*inputs)]
