"""The rain solvers against quadrature, dense algebra and finite differences."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

from swath.distributions.predictive_process import PredictiveProcess
from swath.geometry.space import embed
from swath.solvers.hamiltonian import covariance_root
from swath.solvers.mars.jumps import OLD, forecast, plan_jump, update_root
from swath.solvers.predictive_process import distances, krige, place_knots
from swath.solvers.rain.coarse import pool_sites
from swath.solvers.rain.given_scalars import curve_likelihood, site_curves
from swath.solvers.rain.latent import Tallies, draw_rate
from swath.solvers.rain.scalar_priors import look_up, tabulate
from swath.solvers.rain.sites import gather, site_terms

DRY = -np.inf
SITE = np.array([0, 1, 2, 2, 3, 3, 4, 4, 5, 5, 5, 5])
SENSOR = np.array([0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 1, 0])
LOG_RAIN = np.array([DRY, 0.4, DRY, DRY, -0.3, DRY, 1.2, 2.0, DRY, 0.1, 0.7, DRY])
CENTRE = 0.6


def case(seed):
    rng = np.random.default_rng(seed)
    scalars = rng.normal([0, 1.5 * (-1) ** seed, 0, 1, -0.5, 0.3, 1, -0.3], 0.4)
    return scalars, rng.normal(0, 1, (2, 6)), 10 ** rng.uniform(-3, 0.5, 6)


def integrand(i, scalars, surfaces, residual):
    """A grid of a site's log rate, and the joint density of that and its readings."""
    mean, sd = CENTRE + surfaces[0, i], np.exp(scalars[0]) * np.sqrt(residual[i])
    y = mean + sd * np.linspace(-14, 14, 6001)
    density = stats.norm.pdf(y, mean, sd)
    probit = surfaces[1, i] + scalars[1] * (y - CENTRE)
    for sensor, value in zip(SENSOR[i == SITE], LOG_RAIN[i == SITE], strict=True):
        additive, gain, log_noise = scalars[2 + 3 * sensor : 5 + 3 * sensor]
        amount = stats.norm.pdf(value, additive + gain * y, np.exp(log_noise))
        density *= special.ndtr(-probit) if value == DRY else special.ndtr(probit) * amount
    return y, density


@pytest.mark.parametrize("seed", range(6))
def test_the_site_likelihood_is_the_integral_over_the_rate(seed):
    values = site_terms(gather(SITE, SENSOR, LOG_RAIN, 6, CENTRE), *case(seed))[0]
    exact = [integrate.trapezoid(*integrand(i, *case(seed))[::-1]) for i in range(6)]
    np.testing.assert_allclose(values, np.log(exact), atol=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_its_derivatives_match_finite_differences(seed):
    readings = gather(SITE, SENSOR, LOG_RAIN, 6, CENTRE)
    scalars, surfaces, residual = case(seed)
    _, slopes, scores = site_terms(readings, scalars, surfaces, residual, by_site=True)
    for step, expected in zip(1e-6 * np.eye(10), [*scores, *slopes], strict=True):
        up, down = (
            site_terms(readings, scalars + s[:8], surfaces + s[8:, None], residual)[0]
            for s in (step, -step)
        )
        np.testing.assert_allclose((up - down) / 2e-6, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_with_the_scalars_fixed_the_likelihood_differs_by_a_constant(seed):
    readings, (scalars, surfaces, residual) = gather(SITE, SENSOR, LOG_RAIN, 6, CENTRE), case(seed)
    curves, slopes, gaps = site_curves(readings, scalars, residual), np.empty((2, 6)), []
    for at in (surfaces, case(seed + 1)[1]):
        values, expected, _ = site_terms(readings, scalars, at, residual)
        gaps.append(curve_likelihood(curves, at, slopes) - values.sum())
        np.testing.assert_allclose(slopes, expected, atol=1e-9)
    assert gaps[0] == pytest.approx(gaps[1])


def test_pools_integrate_a_smooth_function_far_better_than_a_sample():
    rng = np.random.default_rng(0)
    x, y = keys = rng.random((2, 5000))
    importance, wave = 1 + 5 * x, np.sin(6 * x) * np.cos(5 * y)
    sites, pool = pool_sites(keys * [[1e4], [1]], importance, 250)
    np.testing.assert_array_equal(pool[sites], np.arange(256))
    assert np.std(wave[sites][pool] - wave) < 0.2 * np.std(wave)
    totals = np.bincount(pool, importance)
    assert totals.max() < 1.5 * totals.min()


@pytest.mark.parametrize("seed", range(2))
def test_draws_of_the_rate_follow_its_conditional_density(seed):
    scalars, surfaces, residual = case(seed)
    residual = residual + 1
    wet, total = np.zeros((2, 2, 6))
    np.add.at(wet, (SENSOR, SITE), LOG_RAIN > DRY)
    np.add.at(total, (SENSOR, SITE), np.where(LOG_RAIN > DRY, LOG_RAIN, 0))
    tallies = Tallies(wet, total, np.bincount(SITE, LOG_RAIN == DRY))
    given = scalars, CENTRE + surfaces[0], np.exp(2 * scalars[0]) * residual, surfaces[1]
    repeated = (np.tile(values, (8000, 1)) for values in given)
    draws = draw_rate(*repeated, CENTRE, tallies, np.random.default_rng(seed))
    for i in range(6):
        y, density = integrand(i, scalars, surfaces, residual)
        cdf = integrate.cumulative_trapezoid(density, y, initial=0)
        ranks = np.interp(draws[:, i], y, cdf / cdf[-1])
        assert stats.kstest(ranks, "uniform").statistic < 0.03  # p = 1e-6


def test_a_jumps_forecast_is_the_ratio_of_marginal_likelihoods():
    rng = np.random.default_rng(0)
    P, y = rng.normal(size=(20, 5)), rng.normal(size=20)
    H, before, after = P.T @ P + np.eye(5), [0, 1, 2, 3], [0, 1, 3, 4]

    def inverse(used):
        out = np.zeros((5, 5))
        out[np.ix_(used, used)] = np.linalg.inv(H[np.ix_(used, used)])
        return out

    def evidence(used):
        return stats.multivariate_normal.logpdf(y, cov=P[:, used] @ P[:, used].T + np.eye(20))

    weights, root = np.append(rng.normal(size=4), 0), np.zeros((5, 5))
    root[:, before] = covariance_root(H, np.arange(5) < 4)
    jump = plan_jump(root, H[4], 2, 4)
    gain = evidence(after) - evidence(before)
    screen, mean = forecast(jump, weights, P.T @ y - H @ weights, -2 - gain, OLD)
    assert screen == pytest.approx(-2 + 0.5)
    assert mean == pytest.approx((inverse(after) @ P.T @ y)[4])
    update_root(root, jump)
    np.testing.assert_allclose(root @ root.T, inverse(after), atol=1e-12)


def test_the_predictive_process_matches_its_dense_definition():
    rng = np.random.default_rng(1)
    xy = rng.uniform([170, 40], [190, 70], (40, 2))
    knots = place_knots(7, xy, "sphere")
    assert distances(knots, xy, "sphere").min(axis=0).max() < 900  # none lost at the date line
    lon, lat = np.radians(np.vstack([knots, xy])).T[:, :, None]
    haversine = np.sin((lat - lat.T) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    C = np.exp(-2 * 6371 * np.arcsin(np.sqrt(haversine)) / 800)
    dense = C[7:, :7] @ np.linalg.solve(C[:7, :7], C[:7, 7:])
    np.fill_diagonal(dense, 1)

    kriging = krige(distances(knots, knots, "sphere"), distances(knots, xy, "sphere"), 800)
    implied = kriging.weights.T @ C[:7, :7] @ kriging.weights + np.diag(kriging.residual)
    np.testing.assert_allclose(implied, dense, atol=1e-5)
    y = rng.normal(size=40)
    block = PredictiveProcess.dist(xy, mu=1, sd=2, range=800, sigma=0.5, knots=7, geometry="sphere")
    expected = stats.multivariate_normal.logpdf(y, np.ones(40), 4 * dense + 0.25 * np.eye(40))
    assert pm.logp(block, y).eval(mode="FAST_COMPILE") == pytest.approx(expected, abs=1e-3)


KERNELS = {
    "matern12": "Matern12",
    "matern32": "Matern32",
    "matern52": "Matern52",
    "expquad": "ExpQuad",
}


@pytest.mark.parametrize("correlation", KERNELS)
@pytest.mark.parametrize("observed", [True, False])
def test_the_block_predicts_as_dense_algebra_does(correlation, observed):
    rng = np.random.default_rng(2)
    geometry = "plane" if correlation == "matern12" else "sphere"
    xy = rng.uniform([0, 40], [25, 60], (20, 2))
    points = embed(xy, "sphere")
    knots, old, new = np.split(points if geometry == "plane" else xy, [5, 16])
    C = getattr(pm.gp.cov, KERNELS[correlation])(3, 700)(points).eval(mode="FAST_COMPILE")
    C = 4 * C[5:, :5] @ np.linalg.solve(C[:5, :5], C[:5, 5:])
    np.fill_diagonal(C, [4.25] * 11 + [4.01] * 4)
    y, f, mu = rng.normal(size=11), rng.normal(size=4), rng.normal(size=15)
    gain = np.linalg.solve(C[:11, :11], C[:11, 11:]).T
    law = stats.multivariate_normal(
        mu[11:] + gain @ (y - mu[:11]), C[11:, 11:] - gain @ C[:11, 11:]
    )

    settings = {"knots": knots, "correlation": correlation, "geometry": geometry, "sigma": 0.5}
    with pm.Model() as model:
        settings |= {"sd": pm.Flat("sd"), "observed": y if observed else None}
        given = PredictiveProcess("y", old, mu=mu[:11], range=700, **settings)
        predicted = PredictiveProcess.conditional("f", new, given=given, mu=mu[11:], sigma=0.1)
    density = model.compile_logp([predicted], mode="FAST_COMPILE")
    point = {"sd": 2.0, "f": f} | ({} if observed else {"y": y})
    assert density(point) == pytest.approx(law.logpdf(f), rel=2e-3)


def test_a_conditional_says_what_it_lacks():
    with pm.Model() as model:
        y = PredictiveProcess("y", [0.0, 1, 3], mu=[1.0, 2, 3], sd=pm.HalfNormal("sd"), range=1)
        with pytest.raises(ValueError, match="new points as mu="):
            PredictiveProcess.conditional("f", [2.0], given=y)
        with pytest.raises(ValueError, match="needs 1 column"):
            PredictiveProcess.conditional("f", [[2.0, 1]], given=y, mu=0)
    with pm.do(model, {"sd": 1.0}) as copy, pytest.raises(ValueError, match="given must be"):
        PredictiveProcess.conditional("f", [2.0], given=copy["y"], mu=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"correlation": "cubic"}, "one of 'matern12'"),
        ({"X": [[10, 100], [20, 120]]}, "longitude first"),
        ({"sd": -1}, "sd must be positive"),
    ],
)
def test_the_predictive_process_names_bad_arguments(change, message):
    arguments = {"X": [[100, 10], [120, 20]], "sd": 1, "range": 500, "geometry": "sphere"}
    with pytest.raises(ValueError, match=message):
        PredictiveProcess.dist(**arguments | change)


@pytest.mark.parametrize("law", [stats.norm(30, 1e-3), stats.t(3, -2, 40), stats.uniform(1, 2)])
def test_a_tabulated_prior_is_the_prior(law):
    prior = tabulate(law.logpdf, law.ppf(0.3))
    for x in law.ppf([0.001, 0.2, 0.9]):
        assert look_up(*prior, x)[0] == pytest.approx(law.logpdf(x), abs=1e-4)
    np.testing.assert_allclose(law.cdf(prior.quantile(np.array([0.1, 0.7]))), [0.1, 0.7], atol=2e-3)
