"""What a data model must supply to be fitted as a spatial random effects model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

type Rows = Mapping[str, np.ndarray]
"""Arrays with one entry per row: "response", and whatever else the family knows of a row."""


@dataclass(frozen=True)
class Parameter:
    """A positive scalar of the data model, such as the fine-scale sd.

    The log likelihood should be roughly quadratic in `value ** power`: 2 for an sd, -1 for a
    shape. `attenuation` is c where the parameter flattens the link, so that the data fix only
    (linear predictor) / sqrt(1 + c value ** power): 1 for the fine-scale sd of a probit model.
    Both serve speed alone; no fit depends on them being right.
    """

    name: str
    power: float = 1.0
    attenuation: float = 0.0


class Terms(NamedTuple):
    """Each row's log likelihood, fine-scale term integrated out, with its derivatives."""

    value: np.ndarray
    slope: np.ndarray
    """The first derivative in the linear predictor."""
    curvature: np.ndarray
    """Minus the second derivative. It may be negative."""
    score: np.ndarray | None
    """The derivatives in the parameters, one row of the array for each, if asked for."""


class Family(Protocol):
    """A data model. Its methods are called on blocks of rows, from several threads at once."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The unknown parameters, in the order of `values` below."""

    def prepare(self, rows: Rows) -> Rows:
        """`rows`, with anything added that is worth computing from the response only once."""

    def terms(self, rows: Rows, mean: np.ndarray, values: np.ndarray, score: bool) -> Terms:
        """The log likelihood of prepared rows whose linear predictor is `mean`."""


def fine_scale_moments(terms: Terms, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of N(0, variance) fine-scale terms, given each row's own datum.

    This is Tweedie's formula, which holds for every data model.
    """
    return variance * terms.slope, np.maximum(variance * (1 - variance * terms.curvature), 0)
