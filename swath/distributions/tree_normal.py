"""A multivariate normal whose covariance comes from a tree of nested cells."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.utils import normalize_size_param

from swath.custom_ops.log_density import LogDensityOp
from swath.custom_ops.tree import TreeField, TreeLikelihood
from swath.geometry.nested.grid import NestedGrid
from swath.solvers.tree.prior import tree_prior


class TreeNormalRV(SymbolicRandomVariable):
    """Its parameters are mu, level_sd and sigma; `likelihood` holds the tree and the cells."""

    name = "tree_normal"
    extended_signature = "[rng],[size],(a),(j),(b)->[rng],(n)"
    _print_name = ("TreeNormal", "\\operatorname{TreeNormal}")
    likelihood: TreeLikelihood

    @classmethod
    def rv_op(
        cls, *params: Any, likelihood: TreeLikelihood, size: Any = None, rng: Any = None
    ) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        mu, level_sd, sigma = inner = [param.type() for param in params]
        batch = size
        if rv_size_is_none(size):
            batch = implicit_size_from_params(*inner, ndims_params=[1, 1, 1])
        tree_rng, white = pt.random.normal(
            size=(*batch, likelihood.prior.grid.size), rng=rng, return_next_rng=True
        )
        field = TreeField(likelihood)(level_sd**2, white)
        next_rng, draws = pt.random.normal(mu + field, sigma, rng=tree_rng, return_next_rng=True)
        op = cls([rng, size, *inner], [next_rng, draws])
        op.likelihood = likelihood
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Any, **kwargs: Any) -> Any:
        return self.rv_op(*params, likelihood=self.likelihood, **kwargs)


class TreeNormal(Continuous):
    """`mu` + a tree-structured field + independent errors, at a cost linear in the cells.

    The field is that of `swath.TreeModel`, and is integrated out. The distribution has `logp` with
    its gradient, draws, `dims` and batch dimensions.

    Parameters
    ----------
    mu
        A number, or one mean for each value.
    grid
        A `swath.NestedGrid` of any kind, such as `swath.global_grid` gives.
    level_sd
        The standard deviation that each level adds, coarsest first, or one number for all.
    sigma
        The errors' standard deviation: a positive number, or one for each value.
    cells
        The cell that each value measures, from `grid.locate`. Cells may repeat, be left out and
        lie at any level. The default is every finest cell in order.
    structure
        "homogeneous" or "heterogeneous", the two mass-balanced models, or "basic".

    Examples
    --------
    >>> grid = swath.global_grid()
    >>> with pm.Model():
    ...     level_sd = pm.HalfNormal("level_sd", 20, shape=grid.levels)
    ...     swath.TreeNormal("ozone", mu=300, grid=grid, level_sd=level_sd, sigma=3,
    ...                      cells=grid.locate(lon_lat), observed=ozone)
    """

    rv_type = TreeNormalRV
    rv_op = TreeNormalRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        *,
        grid: NestedGrid,
        level_sd: Any,
        sigma: Any,
        cells: Any = None,
        structure: str = "homogeneous",
        **kwargs: Any,
    ) -> Any:
        """The unnamed distribution, for `pm.draw` and `pm.logp`.

        Parameters
        ----------
        mu, grid, level_sd, sigma, cells, structure
            As for the class.
        """
        if not isinstance(grid, NestedGrid):
            raise ValueError("grid must be a nested grid, such as swath.global_grid().")
        cells = np.arange(grid.size)[grid.cells()] if cells is None else np.asarray(cells)
        numbers = cells.ndim == 1 and cells.size and cells.dtype.kind in "iu"
        if not (numbers and 0 <= cells.min() <= cells.max() < grid.size):
            raise ValueError(
                f"cells must be a vector of cell numbers from 0 to {grid.size - 1}, such as "
                "grid.locate returns."
            )
        params = [
            _vector("mu", mu, len(cells)),
            _vector("level_sd", level_sd, grid.levels, positive=True) * np.ones(grid.levels),
            _vector("sigma", sigma, len(cells), positive=True),
        ]
        likelihood = TreeLikelihood(tree_prior(grid, structure), cells.astype(np.int32))
        return super().dist(params, likelihood=likelihood, **kwargs)


def _vector(name: str, value: Any, length: int, positive: bool = False) -> Any:
    value = pt.as_tensor_variable(value)
    if positive and isinstance(value, pt.TensorConstant) and not np.all(value.data > 0):
        raise ValueError(f"{name} must be positive. For none at all, give a small number.")
    value = pt.atleast_1d(value).astype("float64")
    if value.type.shape[-1] not in (None, 1, length):
        raise ValueError(f"{name} has {value.type.shape[-1]} values. Give one, or {length}.")
    return value


@_logprob.register(TreeNormalRV)
def _log_density(op: TreeNormalRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    mu, level_sd, sigma = inputs[2:]
    arguments = [level_sd**2, values[0] - mu, sigma**2]
    vectors = [pt.vector(shape=argument.type.shape[-1:]) for argument in arguments]
    value = LogDensityOp(op.likelihood)(*vectors)
    value = vectorize_graph(value, dict(zip(vectors, arguments, strict=True)))
    return check_parameters(value, level_sd > 0, sigma > 0, msg="level_sd > 0, sigma > 0")


@_support_point.register(TreeNormalRV)
def _support(op: TreeNormalRV, rv: Any, *inputs: Any) -> Any:
    return pt.full_like(rv, inputs[2])
