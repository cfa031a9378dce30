"""A family of data as a likelihood for expectation propagation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from swath.solvers.families.data_model import Integrals
from swath.solvers.families.family import Rows
from swath.solvers.propagation.likelihood import BoundLikelihood, Tilt


class IntegrableFamily(Protocol):
    """A data model that can be averaged over a Gaussian latent value."""

    def propagate(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        named: Mapping[str, Any],
        score: bool,
    ) -> Integrals:
        """The log likelihood of the rows, with a score by row for each of `named`."""

    def measure(
        self, rows: Rows, latent: np.ndarray, named: Mapping[str, Any], rng: np.random.Generator
    ) -> np.ndarray:
        """Data given their latent values."""


@dataclass(frozen=True, eq=False)
class FamilyLikelihood:
    """Its inputs are the response, the `rows`' known arrays, and the parameters in `named`.

    Each parameter is one number, or one for each row. They may be tensors of a PyMC model, and this
    is then an `ObservationModel` for `swath.gp.MRA`.
    """

    family: IntegrableFamily
    rows: Rows
    named: Mapping[str, Any]

    @property
    def parameters(self) -> list[Any]:
        return list(self.named.values())

    @property
    def by_row(self) -> list[bool]:
        return [True] * (1 + len(self.rows)) + [each.ndim > 0 for each in self.parameters]

    def inputs(self, y: Any, parameters: Sequence[Any]) -> list[Any]:
        return [y, *self.rows.values(), *parameters]

    def bound_to(self, y: np.ndarray) -> BoundLikelihood:
        """With its data, if the parameters are numbers."""
        return BoundLikelihood(self, self.inputs(y, self.parameters))

    def simulate(
        self, field: np.ndarray, parameters: Sequence[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        named = dict(zip(self.named, parameters, strict=True))
        return self.family.measure(self.rows, field, named, rng)

    def tilt(
        self, inputs: Sequence[np.ndarray], mean: np.ndarray, variance: np.ndarray, score: bool
    ) -> Tilt:
        known = 1 + len(self.rows)
        rows = dict(zip(["response", *self.rows], inputs[:known], strict=True))
        named = dict(zip(self.named, inputs[known:], strict=True))
        value, slope, curvature, own = self.family.propagate(rows, mean, variance, named, score)
        if not score:
            return Tilt(value, slope, curvature)
        scores = [own[name] if x.ndim else own[name].sum() for name, x in named.items()]
        return Tilt(value, slope, curvature, [*[None] * known, *scores])
