"""PyMC's covariance objects, translated into the solver's sums of products."""

import itertools
from dataclasses import replace
from typing import Any

import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor.basic import MakeVector

from swath.solvers.mra.kernel import Factor, Kernel, Term


class Same(cov.Covariance):
    """The covariance that is 1 where the active columns are equal, and 0 elsewhere.

    Times a spatial covariance, `Same(3, active_dims=[2])` gives each day a field of its own.
    """

    def diag(self, X: Any) -> Any:
        return self._alloc(1.0, X.shape[0])

    def full(self, X: Any, Xs: Any = None) -> Any:
        X, Xs = self._slice(X, X if Xs is None else Xs)
        return pt.eq(X[:, None], Xs[None]).all(axis=-1).astype("float64")


# Each class's kind, and the solver's length for an `ls` of 1.
_STATIONARY = {
    cov.Matern12: ("matern12", 1.0),
    cov.Exponential: ("matern12", 2.0),
    cov.Matern32: ("matern32", 1.0),
    cov.Matern52: ("matern52", 1.0),
    cov.ExpQuad: ("expquad", 1.0),
}


def translate(cov_func: Any) -> tuple[Kernel, Any]:
    """The kernel's form, with every parameter 1, and the tensor of its `parameters`."""
    symbolic = Kernel(_terms(cov_func))
    if not symbolic.factors:
        raise ValueError("cov_func must depend on X, such as pm.gp.cov.Matern32(2, ls=ls) does.")
    numbers = [pt.as_tensor_variable(term.variance) for term in symbolic.terms]
    for factor in symbolic.factors:
        lengths, count = pt.as_tensor_variable(factor.lengths).squeeze(), len(factor.dims)
        numbers += [
            (lengths * pt.ones(count))[i] if lengths.ndim else lengths for i in range(count)
        ]
    form = [Term(1.0, [replace(f, lengths=1.0) for f in term.factors]) for term in symbolic.terms]
    # PyMC rewrites a stack in a density but not in a potential, and the two would then not merge.
    return Kernel(form), MakeVector("float64")(*(number.astype("float64") for number in numbers))


def _terms(part: Any) -> list[Term]:
    if isinstance(part, cov.Add):
        return [term for summand in part._factor_list for term in _terms(summand)]
    if isinstance(part, cov.Prod):
        return [
            Term(
                pt.mul(*(term.variance for term in choice), 1.0),
                [factor for term in choice for factor in term.factors],
            )
            for choice in itertools.product(*map(_terms, part._factor_list))
        ]
    if isinstance(part, cov.Constant):
        return _terms(part.c)
    if not isinstance(part, cov.BaseCovariance):
        return [Term(_number(part))]
    if type(part) is Same:
        return [Term(1.0, [Factor("same", _columns(part))])]
    if type(part) not in _STATIONARY:
        cure = " Put white noise in sigma." if isinstance(part, cov.WhiteNoise) else ""
        known = ", ".join(kind.__name__ for kind in _STATIONARY)
        raise ValueError(
            f"The MRA cannot use {type(part).__name__}. It takes sums and products of {known}, "
            f"swath.gp.Same and constants.{cure}"
        )
    kind, scale = _STATIONARY[type(part)]
    dims = _columns(part)
    if part.ls.type.shape not in ((), (None,), (1,), (len(dims),)):
        raise ValueError(
            f"{type(part).__name__} has {len(dims)} active dims, so ls must be one length or "
            f"{len(dims)}, not of shape {part.ls.type.shape}."
        )
    return [Term(1.0, [Factor(kind, dims, scale * part.ls.astype("float64"))])]


def _columns(part: Any) -> tuple[int, ...]:
    """The active dims. As in PyMC, a negative one counts from the end."""
    dims, count = part.active_dims.tolist(), part.input_dim
    if min(dims) < -count:
        raise ValueError(f"active_dims={dims} lie outside the input_dim of {count} columns.")
    return tuple(dim + count if dim < 0 else dim for dim in dims)


def counts_from_the_end(part: Any) -> set[int]:
    """The `input_dim` of each factor that has a negative active dim."""
    if isinstance(part, cov.Combination):
        return set().union(*map(counts_from_the_end, part._factor_list))
    return {part.input_dim} if min(getattr(part, "active_dims", [0])) < 0 else set()


def _number(value: Any) -> Any:
    number = pt.as_tensor_variable(value).squeeze()
    if number.ndim:
        raise ValueError(
            "The MRA can multiply a covariance by a scalar, or add one to it, but not an array."
        )
    return number.astype("float64")


def column_roles(kernel: Kernel, geometry: str, time_dim: int | None) -> tuple[tuple, int | None]:
    """The columns that are space, and the one that is time, going by how the kernel groups them.

    Space is what the factors take several at a time. Unless given, time is a column left over,
    preferring one with a range to one that is only compared.
    """
    factors = sorted(kernel.factors, key=lambda factor: factor.kind == "same")
    ranged = {dim for factor in factors if factor.kind != "same" for dim in factor.dims}
    grouped = {dim for factor in factors if len(factor.dims) > 1 for dim in factor.dims}
    space = sorted((grouped or ranged) - {time_dim})
    if geometry == "sphere":
        space = [column for column in range(3) if column != time_dim][:2]
    left_over = [dim for factor in factors for dim in factor.dims if dim not in space]
    return tuple(space), next(iter(left_over), None) if time_dim is None else time_dim
