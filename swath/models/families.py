"""The data models: the families by name, their support, and what is known of each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from swath.data.checks import errors_or, known_errors, numbers, refuse_rows
from swath.data.names import list_names
from swath.data.rows import Rows
from swath.errors import DataWarning, warn
from swath.models.noise import KnownNoise
from swath.solvers.families.continuous import LogNormal, StudentT
from swath.solvers.families.data_model import DataModel
from swath.solvers.families.exponential import (
    Gamma,
    Gaussian,
    Logit,
    NegativeBinomial,
    Poisson,
    Probit,
)
from swath.solvers.families.tweedie import Tweedie

#: For each family its links, the default first.
FAMILIES: dict[str, dict[str, type[DataModel]]] = {
    "gaussian": {"identity": Gaussian},
    "poisson": {"log": Poisson},
    "negative_binomial": {"log": NegativeBinomial},
    "binomial": {"logit": Logit, "probit": Probit},
    "bernoulli": {"logit": Logit, "probit": Probit},
    "gamma": {"log": Gamma},
    "student_t": {"identity": StudentT},
    "lognormal": {"log": LogNormal},
    "tweedie": {"log": Tweedie},
}
#: The families whose mean an exposure multiplies.
SCALED = ("poisson", "negative_binomial", "tweedie")
#: The families in which an exposure counts the values that a datum averages.
AVERAGED = ("gaussian", "gamma", "student_t", "lognormal")
_AS_GAPS = "set them to NaN to treat them as gaps"


def resolve_family(family: Any, link: str | None) -> tuple[str, str]:
    """The family's name as `FAMILIES` spells it, and its link."""
    spellings = {name.replace("_", ""): name for name in FAMILIES}
    name = spellings.get("".join(filter(str.isalpha, str(family).lower())))
    if name is None:
        raise ValueError(f"family must be one of {list_names(FAMILIES)}, not {family!r}.")
    if link is not None and link not in FAMILIES[name]:
        raise ValueError(f"The {name} family takes link {list_names(FAMILIES[name])}: {link!r}.")
    return name, link or next(iter(FAMILIES[name]))


def check_arguments(family: str, exposure: Any, noise_sd: Any) -> None:
    """Refuse an argument that has no meaning in the family."""
    has_noise = any(each.name == "noise_sd" for each in family_kind(family).every_parameter)
    if noise_sd is not None and not has_noise:
        raise ValueError(f"The {family} family has no noise_sd: its mean fixes its variance.")
    if family == "bernoulli" and exposure is not None:
        raise ValueError("Bernoulli data have one trial. For more, use family='binomial'.")


def family_kind(family: str, link: str | None = None) -> type[DataModel]:
    """The data model, by default with the family's first link."""
    return FAMILIES[family][link or next(iter(FAMILIES[family]))]


def positive_column(frame: pd.DataFrame, given: str | float | None, argument: str) -> np.ndarray:
    """A positive value for each row; one, if none is given."""
    if not isinstance(given, str):
        return np.broadcast_to(given or 1.0, len(frame))
    return known_errors(frame, given, argument)


def check_support(
    family: str, name: str, frame: pd.DataFrame, y: np.ndarray, size: np.ndarray
) -> None:
    """Refuse responses that the family cannot have produced."""

    def refuse(bad: np.ndarray, problem: str, cure: str) -> None:
        refuse_rows(frame, bad, f"The {family} response {name!r} is {problem}", cure)

    if family in ("gamma", "lognormal"):
        cure = (
            f"A {family} variable is positive: {_AS_GAPS}, or raise them to the detection limit. "
            "For true zeros use MRAModel with family='tweedie'."
        )
        refuse(y <= 0, "zero or negative", cure)
    if family in AVERAGED:
        return
    noun = "Amounts" if family == "tweedie" else "Counts"
    refuse(y < 0, "negative", f"{noun} start at 0. If those are fill values, {_AS_GAPS}.")
    if family == "tweedie":
        return
    cure = (
        "Give counts, not rates or shares, with what they are out of as exposure=. For "
        "continuous data use family='gamma' or 'gaussian'."
    )
    refuse(y != np.round(y), "not a whole number", cure)
    if family not in SCALED:
        cure = "Give the number of trials as exposure=, with family='binomial'."
        refuse(y > size, "above the number of trials", cure)


@dataclass(eq=False)
class ExponentialData:
    """The observations of an exponential family, with what a model's arguments say of each row."""

    observed: Rows
    family_name: str
    family: DataModel
    exposure: str | float | None
    known_offset: str | float | None
    fine_scale_weights: str | None
    noise: KnownNoise | None

    def __post_init__(self) -> None:
        self.averaged = self.family_name in AVERAGED
        self.least_spread = 0.0 if self.family_name == "gaussian" else 0.5

    def check(self, response: str) -> None:
        """Refuse data that the family cannot have produced."""
        frame, y = self.observed.frame, self.observed.y
        size = positive_column(frame, self.exposure, "exposure")
        check_support(self.family_name, response, frame, y, size)
        self.row_data(self.observed)
        self.offset(self.observed)
        if not self.averaged and (not y.any() or np.all(y == self.family.largest({"size": size}))):
            warn(
                f"The response {response!r} is at the end of its range in every row, so the "
                "data bound its level on one side only, and the rest comes from the priors.",
                DataWarning,
            )

    def row_data(self, rows: Rows) -> dict[str, np.ndarray]:
        """Each row's response, size and fine-scale weight, as a `DataModel` takes them."""
        frame, size = rows.frame, np.broadcast_to(1.0, len(rows))
        if self.averaged and isinstance(self.exposure, str):
            size = errors_or(frame, self.exposure, 1.0)
            size = np.where(size > 0, size, 1.0)  # a gap is often recorded as an average of none
        elif self.family_name not in SCALED:
            size = positive_column(frame, self.exposure, "exposure")
        if self.family_name == "binomial":
            problem = f"The number of trials {self.exposure!r} is not whole"
            refuse_rows(frame, size != np.round(size), problem, "Round it, or use other data.")
        if self.noise is not None and self.noise.column:
            size = size / self.noise.at(rows) ** 2
        weight = positive_column(frame, self.fine_scale_weights, "fine-scale weight")
        return {"response": rows.y, "size": size, "weight": weight}

    def offset(self, rows: Rows) -> np.ndarray:
        """The known part of the linear predictor, with the log of a count's exposure."""
        known = self.known_offset
        offset = numbers(rows.frame, known) if isinstance(known, str) else known or 0.0
        offset = offset + np.zeros(len(rows))
        refuse_rows(rows.frame, np.isinf(offset), f"The offset {known!r} is infinite", "Drop them.")
        if self.family_name in SCALED:
            offset += np.log(positive_column(rows.frame, self.exposure, "exposure"))
        return offset

    def rough_latent(self) -> np.ndarray:
        """The observations on the link scale, from which priors take their scale."""
        return self.family.transformed(self.row_data(self.observed))

    def censored_share(self) -> float:
        """The share of observations at an end of their range, such as counts of zero."""
        y, rows = self.observed.y, self.row_data(self.observed)
        return 0.0 if self.averaged else float(np.mean((y == 0) | (y == self.family.largest(rows))))
