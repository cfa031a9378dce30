"""PyMC's covariance objects, translated into the solver's sums of products."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.gp import cov
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector

from swath.custom_ops.mra import is_constant
from swath.distributions.gp.inputs import as_tensor, fixed_value
from swath.solvers.mra.kernel import Factor, Kernel, Term


class Same(cov.Covariance):
    """The covariance that is 1 where the active columns are equal, and 0 elsewhere.

    Times a spatial covariance, `Same(3, active_dims=[2])` gives each day a field of its own.
    Alone, it gives each level of a group an effect.
    """

    def diag(self, X: Any) -> Any:
        return self._alloc(1.0, X.shape[0])

    def full(self, X: Any, Xs: Any = None) -> Any:
        X, Xs = self._slice(X, X if Xs is None else Xs)
        return pt.eq(X[:, None], Xs[None]).all(axis=-1).astype("float64")


class Skewed(cov.Covariance):
    """A stationary covariance over two columns, drawn out along one of their diagonals.

    A step of (a, b) lengths has the squared distance a² + b² - 2 `skew` a b. With a length for each
    column and a skew between -1 and 1, that gives an ellipse of any shape and direction.

    Parameters
    ----------
    cov_func
        A `Matern12`, `Matern32`, `Matern52`, `Exponential` or `ExpQuad` with two active dims.
    skew
        A number or a random variable. If positive, the field changes least where both columns rise.
    """

    def __init__(self, cov_func: Any, skew: Any) -> None:
        if type(cov_func) not in _STATIONARY or len(cov_func.active_dims) != 2:
            raise ValueError("Skewed takes one stationary covariance with two active dims.")
        super().__init__(cov_func.input_dim, cov_func.active_dims)
        self.cov_func, self.skew = cov_func, skew

    def diag(self, X: Any) -> Any:
        return self._alloc(1.0, X.shape[0])

    def full(self, X: Any, Xs: Any = None) -> Any:
        def sheared(points: Any) -> Any:
            steps = points / self.cov_func.ls
            a, b = steps[:, 0], steps[:, 1]
            return pt.stack([a - self.skew * b, pt.sqrt(1 - self.skew**2) * b], axis=1)

        X, Xs = self._slice(X, X if Xs is None else Xs)
        return type(self.cov_func)(2, ls=1.0).full(sheared(X), sheared(Xs))


class VaryingSd(cov.ScaledCov):
    """PyMC's `ScaledCov`, for a `scaling_func` that changes slowly from row to row.

    The MRA then needs no further knots for the term, and is about three times as fast.
    """


# Each class's kind, and the solver's length for an `ls` of 1.
_STATIONARY = {
    cov.Matern12: ("matern12", 1.0),
    cov.Exponential: ("matern12", 2.0),
    cov.Matern32: ("matern32", 1.0),
    cov.Matern52: ("matern52", 1.0),
    cov.ExpQuad: ("expquad", 1.0),
}
_OTHERS = cov.Periodic, cov.Linear, cov.ScaledCov
_OWN = Same, Skewed, VaryingSd


@dataclass(frozen=True, eq=False)
class _Scale:
    """A function of some columns of X that multiplies a field; with none, one column as it is."""

    dims: tuple[int, ...]
    function: Callable[[Any], Any] | None = None
    is_slow: bool = False

    def __call__(self, X: Any) -> Any:
        chosen = X[:, list(self.dims)]
        return as_tensor(self.function(chosen) if self.function else chosen).flatten()


class _Product(NamedTuple):
    variance: Any
    factors: Sequence[Factor] = ()
    scales: tuple[_Scale, ...] = ()


class Translation(NamedTuple):
    """A covariance at given locations.

    `form` has its typical periods, and every other parameter 1. `parameters` is the tensor of the
    true ones. `X` is the solver's: it has a further column for each product of `scales`.
    """

    form: Kernel
    parameters: Any
    X: np.ndarray
    scales: Sequence[tuple[_Scale, ...]]

    def extended(self, Xnew: Any, known: bool = False) -> Any:
        """New locations with those columns: a tensor, or if `known` an array with ones there."""
        if not self.scales:
            return Xnew
        if not known:
            return pt.concatenate(
                [Xnew, *(_product(s, Xnew)[:, None] for s in self.scales)], axis=1
            )
        if Xnew.shape[1] != (columns := self.X.shape[1] - len(self.scales)):
            raise ValueError(f"Locations need {columns} columns, as X has, not {Xnew.shape[1]}.")
        return np.pad(Xnew, ((0, 0), (0, len(self.scales))), constant_values=1.0)


class SolverCovariance:
    """A PyMC covariance as a sum of products, or an error that says what cannot be used."""

    def __init__(self, cov_func: Any) -> None:
        self.cov_func, self._products = cov_func, _products(cov_func, None)
        parts: list[Any] = [
            part for each in self._products for part in (*each.factors, *each.scales)
        ]
        if not parts:
            raise ValueError(
                "cov_func must depend on X, such as pm.gp.cov.Matern32(2, ls=ls) does."
            )
        self._last_column = max(max(part.dims) for part in parts)
        factors = [factor for each in self._products for factor in each.factors]
        numbers = [pt.as_tensor_variable(each.variance) for each in self._products]
        for factor in factors:
            numbers += _for_each(factor.lengths, len(factor.dims))
        numbers += [factor.period for factor in factors if factor.period is not None]
        numbers += [as_tensor(factor.skew) for factor in factors if factor.skew is not None]
        # PyMC rewrites a stack in a density but not in a potential, and the two would not merge.
        self._numbers = MakeVector("float64")(*(number.astype("float64") for number in numbers))

    def at(self, X: np.ndarray) -> Translation:
        """The kernel for observations at X."""
        columns = X.shape[1]
        if self._last_column >= columns:
            raise ValueError(
                f"cov_func uses column {self._last_column}, but X has only {columns} columns."
            )
        if _counts_from_the_end(self.cov_func) - {columns}:
            raise ValueError(f"With negative active_dims, input_dim must be X's {columns} columns.")
        added: dict[tuple[_Scale, ...], int] = {}
        terms = []
        for _, factors, scales in self._products:
            multiplier = scales[0].dims[0] if scales else None
            if len(scales) > 1 or (scales and scales[0].function):
                multiplier = added.setdefault(scales, columns + len(added))
            role = "scale" if _are_slow(scales) else "multiplier"
            terms.append(Term(1.0, list(map(_form, factors)), **{role: multiplier}))
        moving, values = {}, []
        for scales, column in added.items():
            tensor = _product(scales, as_tensor(X))
            values.append(_checked_multiplier(tensor, len(X)))
            if _are_slow(scales) or not is_constant(tensor):
                moving[column], values[-1] = tensor, np.ones(len(X))
        form = Kernel(terms, dict.fromkeys(moving, np.ones(len(X))))
        parameters = pt.concatenate([self._numbers, *moving.values()]) if moving else self._numbers
        return Translation(form, parameters, np.column_stack([X, *values]), list(added))


def _are_slow(scales: tuple[_Scale, ...]) -> bool:
    return bool(scales) and all(scale.is_slow for scale in scales)


def _form(factor: Factor) -> Factor:
    skew = None if factor.skew is None else 0.0
    return replace(factor, lengths=1.0, period=_typical(factor.period), skew=skew)


def _product(scales: tuple[_Scale, ...], X: Any) -> Any:
    return pt.mul(*(scale(X) for scale in scales), 1.0)


def _checked_multiplier(tensor: Any, rows: int) -> np.ndarray:
    values = _at_the_support_point(tensor)
    if values.shape != (rows,) or (is_constant(tensor) and not np.isfinite(values).all()):
        raise ValueError(
            f"ScaledCov's scaling_func must give one finite number for each of the {rows} rows of "
            f"X. It gave {values.size}, of which {np.sum(~np.isfinite(values))} are not finite."
        )
    return values


def _typical(period: Any) -> float | None:
    if period is None:
        return None
    value = float(_at_the_support_point(period))
    if not 0 < value < np.inf:
        raise ValueError(f"Periodic needs a positive period, or a prior centred on one: {value}.")
    return value


def _at_the_support_point(tensor: Any) -> np.ndarray:
    """Its value where PyMC starts the random variables that it depends on."""
    while random := [
        v for v in ancestors([tensor]) if v.owner and isinstance(v.owner.op, MeasurableOp)
    ]:
        variable = next(v for v in random if hasattr(v, "ndim"))
        centre = variable.type.filter_variable(support_point(variable).astype(variable.dtype))
        tensor = centre if tensor is variable else graph_replace(tensor, {variable: centre})
    return np.asarray(fixed_value("cov_func", tensor))


def _products(part: Any, within: tuple[int, ...] | None) -> list[_Product]:
    """Inside a ScaledCov, a covariance sees only the columns `within`."""
    if isinstance(part, cov.Add):
        return [each for summand in part._factor_list for each in _products(summand, within)]
    if isinstance(part, cov.Prod):
        return [
            _Product(
                pt.mul(*(each.variance for each in choice), 1.0),
                [factor for each in choice for factor in each.factors],
                tuple(scale for each in choice for scale in each.scales),
            )
            for choice in itertools.product(*(_products(f, within) for f in part._factor_list))
        ]
    if isinstance(part, cov.Constant):
        return _products(part.c, within)
    if not isinstance(part, cov.BaseCovariance):
        return [_Product(_number(part))]
    kind = type(part)
    if kind not in (*_STATIONARY, *_OTHERS, *_OWN):
        cure = " Put white noise in sigma." if isinstance(part, cov.WhiteNoise) else ""
        known = ", ".join(each.__name__ for each in (*_STATIONARY, *_OTHERS))
        raise ValueError(
            f"The MRA cannot use {kind.__name__}. It takes sums and products of {known}, "
            f"swath.gp's Same, Skewed and VaryingSd, and constants.{cure}"
        )
    dims = _columns(part, within)
    if kind is Same:
        return [_Product(1.0, [Factor("same", dims)])]
    if kind is Skewed:
        (straight,) = _products(part.cov_func, within)[0].factors
        return [_Product(1.0, [replace(straight, skew=part.skew)])]
    if kind in (cov.ScaledCov, VaryingSd):
        scale = _Scale(dims, lambda X: part.scaling_func(X, part.args), kind is VaryingSd)
        inner = _products(part.cov_func, dims)
        return [each._replace(scales=(*each.scales, scale)) for each in inner]
    if kind is cov.Linear:
        centres = _for_each(_per_column(part, "c", dims), len(dims))
        return [_Product(1.0, (), (_less(*each),)) for each in zip(dims, centres, strict=True)]
    lengths = _per_column(part, "ls", dims)
    if kind is cov.Periodic:
        each = (_for_each(x, len(dims)) for x in (lengths, _per_column(part, "period", dims)))
        cycles = zip(dims, *each, strict=True)
        return [_Product(1.0, [Factor("periodic", (dim,), *rest) for dim, *rest in cycles])]
    name, unit = _STATIONARY[kind]
    return [_Product(1.0, [Factor(name, dims, unit * lengths)])]


def _less(column: int, centre: Any) -> _Scale:
    if is_constant(centre) and fixed_value("c", centre) == 0:
        return _Scale((column,))
    return _Scale((column,), lambda x: x - centre)


def _per_column(part: Any, name: str, dims: tuple[int, ...]) -> Any:
    value = as_tensor(getattr(part, name))
    if value.type.shape not in ((), (None,), (1,), (len(dims),)):
        raise ValueError(
            f"{type(part).__name__} has {len(dims)} active dims, so {name} must be one "
            f"{'length' if name == 'ls' else 'number'} or {len(dims)}, not of shape "
            f"{value.type.shape}."
        )
    return value


def _for_each(value: Any, count: int) -> list[Any]:
    """`count` scalars, from one or that many."""
    value = pt.as_tensor_variable(value).squeeze()
    return [(value * pt.ones(count))[i] if value.ndim else value for i in range(count)]


def _columns(part: Any, within: tuple[int, ...] | None) -> tuple[int, ...]:
    """The active dims, as columns of X. As in PyMC, a negative one counts from the end."""
    dims, count = part.active_dims.tolist(), part.input_dim if within is None else len(within)
    if min(dims) < -count or (within is not None and max(dims) >= count):
        raise ValueError(f"active_dims={dims} lie outside the input_dim of {count} columns.")
    return tuple(within[dim] if within else dim + count * (dim < 0) for dim in dims)


def _counts_from_the_end(part: Any) -> set[int]:
    """The `input_dim` of each factor that has a negative active dim."""
    if isinstance(part, cov.Combination):
        return set().union(*map(_counts_from_the_end, part._factor_list))
    return {part.input_dim} if min(getattr(part, "active_dims", [0])) < 0 else set()


def _number(value: Any) -> Any:
    number = pt.as_tensor_variable(value).squeeze()
    if number.ndim:
        raise ValueError(
            "The MRA can multiply a covariance by a scalar, or add one to it, but not an array."
        )
    return number.astype("float64")


def column_roles(
    kernel: Kernel, geometry: str, time_dim: int | None, columns: int
) -> tuple[tuple, int | None]:
    """The columns that are space, and the one that is time, going by how the kernel groups them.

    Space is what the correlations take several at a time. Unless given, time is a column left over:
    one with a range, or else one that tells replicates of a field apart. A group's effect and a
    multiplier are neither.
    """
    ranged = [factor for factor in kernel.factors if factor.kind != "same"]
    grouped = {dim for factor in ranged if len(factor.dims) > 1 for dim in factor.dims}
    fading = {dim for factor in ranged if not factor.period for dim in factor.dims}
    anywhere = {dim for factor in ranged for dim in factor.dims} or set(range(columns))
    space = sorted((grouped or fading or anywhere) - {time_dim})
    if geometry == "sphere":
        space = [column for column in range(3) if column != time_dim][:2]
    replicated = [t for t in kernel.terms if any(factor.kind != "same" for factor in t.factors)]
    factors = ranged + [factor for term in replicated for factor in term.factors]
    left_over = [dim for factor in factors for dim in factor.dims if dim not in space]
    return tuple(space), next(iter(left_over), None) if time_dim is None else time_dim
