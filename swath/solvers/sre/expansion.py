"""Making a surrogate from the data: at the mode for EM, or averaged over the posterior."""

from dataclasses import dataclass

import numpy as np

from swath.solvers.families.family import Terms
from swath.solvers.sre.coordinates import Coordinates
from swath.solvers.sre.laplace import Laplace, inverse_from_root
from swath.solvers.sre.problem import BasisDesign, Problem
from swath.solvers.sre.surrogate import Derivatives, Surrogate, assemble

_STEP = 1e-5
_MOST_ROUNDS = 25
_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class _Rows:
    """A block whose linear predictors, less their offsets, are N(linear, sd^2)."""

    problem: Problem
    block: BasisDesign
    linear: np.ndarray
    sd: np.ndarray | None = None

    @property
    def _node_count(self) -> int:
        """How many nodes of Gauss-Hermite quadrature the widest of these predictors needs."""
        if self.sd is None:
            return 1
        if self.sd.max() < 0.2:
            return 2
        return 4 if self.sd.max() < 1 else 7

    def average(self, values: np.ndarray, stretch: float, score: bool) -> Terms:
        """The mean terms once the predictors are stretched, as derivatives in the unstretched.

        The score has one more row than usual: the derivative in the log of the stretch.
        """
        nodes, masses = np.polynomial.hermite_e.hermegauss(self._node_count)
        total = np.zeros((4 + len(values) if score else 3, len(self.linear)))
        for node, mass in zip(nodes, masses / masses.sum(), strict=True):
            linear = stretch * (self.linear if self.sd is None else self.linear + node * self.sd)
            mean = self.block.offset + linear
            terms = self.problem.family.terms(self.block.rows, mean, values, score)
            total[0] += mass * terms.value
            total[1] += mass * stretch * terms.slope
            total[2] += mass * stretch**2 * terms.curvature
            if score:
                total[3:-1] += mass * np.asarray(terms.score)
                total[-1] += mass * terms.slope * linear
        return Terms(total[0], total[1], total[2], total[3:])

    def differences(
        self, coordinates: Coordinates, values: np.ndarray
    ) -> tuple[Terms, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives that involve the family's parameters, by finite differences.

        Returns the terms; the `cross`, `score` and `parameter_information` of `Derivatives`; and
        how each row's curvature changes with each parameter's coordinate.
        """

        def at(point: np.ndarray) -> tuple[Terms, np.ndarray]:
            stretch, stretch_slope = coordinates.stretch(point)
            terms = self.average(point, stretch, True)
            sums = np.sum(np.asarray(terms.score), axis=1)
            return terms, (sums[:-1] + stretch_slope * sums[-1]) / coordinates.forward(point)[1]

        (terms, score), k = at(values), len(values)
        cross, own = np.empty((self.block.width, k)), np.empty((k, k))
        steepening = np.empty((k, len(self.linear)))
        # Stepping down keeps a probability below one.
        for j, point in enumerate(values * (1 - _STEP * np.eye(k))):
            step = coordinates.forward(point)[0][j]
            moved, moved_score = at(point)
            cross[:, j] = self.block.transpose_dot(terms.slope - moved.slope) / step
            own[:, j] = (score - moved_score) / step
            steepening[j] = (moved.curvature - terms.curvature) / step
        return terms, cross, score, own, steepening


def expected_expansion(problem: Problem, laplace: Laplace, far: bool = False) -> Surrogate:
    """The surrogate whose gradient is that of the paper's Q, equations (30) and (B.2).

    Q is the log likelihood averaged over the E-step's Gaussian to second order: each row loses
    half its curvature times the variance of its linear predictor.
    """
    values, weights = laplace.values, laplace.weights
    coordinates = Coordinates.around(problem.family.parameters, values, far)

    def one(block: BasisDesign) -> tuple[np.ndarray, ...]:
        linear = block.dot(weights)
        half_variance = block.basis.row_quadratic(laplace.basis_cov) / 2
        terms, cross, score, own, steepening = _Rows(problem, block, linear).differences(
            coordinates, values
        )
        moved = problem.family.terms(block.rows, block.offset + linear + 1e-3, values, False)
        skew = half_variance * (moved.curvature - terms.curvature) / 1e-3
        gradient = block.transpose_dot(terms.slope - skew)
        return gradient, cross, score - steepening @ half_variance, own

    gradient, *rest = problem.total(one)
    derivatives = Derivatives(gradient, laplace.information, *rest)
    return assemble(problem, coordinates, laplace.prior_root, weights, derivatives)


def averaged_expansion(
    problem: Problem, laplace: Laplace, basis_cov: np.ndarray, parameters: bool = True
) -> Surrogate:
    """The surrogate whose derivatives are averaged over the Gaussian that it itself implies.

    That Gaussian is the variational one (Opper and Archambeau, 2009). Where the posterior is
    skewed, as under a region of zeros, it lies far closer than the one at the mode. Without
    `parameters` the surrogate serves only at the family's present values.
    """
    values, prior_root = laplace.values, laplace.prior_root
    coordinates = Coordinates.around(problem.family.parameters, values)
    prior, k = inverse_from_root(prior_root), len(values)
    # The derivatives in the family's parameters wait until the Gaussian has settled.
    flat = (np.zeros((len(prior), k)), np.zeros(k), np.zeros((k, k)))

    def spread(block: BasisDesign, mean: np.ndarray, cov: np.ndarray) -> _Rows:
        return _Rows(problem, block, block.dot(mean), np.sqrt(block.variance(cov)))

    def refit(surrogate: Surrogate) -> tuple[float, Surrogate, np.ndarray]:
        """The evidence bound of the surrogate's Gaussian, the expansion under it, its variance."""
        mean, root = surrogate.conditional(basis_cov, values)
        cov = inverse_from_root(root)

        def one(block: BasisDesign) -> tuple[float, np.ndarray, np.ndarray]:
            terms = spread(block, mean, cov).average(values, 1.0, False)
            return terms.value.sum(), block.transpose_dot(terms.slope), block.gram(terms.curvature)

        value, gradient, information = problem.total(one)
        if not (np.isfinite(value) and np.isfinite(information).all()):
            return -np.inf, surrogate, cov
        away = mean - problem.prior_mean
        bound = (
            value - (away @ prior @ away + np.vdot(prior, cov)) / 2 - np.log(np.diag(root)).sum()
        )
        derivatives = Derivatives(gradient, information, *flat)
        return bound, assemble(problem, coordinates, prior_root, mean, derivatives), cov

    def blend(old: Surrogate, new: Surrogate, share: float) -> Surrogate:
        gradient = old.log_likelihood(new.centre, values)[1]
        information = old.information + share * (new.information - old.information)
        derivatives = Derivatives(gradient + share * (new.gradient - gradient), information, *flat)
        return assemble(problem, coordinates, prior_root, new.centre, derivatives)

    # At the mode, the likelihood's gradient balances the prior's.
    at_mode = Derivatives(
        prior @ (laplace.weights - problem.prior_mean), laplace.information, *flat
    )
    best = assemble(problem, coordinates, prior_root, laplace.weights, at_mode)
    (bound, target, cov), share = refit(best), 1.0
    for _ in range(_MOST_ROUNDS):
        trial = blend(best, target, share)
        new_bound, new_target, new_cov = refit(trial)
        gain = new_bound - bound
        if gain > 0:
            best, bound, target, cov = trial, new_bound, new_target, new_cov
        if abs(gain) < _TOLERANCE * share:
            break
        share = min(1.0, 1.3 * share) if gain > 0 else share / 2
    if not (parameters and k):
        return best

    mean = target.centre
    rest = problem.total(
        lambda block: spread(block, mean, cov).differences(coordinates, values)[1:4]
    )
    derivatives = Derivatives(best.log_likelihood(mean, values)[1], best.information, *rest)
    return assemble(problem, coordinates, prior_root, mean, derivatives)
