"""A plain description of a covariance: a sum of products of correlations, each with a multiplier.

The covariance of rows i and j is the sum, over the terms, of variance * m[i] * m[j] * correlations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from swath.geometry.chart import Chart, Layer

KINDS = ("matern12", "matern32", "matern52", "expquad", "same", "periodic")
# The knots of a layer see no other term, so they could not be factored if its variance were zero.
_VANISHED = 1e-100


@dataclass(frozen=True)
class Factor:
    """A correlation over some columns of X, with one length or a length for each column.

    A periodic one has one column, and is exp(-sin²(π d / period) / (2 length²)), as in PyMC.
    """

    kind: str
    dims: tuple[int, ...]
    lengths: Any = 1.0
    period: Any = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"A kernel's kind must be one of {KINDS}, not {self.kind!r}.")
        if (self.kind == "periodic") != (self.period is not None and len(self.dims) == 1):
            raise ValueError("A periodic factor, and no other, has a period along one column.")


@dataclass(frozen=True)
class Term:
    """A variance times the product of some correlations; with none, a constant.

    `multiplier` is the column of X by which each row multiplies the term's field.
    """

    variance: Any
    factors: Sequence[Factor] = ()
    multiplier: int | None = None


class KernelTable(NamedTuple):
    """A kernel for compiled code. A factor's squared distance is weights @ differences**2.

    For each term, `loadings` has the axis of its layer and `moving` its row of `multipliers`, or
    else -1. Those rows are indexed by a point's last axis, and so start with a 1.
    """

    variances: np.ndarray
    first_factor: np.ndarray
    kinds: np.ndarray
    weights: np.ndarray
    periods: np.ndarray
    measured: int
    loadings: np.ndarray
    moving: np.ndarray
    multipliers: np.ndarray


@dataclass(frozen=True)
class Kernel:
    """A sum of terms.

    Multipliers that depend on parameters are in `multipliers`, by column, with a value for each
    observation. The solver's X holds ones in such a column, and new points hold their own values.

    The parameters, as one vector, are the terms' variances, each factor's lengths (one for each of
    its columns), any periods, and then any `multipliers`.
    """

    terms: Sequence[Term]
    multipliers: Mapping[int, Any] = field(default_factory=dict)

    @property
    def factors(self) -> list[Factor]:
        """Every factor of every term, in order."""
        return [factor for term in self.terms for factor in term.factors]

    @property
    def variance(self) -> float:
        """The variance of the field at any one place whose multipliers are 1."""
        return float(sum(term.variance for term in self.terms))

    @property
    def parameters(self) -> np.ndarray:
        """The vector of parameters."""
        variances = [term.variance for term in self.terms]
        lengths = [np.broadcast_to(factor.lengths, len(factor.dims)) for factor in self.factors]
        periods = [factor.period for factor in self.factors if factor.period is not None]
        parts = [variances, *lengths, periods, *self.multipliers.values()]
        return np.concatenate(parts, dtype=float)

    def with_parameters(self, parameters: np.ndarray) -> "Kernel":
        """The same form with other numbers."""
        by_row = sum(map(len, self.multipliers.values()))
        own, rest = np.split(np.asarray(parameters), [len(parameters) - by_row])
        values = iter(own.tolist())
        variances = [next(values) for _ in self.terms]
        lengths = iter([[next(values) for _ in factor.dims] for factor in self.factors])

        def moved(factor: Factor) -> Factor:
            period = None if factor.period is None else next(values)
            return replace(factor, lengths=next(lengths), period=period)

        terms = [
            Term(variance, list(map(moved, term.factors)), term.multiplier)
            for variance, term in zip(variances, self.terms, strict=True)
        ]
        rows = np.split(rest, len(self.multipliers)) if by_row else []
        return Kernel(terms, dict(zip(self.multipliers, rows, strict=True)))

    def layers(self, chart: Chart) -> tuple[Layer, ...]:
        """The terms that can share knots. There are none if ordinary knots serve every term."""
        ranged = {dim for factor in self.factors if factor.kind != "same" for dim in factor.dims}
        places = {chart.time, *ranged.intersection(chart.space)}
        found: dict[tuple, Layer] = {}
        for number, term in enumerate(self.terms):
            compared = {d for f in term.factors if f.kind == "same" for d in f.dims}
            labels = tuple(sorted(compared - places))
            cycles = tuple((f.dims[0], float(f.period)) for f in term.factors if f.period)
            dims = {d for f in term.factors if not f.period for d in f.dims} - set(labels)
            # An effect with one value for each level is exact on knots of its own.
            key = term.multiplier, labels, cycles, bool(dims or not (labels or cycles))
            known = found.get(key, Layer((), term.multiplier, labels, (), cycles))
            spanned = tuple(sorted({*known.dims, *dims}))
            found[key] = replace(known, terms=(*known.terms, number), dims=spanned)
        return () if list(found) == [(None, (), (), True)] else tuple(found.values())


class ChartedKernel:
    """A kernel on the axes of a chart, and the way back from its table to its parameters."""

    def __init__(self, kernel: Kernel, chart: Chart) -> None:
        self.source, factors, parameters = kernel, kernel.factors, kernel.parameters
        widths = [len(factor.dims) for factor in factors]
        variances, self.lengths, _ = np.split(
            parameters, np.cumsum([len(kernel.terms), sum(widths)])
        )
        self.variance = float(variances.sum())
        self.axes = np.vstack([chart.axes(()), *(chart.axes(factor.dims) for factor in factors)])
        self.owner = np.repeat(np.arange(len(factors)), widths)
        weights = np.zeros((len(factors), self.axes.shape[1]))
        with np.errstate(all="ignore"):
            np.add.at(weights, self.owner, self.axes / self.lengths[:, None] ** 2)
        periods = np.array([1.0 if f.period is None else f.period for f in factors], dtype=float)
        by_row = [np.append(1.0, row) for row in kernel.multipliers.values()]
        multipliers = np.array(by_row or [np.empty(0)])
        total = self.variance + weights.sum() + periods.sum() + multipliers.sum()
        self.valid = bool(np.isfinite(total) and (variances >= 0).all() and periods.all())
        moving = {column: row for row, column in enumerate(kernel.multipliers)}
        self.table = KernelTable(
            np.maximum(variances, _VANISHED) if chart.layers else variances,
            np.cumsum([0] + [len(term.factors) for term in kernel.terms], dtype=np.int64),
            np.array([KINDS.index(factor.kind) for factor in factors], dtype=np.int64),
            weights,
            periods,
            chart.measured,
            _loading_axes(kernel, chart),
            np.array([moving.get(term.multiplier, -1) for term in kernel.terms], dtype=np.int64),  # type: ignore[arg-type]
            multipliers,
        )

    def variance_at(self, points: np.ndarray) -> np.ndarray:
        """The variance of the field at new chart points."""
        if self.table.loadings[0] < 0:
            return np.full(points.shape[1], self.variance)
        return self.table.variances @ points[self.table.loadings] ** 2

    def new_gradient(self) -> np.ndarray:
        """Zeros for the gradient in the table's variances, weights, periods and multipliers."""
        return np.zeros(sum(self._sizes))

    def parameter_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """That gradient, with respect to `Kernel.parameters`."""
        table = self.table
        variances, weights, periods, by_row = np.split(gradient, np.cumsum(self._sizes[:-1]))
        per_length = (weights.reshape(table.weights.shape)[self.owner] * self.axes).sum(axis=1)
        periods = periods[table.kinds == KINDS.index("periodic")]
        by_row = by_row.reshape(table.multipliers.shape)[:, 1:].ravel()
        return np.concatenate([variances, -2 * per_length / self.lengths**3, periods, by_row])

    @property
    def _sizes(self) -> list[int]:
        table = self.table
        return [
            table.variances.size,
            table.weights.size,
            table.periods.size,
            table.multipliers.size,
        ]


def _loading_axes(kernel: Kernel, chart: Chart) -> np.ndarray:
    layer_of = {term: number for number, each in enumerate(chart.layers) for term in each.terms}
    built = [chart.layers[layer_of[term]].multiplier for term in sorted(layer_of)]
    if [term.multiplier for term in kernel.terms] != (built or [None] * len(kernel.terms)):
        raise ValueError("The solver was built for other terms. Give it this kernel in kernel=.")
    axes = [chart.measured + layer_of[term] for term in sorted(layer_of)]
    return np.array(axes or [-1] * len(kernel.terms), dtype=np.int64)
