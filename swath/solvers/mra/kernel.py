"""A plain description of a covariance: a sum of products of correlations, each with a multiplier.

The covariance of rows i and j is the sum, over the terms, of variance * m[i] * m[j] * correlations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from swath.geometry.chart import Chart, Layer
from swath.geometry.layout import PartitionLayout

KINDS = ("matern12", "matern32", "matern52", "expquad", "same", "periodic")
# The knots of a layer see no other term, so they could not be factored if its variance were zero.
_VANISHED = 1e-100


@dataclass(frozen=True)
class Factor:
    """A correlation over some columns of X, with one length or a length for each column.

    A periodic one has one column, and is exp(-sin²(π d / period) / (2 length²)), as in PyMC.
    With a `skew` over two spatial columns, the squared distance of a step that is (a, b) lengths
    along them is a² + b² - 2 skew a b.
    """

    kind: str
    dims: tuple[int, ...]
    lengths: Any = 1.0
    period: Any = None
    skew: Any = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"A kernel's kind must be one of {KINDS}, not {self.kind!r}.")
        if (self.kind == "periodic") != (self.period is not None and len(self.dims) == 1):
            raise ValueError("A periodic factor, and no other, has a period along one column.")


@dataclass(frozen=True)
class Term:
    """A variance times the product of some correlations; with none, a constant.

    `multiplier` is the column of X by which each row multiplies the term's field. A `scale` is such
    a column too, but one that changes slowly, so that the term needs no knots of its own. It must
    be among the kernel's `multipliers`, and a term has at most one of the two.
    """

    variance: Any
    factors: Sequence[Factor] = ()
    multiplier: int | None = None
    scale: int | None = None


class KernelTable(NamedTuple):
    """A kernel for compiled code.

    A factor's squared distance is its row of `weights` times the squared differences along the
    first `measured` axes, and then their product along the first two, if any factor is `skewed`.
    For each term, `loadings` has the axes of its layer and of its scale, and `moving` its row of
    `multipliers`; -1 is none. Those rows are indexed by a point's last axis, and start with a 1.
    """

    variances: np.ndarray
    first_factor: np.ndarray
    kinds: np.ndarray
    weights: np.ndarray
    periods: np.ndarray
    measured: int
    skewed: bool
    loadings: np.ndarray
    moving: np.ndarray
    multipliers: np.ndarray


@dataclass(frozen=True)
class Kernel:
    """A sum of terms.

    Multipliers that depend on parameters are in `multipliers`, by column, with a value for each
    observation. The solver's X holds ones in such a column, and new points hold their own values.

    The parameters, as one vector, are the terms' variances, each factor's lengths (one for each of
    its columns), any periods, any skews, and then any `multipliers`.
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
        skews = [factor.skew for factor in self.factors if factor.skew is not None]
        parts = [variances, *lengths, periods, skews, *self.multipliers.values()]
        return np.concatenate(parts, dtype=float)

    def with_parameters(self, parameters: np.ndarray) -> "Kernel":
        """The same form with other numbers."""
        by_row = sum(map(len, self.multipliers.values()))
        own, rest = np.split(np.asarray(parameters), [len(parameters) - by_row])
        values = iter(own.tolist())
        variances = [next(values) for _ in self.terms]
        lengths = iter([[next(values) for _ in factor.dims] for factor in self.factors])
        periods = iter([None if f.period is None else next(values) for f in self.factors])

        def moved(factor: Factor) -> Factor:
            skew = None if factor.skew is None else next(values)
            return replace(factor, lengths=next(lengths), period=next(periods), skew=skew)

        terms = [
            replace(term, variance=variance, factors=list(map(moved, term.factors)))
            for variance, term in zip(variances, self.terms, strict=True)
        ]
        rows = np.split(rest, len(self.multipliers)) if by_row else []
        return Kernel(terms, dict(zip(self.multipliers, rows, strict=True)))

    @property
    def is_smooth(self) -> bool:
        """Whether some term has a slope, which takes more knots to carry across a cut."""
        return any(factor.kind in ("matern32", "matern52", "expquad") for factor in self.factors)

    @property
    def scales(self) -> tuple[int, ...]:
        """The columns that scale some term."""
        return tuple(dict.fromkeys(term.scale for term in self.terms if term.scale is not None))

    def prediction_knots(self, layout: PartitionLayout, X: np.ndarray) -> int:
        """The default for rows at X. A cycle's knots come at many phases, so it gets no more."""
        if any(factor.period is not None for factor in self.factors):
            return 0
        chart = Chart.fit(X[:1], layout.geometry, layout.time_dim, layout.space_dims)
        return layout.prediction_knots(X, self.is_smooth, len(self.layers(chart)))

    def layers(self, chart: Chart, at_places: bool = False) -> tuple[Layer, ...]:
        """The terms that can share knots. There are none if ordinary knots serve every term.

        With `at_places`, the fields that do not change with time stand apart.
        """
        ranged = {dim for factor in self.factors if factor.kind != "same" for dim in factor.dims}
        places = {chart.time, *ranged.intersection(chart.space)}
        found: dict[tuple, Layer] = {}
        for number, term in enumerate(self.terms):
            compared = {d for f in term.factors if f.kind == "same" for d in f.dims}
            labels = tuple(sorted(compared - places))
            cycles = tuple((f.dims[0], float(f.period)) for f in term.factors if f.period)
            dims = {d for f in term.factors if not f.period for d in f.dims} - set(labels)
            # An effect with one value for each level is exact on knots of its own.
            lasts = at_places and bool(dims) and not (labels or cycles or chart.time in dims)
            is_a_field = bool(dims) or not (labels or cycles)
            key = term.multiplier, labels, cycles, is_a_field, lasts
            known = found.get(key, Layer((), term.multiplier, labels, (), cycles, lasts))
            spanned = tuple(sorted({*known.dims, *dims}))
            found[key] = replace(known, terms=(*known.terms, number), dims=spanned)
        ordinary = None, (), (), True, False
        return () if list(found) == [ordinary] else tuple(found.values())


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
        self.skewed = _skewed_factors(factors, chart)
        self.skews = np.array([factors[k].skew for k in self.skewed], dtype=float)
        measured = 1 + int(np.flatnonzero(self.axes.any(axis=0)).max(initial=0))
        self.axes = self.axes[:, :measured]
        weights = np.zeros((len(factors), measured + 1))
        with np.errstate(all="ignore"):
            np.add.at(weights[:, :-1], self.owner, self.axes / self.lengths[:, None] ** 2)
            self._cross = -2 * np.sqrt(weights[self.skewed, :2].prod(axis=1))
        # A weight of exactly zero would get no gradient.
        weights[self.skewed, -1] = self.skews * self._cross + _VANISHED
        periods = np.array([1.0 if f.period is None else f.period for f in factors], dtype=float)
        by_row = [np.append(1.0, row) for row in kernel.multipliers.values()]
        multipliers = np.array(by_row or [np.empty(0)])
        total = self.variance + weights.sum() + periods.sum() + multipliers.sum()
        in_range = (variances >= 0).all() and periods.all() and (np.abs(self.skews) < 1).all()
        self.valid = bool(np.isfinite(total) and in_range)
        rows: dict[int | None, int] = {column: row for row, column in enumerate(kernel.multipliers)}
        columns = [term.multiplier if term.scale is None else term.scale for term in kernel.terms]
        moving = [rows.get(column, -1) for column in columns]
        self.table = KernelTable(
            np.maximum(variances, _VANISHED) if chart.layers else variances,
            np.cumsum([0] + [len(term.factors) for term in kernel.terms], dtype=np.int64),
            np.array([KINDS.index(factor.kind) for factor in factors], dtype=np.int64),
            weights,
            periods,
            measured,
            bool(len(self.skewed)),
            np.column_stack([_layer_axes(kernel, chart), _scale_axes(kernel, chart)]),
            np.array(moving, dtype=np.int64),
            multipliers,
        )

    def variance_at(self, points: np.ndarray) -> np.ndarray:
        """The variance of the field at new chart points."""
        total = np.zeros(points.shape[1])
        for variance, axes in zip(self.table.variances, self.table.loadings, strict=True):
            total += variance * points[axes[axes >= 0]].prod(axis=0) ** 2
        return total

    def new_gradient(self) -> np.ndarray:
        """Zeros for the gradient in the table's variances, weights, periods and multipliers."""
        return np.zeros(sum(self._sizes))

    def parameter_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """That gradient, with respect to `Kernel.parameters`."""
        table = self.table
        variances, weights, periods, by_row = np.split(gradient, np.cumsum(self._sizes[:-1]))
        weights = weights.reshape(table.weights.shape)
        per_square = (weights[self.owner, :-1] * self.axes).sum(axis=1)
        by_cross = weights[:, -1] * table.weights[:, -1]
        lengths = -2 * per_square / self.lengths**3 - by_cross[self.owner] / self.lengths
        periods = periods[table.kinds == KINDS.index("periodic")]
        skews = weights[self.skewed, -1] * self._cross
        by_row = by_row.reshape(table.multipliers.shape)[:, 1:].ravel()
        return np.concatenate([variances, lengths, periods, skews, by_row])

    @property
    def _sizes(self) -> list[int]:
        table = self.table
        return [
            table.variances.size,
            table.weights.size,
            table.periods.size,
            table.multipliers.size,
        ]


def _skewed_factors(factors: Sequence[Factor], chart: Chart) -> np.ndarray:
    skewed = [number for number, factor in enumerate(factors) if factor.skew is not None]
    if any(sorted(factors[number].dims) != sorted(chart.space[:2]) for number in skewed):
        raise ValueError(
            f"A skew needs a covariance over the first two spatial columns, {chart.space[:2]}."
        )
    return np.array(skewed, dtype=int)


def _layer_axes(kernel: Kernel, chart: Chart) -> np.ndarray:
    layer_of = {term: number for number, each in enumerate(chart.layers) for term in each.terms}
    built = [chart.layers[layer_of[term]].multiplier for term in sorted(layer_of)]
    same = [term.multiplier for term in kernel.terms] == (built or [None] * len(kernel.terms))
    if not same or kernel.scales != chart.scales:
        raise ValueError("The solver was built for other terms. Give it this kernel in kernel=.")
    axes = [chart.measured + layer_of[term] for term in sorted(layer_of)]
    return np.array(axes or [-1] * len(kernel.terms), dtype=np.int64)


def _scale_axes(kernel: Kernel, chart: Chart) -> np.ndarray:
    axes = [-1 if term.scale is None else chart.axis(term.scale) for term in kernel.terms]
    return np.array(axes, dtype=np.int64)
