"""The solver for stacks of images, against its dense twin."""

import numpy as np
import pytest
from mra_twin import condition
from scipy.spatial.distance import cdist

from swath.geometry.layout import PartitionLayout
from swath.solvers.mra.kernel import Factor, Kernel, Term
from swath.solvers.stack.loadings import LoadingPrior
from swath.solvers.stack.patterns import Factors, Patterns
from swath.solvers.stack.solver import ImageRows, StackParameters, StackPosterior, StackSolver

TIMES, N, NEW = np.array([0.0, 1.0, 1.5, 4.0]), 120, 6
# The variance, two lengths, four scales, two loadings' sds, the persistence and the time range.
NUMBERS = np.array([0.8, 0.3, 0.3, 1.0, 1.4, 0.7, 1.1, 0.9, 0.4, 0.6, 2.0])
rng = np.random.default_rng(0)
IMAGE = np.append(rng.integers(4, size=N), np.full(NEW, 2))
XY, OWN = rng.uniform(size=(2, N + NEW, 2))
SHARED = np.c_[np.ones(N + NEW), IMAGE == 1, rng.normal(size=N + NEW)]
Y, NOISE = rng.normal(size=N), rng.uniform(0.05, 0.2, N)


def parameters(numbers):
    kernel = Kernel([Term(numbers[0], [Factor("matern12", (0, 1), numbers[1:3])])])
    return StackParameters(kernel, numbers[3:7], LoadingPrior.of(numbers[7:]))


def rows_of(at):
    return ImageRows(TIMES[IMAGE[at[0]]], XY[at], SHARED[at], OWN[at])


def solver(**layout):
    members = [np.flatnonzero(IMAGE[:N] == k) for k in range(4)]
    return StackSolver.build(
        members, rows_of, np.array([True, True, False]), PartitionLayout(**layout)
    )


def twin():
    same, scale = np.equal.outer(IMAGE, IMAGE), NUMBERS[3:7][IMAGE]
    lags = np.abs(np.subtract.outer(TIMES[IMAGE], TIMES[IMAGE]))
    fields = same * np.outer(scale, scale) * 0.8 * np.exp(-cdist(XY, XY) / 0.3)
    loadings = (OWN * NUMBERS[7:9] ** 2 @ OWN.T) * (0.6 * np.exp(-lags / 2) + 0.4 * same)
    return SHARED @ SHARED.T + loadings + fields


@pytest.mark.parametrize("keep", [True, False])
def test_likelihood_predictions_and_leave_one_out_are_the_dense_ones(keep):
    posterior = StackPosterior(solver(), parameters(NUMBERS), Y, NOISE, keep)
    log_likelihood, mean, cov = condition(K := twin(), Y, NOISE)
    assert posterior.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    found = posterior.predict(2, rows_of(np.arange(N, N + NEW)))
    np.testing.assert_allclose(found, (mean, np.diag(cov)), atol=1e-9)
    precision = np.linalg.inv(K[:N, :N] + np.diag(NOISE))
    expected = Y - precision @ Y / np.diag(precision), 1 / np.diag(precision)
    np.testing.assert_allclose(posterior.leave_one_out(), expected, atol=1e-9)
    np.testing.assert_allclose(posterior.coefficient_mean, SHARED[:N].T @ precision @ Y, atol=1e-9)


def test_draws_have_the_dense_moments_given_the_data_and_under_the_prior():
    stack, rng, count = solver(), np.random.default_rng(1), 20_000
    posterior = StackPosterior(stack, parameters(NUMBERS), Y, NOISE)
    b, x = posterior.loadings.draw(count, rng)
    drawn = posterior.draw(2, rows_of(np.arange(N, N + NEW)), b, x[2], rng)
    _, mean, cov = condition(K := twin(), Y, NOISE)
    white = np.linalg.solve(np.linalg.cholesky(cov), (drawn - mean).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(NEW), atol=6 / np.sqrt(count))

    drawn = np.array([stack.draw_prior(parameters(NUMBERS), rng) for _ in range(30)])
    white = np.linalg.solve(np.linalg.cholesky(K[:N, :N]), drawn.T)
    assert np.mean(white**2) == pytest.approx(1, abs=5 * np.sqrt(2 / white.size))


def test_every_gradient_is_that_of_differences():
    stack, size = solver(knots=4, leaf_size=10), len(NUMBERS)
    found = StackPosterior(stack, parameters(NUMBERS), Y, NOISE).gradient
    gradient = np.hstack([found.kernel, found.scales, found.loadings, *found[1:3]])

    def log_likelihood(point):
        numbers, y, noise = np.split(point, [size, size + N])
        return StackPosterior(stack, parameters(numbers), y, noise).log_likelihood

    point, by_row = np.hstack([NUMBERS, Y, NOISE]), np.random.default_rng(2).normal(size=2 * N)
    for step in 1e-6 * np.vstack([np.eye(len(point))[:size], np.append(np.zeros(size), by_row)]):
        rise = log_likelihood(point + step) - log_likelihood(point - step)
        assert rise / 2 == pytest.approx(gradient @ step, rel=1e-5, abs=1e-11)


def test_patterns_are_recovered_and_an_image_can_be_left_out_exactly():
    rng = np.random.default_rng(3)
    truth = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 400)) + rng.normal(size=(30, 1))
    values = np.where(
        rng.random(truth.shape) < 0.4, np.nan, truth + rng.normal(0, 0.1, truth.shape)
    )
    factors = Factors.fit(values, 2)
    patterns = Patterns(factors, values)
    errors = factors.levels[:, None] + factors.loadings @ patterns.mean.T - truth
    assert np.sqrt(np.mean(errors[np.isnan(values)] ** 2)) < 0.06
    others = np.where(np.arange(30)[:, None] == 7, np.nan, values)
    np.testing.assert_allclose(patterns.without(7), Patterns(factors, others).mean, atol=1e-8)
