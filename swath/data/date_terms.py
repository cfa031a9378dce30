"""Dates in a formula: as a count of days, and as the levels of `C(time)`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import pandas as pd
from formulaic import ModelSpec

from swath.data.expressions import Expression
from swath.data.formula import Formula
from swath.data.times import holds_times, is_dates, time_values
from swath.errors import DataWarning, warn


def date_origins(formula: Formula, frame: pd.DataFrame, time: str | None) -> dict[str, float]:
    """The first date of each column that the terms count in days, as `time_values` has it.

    From a distant origin, `date:x` would be nearly a multiple of `x`, and its prior would hold it
    at zero.
    """
    origins: dict[str, float] = {}
    if not formula.counts_days:
        return origins
    for term in formula.factors(formula.terms).values():
        if term.plain_column("C") and not term.plain_column():  # C(date) needs no days
            continue
        for name in term.columns:
            column = frame[name]
            are_dates = holds_times(column) or (name == time and is_dates(column))
            if are_dates and not isinstance(column.dtype, pd.CategoricalDtype):
                origins[name] = float(time_values(frame, name).min())
        if (bare := term.plain_column("I")) in origins:
            warn(
                f"In the formula, {term.name!r} is a trend, per day since the first observed date. "
                f"Earlier releases gave each date a level: for that, write C({bare}). For the "
                f"trend without this warning, write center({bare}).",
                DataWarning,
            )
    return origins


def days_since(frame: pd.DataFrame, origins: Mapping[str, float]) -> dict[str, pd.Series]:
    """Each of these columns as the days since its origin."""
    return {name: pd.Series(time_values(frame, name) - first) for name, first in origins.items()}


@dataclass(frozen=True, eq=False)
class TimeLevels:
    """The `factors` that give each time a level, and the columns that they are `crossed` with.

    `observed` has the levels with data behind them, indexed by `time_values`. The `known` ones
    include any others that `levels=` lists.
    """

    column: str
    factors: Mapping[str, Expression]
    crossed: tuple[str, ...]
    observed: pd.Series
    known: list

    @classmethod
    def find(
        cls, formula: Formula, spec: ModelSpec, frame: pd.DataFrame, labels: pd.DataFrame, time: str
    ) -> Self | None:
        """None unless the time is a category, with two levels or more to show their spread."""
        every = formula.factors(formula.terms)
        known = {name: state.get("categories") for name, (_, state) in spec.encoder_state.items()}
        own = {
            name: factor
            for name, factor in every.items()
            if factor.plain_column("C") == time and known.get(name) is not None
        }
        if not own:
            return None
        observed = labels[time].astype(object).set_axis(time_values(frame, time))
        observed = observed[~observed.index.duplicated()]
        if len(observed) < 2:
            return None
        crossed: set[str] = set()
        for term in formula.terms:
            names = {factor.expr for factor in term.factors} & every.keys()
            if names & own.keys():
                crossed.update(*(every[name].columns for name in names - own.keys()))
        return cls(time, own, tuple(sorted(crossed)), observed, list(known[next(iter(own))]))

    def of(self, frame: pd.DataFrame, labels: pd.DataFrame) -> pd.Series:
        """Each row's level, however its time is spelled. It is missing at a new time."""
        levels = labels[self.column].astype(object)
        if (other := ~levels.isin(self.known).to_numpy()).any():
            levels[other] = self.observed.reindex(time_values(frame[other], self.column)).array
        return levels
