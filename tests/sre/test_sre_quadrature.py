import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sre_reference import DISTRIBUTIONS, collapsed, joint_density, random_rows

from swath.custom_ops.sre import CollapsedLogLikelihood, RowLikelihood
from swath.inference.objective import interpreted_mode
from swath.solvers.families.exponential import Gaussian, Logit, Poisson, Probit
from swath.solvers.families.family import fine_scale_moments
from swath.solvers.families.quantiles import NODES, observation_summary
from swath.solvers.sre.marginals import as_columns

every_family = pytest.mark.parametrize("kind", DISTRIBUTIONS)


@every_family
@pytest.mark.parametrize("seed", range(3))
def test_terms_equal_brute_force_integrals(kind, seed):
    rows, mean, values = random_rows(kind, np.random.default_rng(seed))
    terms = kind().terms(kind().prepare(rows), mean, values, True)
    below, at, above = (collapsed(kind, rows, mean + h, values) for h in (-1e-3, 0, 1e-3))
    assert_allclose(terms.value, at, atol=2e-5)
    assert_allclose(terms.slope, (above - below) / 2e-3, atol=2e-4)
    assert_allclose(terms.curvature, (2 * at - above - below) / 1e-6, atol=1e-3)
    for score, step in zip(terms.score, 1e-5 * np.eye(len(values)), strict=True):
        up, down = (collapsed(kind, rows, mean, values + sign * step) for sign in (1, -1))
        assert_allclose(score, (up - down) / 2e-5, atol=1e-3)


@pytest.mark.parametrize("kind", [Poisson, Logit, Probit])
def test_the_table_equals_the_quadrature(kind):
    rng = np.random.default_rng(0)
    rows = {"response": rng.integers(0, 4, 1500) * 1.0, "size": np.full(1500, 3.0)}
    rows = kind().prepare(rows | {"weight": np.ones(1500)})
    mean, values = rng.normal(0, 3, 1500), np.array([0.6])
    many = kind().terms(rows, mean, values, False)
    few = kind().terms({k: v[:200] for k, v in rows.items()}, mean[:200], values, False)
    for tabulated, direct, tolerance in zip(many, few, (1e-5, 1e-4, 2e-3), strict=False):
        assert_allclose(tabulated[:200], direct, atol=tolerance)


def test_a_huge_count_far_from_its_mean_pins_the_latent_value():
    rows = Poisson().prepare({"response": np.full(2, 1e8), "weight": np.ones(2)})
    mean = np.array([-20.0, 60.0])
    terms = Poisson().terms(rows, mean, np.array([2.0]), False)
    assert_allclose(terms.value, stats.norm.logpdf(np.log(1e8), mean, 2) - np.log(1e8), atol=1e-4)
    assert_allclose(terms.curvature, 0.25, atol=1e-6)


@every_family
def test_fine_scale_moments_and_draws_follow_the_conditional_density(kind):
    rows, mean, values = random_rows(kind, np.random.default_rng(4), 6)
    latent, mass = joint_density(kind, rows, mean, values)
    mass /= mass.sum(axis=0)
    family, prepared = kind(), kind().prepare(rows)
    shift, variance = fine_scale_moments(
        family.terms(prepared, mean, values, False), family.fine_scale_variance(rows, values)
    )
    assert_allclose(mean + shift, np.sum(mass * latent, axis=0), atol=2e-4)
    assert_allclose(variance, np.sum(mass * (latent - mean - shift) ** 2, axis=0), atol=2e-3)

    draws = family.draw_latent(as_columns(prepared), np.tile(mean, (10_000, 1)).T, values, seed=1)
    cdf = np.cumsum(mass, axis=0) - mass / 2
    ranks = [np.interp(row, latent[:, i], cdf[:, i]) for i, row in enumerate(draws)]
    assert stats.kstest(np.ravel(ranks), "uniform").statistic < 0.011  # p = 1e-6


@pytest.mark.parametrize("kind", [kind for kind in DISTRIBUTIONS if kind is not Gaussian])
def test_quantiles_of_a_new_observation_equal_those_of_the_mixture(kind):
    rng = np.random.default_rng(5)
    rows, mean, values = random_rows(kind, rng, 40)
    rows["size"] = rng.choice([1.0, 7.0, 400.0], 40)
    mean, sd = mean * (1 if issubclass(kind, Logit) else 3), rng.uniform(0.02, 0.9, 40)
    tails = special.ndtri([0.025, 0.975])
    latent = mean[:, None] + sd[:, None] * np.concatenate([NODES, tails])
    found = observation_summary(kind(), as_columns(rows), latent, values, tails)

    grid = np.linspace(-7, 7, 1401)[:, None]
    weights = special.softmax(-(grid[:, 0] ** 2) / 2)
    given = DISTRIBUTIONS[kind](mean + sd * grid, rows["size"], values[-1])
    assert_allclose(found[0], weights @ given.mean(), rtol=1e-4)
    second = weights @ (given.var() + given.mean() ** 2)
    assert_allclose(found[1] ** 2 + found[0] ** 2, second, rtol=1e-3)
    for quantile, level in zip(found[2:], (0.025, 0.975), strict=True):
        assert np.all(weights @ given.cdf(quantile) > level - 0.002)
        assert np.all(weights @ given.cdf(quantile - kind.discrete) < level + 0.002)


@every_family
def test_the_op_and_its_gradients(kind):
    rng = np.random.default_rng(6)
    rows, mean, values = random_rows(kind, rng)
    weights = rng.normal(size=len(mean))
    # The Op is built on one response and asked about another.
    op = CollapsedLogLikelihood(RowLikelihood(kind(), rows | {"response": np.ones(len(mean))}))
    inputs = [pt.dvector(), pt.dvector()]
    total = op(rows["response"], *inputs)[0] @ weights
    function = pytensor.function(inputs, [total, *pt.grad(total, inputs)], mode=interpreted_mode())
    value, by_mean, by_values = function(mean, values)
    assert value == pytest.approx(collapsed(kind, rows, mean, values) @ weights, abs=1e-4)
    a, b = rng.normal(size=len(mean)), rng.normal(size=len(values))
    up, down = (collapsed(kind, rows, mean + h * a, values + h * b) for h in (1e-5, -1e-5))
    assert by_mean @ a + by_values @ b == pytest.approx((up - down) @ weights / 2e-5, abs=3e-3)
