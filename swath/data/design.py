"""The response and the design matrix of a formula, on the data and on new rows."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from swath.data.checks import Flaw, numbers, refuse_rows
from swath.data.date_terms import TimeLevels, date_origins, days_since
from swath.data.expressions import Evaluation, Expression
from swath.data.formula import Formula
from swath.data.names import fold, list_names
from swath.data.times import time_label
from swath.errors import DataWarning, warn
from swath.limits import available_memory

_MEND = "Mend those values, or drop the rows."
_MOST_COLUMNS = 10_000
_MOST_CROSSED_CATEGORIES = 8
_VALUES_AT_ONCE = 10_000_000


def _prepared(frame: pd.DataFrame, columns: tuple[str, ...]) -> pd.DataFrame:
    """The columns in forms that formulaic treats alike, however they were read or saved."""
    prepared = pd.DataFrame(index=pd.RangeIndex(len(frame)))
    for name in columns:
        column = frame[name].reset_index(drop=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories().cat.rename_categories(_level)
        elif column.dtype.kind in "bf" or (column.dtype.kind in "iu" and column.hasnans):
            column = column.astype(float)
        elif column.dtype.kind in "iu":  # small integer types overflow in arithmetic
            column = column.astype("int64")
        elif column.dtype.kind == "m":
            column = column.astype(object)
        else:
            codes, levels = pd.factorize(column)
            labels = np.array([*map(_level, levels), None], dtype=object)
            column = pd.Series(labels[codes], dtype=object)
        prepared[name] = column
    return prepared


def _level(value: Any) -> Any:
    """A category's name. A date is spelled as in an ISO text file."""
    return value if isinstance(value, str | int | float | np.number) else time_label(value)


def _matrix(spec: ModelSpec, values: Mapping[str, Any], rows: int) -> tuple[np.ndarray, ModelSpec]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=values)
    except (FormulaicError, DataMismatchWarning, TypeError, AttributeError) as error:
        raise ValueError(f"The formula cannot be evaluated on these data: {error}") from None
    return np.ascontiguousarray(matrix, dtype=float), matrix.model_spec


def _values(factors: Mapping[str, Expression], evaluation: Evaluation) -> dict[str, Any]:
    return {name: expression.value(evaluation) for name, expression in factors.items()}


def _bare(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _is_category(value: Any) -> bool:
    if isinstance(value, FactorValues) and value.__formulaic_metadata__.encoder is not None:
        return True
    return isinstance(_bare(value), pd.Series) and value.dtype.kind == "O"


def response_values(formula: Formula, frame: pd.DataFrame) -> np.ndarray:
    """The left side of the formula: NaN in the gaps, and finite everywhere else."""
    columns = pd.DataFrame({name: numbers(frame, name) for name in formula.response_columns})
    evaluation = Evaluation(columns, {})
    factors = _values(formula.factors(formula.response), evaluation)
    if evaluation.state:
        raise ValueError(
            f"The response {formula.response} would be rescaled anew on each table. Compute it "
            "as a column."
        )
    if columns.columns.empty or any(map(_is_category, factors.values())):
        raise ValueError(f"The response {formula.response} must be one column of numbers.")
    spec = ModelSpec(formula=formula.response, output="numpy", na_action="ignore")
    values = _matrix(spec, factors, len(frame))[0][:, 0]
    present = columns.notna().all(axis=1).to_numpy()
    problem = f"The response {formula.response} is infinite or undefined"
    cure = "Set those values to NaN to treat them as gaps."
    refuse_rows(frame, ~np.isfinite(values) & present, problem, cure)
    # A comparison with a missing value is false, which would turn each gap into a zero.
    return values if formula.first_rules else np.where(present, values, np.nan)


@dataclass(frozen=True, eq=False)
class Design:
    """The right side of a formula, with the levels and scales learned from the observed rows.

    `(matrix - centre) / scale` has columns of about unit size, and is centred if there is an
    intercept, so that one prior suits covariates in any units. Each column of dates counts days
    from its entry in `origins`. With `time_levels`, `C(time)` also takes times that have no level.
    """

    columns: tuple[str, ...]
    spec: ModelSpec
    centre: np.ndarray
    scale: np.ndarray
    factors: Mapping[str, Expression]
    state: dict[str, dict[str, Any]]
    origins: Mapping[str, float]
    time_levels: TimeLevels | None = None

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return list(self.spec.column_names)

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the intercept."""
        return self.names[:1] == ["Intercept"]

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The design matrix of any rows, which may show only some levels of a category.

        A row at a new time has the mean of its rows at each of the observed times.
        """
        values, evaluation = self._evaluated(frame)
        for flaw in self._flaws(values, evaluation):
            refuse_rows(frame, *flaw)
        matrix = _finite(_matrix(self.spec, values, len(frame))[0], self.names, frame)
        if (is_new := self.at_new_times(frame)).any():
            shift, kind = self.over_times(frame[is_new], lambda x: x.mean(axis=1) - x[:, 0])
            matrix = np.require(matrix, requirements="W")
            matrix[is_new] += shift[kind]
        return matrix

    def at_new_times(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows are at a time for which `C(time)` has no level."""
        if (levels := self.time_levels) is None:
            return np.zeros(len(frame), dtype=bool)
        return levels.of(frame, _prepared(frame, (levels.column,))).isna().to_numpy()

    def over_times(
        self, frame: pd.DataFrame, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """`reduce` of the design at each observed level of `C(time)`, as (kind, level, column).

        Rows are of one kind if they agree in all that `C(time)` is crossed with, so only the
        differences between levels hold for the whole kind. Each row's kind is returned too.
        """
        levels = self.time_levels
        assert levels is not None
        kind = np.zeros(len(frame), dtype=int)
        if levels.crossed:
            crossed = _prepared(frame, levels.crossed)
            kind = crossed.groupby(list(crossed), observed=True).ngroup().to_numpy()
        examples = np.unique(kind, return_index=True)[1]
        count = len(levels.observed)
        step = max(1, _VALUES_AT_ONCE // (count * len(self.names)))
        reduced = []
        for some in np.split(examples, range(step, len(examples), step)):
            labels = pd.Series(np.tile(levels.observed, len(some)), dtype=levels.observed.dtype)
            values = self._evaluated(frame.iloc[some.repeat(count)], labels)[0]
            matrix = _matrix(self.spec, values, len(labels))[0]
            reduced.append(reduce(matrix.reshape(len(some), count, -1)))
        return np.concatenate(reduced), kind

    def flaws(self, frame: pd.DataFrame) -> Iterator[Flaw]:
        """The reasons why `matrix` would refuse some of these rows."""
        return self._flaws(*self._evaluated(frame))

    def standardised(self, matrix: np.ndarray) -> np.ndarray:
        """The matrix with centred, unit-scale columns."""
        return (matrix - self.centre) / self.scale

    @property
    def unstandardise(self) -> np.ndarray:
        """T such that coefficients b of the standardised matrix are T b for the plain one."""
        transform = np.diag(1 / self.scale)
        if self.has_intercept:
            transform[0] -= self.centre / self.scale
        return transform

    def _evaluated(
        self, frame: pd.DataFrame, labels: pd.Series | None = None
    ) -> tuple[dict[str, Any], Evaluation]:
        """`C(time)` takes the `labels`, or else each row's own, with the first for a new time."""
        prepared = _prepared(frame, self.columns)
        evaluation = Evaluation(prepared, self.state, days_since(frame, self.origins))
        values = _values(self.factors, evaluation)
        if levels := self.time_levels:
            if labels is None:
                labels = levels.of(frame, prepared).where(pd.notna, levels.observed.iloc[0])
            relabelled = Evaluation(labels.to_frame(levels.column), self.state)
            values |= _values(levels.factors, relabelled)
        return values, evaluation

    def _flaws(self, values: Mapping[str, Any], evaluation: Evaluation) -> Iterator[Flaw]:
        for name, rows in evaluation.beyond.items():
            cure = "Give the spline wider lower_bound= and upper_bound=, or extrapolation='clip'."
            yield Flaw(rows, f"The term {name!r} lies beyond the bounds of its spline", cure)
        for name, value in values.items():
            levels = self.spec.encoder_state.get(name, (None, {}))[1].get("categories")
            if levels is not None:
                column = pd.Series(_bare(value))
                columns = self.factors[name].columns
                unseen = ~column.isin(list(levels)).to_numpy()
                yield Flaw(
                    unseen,
                    f"{columns[0] if len(columns) == 1 else name!r} has a level with no "
                    f"observations behind it ({list_names(column[unseen].unique())})",
                    f"The fit knows {list_names(levels)}. Merge it into one of those, or drop "
                    "those rows.",
                )
            elif not _is_category(value) and not isinstance(_bare(value), dict):
                finite = np.isfinite(np.asarray(_bare(value), dtype=float))
                rows = ~finite.all(axis=tuple(range(1, finite.ndim)))
                yield Flaw(rows, f"The term {name!r} is infinite or undefined", _MEND)


def _finite(matrix: np.ndarray, names: list[str], frame: pd.DataFrame) -> np.ndarray:
    bad = ~np.isfinite(matrix)
    if bad.any():
        terms = list_names(np.array(names)[bad.any(axis=0)])
        problem = f"The term {terms} is infinite or undefined"
        refuse_rows(frame, bad.any(axis=1), problem, _MEND)
    return matrix


def learn_design(
    formula: Formula, frame: pd.DataFrame, time: str | None = None, new_times: bool = False
) -> tuple[Design, np.ndarray]:
    """The design of the observed rows, and their matrix. Confounded terms get a warning.

    With `new_times`, a category of the column `time` also takes times that were not observed.
    """
    time = next((name for name in formula.term_columns if time and fold(name) == fold(time)), None)
    prepared = _prepared(frame, formula.term_columns)
    origins = date_origins(formula, frame, time)
    for name, column in prepared.drop(columns=list(origins)).items():
        if column.dtype == object and column.nunique() > max(200, len(frame) // 2):
            raise ValueError(
                f"Column {name!r} is not numeric, and as a category it would have "
                f"{column.nunique():,} levels. Convert it to numbers, or leave it out."
            )
    spec = ModelSpec(formula=formula.terms, output="numpy", na_action="ignore")
    factors = formula.factors(formula.terms)
    evaluation = Evaluation(prepared, {}, days_since(frame, origins))
    values = _values(factors, evaluation)
    _check_size(formula, values, len(frame))
    matrix, spec = _matrix(spec, values, len(frame))
    names = list(spec.column_names)
    _finite(matrix, names, frame)

    varies = np.ptp(matrix, axis=0) > 0
    has_intercept = names[:1] == ["Intercept"]
    centre = matrix.mean(axis=0) * (varies & has_intercept)
    centred = matrix - centre
    gram = centred.T @ centred / len(matrix)
    scale = np.sqrt(np.diag(gram))
    scale[scale == 0] = 1.0
    _warn_if_confounded(gram / np.outer(scale, scale), names)
    design = Design(formula.term_columns, spec, centre, scale, factors, evaluation.state, origins)
    if new_times and time:
        design = replace(design, time_levels=TimeLevels.find(formula, spec, frame, prepared, time))
    return design, matrix


def _check_size(formula: Formula, values: Mapping[str, Any], rows: int) -> None:
    """Refuse a design too wide to fit, before any of it is built."""

    def width(value: Any) -> int:
        bare = _bare(value)
        if _is_category(value):
            return pd.Series(bare).nunique()
        return len(bare) if isinstance(bare, dict) else math.prod(np.shape(bare)[1:])

    widths = {name: width(value) for name, value in values.items()}
    total = 0
    for term in formula.terms:
        names = [factor.expr for factor in term.factors if factor.expr in values]
        total += math.prod(widths[name] for name in names)
        if sum(_is_category(values[name]) for name in names) > _MOST_CROSSED_CATEGORIES:
            raise ValueError(f"The term {term} crosses too many categories. Name fewer.")
        if total > _MOST_COLUMNS or 16 * rows * total > max(available_memory(), 1e8):
            raise ValueError(
                f"With the term {term}, the formula has {total:,} columns on {rows:,} rows, which "
                "is too many to fit. Merge levels, or leave out interactions."
            )


def _warn_if_confounded(correlation: np.ndarray, names: list[str]) -> None:
    values, vectors = np.linalg.eigh(correlation)
    involved = np.linalg.norm(vectors[:, values < 1e-10], axis=1) > 1e-4
    if involved.any():
        warn(
            f"The terms {list_names(np.array(names)[involved])} are confounded: the data cannot "
            "tell their effects apart, so their separate coefficients rest on the prior. "
            "Predictions at the combinations observed are sound. Drop one to identify the rest.",
            DataWarning,
        )
