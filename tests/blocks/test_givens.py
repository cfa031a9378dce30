from functools import reduce
from math import factorial

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime

from swath.distributions.givens import GivensCovariance
from swath.solvers.givens import GivensPrior, decompose

FAST = "FAST_COMPILE"
RESOLUTION = np.array([0, 0, 1, 1, 1])
HYPER = {
    "log_eigenvalue_mean": np.array([0.5, 0.0]),
    "log_eigenvalue_sd": np.array([0.7, 1.2]),
    "angle_mean": np.array([0.3, -0.2]),
    "angle_sd": np.array([0.8, 0.5]),
    "cross_angle_sd": 0.3,
}
PAIRS = list(zip(*np.triu_indices(5, 1), strict=True))
ANGLES = stats.norm(
    [0.3 if j < 2 else -0.2 if i >= 2 else 0.0 for i, j in PAIRS],
    [0.8 if j < 2 else 0.5 if i >= 2 else 0.3 for i, j in PAIRS],
)
COARSE, FINE = stats.lognorm(0.7, scale=np.exp(0.5)), stats.lognorm(1.2)


def paper_matrix(eigenvalues, angles):
    def rotation(pair, angle):
        matrix = np.eye(5)
        cos, sin = np.cos(angle), np.sin(angle)
        matrix[np.ix_(pair, pair)] = [[cos, -sin], [sin, cos]]
        return matrix

    vectors = reduce(np.matmul, map(rotation, PAIRS, angles))
    return vectors * eigenvalues @ vectors.T


def paper_density(values, angles):
    coarse = factorial(2) * COARSE.pdf(values[:2]).prod()
    fine = factorial(3) * (FINE.pdf(values[2:]) / FINE.cdf(values[1])).prod()
    logits = np.log((np.pi / 2 + angles) / (np.pi / 2 - angles))
    return np.log(coarse * fine * np.prod(ANGLES.pdf(logits) * np.pi / (np.pi**2 / 4 - angles**2)))


def paper_draw(rng):
    coarse = np.sort(COARSE.rvs(2, random_state=rng))[::-1]
    fine = np.sort(FINE.ppf(rng.random(3) * FINE.cdf(coarse[1])))[::-1]
    return np.append(coarse, fine), np.pi / 2 * np.tanh(ANGLES.rvs(random_state=rng) / 2)


def test_logp_is_the_papers_density():
    draws = [paper_draw(np.random.default_rng(seed)) for seed in range(4)]
    matrices = np.array([*(paper_matrix(*draw) for draw in draws), -np.eye(5)])
    logp = pm.logp(GivensCovariance.dist(RESOLUTION, **HYPER), matrices).eval(mode=FAST)
    np.testing.assert_allclose(logp, [*(paper_density(*draw) for draw in draws), -np.inf])


def test_draws_match_the_papers_construction():
    dist = GivensCovariance.dist(RESOLUTION, **HYPER, size=2500)
    ours = [np.append(*decompose(k, RESOLUTION)) for k in pm.draw(dist, random_seed=1, mode=FAST)]
    rng = np.random.default_rng(2)
    theirs = [np.append(*paper_draw(rng)) for _ in range(2500)]
    assert stats.ks_2samp(ours, theirs).statistic.max() < 0.071  # p = 1e-4 over the 15 columns


@given(st.integers(0, 999))
def test_coordinates_invert_and_gradients_equal_differences(seed):
    rng = np.random.default_rng(seed)
    prior = GivensPrior(rng.permutation(RESOLUTION), **HYPER)
    free, weights = rng.normal(size=15), rng.normal(size=(5, 5))
    np.testing.assert_allclose(prior.to_free(prior.covariance(free)), free, atol=1e-7)
    for gradient, function in [
        (prior.covariance_pullback(free, weights), lambda z: np.sum(weights * prior.covariance(z))),
        (prior.log_density(free)[1], lambda z: prior.log_density(z)[0]),
    ]:
        np.testing.assert_allclose(gradient, approx_fprime(free, function), atol=1e-4)


def test_the_samplers_density_has_the_right_jacobian_and_gradient():
    prior = GivensPrior(RESOLUTION, **HYPER)
    free, y = np.random.default_rng(0).normal(size=15), np.arange(5.0)
    with pm.Model() as model:
        pm.MvNormal("y", 0, GivensCovariance("cov", RESOLUTION, **HYPER), observed=y)

    def spectrum(z):
        return np.append(*decompose(prior.covariance(z), RESOLUTION))

    logp, point = model.compile_logp(mode=FAST), {"cov_givens__": free}
    expected = (
        paper_density(*np.split(spectrum(free), [5]))
        + np.linalg.slogdet(approx_fprime(free, spectrum, 1e-7))[1]
        + stats.multivariate_normal(cov=prior.covariance(free)).logpdf(y)
    )
    assert logp(point) == pytest.approx(expected, abs=1e-4)
    differences = approx_fprime(free, lambda z: logp({"cov_givens__": z}))
    np.testing.assert_allclose(model.compile_dlogp(mode=FAST)(point), differences, atol=1e-3)


def test_hyperparameters_from_a_centre():
    values, angles = paper_draw(np.random.default_rng(5))
    prior = GivensPrior.centred_on(paper_matrix(values, angles), RESOLUTION)
    logits = 2 * np.arctanh(2 * angles / np.pi)
    assert prior.log_eigenvalue_mean[0] == pytest.approx(np.log(values[:2]).mean())
    assert prior.log_eigenvalue_sd[1] == pytest.approx(np.log(values[2:]).std(ddof=1))
    assert prior.angle_mean[1] == pytest.approx(logits[-3:].mean())
    assert prior.cross_angle_sd == pytest.approx(np.sqrt(np.mean(logits[1:-3] ** 2)))
    assert np.all(GivensPrior.centred_on(np.eye(5), RESOLUTION).angle_sd > 0)


def test_a_centre_with_right_angles_gives_no_wider_a_prior_than_uniform_angles():
    # The finer resolution has the larger variances, so the eigenvectors swap whole rows.
    prior = GivensPrior.centred_on(np.diag(1.0 + RESOLUTION + np.arange(5) / 10), RESOLUTION)
    assert prior.cross_angle_sd == pytest.approx(stats.logistic.std())
    assert np.all(prior.angle_sd < 1.82) and not prior.angle_mean.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resolution": 0}, "whole number"),
        ({"centre": np.eye(2)}, "shape"),
        ({"centre": np.zeros((5, 5))}, "positive definite"),
        ({"angle_sd": 0}, "positive"),
        ({"angle_mean": [1, 2, 3]}, "2 resolutions"),
        ({"log_eigenvalue_mean": pm.Normal.dist()}, "known number"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        GivensCovariance.dist(**{"resolution": RESOLUTION} | change)
