"""A quadratic stand-in for the log likelihood, which costs nothing per row once it is made.

With the weights w divided by the stretch a, and the family's parameters in the `Coordinates` g,

    log likelihood ~ b'd - d'Hd/2 - d'Cg + s'g - g'Gg/2,      d = w/a - centre.

Under it the weights can be integrated out in closed form for any covariance matrix. EM
maximises the result; the samplers propose from it and then correct with the real likelihood.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from swath.solvers.sre.coordinates import Coordinates
from swath.solvers.sre.laplace import inverse_from_root, lower_root, positive_part
from swath.solvers.sre.problem import Problem

# A direction that the data do not touch keeps this share of its prior's precision.
_LEAST_INFORMATION = 1e-6
_LOOSE_INFORMATION = 1e-2


class Derivatives(NamedTuple):
    """The log likelihood's first derivatives at the centre, and minus its second ones."""

    gradient: np.ndarray  # b, in the weights
    information: np.ndarray  # H, among the weights
    cross: np.ndarray  # C, between the weights and the family's parameters
    score: np.ndarray  # s, in the family's parameters
    parameter_information: np.ndarray  # G, among those


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The quadratic. Its fields are named as in `Derivatives`, and `noise` is H's inverse."""

    problem: Problem
    coordinates: Coordinates
    centre: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    noise: np.ndarray
    cross: np.ndarray
    score: np.ndarray
    parameter_information: np.ndarray

    def log_likelihood(self, weights: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The quadratic, and its gradient in the weights."""
        g, stretch = self.coordinates.forward(values)[0], self.coordinates.stretch(values)[0]
        d = weights / stretch - self.centre
        linear, pulled = self.gradient - self.cross @ g, self.information @ d
        own = g @ (self.score - self.parameter_information @ g / 2)
        return float(d @ (linear - pulled / 2) + own), (linear - pulled) / stretch

    def conditional(
        self, basis_cov: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the weights given the parameters, and the lower root of their precision."""
        stretch, mean = self.coordinates.stretch(values)[0], self.problem.prior_mean
        prior = inverse_from_root(lower_root(self.problem.prior_cov(basis_cov)))
        root = lower_root(prior + self.information / stretch**2)
        middle = stretch * self.centre
        ascent = self.log_likelihood(middle, values)[1] - prior @ (middle - mean)
        return middle + linalg.cho_solve((root, True), ascent, check_finite=False), root

    @cached_property
    def _pseudo_data(self) -> tuple[np.ndarray, ...]:
        """Completing the square: w/a is "observed" with variance H^-1, as a linear function of g.

        Returns that function's value at g = 0 and minus its slope, and what is left of s and G.
        """
        shift, slope = self.noise @ self.gradient, self.noise @ self.cross
        score = self.score - self.cross.T @ shift
        return self.centre + shift, slope, score, self.parameter_information - self.cross.T @ slope

    def marginal(
        self, basis_cov: np.ndarray, values: np.ndarray, profile: bool, gradient: bool
    ) -> tuple[float] | tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood of the parameters up to a constant, and its two gradients.

        With `profile` the coefficients are maximised over and not integrated out.
        """
        r = len(basis_cov)
        observed, slope, score, information = self._pseudo_data
        g, g_slope = self.coordinates.forward(values)
        stretch, stretch_slope = self.coordinates.stretch(values)
        prior = self.problem.prior_cov(basis_cov)
        prior *= stretch**-2
        mean = self.problem.prior_mean / stretch
        residual = observed - slope @ g - mean
        root = lower_root(prior + self.noise)
        solved = linalg.cho_solve((root, True), residual, check_finite=False)
        quadratic = solved @ prior @ solved + solved @ mean
        if profile:
            prior[r:, r:] = 0
            root = lower_root(prior + self.noise)
        value = g @ (score - information @ g / 2) - residual @ solved / 2
        value -= np.log(np.diag(root)).sum()
        if not gradient:
            return (value,)
        inverse = inverse_from_root(root)
        by_cov = np.outer(solved[:r], solved[:r])
        by_cov -= inverse[:r, :r]
        by_cov *= 0.5 / stretch**2
        by_stretch = np.vdot(inverse, prior) - quadratic
        by_g = score - information @ g + slope.T @ solved
        return value, by_cov, by_g * g_slope + by_stretch * stretch_slope


def _loosened(prior_root: np.ndarray, information: np.ndarray, rank: int) -> np.ndarray:
    """With a wider prior on any coefficient that is all but fixed.

    Beside its own prior the data's information is next to none, and raising that to the least
    allowed would make a wall, which a change of the stretch runs into.
    """
    columns = prior_root[:, rank:]
    share = np.abs(np.sum(columns * (information @ columns), axis=0)) / _LOOSE_INFORMATION
    factors = np.where(share > 0, np.minimum(share, 1.0), 1.0) ** -0.5
    return np.hstack([prior_root[:, :rank], columns * factors])


def assemble(
    problem: Problem,
    coordinates: Coordinates,
    prior_root: np.ndarray,
    centre: np.ndarray,
    derivatives: Derivatives,
) -> Surrogate:
    """The surrogate with these derivatives, but for any curvature that is not positive."""
    gradient, information, cross, score, own = derivatives
    prior_root = _loosened(prior_root, information, problem.design.rank)
    sizes, vectors = positive_part(prior_root.T @ information @ prior_root, _LEAST_INFORMATION)
    forward = prior_root @ vectors
    backward = linalg.solve_triangular(prior_root.T, vectors)
    turned = forward.T @ cross
    explained = turned.T @ (turned / (1 + sizes)[:, None])
    left, axes = positive_part((own + own.T) / 2 - explained, 0.0)
    return Surrogate(
        problem,
        coordinates,
        centre,
        gradient,
        (backward * sizes) @ backward.T,
        (forward / sizes) @ forward.T,
        cross,
        score,
        explained + (axes * left) @ axes.T,
    )
