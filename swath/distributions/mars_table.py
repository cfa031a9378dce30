"""The random variable behind `MARS`: a table of spline terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from swath.custom_ops.mars import SplinePriorParts
from swath.solvers.mars.prior import TermPrior, draw_table, empty_table


@dataclass(frozen=True, eq=False, repr=False)
class Held:
    """A prior that hashes by identity, as a property of an Op must."""

    prior: TermPrior

    def __repr__(self) -> str:
        return f"max_terms={self.prior.max_terms}"


class TermTableRV(RandomVariable):
    """Its one symbolic parameter is the prior sd of the weights."""

    name = "mars"
    signature = "()->(rows,fields)"
    dtype = "float64"
    _print_name = ("MARS", "\\operatorname{MARS}")
    __props__ = (*RandomVariable.__props__, "held")

    def __init__(self, held: Held, **kwargs: Any) -> None:
        self.held = held
        super().__init__(**kwargs)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[int]:
        return list(empty_table(self.held.prior).shape)

    def rng_fn(self, rng: np.random.Generator, sigma: np.ndarray, size: Any) -> np.ndarray:
        sigmas = np.broadcast_to(sigma, np.shape(sigma) if size is None else size)
        tables = [draw_table(self.held.prior, sd, rng) for sd in sigmas.flat]
        return np.reshape(tables, (*sigmas.shape, *tables[0].shape))


class TermTable(Distribution):
    """One table, whose first state is the flat surface."""

    rv_type = TermTableRV

    @classmethod
    def dist(cls, prior: TermPrior, sigma: Any, shape: Any = None) -> Any:
        sigma = pt.as_tensor_variable(sigma).astype("float64")
        if sigma.ndim:
            raise ValueError("sigma must be a scalar: the prior sd of every spline weight.")
        rng = pt.random.shared_rng(seed=None)
        return TermTableRV(Held(prior))(sigma, rng=rng, return_next_rng=True)[1]

    def support_point(rv: Any, size: Any, sigma: Any) -> Any:
        return pt.zeros(rv.type.shape)


@_logprob.register(TermTableRV)
def _table_logp(
    op: TermTableRV, values: Any, rng: Any, size: Any, sigma: Any, **kwargs: Any
) -> Any:
    parts = SplinePriorParts(op.held.prior)(*values)
    structure, weights, squares = parts[0], parts[1], parts[2]
    logp = structure - weights * pt.log(np.sqrt(2 * np.pi) * sigma) - squares / (2 * sigma**2)
    return check_parameters(logp, sigma > 0, msg="sigma > 0")
