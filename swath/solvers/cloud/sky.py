"""The posterior of the cloud model, with what it knows of the fine-scale sd.

The data fix each pixel's chance of clear sky with the fine-scale term averaged out. They say little
of how large that term is, and so of the pixel's own p. `Link.matching` moves a linear predictor to
another fine-scale sd and leaves that chance as it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from swath.solvers.cloud.family import CloudParameters
from swath.solvers.cloud.links import Link
from swath.solvers.sre.draws import WeightDraws

_NODES = 3


class Moments(NamedTuple):
    """The weights' covariance given the `known` parameters, and a rule to average over the sd."""

    known: CloudParameters
    cov: np.ndarray
    sds: np.ndarray
    masses: np.ndarray


@dataclass(frozen=True, eq=False)
class Sky:
    """Draws of the weights and of all seven `CloudParameters`.

    `quantiles` are equally likely values of the fine-scale sd, if the fit has them. `carried` is
    the sd under which each draw gives latent values.
    """

    draws: WeightDraws
    link: Link
    quantiles: np.ndarray | None
    carried: np.ndarray

    @classmethod
    def of(cls, draws: WeightDraws, link: Link, quantiles: np.ndarray | None = None) -> "Sky":
        """The draws of a plug-in fit have one sd, so they share the `quantiles` out."""
        carried = draws.values[0]
        if not np.ptp(draws.values, axis=1).any():
            quantiles = carried[:1] if quantiles is None else quantiles
            places = (np.arange(len(draws)) + 0.5) * len(quantiles) / len(draws)
            carried = quantiles[places.astype(int)]
        return cls(draws, link, quantiles, carried)

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, which: slice | np.ndarray) -> "Sky":
        return replace(self, draws=self.draws[which], carried=self.carried[which])

    @property
    def steepening(self) -> float:
        """The mean factor by which carrying the sd multiplies the trend."""
        flattening = self.link.flattening
        return float(np.mean(flattening(self.carried) / flattening(self.draws.values[0])))

    @cached_property
    def moments(self) -> Moments | None:
        """At the sd for which the weights' mean is their mean over all sds."""
        if self.quantiles is None:
            return None
        values, cov = self.draws.values, self.draws.cov
        known = CloudParameters(*np.median(values, axis=1).tolist())
        growth = self.link.flattening(values[0])
        if np.ptp(growth):
            # The weights grow in proportion to the flattening, so regress that out.
            shared = (growth - growth.mean()) @ (self.draws.weights - self.draws.mean)
            cov = cov - np.outer(shared, shared) / (growth.var() * len(growth) * (len(growth) - 1))
            sd = self.link.sd * np.sqrt(growth.mean() ** 2 - 1)
            known = known._replace(fine_scale_sd=float(sd))
        return Moments(known, cov, *gauss_rule(self.quantiles))


def gauss_rule(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Three nodes and masses with the first five moments of a sample (Golub and Welsch, 1969)."""
    nodes, counts = np.unique(sample, return_counts=True)
    if len(nodes) <= _NODES:
        return nodes, counts / len(sample)
    standard = (sample - sample.mean()) / sample.std()
    polynomials = np.linalg.qr(np.vander(standard, _NODES, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(polynomials.T @ (sample[:, None] * polynomials))
    return nodes, vectors[0] ** 2
