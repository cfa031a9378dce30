"""Each pixel's state, latent value and next reading, given draws of the weights and parameters.

Given those, pixels are independent, and each depends only on its own value. A `BasisDesign` here
holds that value, or NaN, as its "response".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from swath.solvers.cloud.family import CloudParameters, prepare
from swath.solvers.cloud.links import Link
from swath.solvers.cloud.reading import draw_beta_readings
from swath.solvers.cloud.sky import Sky
from swath.solvers.families import quadrature
from swath.solvers.sre.problem import BasisDesign

DRAWN_ROWS = 4096
_CACHED_VALUES = 32_768


@dataclass(frozen=True, eq=False)
class Scene:
    """Pixels to predict: each one's own value or NaN, and a way to build rows of their design."""

    confidence: np.ndarray
    design: Callable[[slice | np.ndarray], BasisDesign]


@dataclass(frozen=True, eq=False)
class Pixels:
    """Linear predictors (draw, pixel) that share their parameters, and each pixel's log g1/g0.

    The latent value is wanted under the fine-scale sd `carried`, which may not be the `known` one.
    """

    known: CloudParameters
    mean: np.ndarray
    evidence: np.ndarray
    link: Link
    carried: float

    def under_carried_sd(self) -> "Pixels":
        """With the same chances of clear sky, shared anew between the smooth and fine scales."""
        mean = self.link.matching(self.mean, self.known.fine_scale_sd, self.carried)[0]
        return replace(self, known=self.known._replace(fine_scale_sd=self.carried), mean=mean)

    def p_cloudy(self) -> np.ndarray:
        """One minus equation (31), with the fine-scale term integrated out."""
        return self.link.marginal(self.known.fine_scale_sd).p_cloudy(self.mean, self.evidence)

    def p_cloudy_and_fine_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """That, and the mean of the fine-scale term by Tweedie's formula."""
        logit, rise, _ = self.link.marginal(self.known.fine_scale_sd)(self.mean)
        cloudy = expit(-logit - self.evidence)
        return cloudy, self.known.fine_scale_sd**2 * (expit(-logit) - cloudy) * rise

    def draw_latent(self, rng: np.random.Generator) -> np.ndarray:
        """Exact draws of the latent Y, fine-scale term included."""
        sd = self.known.fine_scale_sd
        latent = self.mean + sd * rng.standard_normal(self.mean.shape)
        if not self.evidence.any():
            return latent
        # One round of rejection from the prior settles most pixels cheaply.
        p, lean = self.link.chance(latent), expit(self.evidence)
        chance = (lean * p + (1 - lean) * (1 - p)) / np.maximum(lean, 1 - lean)
        draw, pixel = np.nonzero(rng.random(p.shape) >= chance)
        rest = replace(self, mean=self.mean[draw, pixel], evidence=self.evidence[pixel])
        clear = rng.random(len(draw)) >= rest.p_cloudy()
        ones, seed = np.ones(len(draw)), int(rng.integers(2**32))
        latent[draw, pixel] = quadrature.draw(
            self.link.kind, clear * ones, ones, rest.mean, sd**2 * ones, seed, len(draw)
        )
        return latent

    def draw_reading(self, rng: np.random.Generator) -> np.ndarray:
        """New readings of the same pixels, in the same hidden states."""
        clear = rng.random(self.mean.shape) >= self.p_cloudy()
        return draw_beta_readings(self.known, clear, rng)


def pixels_at(sky: Sky, design: BasisDesign) -> Iterator[Pixels]:
    """All the draws at these rows, in order, a few at a time."""
    means = np.ascontiguousarray(_linear_predictors(design, sky.draws.weights))
    rows = prepare(design.rows["response"])
    settings = np.vstack([sky.draws.values, sky.carried])
    changes = np.flatnonzero(np.diff(settings).any(axis=0)) + 1
    most = max(1, _CACHED_VALUES // len(design))
    for run, values in zip(np.split(means, changes), settings.T[[0, *changes]], strict=True):
        *scalars, carried = values.tolist()
        known = CloudParameters(*scalars)
        evidence = known.evidence(rows)
        for start in range(0, len(run), most):
            yield Pixels(known, run[start : start + most], evidence, sky.link, carried)


def _linear_predictors(design: BasisDesign, weights: np.ndarray) -> np.ndarray:
    sparse = design.basis.sparse
    used = np.flatnonzero(np.bincount(sparse.indices, minlength=design.rank))
    if len(weights) < 32 or len(used) * len(design) > 20 * sparse.nnz:
        return design.dot(weights.T).T + design.offset
    # Neighbouring pixels share their few functions, so a dense product is the faster one.
    dense = np.column_stack([sparse[:, used].toarray(), design.covariates])
    means = weights[:, np.append(used, np.arange(design.rank, design.width))] @ dense.T
    means -= (weights[:, : design.rank] @ design.basis.shift)[:, None]
    return means + design.offset
