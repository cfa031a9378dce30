"""Skews, slowly varying sds, finer predictions and knots at every place, against dense algebra."""

import numpy as np
import pymc as pm
import pytest
from mra_twin import condition
from scipy.spatial.distance import cdist

import swath
from swath.geometry.layout import PartitionLayout
from swath.inference.objective import interpreted_mode
from swath.solvers.mra.kernel import Factor, Kernel, Term
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver

cov = pm.gp.cov
NOISE = 0.05


def scaled_kernel(numbers):
    """A skewed term with a scale in column 2, beside a plain one."""
    a, b, first, second, plain, skew, *scale = numbers
    skewed = Term(a, [Factor("matern32", (0, 1), [first, second], skew=skew)], scale=2)
    return Kernel([skewed, Term(b, [Factor("matern12", (0, 1), plain)])], {2: np.array(scale)})


def dense(numbers, xy, scale):
    a, b, first, second, plain, skew = numbers[:6]
    dx, dy = ((xy[:, None] - xy) / [first, second]).T
    r = np.sqrt(3 * (dx**2 + dy**2 - 2 * skew * dx * dy))
    return a * np.outer(scale, scale) * (1 + r) * np.exp(-r) + b * np.exp(-cdist(xy, xy) / plain)


@pytest.mark.parametrize(("settings", "error"), [({"leaf_size": 600}, 1e-7), ({"knots": 48}, 0.06)])
def test_a_skewed_and_scaled_term_predicts_as_dense_algebra_does(settings, error):
    rng, n = np.random.default_rng(0), 600
    xy = rng.uniform(size=(n + 40, 2))
    scale = np.exp(np.sin(4 * xy[:, 0]))
    numbers = [1.3, 0.5, 0.2, 0.1, 0.4, 0.6, *scale[:n]]
    K = dense(numbers, xy, scale)
    y = rng.multivariate_normal(np.zeros(n), K[:n, :n] + NOISE * np.eye(n), method="cholesky")
    layout, kernel = PartitionLayout(space_dims=(0, 1), **settings), scaled_kernel(numbers)
    solver = MRASolver(np.c_[xy[:n], np.ones(n)], layout, kernel=kernel)
    posterior = Posterior(solver, kernel, y, NOISE)
    mean, variance = posterior.predict(solver.locate(np.c_[xy[n:], scale[n:]]))
    log_likelihood, exact_mean, exact_cov = condition(K, y, NOISE)
    assert abs(posterior.log_likelihood - log_likelihood) < n * error / 10
    assert np.sqrt(np.mean((mean - exact_mean) ** 2 / np.diag(exact_cov))) < error
    np.testing.assert_allclose(variance, np.diag(exact_cov), rtol=2 * error)


@pytest.mark.parametrize("skew", [0.0, -0.5])
@pytest.mark.parametrize("geometry", ["plane", "sphere"])
def test_the_gradient_in_skews_and_scales_is_that_of_differences(geometry, skew):
    rng, n = np.random.default_rng(1), 300
    X, unit = np.c_[rng.uniform(size=(n, 2)), np.ones(n)], 111 if geometry == "sphere" else 1
    kernel = scaled_kernel(
        [1.3, 0.5, 0.2 * unit, 0.1 * unit, 0.4 * unit, skew, *rng.uniform(1, 2, n)]
    )
    layout = PartitionLayout(6, 40, geometry, space_dims=(0, 1), angle=20.0)
    solver, y = MRASolver(X, layout, kernel=kernel), rng.normal(size=n)
    gradient = Posterior(solver, kernel, y, NOISE).gradient.kernel
    steps = np.eye(len(gradient))[:8] * np.maximum(kernel.parameters, 0.1)
    for step in 1e-5 * np.vstack([steps, np.append(np.zeros(7), rng.normal(size=n))]):
        up, down = (kernel.with_parameters(kernel.parameters + s) for s in (step, -step))
        rise = np.subtract(*(Posterior(solver, k, y, NOISE).log_likelihood for k in (up, down)))
        assert rise / 2 == pytest.approx(gradient @ step, rel=1e-4, abs=1e-9)


def test_skewed_and_varying_sd_give_pymcs_density_and_predictions():
    rng = np.random.default_rng(2)
    X, y, new = rng.uniform(size=(60, 2)), rng.normal(size=60), rng.uniform(size=(5, 2))
    found = []
    for make in (swath.gp.MRA, pm.gp.Marginal):
        with pm.Model() as model:
            skew, slope = pm.Normal("skew"), pm.Normal("slope")
            field = swath.gp.Skewed(cov.Matern12(2, ls=[0.3, 0.1]), skew)
            varying = swath.gp.VaryingSd(2, field, lambda x, b: pm.math.exp(b * x[:, 0]), slope)
            gp = make(cov_func=varying + 0.5 * cov.Matern32(2, ls=0.5))
            gp.marginal_likelihood("y", X=X, y=y, sigma=0.3)
        outputs = [model.logp(), model.dlogp()]
        found.append(
            model.compile_fn(outputs, mode=interpreted_mode())({"skew": 0.4, "slope": 0.7})
        )
    np.testing.assert_allclose(np.hstack(found[0]), np.hstack(found[1]), rtol=1e-3)

    field = swath.gp.Skewed(cov.Matern32(2, ls=[0.3, 0.1]), 0.4)
    varying = swath.gp.VaryingSd(2, field, lambda x: 1 + x[:, 0])
    with pm.Model():
        gp = swath.gp.MRA(cov_func=varying)
        gp.marginal_likelihood("y", X=X, y=y, sigma=0.3)
        mean, covariance = gp.predict(new)
    K = dense([1, 0, 0.3, 0.1, 1, 0.4], both := np.vstack([X, new]), 1 + both[:, 0])
    _, exact_mean, exact_cov = condition(K, y, 0.09)
    np.testing.assert_allclose(np.c_[mean, covariance], np.c_[exact_mean, exact_cov], atol=1e-7)


def test_a_skew_needs_one_covariance_over_two_columns():
    with pytest.raises(ValueError, match="two active dims"):
        swath.gp.Skewed(cov.Matern32(3, ls=1.0), 0.1)


@pytest.mark.parametrize("n", [300, 2000])
def test_a_map_of_clustered_stations_is_nearly_exact_kriging_in_every_cell(n):
    rng, lines = np.random.default_rng(n), np.linspace(0, 1, 25)
    X = rng.uniform(0.05, 0.95, (20, 2))[rng.integers(20, size=n)] + rng.normal(0, 0.02, (n, 2))
    cells = np.stack(np.meshgrid(lines, lines), axis=-1).reshape(-1, 2)
    K = dense([1, 0, 0.15, 0.15, 1, 0], np.vstack([X, cells]), np.ones(n + len(cells)))
    y = np.linalg.cholesky(K[:n, :n] + 0.01 * np.eye(n)) @ rng.normal(size=n)
    _, exact_mean, exact_cov = condition(K, y, 0.01)

    def worst_errors(**settings):
        with pm.Model():
            gp = swath.gp.MRA(cov_func=cov.Matern32(2, ls=0.15), **settings)
            gp.marginal_likelihood("y", X=X, y=y, sigma=0.1)
            mean, variance = gp.predict(cells, diag=True)
        sd = np.sqrt(np.diag(exact_cov))
        return np.max(np.abs(mean - exact_mean) / sd), np.max(np.abs(np.sqrt(variance) / sd - 1))

    assert np.less(worst_errors(), (0.5, 0.1)).all()
    assert np.greater(worst_errors(knots=6), (0.5, 0.1)).all()


def test_a_lasting_field_is_exact_at_places_seen_many_times():
    rng, places, days = np.random.default_rng(3), 30, 40
    xy = rng.uniform(size=(places, 2))
    X = np.c_[np.tile(xy, (days, 1)), np.repeat(np.arange(days), places)]
    kernel = Kernel([Term(2.0, [Factor("matern12", (0, 1), 0.3)])])
    K = 2 * np.exp(-cdist(X[:, :2], X[:, :2]) / 0.3)
    y = np.linalg.cholesky(K + NOISE * np.eye(len(K))) @ rng.normal(size=len(K))
    layout = PartitionLayout(time_dim=2).for_long_records(X, is_refined=True)
    assert layout.knot_scheme == "places"
    posterior = Posterior(MRASolver(X, layout, kernel=kernel), kernel, y, NOISE)
    assert posterior.log_likelihood == pytest.approx(condition(K, y, NOISE)[0], abs=1e-3)


def test_a_long_gap_in_a_stations_record_is_filled_as_by_exact_kriging():
    rng, places, days = np.random.default_rng(4), 30, 60
    X = np.c_[np.tile(rng.uniform(size=(places, 2)), (days, 1)), np.repeat(np.arange(days), places)]
    hidden = (np.arange(len(X)) % places < 3) & (np.abs(X[:, 2] - 30) < 12)
    X, n = np.vstack([X[~hidden], X[hidden]]), np.sum(~hidden)
    in_space = np.exp(-cdist(X[:, :2], X[:, :2]) / 0.3)
    K = in_space * (2 + np.exp(-cdist(X[:, 2:], X[:, 2:]) / 6))
    y = np.linalg.cholesky(K[:n, :n] + NOISE * np.eye(n)) @ rng.normal(size=n)
    field = cov.Matern12(3, ls=0.3, active_dims=[0, 1])
    with pm.Model():
        gp = swath.gp.MRA(cov_func=2 * field + field * cov.Matern12(3, ls=6, active_dims=[2]))
        gp.marginal_likelihood("y", X=X[:n], y=y, sigma=NOISE**0.5)
        found = gp.predict(X[n:], diag=True)
    _, mean, covariance = condition(K, y, NOISE)
    np.testing.assert_allclose(found, (mean, np.diag(covariance)), atol=1e-4)
