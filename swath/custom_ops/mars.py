"""Ops over a table of spline terms."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply

from swath.custom_ops.base import SolverOp
from swath.solvers.mars.prior import TermPrior, structure_log_prior, term_widths
from swath.solvers.mars.terms import WEIGHT, count_terms, evaluate


class _TableOp(SolverOp):
    """A table holds discrete choices, so nothing is differentiable in it."""

    def weights_among(self, inputs: Any) -> list[Any]:
        """None: a table's size is only a cap on the number of terms."""
        return []

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        cure = "A MARS surface has a varying number of terms, so only pm.sample can fit it."
        return [grad_not_implemented(self, k, value, cure) for k, value in enumerate(inputs)]


class SplineSurface(_TableOp):
    """(table, X) to the surface at the rows of X."""

    __props__ = ()

    def make_node(self, table: Any, X: Any) -> Apply:
        table, X = pt.as_tensor_variable(table), pt.as_tensor_variable(X)
        return Apply(self, [table, X], [pt.tensor(dtype="float64", shape=X.type.shape[:1])])

    def compute(self, *inputs: np.ndarray) -> list[np.ndarray]:
        return [evaluate(*inputs)]


class SplinePriorParts(_TableOp):
    """A table's log prior, less the weights' normal density; their number; their sum of squares."""

    def __init__(self, prior: TermPrior) -> None:
        self.prior = prior
        # NUTS asks about one table at every leapfrog step.
        self._latest = (b"", (0.0, 0.0, 0.0))

    def make_node(self, table: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(table)], [pt.tensor(dtype="float64", shape=(3,))])

    def compute(self, *inputs: np.ndarray) -> list[np.ndarray]:
        (table,) = inputs
        key, parts = self._latest
        if key != table.tobytes():
            parts = (structure_log_prior(self.prior, table), 1.0, 0.0)
            if np.isfinite(parts[0]):
                widths = term_widths(self.prior, table)
                squares = np.sum((table[:, WEIGHT] * widths) ** 2)
                parts = (parts[0] + np.log(widths).sum(), float(count_terms(table)) + 1, squares)
            self._latest = (table.tobytes(), parts)
        return [np.array(parts)]
