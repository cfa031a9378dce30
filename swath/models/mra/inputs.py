"""What a kernel reads of each row: its place, its groups, its multipliers and its time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from swath.data.checks import numbers, refuse_rows
from swath.data.rows import Rows
from swath.data.times import is_dates, time_label, time_values
from swath.errors import DataWarning, warn
from swath.models.mra.kernel import Component, locations, parameter_names, solver_kernel
from swath.solvers.mra.kernel import Kernel

type Source = tuple[str, str | None]

# At this length of a cycle, opposite seasons have a correlation of a third.
_CYCLE_RANGE = 0.7


@dataclass(frozen=True, eq=False)
class KernelInputs:
    """The columns of X are the coordinates, the `extras`, and then any time.

    The solver's X has a further column for each scaled term, which `padded` adds.

    A level is numbered by its place among the observed ones, and unseen levels follow those. A
    multiplier is divided by its root mean square. Time, as a multiplier, is first centred. A
    multiplier that is no column is `derived` from the rows.
    """

    components: list[Component]
    observed: Rows
    time: str | None
    derived: Mapping[str, Callable[[Rows], np.ndarray]] = field(default_factory=dict)

    def check(self, available: tuple[str, ...], has_noise: bool) -> None:
        """Refuse terms that these data cannot serve, and warn of those they cannot tell apart."""
        available = (*available, *self.derived)
        if missing := [name for _, name in self.extras if name and name not in available]:
            raise ValueError(
                f"The kernel names the column {missing[0]!r}, which this model does not read. "
                "MRAModel takes linear(column) and same(column) of any column."
            )
        for component in self.components:
            if any(f.kind == "periodic" and not f.period for f in component.correlations):
                self._require_dates()
            if (linear := component.multiplier) and not self.sizes[component.sd_name]:
                name = linear.column or "time"
                raise ValueError(f"linear({name}) is zero in every observed row. Leave it out.")
            count = len(self.levels(component.group)) if component.group else 0
            if count == 1 or (has_noise and count == len(self.observed)):
                other = "the intercept" if count == 1 else "the noise"
                warn(
                    f"The group {component.group!r} has {count:,} level{'s' * (count > 1)} in "
                    f"{len(self.observed):,} rows, so its effect cannot be told from {other}, and "
                    f"{component.sd_name} rests on its prior. Leave the group out.",
                    DataWarning,
                )

    @cached_property
    def extras(self) -> list[Source]:
        """The labels and multipliers."""
        sources = [f.source for each in self.components for f in each.correlations]
        return list(dict.fromkeys(s for s in sources if s[0] in ("label", "multiplier")))

    @property
    def scaled(self) -> list[str]:
        """The scaled terms, by the names of their sds."""
        return [each.sd_name for each in self.components if each.is_scaled]

    @cached_property
    def columns(self) -> dict[Source, tuple[int, ...]]:
        """Where each source stands in X."""
        space = self.observed.xy.shape[1]
        sources: list[Source] = [*self.extras, *[("time", None)] * bool(self.time)]
        sources += [("scale", name) for name in self.scaled]
        others = {source: (space + k,) for k, source in enumerate(sources)}
        return {("space", None): tuple(range(space))} | others

    @cached_property
    def sizes(self) -> dict[str, float]:
        """For each term with a multiplier, by the name of its sd, the multiplier's size."""
        varying = [(each.sd_name, each.multiplier) for each in self.components if each.multiplier]
        return {name: self.size(linear.column) for name, linear in varying}

    def of(self, rows: Rows) -> np.ndarray:
        """X for any rows."""
        places, space = locations(rows, self.time, self.observed), rows.xy.shape[1]
        if not self.extras:
            return places
        extras = [
            self._codes(rows, str(name))
            if over == "label"
            else self._multiplier(rows, name) / self.size(name)
            for over, name in self.extras
        ]
        return np.column_stack([places[:, :space], *extras, places[:, space:]])

    def padded(self, X: np.ndarray) -> np.ndarray:
        """X as the solver takes it, with scales of 1."""
        return np.pad(X, ((0, 0), (0, len(self.scaled))), constant_values=1.0) if self.scaled else X

    def kernel_at(self, values: Mapping[str, Any], scales: Mapping[str, Any]) -> Kernel:
        """The solver's kernel at given parameter values, and with each scaled term's multiplier."""
        return solver_kernel(self.components, values, self.columns, self.sizes, scales)

    @property
    def form(self) -> Kernel:
        """The kernel with every parameter and scale at 1, which is enough to place knots."""
        ones = dict.fromkeys(parameter_names(self.components), 1.0)
        return self.kernel_at(ones, ones)

    def medians(self, stationary: Mapping[str, float]) -> dict[str, float]:
        """Typical values of the parameters, from those for terms with no multiplier or cycle."""
        factors = [f for each in self.components for f in each.correlations if f.over == "cycle"]
        cycles = {str(factor.range_name): _CYCLE_RANGE for factor in factors}
        return {name: x / self.sizes.get(name, 1.0) for name, x in stationary.items()} | cycles

    def levels(self, column: str) -> pd.Index:
        """The observed levels, in order."""
        distinct = pd.Index(self.observed.frame[column].astype(object).unique().tolist())
        distinct = distinct[~_names(distinct).duplicated()]
        return distinct[np.argsort(distinct.astype(str) if distinct.dtype == object else distinct)]

    def size(self, column: str | None) -> float:
        """The root mean square of a multiplier, over the observations."""
        return float(np.sqrt(np.mean(self._multiplier(self.observed, column) ** 2)))

    def _codes(self, rows: Rows, column: str) -> np.ndarray:
        position, distinct = pd.factorize(rows.frame[column])
        known, names = _names(self.levels(column)), _names(distinct)
        return known.append(names.difference(known)).get_indexer(names)[position]

    def _multiplier(self, rows: Rows, column: str | None) -> np.ndarray:
        if column is None:
            assert self.time is not None
            centre = time_values(self.observed.frame, self.time).mean()
            return time_values(rows.frame, self.time) - centre
        if column in self.derived:
            return self.derived[column](rows)
        values = numbers(rows.frame, column)
        refuse_rows(rows.frame, np.isinf(values), f"Column {column!r} is infinite", "Drop them.")
        return values

    def _require_dates(self) -> None:
        if not is_dates(self.observed.frame[self.time]):
            raise ValueError(
                f"periodic(time) is a year of dates, but the times {self.time!r} are numbers. Give "
                "the period in their unit, as in periodic(time, 12)."
            )


def _names(levels: Any) -> pd.Index:
    """Text by which 7, 7.0 and "7" are one level, since files do not keep a column's type."""

    def name(level: Any) -> str:
        is_whole = isinstance(level, Real | np.bool_) and float(level).is_integer()
        return str(int(level)) if is_whole else time_label(level)

    return pd.Index(list(map(name, levels)), dtype=object)
