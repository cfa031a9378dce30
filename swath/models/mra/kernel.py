"""The kernel language: "matern32(space) * matern12(time) + matern12(space) * linear(height)"."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from swath.data.rows import Rows
from swath.data.times import is_dates, time_values
from swath.distributions.gp import Same, Skewed, VaryingSd
from swath.solvers.mra.kernel import Factor, Kernel, Term

_PYMC_COVARIANCES = {
    "matern12": pm.gp.cov.Matern12,
    "matern32": pm.gp.cov.Matern32,
    "matern52": pm.gp.cov.Matern52,
    "expquad": pm.gp.cov.ExpQuad,
}
_RANGE_NAMES = {"space": "range", "time": "time_range", "cycle": "cycle_range"}
_FACTOR = re.compile(r"\s*(\w+)\s*\(\s*(`[^`]+`|[\w.]+)\s*(?:,\s*(?:period\s*=)?([^,()]*))?\)\s*")
# An operator that is not between backticks.
_OUTSIDE_NAMES = r"(?=(?:[^`]*`[^`]*`)*[^`]*$)"
_YEAR = 365.25


@dataclass(frozen=True)
class Correlation:
    """One factor of a term, with the name of its parameter if it has one.

    It is `over` "space" or "time"; a "cycle" of time; or the "label" or "multiplier" in a `column`.
    """

    kind: str
    over: str
    range_name: str | None = None
    column: str | None = None
    period: float | None = None
    skew_name: str | None = None

    @property
    def source(self) -> tuple[str, str | None]:
        """What it reads of a row."""
        return "time" if self.over == "cycle" else self.over, self.column


@dataclass(frozen=True)
class Component:
    """One term of the sum: a variance, whose root is named `sd_name`, times correlations.

    If it `is_scaled`, each row multiplies it by a number that the model's parameters give.
    """

    sd_name: str
    correlations: tuple[Correlation, ...]
    is_scaled: bool = False

    @property
    def spatial(self) -> Correlation | None:
        """The factor over space."""
        return next((each for each in self.correlations if each.over == "space"), None)

    def skewed(self) -> "Component":
        """The same term, with a direction of its own."""
        if self.spatial is None:
            return self
        turned = replace(self.spatial, skew_name=self.sd_name.replace("field_sd", "skew"))
        correlations = (turned if each is self.spatial else each for each in self.correlations)
        return replace(self, correlations=tuple(correlations))

    @property
    def multiplier(self) -> Correlation | None:
        """The factor `linear`, if the term is a varying coefficient."""
        return next((each for each in self.correlations if each.kind == "linear"), None)

    @property
    def group(self) -> str | None:
        """The column of levels, if the term is one effect for each."""
        only = self.correlations[0]
        return only.column if len(self.correlations) == 1 and only.over == "label" else None


def kernel_columns(text: Any) -> list[str]:
    """The columns that a kernel names."""
    if text is None:
        return []
    factors = [f for each in parse_kernel(text, has_time=True) for f in each.correlations]
    return list(dict.fromkeys(factor.column for factor in factors if factor.column))


def parse_kernel(text: str, has_time: bool, groups: Sequence[str] = ()) -> list[Component]:
    """The terms of a kernel, and one for each of a formula's `groups`.

    If the kernel has several terms, their parameters are numbered from 1.
    """
    if not isinstance(text, str):
        raise ValueError(
            f'kernel must be text, such as "matern32(space)", not {text!r}. For a PyMC '
            "covariance object, use swath.gp.MRA in a model of your own."
        )
    terms = re.split(rf"\+{_OUTSIDE_NAMES}", text)
    components = []
    for number, term in enumerate(terms, start=1):
        suffix = f"_{number}" if len(terms) > 1 else ""
        parts = re.split(rf"\*{_OUTSIDE_NAMES}", term)
        correlations = tuple(_correlation(part, suffix, has_time) for part in parts)
        kinds = {(each.over, each.over == "label" and each.column) for each in correlations}
        if len(kinds) < len(correlations):
            raise ValueError(
                f"The kernel term {term.strip()!r} has two factors over the same thing. Give a "
                "term at most one over space, one over time, one periodic and one linear, and "
                "join terms with '+'."
            )
        components.append(Component(f"field_sd{suffix}", correlations))
    components += [Component(_sd_name(g), (Correlation("same", "label", None, g),)) for g in groups]
    effects = [each.group.casefold() for each in components if each.group]
    if twice := [name for name in effects if effects.count(name) > 1]:
        raise ValueError(
            f"The model has two effects of {twice[0]!r}. (1|{twice[0]}) in the formula and "
            f"same({twice[0]}) in the kernel are the same term, so keep one."
        )
    return components


def _sd_name(group: str) -> str:
    """After the column, unless that could be taken for one of the other parameters."""
    name = re.sub(r"\W+", "_", group).strip("_")
    is_taken = not name or name.startswith(("range", "noise", "field", "fine_scale"))
    return f"group_{name}_sd" if is_taken else f"{name}_sd"


def _correlation(text: str, suffix: str, has_time: bool) -> Correlation:
    found = _FACTOR.fullmatch(text)
    kind, name, period = (found[1].lower(), found[2], found[3]) if found else ("", "", None)
    over = name.lower() if name.lower() in ("space", "time") else "column"
    takes = dict.fromkeys(_PYMC_COVARIANCES, ("space", "time")) | {"periodic": ("time",)}
    takes |= dict.fromkeys(("same", "linear"), ("time", "column"))
    if over not in takes.get(kind, ()) or (period is not None and kind != "periodic"):
        raise ValueError(
            f"The kernel factor {text.strip()!r} is not known. Use {', '.join(_PYMC_COVARIANCES)} "
            "of (space) or (time); same or linear of (time) or of a column; or periodic(time), as "
            'in "matern32(space) * matern12(time) + matern12(space) * linear(height)".'
        )
    if over == "time" and not has_time:
        raise ValueError(f"The kernel has {text.strip()}, so name the column of times in time=.")
    column = name.strip("`") if over == "column" else None
    if kind == "linear":
        return Correlation(kind, "multiplier", None, column)
    if kind == "same":
        return Correlation(kind, "label" if column else over, None, column)
    over = "cycle" if kind == "periodic" else over
    return Correlation(kind, over, _RANGE_NAMES[over] + suffix, None, _period(period, text))


def _period(given: str | None, factor: str) -> float | None:
    try:
        if given is None or 0 < float(given) < np.inf:
            return None if given is None else float(given)
    except ValueError:
        pass
    raise ValueError(
        f"The period in {factor.strip()} must be a positive number: days if the times are dates, "
        "as in periodic(time, 7), and otherwise in the times' own unit."
    )


def parameter_names(components: list[Component]) -> list[str]:
    """The kernel's parameters, term by term."""
    names: list[str | None] = []
    for each in components:
        names += [each.sd_name, *(factor.range_name for factor in each.correlations)]
        names += [factor.skew_name for factor in each.correlations]
    return [name for name in names if name]


def locations(rows: Rows, time: str | None, observed: Rows) -> np.ndarray:
    """The coordinates, and then any time."""
    if time is None:
        return rows.xy
    if is_dates(rows.frame[time]) != is_dates(observed.frame[time]):
        raise ValueError(
            f"The time {time!r} is dates in one of the data and the new rows, and "
            "numbers in the other. Give both in the same form."
        )
    return np.column_stack([rows.xy, time_values(rows.frame, time)])


def solver_kernel(
    components: list[Component],
    values: Mapping[str, Any],
    columns: Mapping[tuple[str, str | None], tuple[int, ...]],
    sizes: Mapping[str, float],
    scales: Mapping[str, Any],
) -> Kernel:
    """The kernel at given parameter values.

    `columns` places each factor's source in X. There a term's multiplier has been divided by the
    size that `sizes` holds under the name of its sd. `scales` has the scaled terms' multipliers.
    """

    def factor(each: Correlation) -> Factor:
        length = values[each.range_name] if each.range_name else 1.0
        period = (each.period or _YEAR) if each.kind == "periodic" else None
        skew = values[each.skew_name] if each.skew_name else None
        return Factor(each.kind, columns[each.source], length, period, skew)

    def term(each: Component) -> Term:
        factors = [factor(f) for f in each.correlations if f.kind != "linear"]
        if each.multiplier is None:
            scale = columns["scale", each.sd_name][0] if each.is_scaled else None
            return Term(values[each.sd_name] ** 2, factors, scale=scale)
        variance = (values[each.sd_name] * sizes[each.sd_name]) ** 2
        return Term(variance, factors, columns[each.multiplier.source][0])

    scaled = [each.sd_name for each in components if each.is_scaled]
    multipliers = {columns["scale", name][0]: scales[name] for name in scaled}
    return Kernel(list(map(term, components)), multipliers)


def pymc_covariance(kernel: Kernel, input_dim: int) -> pm.gp.cov.Covariance:
    """The same kernel as PyMC covariance objects."""
    total = None
    for term in kernel.terms:
        product = term.variance
        for factor in term.factors:
            product = _pymc_factor(factor, input_dim) * product
        if term.multiplier is not None:
            product = pm.gp.cov.Linear(input_dim, 0.0, [term.multiplier]) * product
        if term.scale is not None:
            product = VaryingSd(input_dim, product, lambda _, x: x, kernel.multipliers[term.scale])
        total = product if total is None else total + product
    return total


def _pymc_factor(factor: Factor, input_dim: int) -> pm.gp.cov.Covariance:
    where = {"input_dim": input_dim, "active_dims": list(factor.dims)}
    if factor.kind == "same":
        return Same(**where)
    if factor.kind == "periodic":
        return pm.gp.cov.Periodic(period=factor.period, ls=factor.lengths, **where)
    straight = _PYMC_COVARIANCES[factor.kind](ls=factor.lengths, **where)
    return straight if factor.skew is None else Skewed(straight, factor.skew)
