"""What the exponential families share: a Gaussian fine-scale term on the link scale.

A row holds its "response", its fine-scale "weight" v(s), and its "size": the trials of a
binomial, or the number of values averaged in a gamma or Gaussian datum. Where a method takes
`values`, each may be a number or an array that broadcasts against the rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from swath.solvers.families import quadrature
from swath.solvers.families.family import Parameter, Rows, Terms

FINE_SCALE = Parameter("fine_scale_sd", power=2)
_WORTH_A_TABLE = 1000

type Integrals = tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]
"""By row: the value, its slope in the mean, minus its second derivative, and each score."""


@dataclass(frozen=True, eq=False)
class DataModel:
    """What the families share. `known` holds the parameters that are not to be estimated."""

    known: Mapping[str, float] = field(default_factory=dict)
    every_parameter: ClassVar[tuple[Parameter, ...]] = (FINE_SCALE,)
    # A family's likelihood is the kernel `kind` of `quadrature`, at sign * (latent - shift).
    kind: ClassVar[int] = quadrature.EXPONENTIAL
    sign: ClassVar[float] = 1.0
    discrete: ClassVar[bool] = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(each for each in self.every_parameter if each.name not in self.known)

    def named(self, values: Any) -> dict[str, Any]:
        """Every parameter by name, the known ones included."""
        return dict(self.known) | {p.name: v for p, v in zip(self.parameters, values, strict=True)}

    def fine_scale_variance(self, rows: Rows, values: Any) -> np.ndarray:
        return self.named(values)["fine_scale_sd"] ** 2 * rows["weight"]

    def prepare(self, rows: Rows) -> Rows:
        return rows

    def terms(self, rows: Rows, mean: np.ndarray, values: np.ndarray, score: bool) -> Terms:
        named = self.named(values)
        variance = self.fine_scale_variance(rows, values)
        value, slope, curvature, own = self.integrate(rows, mean, variance, named, score)
        if not score:
            return Terms(value, slope, curvature, None)
        # The Gaussian density solves the heat equation, and so does any mixture over it.
        own["fine_scale_sd"] = named["fine_scale_sd"] * rows["weight"] * (slope**2 - curvature)
        scores = np.array([own[each.name] for each in self.parameters])
        return Terms(value, slope, curvature, scores.reshape(-1, len(mean)))

    def draw_latent(
        self, rows: Rows, mean: np.ndarray, values: Any, seed: int, common: bool = False
    ) -> np.ndarray:
        """Exact draws of linear predictor plus fine-scale term, given each row's own datum.

        With `common`, every row of a (row, draw) array uses the same random numbers.
        """
        count, total, shift = self._kernel(rows, self.named(values))
        variance = self.fine_scale_variance(rows, values)
        arrays = _flat(count, total, self.sign * (mean - shift), variance)
        drawn = quadrature.draw(self.kind, *arrays, seed, mean.shape[-1] if common else mean.size)
        return shift + self.sign * drawn.reshape(mean.shape)

    def process(self, rows: Rows, latent: np.ndarray) -> np.ndarray:
        """The mean of a datum given its latent value."""
        return np.exp(np.minimum(latent, 300))

    def shift(self, rows: Rows, values: Any) -> Any:
        """What to add to a latent value before `process`, where it is not the mean's link."""
        return 0.0

    def propagate(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        named: Mapping[str, Any],
        score: bool,
    ) -> Integrals:
        """`integrate`, for rows as they come and the unknown parameters by name."""
        return self.integrate(self.prepare(rows), mean, variance, {**self.known, **named}, score)

    def measure(
        self, rows: Rows, latent: np.ndarray, named: Mapping[str, Any], rng: np.random.Generator
    ) -> np.ndarray:
        """Data given their latent values, and the unknown parameters by name."""
        values = [named[each.name] for each in self.parameters]
        process = self.process(rows, latent + self.shift(rows, values))
        return self.simulate(rows, process, values, rng)

    def variance(self, rows: Rows, process: np.ndarray, values: Any) -> np.ndarray:
        """The variance of a datum given its mean."""
        raise NotImplementedError

    def simulate(
        self, rows: Rows, process: np.ndarray, values: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Data given their means."""
        raise NotImplementedError

    def cdf(self, rows: Rows, datum: np.ndarray, process: np.ndarray, values: Any) -> np.ndarray:
        """The distribution function of a datum given its mean."""
        raise NotImplementedError

    def largest(self, rows: Rows) -> Any:
        """The upper end of the support."""
        return np.inf

    def transformed(self, rows: Rows) -> np.ndarray:
        """The link of the response, nudged off the edge of its support.

        This is equation (36) of Sengupta and Cressie (2013).
        """
        return np.log(rows["response"] + 0.5)

    def _kernel(self, rows: Rows, named: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """The count, total and shift of the kernel."""
        raise NotImplementedError

    def _constant(self, rows: Rows, named: Mapping[str, Any]) -> np.ndarray:
        return rows["constant"]

    def _scores(self, rows: Rows, named: Any, slope: Any, latent: Any, level: Any) -> dict:
        """Derivatives in the family's own parameters, from means given the datum."""
        return {}

    def integrate(
        self, rows: Rows, mean: np.ndarray, variance: Any, named: Mapping[str, Any], score: bool
    ) -> Integrals:
        """The log likelihood of prepared rows whose latent values are Gaussian."""
        count, total, shift = self._kernel(rows, named)
        arrays = _flat(count, total, self.sign * (mean - shift), variance)
        alike = len(self.every_parameter) == 1 and mean.size >= _WORTH_A_TABLE
        alike = alike and bool(np.ptp(total) == 0 and np.ptp(variance) == 0)
        integrals = quadrature.integrate(self.kind, *arrays, alike)
        value, slope, curvature, level = integrals.reshape(4, *mean.shape)
        slope *= self.sign
        own = self._scores(rows, named, slope, mean + variance * slope, level) if score else {}
        return value + self._constant(rows, named), slope, curvature, own


def _flat(*arrays: Any) -> list[np.ndarray]:
    """Fresh contiguous vectors of one length, so that the kernels are compiled only once."""
    return [each.astype(float, order="C").ravel() for each in np.broadcast_arrays(*arrays)]
