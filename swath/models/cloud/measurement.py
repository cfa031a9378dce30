"""A cloud mask as the measurement of an MRA field, which takes the fine-scale term's place too."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy.special import expit

from swath.data.rows import Rows
from swath.models.cloud.hierarchy import ALPHAS, beta_defaults, rough_latent
from swath.models.mra.measurement import Mixture
from swath.models.priors import Default
from swath.results.parameters import Values
from swath.results.predictive import Summary
from swath.solvers.cloud.averaged import AveragedCloud, averaged_logit
from swath.solvers.cloud.family import NAMES
from swath.solvers.cloud.links import Link
from swath.solvers.cloud.reading import reading_summary
from swath.solvers.cloud.states import BetaStates, LearnedStates, States, suits_beta_mixture
from swath.solvers.cloud.tilted import FIELDS, tilted_summary
from swath.solvers.families.likelihood import FamilyLikelihood
from swath.solvers.threads import map_threads, row_blocks

# The parameters of the Beta mixture: all but the fine-scale sd.
_BETA_NAMES = NAMES[1:]


def choose_readings(
    readings: str | None, y: np.ndarray, free_alpha: bool, priors: Collection[str]
) -> str:
    """The form that the other arguments speak of, or else the one that suits the mask."""
    if readings not in (None, "beta", "learned"):
        raise ValueError(f"readings must be 'beta' or 'learned', not {readings!r}.")
    if readings == "learned" and free_alpha:
        raise ValueError("free_alpha serves only readings='beta'. Leave one of the two out.")
    if readings is not None:
        return readings
    if free_alpha or any(name in priors for name in _BETA_NAMES):
        return "beta"
    if "midpoint" in priors or "steepness" in priors:
        return "learned"
    return "beta" if suits_beta_mixture(y) else "learned"


def make_states(readings: str, y: np.ndarray, free_alpha: bool, priors: Collection[str]) -> States:
    if readings == "learned":
        return LearnedStates.of(y)
    held_at_one = [] if free_alpha else [name for name in ALPHAS if name not in priors]
    return BetaStates([name for name in _BETA_NAMES if name not in held_at_one])


@dataclass(frozen=True, eq=False)
class MaskMeasurement:
    """The confidences `y`, what each of the two `states` reads, and the link to the field.

    The mean and variance that `p_cloudy` and `summary` take are those of a pixel's latent value
    given the other pixels. Its own value, or NaN, is then applied exactly.
    """

    y: np.ndarray
    states: States
    link: Link
    least_spread = 0.5

    @property
    def names(self) -> list[str]:
        return list(self.states.names)

    def rough_latent(self) -> np.ndarray:
        return rough_latent(self.y, self.link)

    def defaults(self, spread: float) -> dict[str, Default]:
        unit = self.link.unit
        return beta_defaults(self.y) | {
            # On a mask with clean edges the likelihood never stops rising in the field's sd.
            "field_sd": Default(pm.HalfNormal.dist(10 * unit), max(spread, 2 * unit)),
            # Estimated, it goes to whichever contour is smoothest, and changes what cloud means.
            "midpoint": Default(0.5, 0.5),
            "steepness": Default(pm.LogNormal.dist(0.0, 1.0), 1.0),
        }

    def offset(self, rows: Rows) -> float:
        return 0.0

    def likelihood(self, values: Mapping[str, Any], chosen: slice | np.ndarray) -> FamilyLikelihood:
        named = {name: values[name] for name in self.names}
        return FamilyLikelihood(AveragedCloud(self.states, self.link), {}, named)

    def evidence(self, own: np.ndarray, values: Values) -> np.ndarray:
        """log g1/g0: infinite at 0 and 1, and 0 where there is no value."""
        if_cloudy, if_clear = self.states.log_densities(np.nan_to_num(own), values)
        return np.where(np.isnan(own), 0.0, if_clear - if_cloudy)

    def p_cloudy(
        self, own: np.ndarray, mean: np.ndarray, variance: np.ndarray, values: Values
    ) -> np.ndarray:
        """One minus equation (31), averaged over the latent value."""
        return expit(-averaged_logit(mean, variance, self.link)[0] - self.evidence(own, values))

    def summary(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        mixture: Mixture,
        target: str,
        interval: float,
    ) -> Summary:
        typical = {name: np.median([x[name] for _, x in mixture]) for name in self.names}
        if target == "observation":
            return self.reading(self.p_cloudy(rows.y, mean, variance, typical), mixture, interval)
        evidence, sd = self.evidence(rows.y, typical), np.sqrt(np.maximum(variance, 1e-24))

        def block(at: slice) -> np.ndarray:
            tail = (1 - interval) / 2
            return tilted_summary(mean[at], sd[at], evidence[at], tail, self.link.is_probit)

        found = dict(zip(FIELDS, np.hstack(map_threads(block, row_blocks(len(sd)))), strict=True))
        if target == "latent":
            return {name: found[name] for name in ("mean", "sd", "lower", "upper")}
        ends = {name: self.link.chance(found[name]) for name in ("lower", "upper")}
        return {"mean": found["p_mean"], "sd": found["p_sd"], **ends}

    def reading(self, p_cloudy: np.ndarray, mixture: Mixture, interval: float) -> Summary:
        """The distribution of a new reading."""
        return reading_summary(p_cloudy, self.states.curves([x for _, x in mixture]), interval)

    def draws(
        self, rows: Rows, latent: Iterator[tuple[np.ndarray, Values]], target: str, rng: Generator
    ) -> Iterator[np.ndarray]:
        """An observation is here of a new state, drawn from the pixel's chance."""
        for drawn, values in latent:
            if target == "observation":
                yield AveragedCloud(self.states, self.link).measure({}, drawn, values, rng)
            else:
                yield drawn if target == "latent" else self.link.chance(drawn)
