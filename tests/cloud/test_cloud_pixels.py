"""The pixel and block calculations, against fine grids and enumeration."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from scipy.special import expit

from swath.geometry.basis_matrix import BasisMatrix
from swath.models.cloud.fraction import fraction_summary
from swath.models.cloud.maps import pixel_draws, pixel_maps
from swath.solvers.cloud.interpolated import by_table
from swath.solvers.cloud.links import LOGIT, PROBIT
from swath.solvers.cloud.pixels import Scene
from swath.solvers.cloud.reading import beta_curves, reading_summary
from swath.solvers.cloud.sky import Sky, gauss_rule
from swath.solvers.cloud.tilted import tilted_summary
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.problem import BasisDesign

VALUES = np.array([1.5, 0.8, 0.6, 3.0, 0.4, 1.0, 2.0])
OWN = np.array([0.0, 1.0, 0.4, 0.8, np.nan, 0.6])
OFFSET = np.array([2.0, -3.0, 0.0, -1.0, 0.5, 1.0])
CLOUDY, CLEAR = stats.beta(1, 3), stats.beta(2, 0.4)
IF_CLOUDY = np.array([1, 0, *0.2 * CLOUDY.pdf(OWN[2:4]), 1, 0.2 * CLOUDY.pdf(0.6)])
IF_CLEAR = np.array([0, 1, *0.4 * CLEAR.pdf(OWN[2:4]), 1, 0.4 * CLEAR.pdf(0.6)])


def on_grid(grid, weights):
    weights = weights / weights.sum()
    mean = weights @ grid
    ends = np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, grid)
    return [mean, np.sqrt(weights @ (grid - mean) ** 2), *ends]


@pytest.mark.parametrize("link", [LOGIT, PROBIT], ids=["logit", "probit"])
@given(
    mean=st.floats(-30, 30),
    sd=st.floats(0.01, 11.5),
    evidence=st.one_of(st.floats(-8, 8), st.sampled_from([-np.inf, np.inf])),
)
def test_the_tilted_normal_equals_a_fine_grid(link, mean, sd, evidence):
    mean *= 0.5 if link.is_probit else 1.0
    y = mean + sd * np.linspace(-20, 20, 20_001)
    if_cloudy = stats.norm.pdf(y, mean, sd) * expit(-evidence) * link.chance(-y)
    density = if_cloudy + stats.norm.pdf(y, mean, sd) * expit(evidence) * link.chance(y)
    got = tilted_summary(*np.array([[mean], [sd], [evidence]]), 0.025, link.is_probit)[:, 0]
    np.testing.assert_allclose(got[:4], on_grid(y, density), atol=3e-3 * sd)
    expected = [*on_grid(link.chance(y), density)[:2], if_cloudy.sum() / density.sum()]
    np.testing.assert_allclose(got[4:], expected, atol=1e-6)


def test_a_new_reading_has_the_mixtures_moments_and_quantiles():
    got = reading_summary(np.array([0.3, 1.0, 0.0]), beta_curves(VALUES[None]), 0.4)
    mean = 0.06 * CLOUDY.mean() + 0.42 + 0.28 * CLEAR.mean()
    square = 0.06 * CLOUDY.moment(2) + 0.42 + 0.28 * CLEAR.moment(2)
    assert (got["mean"][0], got["sd"][0]) == pytest.approx((mean, np.sqrt(square - mean**2)))
    lower = got["lower"][0]
    assert 0.24 + 0.06 * CLOUDY.cdf(lower) + 0.28 * CLEAR.cdf(lower) == pytest.approx(0.3, abs=1e-6)
    assert got["upper"].tolist() == [1, 0, 1]


class OneWeight:
    """Six pixels that share one weight, so that their joint posterior fits on a grid."""

    def __init__(self, prior_sd, link=LOGIT):
        self.weight, noise = prior_sd * np.linspace(-6, 6, 121), np.linspace(-7, 7, 561)
        self.logit = OFFSET[:, None, None] + self.weight[:, None] + VALUES[0] * noise
        cloudy = IF_CLOUDY[:, None, None] * link.chance(-self.logit) * stats.norm.pdf(noise)
        either = cloudy + IF_CLEAR[:, None, None] * link.chance(self.logit) * stats.norm.pdf(noise)
        mass = stats.norm.pdf(self.weight / prior_sd) * either.sum(axis=2).prod(axis=0)
        self.mass = mass / mass.sum()
        self.p_cloudy = cloudy.sum(axis=2) / either.sum(axis=2)
        self.joint = either / either.sum(axis=2, keepdims=True) * self.mass[:, None]
        levels = (np.arange(100_000) + 0.5) / 100_000
        drawn = np.interp(levels, np.cumsum(self.mass) - self.mass / 2, self.weight)
        self.sky = Sky.of(WeightDraws.of(drawn[:, None], np.tile(VALUES[:, None], 100_000)), link)
        design = BasisDesign(
            BasisMatrix.of(np.ones((6, 1))), np.ones((6, 0)), OFFSET, {"response": OWN}
        )
        self.scene = Scene(OWN, design.__getitem__)

    def summary(self, link):
        order = np.argsort(self.logit[0].ravel())
        pairs = zip(self.logit, self.joint, strict=True)
        return np.array([on_grid(link(y.ravel()[order]), w.ravel()[order]) for y, w in pairs]).T


@pytest.mark.parametrize(
    ("prior_sd", "tolerance", "link"),
    [(0.28, 0.01, LOGIT), (2.0, 0.3, LOGIT), (0.16, 0.01, PROBIT), (2.0, 0.3, PROBIT)],
    ids=["exact", "drawn", "exact-probit", "drawn-probit"],
)
def test_maps_equal_the_exact_posterior(prior_sd, tolerance, link, monkeypatch):
    monkeypatch.setattr("swath.models.cloud.maps._MOST_DRAWS", 20_000)
    exact, rng = OneWeight(prior_sd, link), np.random.default_rng(0)
    for target, function, scale in (("process", link.chance, 0.2), ("latent", np.array, 1.0)):
        got = pixel_maps(exact.sky, exact.scene, target, 0.95, rng)
        summary = [got[name] for name in ("mean", "sd", "lower", "upper")]
        np.testing.assert_allclose(summary, exact.summary(function), atol=tolerance * scale)
    np.testing.assert_allclose(got["p_cloudy"], exact.p_cloudy @ exact.mass, atol=1e-3)
    fine = exact.summary(np.array)[0] - OFFSET - exact.mass @ exact.weight
    np.testing.assert_allclose(got["fine_scale"], fine, atol=2e-3)


SDS = stats.halfnorm.ppf((np.arange(50) + 0.5) / 50)


def test_a_few_nodes_have_the_moments_of_the_sample():
    nodes, masses = gauss_rule(SDS)
    powers = np.arange(6)[:, None]
    np.testing.assert_allclose(nodes**powers @ masses, np.mean(SDS**powers, axis=1))


@pytest.mark.parametrize("link", [LOGIT, PROBIT], ids=["logit", "probit"])
@pytest.mark.parametrize("plug_in", [True, False], ids=["carried", "drawn"])
def test_maps_and_draws_average_over_the_fine_scale_sd(link, plug_in):
    """Each sd has the linear predictor that keeps the chance of clear sky, found here by search."""
    noise = np.linspace(-7, 7, 1401)
    prior = stats.norm.pdf(noise) / stats.norm.pdf(noise).sum()
    chance = link.chance(-0.7 + VALUES[0] * noise) @ prior
    means = np.array(
        [
            optimize.brentq(lambda m, s=s: link.chance(m + s * noise) @ prior - chance, -9, 9)
            for s in SDS
        ]
    )
    values, weights = np.tile(VALUES[:, None], 20_000), np.full(20_000, -0.7)
    if not plug_in:
        values[0], weights = np.repeat([SDS, means], 400, axis=1)
    sky = Sky.of(WeightDraws.of(weights[:, None], values), link, SDS)
    design = BasisDesign(
        BasisMatrix.of(np.ones((6, 1))), np.ones((6, 0)), 0 * OFFSET, {"response": OWN}
    )
    scene, rng = Scene(OWN, design.__getitem__), np.random.default_rng(0)

    latent = (means[:, None] + SDS[:, None] * noise).ravel()
    order = np.argsort(latent)
    latent, mass = latent[order], np.tile(prior, len(SDS))[order]
    joint = np.outer(IF_CLOUDY, link.chance(-latent)) + np.outer(IF_CLEAR, link.chance(latent))
    expected = np.array([on_grid(latent, each * mass) for each in joint]).T
    got = pixel_maps(sky, scene, "latent", 0.95, rng)
    np.testing.assert_allclose([got["mean"], got["sd"]], expected[:2], atol=0.01)
    for each, lower, upper in zip(joint * mass, got["lower"], got["upper"], strict=True):
        assert np.average((lower < latent) & (latent < upper), weights=each) == pytest.approx(
            0.95, abs=0.008
        )
    cloudy = IF_CLOUDY * (1 - chance)
    np.testing.assert_allclose(got["p_cloudy"], cloudy / (cloudy + IF_CLEAR * chance), atol=1e-3)
    drawn = np.vstack(list(pixel_draws(sky, scene, "latent", 20_000, rng)))
    np.testing.assert_allclose([drawn.mean(0), drawn.std(0)], expected[:2], atol=0.04)


@pytest.mark.parametrize("probit", [False, True])
def test_a_table_stands_in_for_the_pixels_that_share_their_evidence(probit):
    rng, sizes = np.random.default_rng(0), []

    def summarise(mean, spread, evidence):
        sizes.append(len(mean))
        return tilted_summary(mean, np.hypot(spread, 0.3), evidence, 0.025, probit)

    evidence = rng.choice([-np.inf, 0.0, 0.7, np.inf], 16_000, p=[0.6, 0.01, 0.09, 0.3])
    pixels = rng.uniform(-3, 2, 16_000), rng.uniform(0.02, 0.1, 16_000), evidence
    found = by_table(summarise, *pixels)
    assert sum(sizes) < 4000
    np.testing.assert_allclose(found, summarise(*pixels), atol=1e-3)


def test_joint_draws_equal_the_exact_posterior():
    exact, rng = OneWeight(2.0), np.random.default_rng(0)
    logits, readings = (
        np.vstack(list(pixel_draws(exact.sky, exact.scene, target, 100_000, rng)))
        for target in ("latent", "observation")
    )
    np.testing.assert_allclose(
        [logits.mean(0), logits.std(0)], exact.summary(np.array)[:2], atol=0.04
    )
    expected = reading_summary(exact.p_cloudy @ exact.mass, beta_curves(VALUES[None]), 0.95)
    np.testing.assert_allclose(readings.mean(axis=0), expected["mean"], atol=0.01)


def test_cloud_fraction_equals_enumeration_of_the_states():
    exact, chance = OneWeight(2.0), np.zeros(7)
    for states in product((0, 1), repeat=6):
        each = np.where(np.array(states)[:, None], exact.p_cloudy, 1 - exact.p_cloudy)
        chance[sum(states)] += each.prod(axis=0) @ exact.mass
    averaging = sparse.csr_array([np.full(6, 1 / 6), [0.5, 0.5, 0, 0, 0, 0]])
    got = fraction_summary(exact.sky, exact.scene, averaging, 0.8, 0.5, np.random.default_rng(0))
    count = stats.rv_discrete(values=(np.arange(7), chance))
    np.testing.assert_allclose(got["mean"], [count.mean() / 6, 0.5], atol=5e-4)
    np.testing.assert_allclose(got["sd"], [count.std() / 6, 0], atol=3e-3)
    np.testing.assert_allclose(got["p_exceed"], [chance[3:].sum(), 1], atol=0.01)
    np.testing.assert_allclose([got["lower"][0], got["upper"][0]], count.ppf([0.1, 0.9]) / 6)
