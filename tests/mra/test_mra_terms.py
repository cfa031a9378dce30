"""Multipliers, groups and cycles in the solver and in gp.MRA, against dense algebra and PyMC."""

import numpy as np
import pymc as pm
import pytest
from mra_twin import condition

import swath
from swath.geometry.layout import PartitionLayout
from swath.solvers.mra import blocks, dense
from swath.solvers.mra.field import PriorField, field_gradient
from swath.solvers.mra.kernel import Factor, Kernel, Term
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver

cov = pm.gp.cov
SPACE, TIME, W, GROUP, ONES = (0, 1), 2, 3, 4, 5
NOISE = 0.05
FIELD = Factor("matern12", SPACE, 0.3)
SAME = Factor("same", (GROUP,))
SEASON = Factor("periodic", (TIME,), 0.8, 12.0)


def inputs(n, levels, times=1, seed=0):
    rng = np.random.default_rng(seed)
    columns = rng.integers(times, size=n), rng.normal(size=n), rng.integers(levels, size=n)
    return np.column_stack([rng.uniform(size=(n, 2)), *columns, np.ones(n)])


def exact(kernel, X):
    total = 0.0
    for term in kernel.terms:
        m = np.ones(len(X)) if term.multiplier is None else X[:, term.multiplier]
        product = term.variance * np.outer(m, m)
        for factor in term.factors:
            d = np.sqrt(sum((X[:, None, k] - X[:, k]) ** 2 for k in factor.dims))
            if factor.kind == "periodic":
                product *= np.exp(-0.5 * (np.sin(np.pi * d / factor.period) / factor.lengths) ** 2)
            else:
                product *= d == 0 if factor.kind == "same" else np.exp(-d / factor.lengths)
        total = total + product
    return total


def simulate(K, seed=1):
    noisy = K + NOISE * np.eye(len(K))
    return np.linalg.cholesky(noisy) @ np.random.default_rng(seed).normal(size=len(K))


def solver_for(kernel, X, everywhere=False, **settings):
    time = TIME if np.ptp(X[:, TIME]) else None
    layout = PartitionLayout(space_dims=SPACE, time_dim=time, **settings)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "SUBTREE_ROWS", (100, 200))
        return MRASolver(X, layout, kernel=kernel, everywhere=everywhere)


@pytest.mark.parametrize("levels", [3, 60, 700])
def test_group_effects_and_slopes_are_exact_for_seen_and_unseen_levels(levels):
    n, X = 2000, inputs(2060, levels)
    X[-20:, GROUP] = np.repeat([-1, -2], 10)
    kernel = Kernel([Term(0.5, [SAME]), Term(0.3, [SAME], W), Term(0.2, [], W), Term(0.1)])
    y = simulate(exact(kernel, X[:n]))
    solver = solver_for(kernel, X[:n])
    assert levels < 700 or solver.blocks[0].widest > dense.LARGE
    posterior, sites = Posterior(solver, kernel, y, NOISE), solver.locate(X[n:])
    log_likelihood, mean, covariance = condition(exact(kernel, X), y, NOISE)
    assert posterior.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    np.testing.assert_allclose(posterior.predict(sites), [mean, np.diag(covariance)], atol=1e-5)
    np.testing.assert_allclose(posterior.covariance(sites), covariance, atol=1e-5)
    precision = np.linalg.inv(exact(kernel, X[:n]) + NOISE * np.eye(n))
    by_covariance = (np.outer(precision @ y, precision @ y) - precision) / 2
    units = [exact(Kernel([Term(1.0, t.factors, t.multiplier)]), X[:n]) for t in kernel.terms]
    expected = [np.sum(by_covariance * unit) for unit in units]
    np.testing.assert_allclose(posterior.gradient.kernel[:4], expected, atol=1e-3)
    draws = posterior.draw(sites, 4000, np.random.default_rng(0))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert np.abs((np.cov(draws.T) - covariance) / scale).max() < 0.12


CARRIED = {
    "slope": (Term(1.0, [FIELD], W), 1, 1),
    "indicator": (Term(1.0, [FIELD], GROUP), 2, 1),
    "groups": (Term(0.5, [SAME]), 200, 1),
    "two fields": (Term(1.0, [FIELD, SAME]), 2, 1),
    "many fields": (Term(1.0, [FIELD, SAME]), 30, 1),
    "season": (Term(1.0, [SEASON]), 1, 60),
    "seasonal field": (Term(1.0, [FIELD, SEASON]), 1, 60),
    "group seasons": (Term(1.0, [SAME, SEASON]), 20, 60),
    "fading and slope": (Term(1.0, [FIELD], W), 1, 60),
    "fading and seasonal": (Term(1.0, [FIELD, SEASON]), 1, 60),
    "fading and groups": (Term(1.0, [SAME]), 50, 60),
    "fading group series": (Term(1.0, [SAME, Factor("matern12", (TIME,), 9.0)]), 20, 60),
}


@pytest.mark.parametrize("name", CARRIED)
def test_knots_carry_each_kind_of_term_across_cuts(name):
    term, levels, times = CARRIED[name]
    n, X = 1500, inputs(1900, levels, times)
    # Beside a term that fades in time, the partition is cut in time too.
    base = [FIELD, Factor("matern12", (TIME,), 5.0)] if "fading" in name else [FIELD]
    kernel = Kernel([Term(1.0, base), term])
    K = exact(kernel, X)
    y, solver = simulate(K[:n, :n]), solver_for(kernel, X[:n])
    posterior = Posterior(solver, kernel, y, NOISE)
    log_likelihood, mean, covariance = condition(K, y, NOISE)
    found, variance = posterior.predict(solver.locate(X[n:]))
    added = np.sqrt(1 + np.mean((found - mean) ** 2) / np.diag(covariance).mean()) - 1
    # A seasonal field is carried less well across cuts in time, and the variances own up to it.
    assert added < (0.08 if name == "fading and seasonal" else 0.04)
    error = np.diag(covariance).mean() * (1 + added) ** 2
    assert np.mean(variance) == pytest.approx(error, rel=0.08)
    assert log_likelihood - posterior.log_likelihood < 0.03 * n


def test_a_multiplier_or_a_label_steers_no_cut_and_no_knot():
    X, kernel = inputs(600, 40), Kernel([Term(1.0, [FIELD], W), Term(1.0, [SAME])])
    X[300:, :2] = X[:300, :2]
    plain = MRASolver(X[:, :2]).partition
    layered = solver_for(kernel, X).partition
    np.testing.assert_array_equal(layered.order, plain.order)
    knots = layered.sites[:, 600:]
    assert set(map(tuple, knots[:2, knots[6] == 1].T)) == set(map(tuple, plain.sites[:, 600:].T))


def test_gradients_in_periods_and_each_multiplier_equal_differences():
    X, rng = inputs(300, 12, 30), np.random.default_rng(2)
    terms = [Term(0.7, [FIELD], ONES), Term(0.5, [FIELD, SEASON], W), Term(0.3, [SAME], ONES)]
    kernel = Kernel(terms, {ONES: rng.normal(size=300)})
    solver, y = solver_for(kernel, X, leaf_size=40, knots=4), rng.normal(size=300)
    weights, at = rng.normal(size=solver.site_count), kernel.parameters
    field = PriorField(solver, kernel, weights)
    pairs = [
        (
            lambda k: Posterior(solver, k, y, NOISE).log_likelihood,
            Posterior(solver, kernel, y, NOISE).gradient.kernel,
        ),
        (
            lambda k: PriorField(solver, k, weights).at_data @ y,
            field_gradient(solver, kernel, weights, field.values, field.tape, y)[0],
        ),
    ]
    for value, gradient in pairs:
        for index in (*range(12), 150, len(at) - 1):
            step = 1e-6 * np.eye(len(at))[index]
            change = value(kernel.with_parameters(at + step)) - value(
                kernel.with_parameters(at - step)
            )
            assert gradient[index] == pytest.approx(change / 2e-6, rel=1e-3, abs=1e-3)


def test_a_vanished_term_and_a_zero_multiplier_can_be_factored():
    X, y = inputs(400, 30), np.random.default_rng(0).normal(size=400)
    X[::2, W] = 0.0
    kernel, alone = (
        Kernel([Term(1.0, [FIELD], W), Term(0.0, [SAME])]),
        Kernel([Term(1, [FIELD], W)]),
    )
    solver = solver_for(kernel, X)
    expected = Posterior(solver_for(alone, X), alone, y, NOISE).log_likelihood
    assert Posterior(solver, kernel, y, NOISE).log_likelihood == pytest.approx(expected)
    field = PriorField(solver, kernel, np.ones(solver.site_count)).at_data
    assert np.abs(field[::2]).max() < 1e-20 < np.abs(field[1::2]).min()
    with pytest.raises(ValueError, match="built for other terms"):
        Posterior(MRASolver(X), kernel, y, NOISE)


def every_class(p):
    def spread(x, rate):
        return pm.math.exp(rate * x[:, 0])

    space, inner = cov.Matern32(5, ls=0.4, active_dims=[0, 1]), cov.Matern52(2, ls=p[0])
    return (
        cov.ScaledCov(5, inner + 0.1, spread, args=p[1], active_dims=[1, 0])
        + space * cov.Linear(5, c=p[2], active_dims=[W])
        + space * cov.Periodic(5, period=12 * p[3], ls=p[4], active_dims=[TIME])
        + 0.1 * cov.Linear(5, c=[0.0, 0.5], active_dims=[W, 0])
        + p[5] * swath.gp.Same(5, active_dims=[GROUP])
    )


@pytest.mark.parametrize("settings", [{"leaf_size": 200}, {"leaf_size": 40, "knots": 80}])
def test_pymcs_classes_give_pymcs_density_gradient_and_predictions(settings):
    X, y = inputs(130, 12, 30)[:, :5], np.random.default_rng(3).normal(size=120)
    point, results = {"p": np.array([0.5, -0.7, 0.3, 1.01, 0.9, 0.4])}, []
    for kind, options in ((pm.gp.Marginal, {}), (swath.gp.MRA, settings)):
        with pm.Model() as model:
            gp = kind(cov_func=every_class(pm.Normal("p", 1, shape=6)), **options)
            gp.marginal_likelihood("y", X=X[:120], y=y, sigma=0.5, jitter=0.0)
            both = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(pm.pytensorf.pytensor.config, "mode", "FAST_COMPILE")
                results.append([*both(point), *gp.predict(X[120:], point=point)])
    tolerance = 1e-4 if settings["leaf_size"] == 200 else 0.05
    for theirs, ours in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def test_moving_multipliers_work_with_counts_and_unknown_coefficient_sds():
    X, counts = inputs(150, 12)[:, :5], np.random.default_rng(0).poisson(3, 150)
    with pm.Model() as model:
        p = pm.Normal("p", 1, shape=3)
        field = cov.Matern12(5, ls=0.3, active_dims=[0, 1]) * cov.Linear(5, p[0], [W])
        gp = swath.gp.MRA(cov_func=field + p[1] * swath.gp.Same(5, [GROUP]), leaf_size=40)
        gp.marginal_likelihood(
            "y",
            X=X,
            y=counts,
            likelihood=lambda f: pm.Poisson.dist(pm.math.exp(f)),
            covariates=np.ones((150, 1)),
            coefficient_sd=p[2],
        )
    both = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")
    at = np.array([0.4, 0.3, 1.5])
    changes = [both({"p": at + e})[0] - both({"p": at - e})[0] for e in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(both({"p": at})[1], np.array(changes) / 2e-4, rtol=2e-3)


def test_the_latent_field_keeps_a_group_together_at_new_points():
    X = inputs(330, 20)[:, :5]
    both = cov.Matern12(5, ls=0.3, active_dims=[0, 1]) * 1e-6 + swath.gp.Same(5, [GROUP])
    with pm.Model():
        gp = swath.gp.MRA(cov_func=both, leaf_size=20)
        field = gp.prior("f", X=X[:300])
        weights = np.random.default_rng(0).normal(size=gp.solver.site_count)
        mean, _ = gp.predict(X[300:], point={"f_weights": weights}, diag=True)
        values = field.eval({"f_weights": weights}, mode="FAST_COMPILE")
    first = np.argmax(X[300:, GROUP, None] == X[:300, GROUP], axis=1)
    np.testing.assert_allclose(mean, values[first], atol=0.02)
    assert gp.solver.partition.chart.time is None


@pytest.mark.parametrize(
    ("cov_func", "message"),
    [
        (cov.Periodic(2, period=-1.0, ls=1), "positive period"),
        (cov.Linear(2, c=[1.0, 2.0, 3.0]), "c must be one number or 2"),
        (cov.ScaledCov(2, cov.Matern12(2, ls=1), lambda x: x), "one finite number for each"),
        (cov.ScaledCov(2, cov.Matern12(2, ls=1), abs, active_dims=[0]), "lie outside"),
    ],
)
def test_unusable_terms_are_refused_by_name(cov_func, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        swath.gp.MRA(cov_func=cov_func).prior("f", X=inputs(9, 1)[:, :2])
