"""What the studies have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

NEW_PLACES = 200
#: Numbers of replicates. A run that is `ON_REQUEST` is made only under `--replicates`.
MANY, FEW, ON_REQUEST = 200, 30, 0
#: Importance sampling takes further rounds until half of its draws are effective.
INLA = {"draws": 200}
NUTS = {"chains": 2, "tune": 60, "draws": 160}
COORDS = ("x", "y")
_IN_PYMC = {"normal": pm.Normal, "lognormal": pm.LogNormal, "beta": pm.Beta}


@dataclass(frozen=True)
class Prior:
    """A family whose two parameters mean the same to NumPy and PyMC, for `size` values."""

    family: str
    first: float
    second: float
    size: int | None = None

    def draw(self, rng: np.random.Generator) -> Any:
        return getattr(rng, self.family)(self.first, self.second, self.size)

    def dist(self) -> Any:
        return _IN_PYMC[self.family].dist(self.first, self.second)


def about(median: float, size: int | None = None, log_sd: float = 0.7) -> Prior:
    """A lognormal. By default its central 95% runs from a quarter of `median` to four times it."""
    return Prior("lognormal", np.log(median), log_sd, size)


@dataclass(frozen=True)
class World:
    """One simulation. `data` has the response `value`, and both tables have the true `latent`.

    `parameters` are ranked, but for a NaN, which marks a value that the model fixes. `derived` has
    further quantities to rank: each one's truth, and the function that gives it from a posterior.
    """

    parameters: Mapping[str, Any]
    data: pd.DataFrame
    new: pd.DataFrame
    derived: Mapping[str, tuple[float, Callable[[Any], np.ndarray]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """A way to fit the first `replicates` of a study's worlds."""

    method: str
    replicates: int
    options: Mapping[str, Any] = field(default_factory=dict)
    true_priors: bool = True

    @property
    def label(self) -> str:
        return self.method if self.true_priors else f"{self.method}, default priors"


@dataclass(frozen=True)
class Study:
    """`model` takes the data and `priors=`. The first of the `runs` is the one compared with."""

    priors: Mapping[str, Prior]
    simulate: Callable[[int, np.random.Generator], World]
    model: Callable[..., Any]
    sizes: tuple[int, ...]
    runs: Sequence[Run]


def plug_ins(replicates: int = FEW, **options: Any) -> list[Run]:
    """Under the true priors and the default ones. Coverage needs fewer replicates than ranks do."""
    return [Run("ehm", replicates, options), Run("ehm", replicates, options, true_priors=False)]


def draw_parameters(priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, Any]:
    return {name: prior.draw(rng) for name, prior in priors.items()}


def scatter(n: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform points in the unit square: n to observe, and then the new places."""
    return rng.random((n + NEW_PLACES, 2))


def linear_trend(coefficients: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The trend of "value ~ x"."""
    return coefficients[0] + coefficients[1] * xy[:, 0]


def split(parameters: Mapping[str, Any], xy: np.ndarray, latent: np.ndarray, value: Any) -> World:
    """The world in which the first places have these values, and the others are new."""
    places = pd.DataFrame(xy, columns=COORDS).assign(latent=latent)
    return World(parameters, places[: len(value)].assign(value=value), places[len(value) :])
