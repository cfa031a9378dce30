"""The links from the latent field to the chance of clear sky: the paper's logit, and the probit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from swath.solvers.cloud.logit_normal import MarginalLogit, marginal_logit, marginal_probit
from swath.solvers.families import quadrature


@dataclass(frozen=True)
class Link:
    """`chance` is the inverse link, and is close to the distribution function of N(0, `sd`²)."""

    name: str
    chance: Callable[[np.ndarray], np.ndarray]
    latent: Callable[[np.ndarray], np.ndarray]
    #: From a fine-scale sd to the logit of the chance with that term averaged out.
    marginal: Callable[[float], MarginalLogit]
    sd: float
    kind: int

    @property
    def is_probit(self) -> bool:
        return self.kind == quadrature.PROBIT

    @property
    def unit(self) -> float:
        """About how much of this link's scale makes one logit."""
        return self.sd / LOGIT.sd

    def flattening(self, fine_scale_sd: np.ndarray | float) -> np.ndarray:
        """The data fix about the linear predictor divided by this."""
        return np.hypot(1.0, fine_scale_sd / self.sd)

    def matching(
        self, mean: np.ndarray, fine_scale_sd: float, other_sd: float
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The linear predictor that gives the same chance under `other_sd`, and its derivative."""
        if other_sd == fine_scale_sd:
            return mean, 1.0
        logit, rise, _ = self.marginal(fine_scale_sd)(mean)
        guess = mean * (self.flattening(other_sd) / self.flattening(fine_scale_sd))
        other_mean, other_rise = self.marginal(other_sd).inverse(logit, guess)
        return other_mean, rise / other_rise


LOGIT = Link("logit", special.expit, special.logit, marginal_logit, 1.7, quadrature.LOGISTIC)
PROBIT = Link("probit", special.ndtr, special.ndtri, marginal_probit, 1.0, quadrature.PROBIT)


def link_named(name: str) -> Link:
    for link in (LOGIT, PROBIT):
        if name == link.name:
            return link
    raise ValueError(f"link must be 'logit' or 'probit', not {name!r}.")
