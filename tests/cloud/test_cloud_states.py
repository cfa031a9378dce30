"""The two states' distributions, and their averages over a Gaussian logit."""

import numpy as np
import pytest
from cloud_reference import TRUTH, simulate
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from swath.solvers.cloud.averaged import AveragedCloud
from swath.solvers.cloud.reading import reading_summary
from swath.solvers.cloud.states import BetaStates, LearnedStates, suits_beta_mixture
from swath.solvers.cloud.tilted import FIELDS, tilted_summary

SMOOTH = simulate(60, 60).q.values.ravel()
PLATEAU = np.where(np.arange(len(SMOOTH)) % 4 == 0, 0.35, SMOOTH)
SPLIT = {"midpoint": 0.6, "steepness": 1.5}
SHAPES = TRUTH | {"cloudy_alpha": 1.3, "clear_alpha": 2.0}
CASES = {
    "beta": (BetaStates(list(SHAPES)), SMOOTH, SHAPES),
    "binned": (LearnedStates.of(PLATEAU), PLATEAU, SPLIT),
    "rounded": (LearnedStates.of(PLATEAU.round(2)), PLATEAU.round(2), SPLIT),
    "binary": (LearnedStates.of(SMOOTH.round()), SMOOTH.round(), {}),
}
every_case = pytest.mark.parametrize(("states", "q", "named"), CASES.values(), ids=CASES)


def test_beta_densities_are_the_papers():
    got = np.exp(CASES["beta"][0].log_densities(np.array([0.0, 0.3, 1.0]), SHAPES))
    cloudy, clear = 0.2 * stats.beta.pdf(0.3, 1.3, 3.0), 0.4 * stats.beta.pdf(0.3, 2.0, 0.4)
    assert_allclose(got, [[0.8, cloudy, 0], [0, clear, 0.6]])


def test_learned_densities_share_out_the_histogram():
    states, q, _ = CASES["rounded"]
    levels, counts = np.unique(q, return_counts=True)
    counts = counts + 0.5 * np.isin(levels, [0, 1])
    clear = counts * expit(1.5 * (logit(levels) - logit(0.6)))
    expected = [each / each.sum() for each in (counts - clear, clear)]
    assert_allclose(np.exp(states.log_densities(levels, SPLIT)), expected, atol=1e-12)


def test_a_plateau_among_continuous_values_stays_an_atom():
    states = CASES["binned"][0]
    assert len(states.share) < 60
    assert states.share[(states.low == 0.35) & (states.high == 0.35)] == pytest.approx(0.25, 1e-3)


def test_only_the_models_own_values_suit_the_beta_mixture():
    assert all(suits_beta_mixture(simulate(n, n, n).q.values.ravel()) for n in (5, 12, 40, 300))
    assert not suits_beta_mixture(PLATEAU)


@every_case
def test_the_average_over_a_logit_and_its_derivatives(states, q, named):
    rng, q = np.random.default_rng(0), q[:200]
    mean, variance = rng.normal(0, 4, len(q)), rng.lognormal(1, 1.5, len(q))

    def value(mean=mean, **changes):
        return AveragedCloud(states).propagate(
            {"response": q}, mean, variance, named | changes, True
        )

    nodes = np.linspace(-10, 10, 4001)
    p = expit(mean[:, None] + np.sqrt(variance)[:, None] * nodes) @ stats.norm.pdf(nodes) / 200
    cloudy, clear = np.exp(states.log_densities(q, named))
    got, slope, curvature, scores = value()
    assert_allclose(got, np.log((1 - p) * cloudy + p * clear), atol=1e-6)
    up, down = value(mean + 1e-5), value(mean - 1e-5)
    assert_allclose(slope, (up[0] - down[0]) / 2e-5, atol=1e-6)
    assert_allclose(curvature, (down[1] - up[1]) / 2e-5, atol=1e-6)
    for name, x in named.items():
        up, down = value(**{name: x + 1e-6}), value(**{name: x - 1e-6})
        assert_allclose(scores[name], (up[0] - down[0]) / 2e-6, atol=1e-6)


@every_case
def test_the_summary_of_a_reading_is_that_of_its_draws(states, q, named):
    rng = np.random.default_rng(0)
    for p_cloudy in (0.0, 0.4, 1.0):
        drawn = states.draw(rng.random(100_000) >= p_cloudy, named, rng)
        got = reading_summary(np.array([p_cloudy]), states.curves([named]), 0.5)
        assert_allclose([got["mean"][0], got["sd"][0]], [drawn.mean(), drawn.std()], atol=0.007)
        for end, level in (("lower", 0.25), ("upper", 0.75)):
            assert np.mean(drawn < got[end]) - 0.007 < level < np.mean(drawn <= got[end]) + 0.007


@pytest.mark.parametrize("sd", [13.0, 90.0, 3000.0])
@pytest.mark.parametrize("evidence", [-np.inf, 0.0, 2.0, np.inf])
def test_wide_logits_are_tilted_rightly(sd, evidence):
    for mean in sd * np.array([-8.0, -1.0, 0.3, 8.0]):
        y = mean + sd * np.linspace(-14, 14, 200_001)
        tilt = expit(evidence) * expit(y) + expit(-evidence) * expit(-y)
        mass = stats.norm.pdf(y, mean, sd) * tilt
        mass /= mass.sum()
        got = tilted_summary(*np.array([[mean], [sd], [evidence]]), 0.025, False)
        got = dict(zip(FIELDS, got[:, 0], strict=True))
        ends = np.interp([0.025, 0.975], np.cumsum(mass), y)
        expected = [mass @ y, np.sqrt(np.cov(y, aweights=mass, ddof=0)), *ends]
        assert_allclose([got[k] for k in FIELDS[:4]], expected, atol=0.01 * sd)
        assert got["p_mean"] == pytest.approx(mass @ expit(y), abs=0.007)
