"""What is seen of an MRA field: Gaussian noise, or a family of data. Other models add their own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pymc as pm
from numpy.random import Generator

from swath.data.rows import Rows
from swath.models.families import ExponentialData
from swath.models.mra.defaults import LOG_SD, default_prior
from swath.models.noise import KnownNoise
from swath.models.priors import Default
from swath.results.parameters import Values
from swath.results.predictive import Summary, gaussian_summary
from swath.solvers.families.exponential import Logit, Probit
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.families.summaries import datum_summary, process_summary
from swath.solvers.threads import map_threads, row_blocks

#: Weighted values of the parameters, which stand in for their posterior.
type Mixture = Sequence[tuple[float, Values]]


class Measurement(Protocol):
    """The data model. `values` name its parameters, as tensors or as arrays."""

    @property
    def names(self) -> list[str]:
        """Its parameters."""

    @property
    def least_spread(self) -> float:
        """On the link scale, below which the default priors do not follow the data."""

    def rough_latent(self) -> np.ndarray:
        """A guess at each observation's latent value, offset included, to scale the priors by."""

    def defaults(self, spread: float) -> Mapping[str, Default]:
        """Its parameters' priors, where `spread` is the sd of that guess around the trend."""

    def offset(self, rows: Rows) -> np.ndarray | float:
        """The known part of the latent value."""

    def likelihood(self, values: Mapping[str, Any], chosen: slice | np.ndarray) -> Any:
        """For some of the observations: a `FamilyLikelihood`, or the sd of Gaussian noise."""

    def summary(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        mixture: Mixture,
        target: str,
        interval: float,
    ) -> Summary:
        """The distribution of `target`, from the moments of each row's latent value."""

    def draws(
        self, rows: Rows, latent: Iterator[tuple[np.ndarray, Values]], target: str, rng: Generator
    ) -> Iterator[np.ndarray]:
        """Draws of `target`, from batches (draw, row) of latent values with their parameters."""


@dataclass(frozen=True, eq=False)
class GaussianNoise:
    """Independent noise, known or of sd `noise_sd`, on a mean of as many values as the exposure.

    `local` gives each row's multiplier of that sd, if it varies.
    """

    data: ExponentialData
    known: KnownNoise | None
    local: Callable[[Mapping[str, Any], Rows], Any] | None = None
    least_spread = 0.0

    @property
    def names(self) -> list[str]:
        return [] if self.known else ["noise_sd"]

    def rough_latent(self) -> np.ndarray:
        return self.data.observed.y

    def defaults(self, spread: float) -> dict[str, Default]:
        median = float(spread / 5 * np.sqrt(np.mean(self._count(self.data.observed))))
        return {"noise_sd": Default(default_prior(median), median)}

    def offset(self, rows: Rows) -> float:
        return 0.0

    def likelihood(self, values: Mapping[str, Any], chosen: slice | np.ndarray) -> Any:
        sd = self.known.sd if self.known else values["noise_sd"]
        if self.local:
            sd = sd * self.local(values, self.data.observed)
        if self.data.exposure is not None:
            sd = sd / np.sqrt(self._count(self.data.observed))
        return sd[chosen] if np.ndim(sd) else sd

    def summary(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        mixture: Mixture,
        target: str,
        interval: float,
    ) -> Summary:
        noise = sum(weight * self._new(rows, values, target) ** 2 for weight, values in mixture)
        return gaussian_summary(mean, variance + noise, interval)

    def draws(
        self, rows: Rows, latent: Iterator[tuple[np.ndarray, Values]], target: str, rng: Generator
    ) -> Iterator[np.ndarray]:
        for field, values in latent:
            yield field + self._new(rows, values, target) * rng.standard_normal(field.shape)

    def _count(self, rows: Rows) -> Any:
        return 1.0 if self.data.exposure is None else self.data.row_data(rows)["size"]

    def _new(self, rows: Rows, values: Values, target: str) -> Any:
        if target != "observation":
            return 0.0
        sd = self.known.at(rows) if self.known else values["noise_sd"]
        if self.local:
            sd = sd * self.local(values, rows)
        return sd / np.sqrt(self._count(rows))


@dataclass(frozen=True, eq=False)
class FamilyMeasurement:
    """One of `models.families`, with no fine-scale term: the field is rough enough itself."""

    data: ExponentialData

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.data.family.parameters]

    @property
    def least_spread(self) -> float:
        return 0.0 if self.data.averaged else self.data.least_spread

    @property
    def link_sd(self) -> float | None:
        """For a chance, the sd of the normal distribution function that its link is nearest."""
        if not isinstance(self.data.family, Logit):
            return None
        return 1.0 if isinstance(self.data.family, Probit) else 1.7

    def rough_latent(self) -> np.ndarray:
        return self.data.rough_latent()

    def defaults(self, spread: float) -> dict[str, Default]:
        observed = self.data.observed
        noise = float(spread / 5 / np.sqrt(np.mean(1 / self._rows(observed)["size"])))
        # Of a Tweedie of power 1.5 whose noise is about as large as its mean.
        dispersion = float(np.sqrt(np.abs(observed.y).mean())) or 1.0
        shape = 1 / noise**2 if self.data.averaged else 5.0
        return {
            "noise_sd": Default(default_prior(noise), noise),
            "shape": Default(pm.LogNormal.dist(np.log(shape), 2 * LOG_SD), shape),
            # 1 / nu is uniform up to a half, so that the noise has a variance.
            "nu": Default(pm.Pareto.dist(1.0, 2.0), 4.0),
            "dispersion": Default(default_prior(dispersion), dispersion),
            "power": Default(pm.Uniform.dist(1.05, 1.95), 1.5),
        }

    def offset(self, rows: Rows) -> np.ndarray:
        return self.data.offset(rows)

    def likelihood(self, values: Mapping[str, Any], chosen: slice | np.ndarray) -> FamilyLikelihood:
        rows = {"size": self._rows(self.data.observed)["size"][chosen]}
        own = {name: values[name] for name in self.names}
        named = {name: value[chosen] if value.ndim else value for name, value in own.items()}
        return FamilyLikelihood(self.data.family, rows, named)

    def summary(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        mixture: Mixture,
        target: str,
        interval: float,
    ) -> Summary:
        if target == "latent":
            return gaussian_summary(mean, variance, interval)
        summarise = process_summary if target == "process" else datum_summary
        # The family's own parameters vary little beside the field, so their centre serves.
        typical = [np.median([values[name] for _, values in mixture]) for name in self.names]
        size = self._rows(rows)["size"]

        def block(at: slice) -> list[np.ndarray]:
            moments = mean[at], variance[at]
            return summarise(self.data.family, {"size": size[at]}, *moments, typical, interval)

        columns = np.hstack(map_threads(block, row_blocks(len(rows))))
        return dict(zip(("mean", "sd", "lower", "upper"), columns, strict=True))

    def draws(
        self, rows: Rows, latent: Iterator[tuple[np.ndarray, Values]], target: str, rng: Generator
    ) -> Iterator[np.ndarray]:
        family, known = self.data.family, self._rows(rows)
        for field, values in latent:
            if target == "observation":
                yield family.measure(known, field, values, rng)
            elif target == "process":
                own = [values[name] for name in self.names]
                yield family.process(known, field + family.shift(known, own))
            else:
                yield field

    def _rows(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"size": self.data.row_data(rows)["size"]}
