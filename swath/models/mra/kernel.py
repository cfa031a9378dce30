"""The kernel language: "matern32(space) * matern12(time) + matern12(space)"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from swath.data.rows import Rows
from swath.data.times import is_dates, time_values
from swath.distributions.gp import Same
from swath.solvers.mra.kernel import KINDS, Factor, Kernel, Term

_PYMC_COVARIANCES = {
    "matern12": pm.gp.cov.Matern12,
    "matern32": pm.gp.cov.Matern32,
    "matern52": pm.gp.cov.Matern52,
    "expquad": pm.gp.cov.ExpQuad,
}
_RANGE_NAMES = {"space": "range", "time": "time_range"}


@dataclass(frozen=True)
class Correlation:
    """One factor of a term. `range_name` names its parameter; `same` has none."""

    kind: str
    over: str
    range_name: str | None


@dataclass(frozen=True)
class Component:
    """One term of the sum: a variance, whose root is named `sd_name`, times correlations."""

    sd_name: str
    correlations: tuple[Correlation, ...]


def parse_kernel(text: str, has_time: bool) -> list[Component]:
    """The terms of a kernel. With several, their parameters are numbered from 1."""
    if not isinstance(text, str):
        raise ValueError(
            f'kernel must be text, such as "matern32(space)", not {text!r}. For a PyMC '
            "covariance object, use swath.gp.MRA in a model of your own."
        )
    terms = text.split("+")
    components = []
    for number, term in enumerate(terms, start=1):
        suffix = f"_{number}" if len(terms) > 1 else ""
        correlations = tuple(_correlation(part, suffix, has_time) for part in term.split("*"))
        if len({correlation.over for correlation in correlations}) < len(correlations):
            raise ValueError(
                f"The kernel term {term.strip()!r} has two factors over the same thing. Give a "
                "term at most one over space and one over time, and join terms with '+'."
            )
        components.append(Component(f"field_sd{suffix}", correlations))
    return components


def _correlation(text: str, suffix: str, has_time: bool) -> Correlation:
    found = re.fullmatch(r"\s*(\w+)\s*\(\s*(space|time)\s*\)\s*", text.lower())
    if not found or found[1] not in KINDS or found.groups() == ("same", "space"):
        raise ValueError(
            f"The kernel factor {text.strip()!r} is not known. Use {', '.join(_PYMC_COVARIANCES)} "
            'of (space) or (time), or same(time), as in "matern32(space) * matern12(time) + '
            'matern12(space)".'
        )
    kind, over = found.groups()
    if over == "time" and not has_time:
        raise ValueError(f"The kernel has {text.strip()}, so name the column of times in time=.")
    return Correlation(kind, over, None if kind == "same" else _RANGE_NAMES[over] + suffix)


def parameter_names(components: list[Component]) -> list[str]:
    """The kernel's parameters, term by term."""
    names = [[c.sd_name, *(f.range_name for f in c.correlations)] for c in components]
    return [name for term in names for name in term if name]


def locations(rows: Rows, time: str | None, observed: Rows) -> np.ndarray:
    """The kernel's inputs X: the coordinates, and then any time."""
    if time is None:
        return rows.xy
    if is_dates(rows.frame[time]) != is_dates(observed.frame[time]):
        raise ValueError(
            f"The time {time!r} is dates in one of the data and the new rows, and "
            "numbers in the other. Give both in the same form."
        )
    return np.column_stack([rows.xy, time_values(rows.frame, time)])


def solver_kernel(
    components: list[Component], values: Mapping[str, Any], columns: Mapping[str, tuple[int, ...]]
) -> Kernel:
    """The kernel at given parameter values. `columns` places space and time in X."""
    return Kernel(
        [
            Term(
                values[component.sd_name] ** 2,
                [
                    Factor(f.kind, columns[f.over], values[f.range_name] if f.range_name else 1.0)
                    for f in component.correlations
                ],
            )
            for component in components
        ]
    )


def pymc_covariance(kernel: Kernel, input_dim: int) -> pm.gp.cov.Covariance:
    """The same kernel as PyMC covariance objects."""
    total = None
    for term in kernel.terms:
        product = term.variance
        for factor in term.factors:
            where = {"input_dim": input_dim, "active_dims": list(factor.dims)}
            if factor.kind == "same":
                product = Same(**where) * product
            else:
                product = _PYMC_COVARIANCES[factor.kind](ls=factor.lengths, **where) * product
        total = product if total is None else total + product
    return total
