"""The hierarchy of the cloud-mask model, section 2: a mask above the process of `sre.process`."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from swath.data.rows import Rows
from swath.distributions.cloud_confidence import CloudConfidence
from swath.models.hierarchy import Hierarchy
from swath.models.priors import Default
from swath.models.sre.process import RandomEffects
from swath.solvers.cloud.family import CloudFamily
from swath.solvers.cloud.links import Link

ALPHAS = ("cloudy_alpha", "clear_alpha")


def beta_defaults(y: np.ndarray) -> dict[str, Default]:
    """The priors of the Beta mixture, which tie low values to cloud."""
    p_zero = (np.sum(y == 0) + 1) / (np.sum(y < 0.5) + 2)
    p_one = (np.sum(y == 1) + 1) / (np.sum(y >= 0.5) + 2)
    return {
        "p_zero": Default(pm.Beta.dist(1.0, 1.0), p_zero),
        "p_one": Default(pm.Beta.dist(1.0, 1.0), p_one),
        "cloudy_beta": Default(pm.LogNormal.dist(np.log(3.0), 1.0), 3.0),
        "clear_beta": Default(pm.LogNormal.dist(-np.log(3.0), 1.0), 1 / 3),
        **{name: Default(pm.LogNormal.dist(0.0, 1.0), 1.0) for name in ALPHAS},
    }


def rough_latent(y: np.ndarray, link: Link) -> np.ndarray:
    return link.latent(0.1 + 0.8 * y)


@dataclass(eq=False)
class CloudMask:
    """The data model: the confidences `y`, and their family."""

    y: np.ndarray
    family: CloudFamily
    least_spread: float = 0.5

    def defaults(self, spread: float) -> dict[str, Default]:
        unit = self.family.link.unit
        return {"fine_scale_sd": Default(pm.HalfNormal.dist(unit), unit), **beta_defaults(self.y)}

    def row_data(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"response": rows.y}

    def offset(self, rows: Rows) -> np.ndarray:
        return np.zeros(len(rows))

    def rough_latent(self) -> np.ndarray:
        return rough_latent(self.y, self.family.link)

    def censored_share(self) -> float:
        return 1.0


@dataclass(eq=False)
class CloudHierarchy(Hierarchy):
    mask: CloudMask
    field: RandomEffects

    def build(self) -> None:
        mean, values = self.field.declare()
        parameters = self.mask.family.complete(values)._asdict()
        if self.mask.family.link.is_probit:
            score = mean / pt.sqrt(1 + parameters.pop("fine_scale_sd") ** 2)
            mean = pm.logcdf(pm.Normal.dist(), score) - pm.logcdf(pm.Normal.dist(), -score)
        CloudConfidence(self.response, logit_p=mean, **parameters, observed=self.mask.y, dims="obs")
