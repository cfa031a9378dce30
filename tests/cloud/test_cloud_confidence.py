import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from swath.distributions.cloud_confidence import CloudConfidence
from swath.inference.objective import interpreted_mode
from swath.solvers.cloud.family import CloudFamily, CloudParameters, prepare
from swath.solvers.cloud.logit_normal import marginal_logit, marginal_probit

FAST = interpreted_mode()
KNOWN = CloudParameters(1.3, 0.7, 0.4, 3.0, 0.4, 0.8, 1.5)
VALUES = np.array([0.0, 1.0, 0.3, 0.97, 1e-6, 0.0, 1.0, 0.5])
MEANS = np.array([-1.0, 0.4, 2.0, -3.0, 0.0, 9.0, -40.0, 0.7])


def normal_mean(function, mean, sd):
    def integrand(t):
        return function(mean + sd * t) * np.exp(-t * t / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(integrand, -12, 12 + sd, epsabs=0, epsrel=1e-11, limit=200)[0]


def enumerated(q, mean, known):
    """Equations (1) to (5): a sum over the hidden state of an integral over the fine scale."""
    sd, p_zero, p_one, cloudy_beta, clear_beta, cloudy_alpha, clear_alpha = known
    if_cloudy, if_clear = p_zero * (q == 0), p_one * (q == 1)
    if 0 < q < 1:
        if_cloudy = (1 - p_zero) * stats.beta.pdf(q, cloudy_alpha, cloudy_beta)
        if_clear = (1 - p_one) * stats.beta.pdf(q, clear_alpha, clear_beta)
    cloudy, clear = normal_mean(special.expit, -mean, sd), normal_mean(special.expit, mean, sd)
    return np.log(cloudy * if_cloudy + clear * if_clear)


@given(mean=st.floats(-60, 0), sd=st.floats(0, 12))
def test_the_table_equals_quadrature(mean, sd):
    expected = special.logit(normal_mean(special.expit, mean, sd))
    logit = marginal_logit(sd)(np.array([mean, -mean]))[0]
    np.testing.assert_allclose(logit, [expected, -expected], atol=1e-7)


@given(mean=st.floats(-8, 0), sd=st.floats(0, 12))
def test_the_probit_table_equals_quadrature(mean, sd):
    expected = special.logit(normal_mean(special.ndtr, mean, sd))
    logit = marginal_probit(sd)(np.array([mean, -mean]))[0]
    np.testing.assert_allclose(logit, [expected, -expected], atol=1e-7)


def test_a_huge_sd_gives_the_normal_distribution_function():
    logit = marginal_logit(500.0)(np.array([-700.0, 100.0]))[0]
    np.testing.assert_allclose(special.expit(logit), stats.norm.cdf([-1.4, 0.2]), atol=1e-4)


def test_the_family_equals_enumeration_and_its_derivatives_equal_differences():
    def terms(shift=0.0, change=0.0):
        values = np.array(KNOWN) + change
        return CloudFamily().terms(prepare(VALUES), MEANS + shift, values, True)

    here, h = terms(), 1e-5
    expected = [enumerated(q, mean, KNOWN) for q, mean in zip(VALUES, MEANS, strict=True)]
    np.testing.assert_allclose(here.value, expected, atol=1e-8)
    np.testing.assert_allclose(here.slope, (terms(h).value - terms(-h).value) / (2 * h), atol=1e-7)
    bend = (terms(h).slope - terms(-h).slope) / (2 * h)
    np.testing.assert_allclose(here.curvature, -bend, atol=1e-7)
    differences = [(terms(0, e).value - terms(0, -e).value) / (2 * h) for e in h * np.eye(7)]
    np.testing.assert_allclose(here.score, differences, atol=1e-6)


def test_the_distribution_equals_the_family_with_its_gradient():
    mean, values = pt.vector(), pt.vector()
    named = {name: values[k] for k, name in enumerate(CloudParameters._fields)}
    logp = pm.logp(CloudConfidence.dist(logit_p=mean, **named), VALUES)
    outputs = [logp, *pt.grad(logp.sum(), [mean, values])]
    got = pytensor.function([mean, values], outputs, mode=FAST)(MEANS, np.array(KNOWN))
    terms = CloudFamily().terms(prepare(VALUES), MEANS, np.array(KNOWN), True)
    for ours, expected in zip(got, [terms.value, terms.slope, terms.score.sum(1)], strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_draws_follow_the_density():
    shapes = {"p_zero": 0.7, "p_one": 0.4, "cloudy_beta": 3.0, "clear_beta": 0.4}
    dist = CloudConfidence.dist(0.25, **shapes, size=160_000)
    draws = pm.draw(dist, random_seed=1, mode=FAST)
    assert np.mean(draws == 0) == pytest.approx(0.75 * 0.7, abs=0.01)
    assert np.mean(draws == 1) == pytest.approx(0.25 * 0.4, abs=0.005)
    between = draws[(draws > 0) & (draws < 1)]
    found = stats.kstest(between, lambda q: 1 - 0.6 * (1 - q) ** 3 - 0.4 * (1 - q) ** 0.4)
    assert found.statistic < 0.013  # p = 3e-9
    logp = pm.logp(CloudConfidence.dist(0.25, **shapes), [0.0, 1.0, -0.1, 1.1]).eval(mode=FAST)
    np.testing.assert_allclose(np.exp(logp), [0.525, 0.1, 0, 0])


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ([0, 35, 100], "2 values.*divide the column by 100"),
        ([0.5, -999], "fill values"),
        ([1 + 1e-7], "clip"),
        ([0.5, np.nan], "missing"),
    ],
)
def test_bad_observations_are_named(observed, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        CloudConfidence("q", 0.5, **KNOWN._asdict(), observed=observed)
