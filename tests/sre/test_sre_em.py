import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from sre_reference import collapsed, fitted, model_of, scene

import swath
from swath.solvers.families.exponential import Poisson
from swath.solvers.sre.expansion import expected_expansion
from swath.solvers.sre.laplace import find_weights

# Priors so wide that EM maximises the likelihood alone.
WIDE = pm.LogNormal.dist(0, 1e4)
FLAT = {"coefficients": pm.Normal.dist(0, 1e3), "fine_scale_sd": WIDE}


def matrices(model):
    return model.basis.evaluate(model.observed.xy).toarray(), model.observed.design


def random_cov(size):
    root = np.random.default_rng(0).normal(size=(size, 2 * size))
    return 0.1 * root @ root.T / size


def dense_gaussian(model, cov, variance):
    """The log likelihood at the GLS coefficients, those, and the moments of the basis weights."""
    (s, x), z = matrices(model), model.observed.y
    total = s @ cov @ s.T + variance * np.eye(len(z))
    inverse = np.linalg.inv(total)
    beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ z)
    gain = cov @ s.T @ inverse
    log_likelihood = stats.multivariate_normal.logpdf(z, x @ beta, total)
    return log_likelihood, beta, gain @ (z - x @ beta), cov - gain @ s @ cov


@pytest.fixture(scope="module")
def unstructured():
    data = scene("gaussian", 150)
    return model_of(data, "gaussian", covariance="unstructured", noise_sd=0.2, priors=FLAT)


def test_one_em_step_on_gaussian_data_is_the_dense_one(unstructured):
    cov = random_cov(unstructured.basis.size)
    start = {"basis_covariance": cov, "fine_scale_sd": 0.35}
    with pytest.warns(swath.ConvergenceWarning, match="still climbing"):
        fit = fitted(unstructured, start=start, max_iterations=1)
    history, estimate = fit.idata["history"], fit.idata["posterior"].isel(chain=0, draw=0)

    log_likelihood, beta, mean, variance = dense_gaussian(unstructured, cov, 0.35**2 + 0.04)
    assert history["log_likelihood"][0] == pytest.approx(log_likelihood, abs=1e-5)
    assert_allclose(history["coefficients"][0], beta, atol=1e-5)
    new_cov = np.outer(mean, mean) + variance  # equation (31)
    assert_allclose(estimate["basis_covariance"], new_cov, atol=1e-5)
    after = dense_gaussian(unstructured, new_cov, float(estimate["fine_scale_sd"]) ** 2 + 0.04)
    assert history["log_likelihood"][1] == pytest.approx(after[0], abs=1e-4)


def test_em_never_lowers_the_gaussian_likelihood(unstructured):
    history = fitted(unstructured, tolerance=0.02).idata["history"]
    assert history.sizes["iteration"] > 10
    assert np.all(np.diff(history["log_likelihood"]) > 0)


def test_structured_em_finds_the_dense_maximum_and_predicts_by_kriging():
    priors = FLAT | {"basis_sd": WIDE, "basis_range": 2.0}
    data = scene("gaussian", 170)
    model = model_of(data[:150], "gaussian", noise_sd=0.2, priors=priors)
    fit = fitted(model, tolerance=1e-5)
    assert np.all(np.diff(fit.idata["history"]["log_likelihood"]) > -1e-6)
    correlation = np.exp(-cdist(model.basis.centres, model.basis.centres) / 2)

    def dense(sds):
        return dense_gaussian(model, sds[0] ** 2 * correlation, sds[1] ** 2 + 0.04)

    best = optimize.minimize(lambda t: -dense(np.exp(t))[0], [-1.0, -1.0])
    found = [fit.idata["posterior"][name].item() for name in ("basis_sd", "fine_scale_sd")]
    assert_allclose(found, np.exp(best.x), rtol=0.01)

    # Equations (16) and (17): the first 150 rows share their fine-scale terms with the data.
    s, x = model.basis.evaluate(data[["a", "b"]]).toarray(), np.c_[np.ones(170), data["x"]]
    cov = found[0] ** 2 * s @ correlation @ s.T + found[1] ** 2 * np.eye(170)
    gain = cov[:, :150] @ np.linalg.inv(cov[:150, :150] + 0.04 * np.eye(150))
    trend = x @ dense(found)[1]
    prediction = fit.predict(data, target="process")
    assert_allclose(prediction["mean"], trend + gain @ (data["z"] - trend)[:150], atol=1e-4)
    assert_allclose(prediction["sd"] ** 2, np.diag(cov - gain @ cov[:150]), atol=1e-5)


def test_the_poisson_e_step_is_the_dense_laplace_approximation():
    model = model_of(scene("poisson", 60), "poisson", resolutions=(1,))
    problem, r, values = model._hierarchy.field.problem, model.basis.size, np.array([0.4])
    cov = random_cov(r)
    laplace = find_weights(problem, cov, values, problem.prior_mean)
    d = np.hstack([matrices(model)[0], problem.design.covariates])
    below, at, above = (
        collapsed(Poisson, problem.design.rows, d @ laplace.weights + h, values)
        for h in (-1e-3, 0, 1e-3)
    )
    pull = np.linalg.solve(problem.prior_cov(cov), laplace.weights - problem.prior_mean)
    assert_allclose(d.T @ (above - below) / 2e-3, pull, atol=2e-3)
    curvature = (2 * at - above - below) / 1e-6
    precision = np.linalg.inv(cov) + d[:, :r].T @ (curvature[:, None] * d[:, :r])
    assert_allclose(laplace.basis_cov, np.linalg.inv(precision), atol=3e-4)
    eta = laplace.weights[:r]
    expected = at.sum() - eta @ np.linalg.solve(cov, eta) / 2
    expected -= np.linalg.slogdet(cov @ precision)[1] / 2
    assert laplace.log_likelihood == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("family", ["bernoulli", "gamma"])
@pytest.mark.parametrize("profile", [False, True])
def test_the_surrogate_marginal_is_the_integral_of_the_surrogate(family, profile):
    model = model_of(scene(family, 200), family)
    problem, r = model._hierarchy.field.problem, model.basis.size
    cov, values = (
        random_cov(r),
        np.array([0.5, 3.0])[: len(model._hierarchy.field.problem.family.parameters)],
    )
    surrogate = expected_expansion(problem, find_weights(problem, cov, values, problem.prior_mean))

    def dense(cov, values):
        mean, root = surrogate.conditional(cov, values)
        value = surrogate.log_likelihood(mean, values)[0]
        value += stats.multivariate_normal.logpdf(mean, problem.prior_mean, problem.prior_cov(cov))
        return value - np.log(np.diag(root)[: r if profile else None]).sum()

    towards, moved = np.diag(np.linspace(0, 0.1, r)), 1.3 * values
    value, by_cov, by_values = surrogate.marginal(cov + towards, moved, profile, True)
    change = value - surrogate.marginal(cov, values, profile, False)[0]
    assert change == pytest.approx(dense(cov + towards, moved) - dense(cov, values), abs=1e-5)
    up, down = (dense(cov + (1 + h) * towards, (1 + h) * moved) for h in (1e-5, -1e-5))
    slope = np.vdot(by_cov, towards) + by_values @ moved
    assert slope == pytest.approx((up - down) / 2e-5, abs=1e-3)
