"""Coordinates in which the log likelihood is nearly quadratic in the family's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from swath.solvers.families.family import Parameter


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The coordinate g of each of the family's parameters, which is 0 at the `centre`.

    With v = value ** power, as a multiple of its value at the centre,

        g = (v - 1) (1 + bend) / (1 + bend v).

    Variances add, so the ridges of the likelihood are straight in v. The bend keeps g bounded, so
    that a quadratic in g can never outgrow a prior. A parameter with an `attenuation` flattens the
    link as it grows, and the weights must `stretch` to make up for that.
    """

    power: np.ndarray
    attenuation: np.ndarray
    centre: np.ndarray
    bend: np.ndarray

    @classmethod
    def around(
        cls, parameters: Sequence[Parameter], values: np.ndarray, far: bool = False
    ) -> "Coordinates":
        """`far` from the maximum, a scale close to log v lets a quadratic reach further."""
        power = np.array([parameter.power for parameter in parameters])
        centre = values**power
        attenuation = np.array([parameter.attenuation for parameter in parameters]) * centre
        bend = np.where(attenuation > 0, attenuation, 1.0 if far else 0.05)
        return cls(power, attenuation, centre, bend)

    def forward(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates, and the derivative of each in its own parameter."""
        ratio = values**self.power / self.centre
        shrink = (1 + self.bend) / (1 + self.bend * ratio)
        return (ratio - 1) * shrink, shrink**2 * self.power * ratio / values

    def stretch(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The factor on the weights that keeps the fit as it is, and the gradient of its log."""
        shares = self.attenuation * values**self.power / self.centre
        total = 1 + shares.sum()
        factor = np.sqrt(total / (1 + self.attenuation.sum()))
        return float(factor), shares * self.power / (2 * total * values)
