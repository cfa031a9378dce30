"""A multivariate normal whose covariance is of low rank plus a diagonal."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.utils import normalize_size_param

from swath.custom_ops.basis_product import BasisProduct
from swath.custom_ops.woodbury import WoodburyDensity
from swath.geometry.basis_set import Basis
from swath.solvers.woodbury import DenseBasis, as_basis, covariance_root


class LowRankNormalRV(SymbolicRandomVariable):
    """Its parameters are mu, cov, var and, unless `density` holds a fixed one, the basis."""

    name = "low_rank_normal"
    _print_name = ("LowRankNormal", "\\operatorname{LowRankNormal}")
    density: WoodburyDensity

    @classmethod
    def rv_op(
        cls, *params: Any, density: WoodburyDensity, size: Any = None, rng: Any = None
    ) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner = [param.type() for param in params]
        mu, cov, var, *basis = inner
        batch = size
        if rv_size_is_none(size):
            batch = implicit_size_from_params(*inner, ndims_params=[1, 2, 1, 2][: len(inner)])
        weights_rng, weights = pt.random.multivariate_normal(
            pt.zeros(cov.shape[-1]), cov, method="svd", size=batch, rng=rng, return_next_rng=True
        )
        if density.fixed is None:
            smooth = pt.matvec(basis[0], weights)
        else:
            smooth = BasisProduct(density.fixed)(weights)
        next_rng, draws = pt.random.normal(
            mu + smooth, pt.sqrt(var), rng=weights_rng, return_next_rng=True
        )
        signature = "[rng],[size],(a),(r,r),(b)" + ",(n,r)" * len(basis) + "->[rng],(n)"
        op = cls([rng, size, *inner], [next_rng, draws], extended_signature=signature)
        op.density = density
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Any, **kwargs: Any) -> Any:
        return self.rv_op(*params, density=self.density, **kwargs)


class LowRankNormal(Continuous):
    """N(`mu`, `basis` `cov` `basis`' + diag(`var`)), at a cost linear in the number of points.

    It has `logp`, draws, `dims` and batch dimensions. The gradient is exact in the value, `mu`,
    `cov`, `var` and a tensor basis, and there is no second derivative. Where `var` is not positive
    or `cov` is not a covariance, the log density is minus infinity, so a sampler rejects the point.

    By the Woodbury identity, an evaluation takes one Cholesky factor of an r by r matrix. With k
    nonzero values in a row of the basis it costs O(nk² + r³), or O(nk + r³) for a fixed basis and
    one variance.

    Parameters
    ----------
    mu
        A number, or one mean for each of the n points.
    basis
        n by r: an array, a SciPy sparse matrix, the result of `swath.Basis.evaluate`, or a dense
        tensor that depends on other variables. A sparse basis stays sparse.
    cov
        The r by r covariance of the basis weights. It may be singular.
    var
        The independent variance: a positive number, or one for each point.

    Examples
    --------
    >>> basis = swath.bisquare_basis(xy, resolutions=3)
    >>> with pm.Model():
    ...     scale = pm.HalfNormal("scale", shape=3)
    ...     sigma = pm.HalfNormal("sigma")
    ...     cov = pt.diag(scale[basis.resolution] ** 2)
    ...     swath.LowRankNormal("y", mu=0, basis=basis.evaluate(xy), cov=cov, var=sigma**2,
    ...                         observed=y)
    """

    rv_type = LowRankNormalRV
    rv_op = LowRankNormalRV.rv_op

    @classmethod
    def dist(cls, mu: Any = 0.0, *, basis: Any, cov: Any, var: Any, **kwargs: Any) -> Any:
        """The unnamed distribution, for `pm.draw` and `pm.logp`.

        Parameters
        ----------
        mu, basis, cov, var
            As for the class.
        """
        if isinstance(basis, Basis):
            raise ValueError("basis must be a matrix: pass basis.evaluate(xy).")
        symbolic = [pt.as_tensor_variable(basis)] if isinstance(basis, Variable) else []
        fixed = None if symbolic else as_basis(basis)
        shape = symbolic[0].type.shape[-2:] if fixed is None else fixed.shape
        if len(shape) != 2:
            raise ValueError(f"basis must have shape (points, functions), not {shape}.")
        if fixed is not None:
            _check_finite(fixed.values if isinstance(fixed, DenseBasis) else fixed.sparse.data)
        mu, cov, var = (pt.as_tensor_variable(value) for value in (mu, cov, var))
        if isinstance(var, pt.TensorConstant) and not np.all(var.data > 0):
            raise ValueError("var must be positive. For a smooth field, give a small number.")
        mu, var = pt.atleast_1d(mu), pt.atleast_1d(var)
        _check_parameters(shape, mu, cov, var)
        params = [value.astype("float64") for value in (mu, cov, var, *symbolic)]
        return super().dist(params, density=WoodburyDensity(fixed), **kwargs)


def _check_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError("basis has missing or infinite values. Fill them in.")


def _check_parameters(shape: tuple[Any, ...], mu: Any, cov: Any, var: Any) -> None:
    """Refuse now what is already known to be wrong."""
    n, r = shape
    for name, value in (("mu", mu), ("var", var)):
        if n is not None and value.type.shape[-1] not in (None, 1, n):
            raise ValueError(
                f"{name} has {value.type.shape[-1]} values. Give one, or one for each of the "
                f"basis's {n} rows."
            )
    if cov.ndim < 2 or (r is not None and not set(cov.type.shape[-2:]) <= {None, r}):
        raise ValueError(
            f"cov has shape {cov.type.shape}. It needs a row and a column for each of the "
            f"basis's {r} columns."
        )
    if isinstance(cov, pt.TensorConstant) and cov.ndim == 2:
        try:
            covariance_root(cov.data)
        except np.linalg.LinAlgError as error:
            raise ValueError(f"cov must be a covariance matrix. {error}") from error


@_logprob.register(LowRankNormalRV)
def _log_density(
    op: LowRankNormalRV, values: Any, rng: Any, size: Any, mu: Any, *params: Any, **kwargs: Any
) -> Any:
    inputs = [values[0] - mu, *params]
    ndims = [1, 2, 1, 2][: len(inputs)]
    if [value.ndim for value in inputs] == ndims:
        return op.density(*inputs)
    core = [pt.tensor(shape=v.type.shape[-ndim:]) for v, ndim in zip(inputs, ndims, strict=True)]
    return vectorize_graph(op.density(*core), dict(zip(core, inputs, strict=True)))


@_support_point.register(LowRankNormalRV)
def _mean(op: LowRankNormalRV, rv: Any, rng: Any, size: Any, mu: Any, *params: Any) -> Any:
    return pt.full_like(rv, mu)
