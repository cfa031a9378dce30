"""The rain data model under a Gaussian log rate, against quadrature and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from swath.solvers.rain.hurdle import Hurdle
from swath.solvers.rain.readings import RainReadings

READINGS = RainReadings(centre=0.4)
LEVELS = np.array([0.05, 0.5, 0.95])


def random_case(seed, size=30):
    rng = np.random.default_rng(seed)
    named = {
        "additive_bias": rng.normal(size=size),
        "multiplicative_bias": rng.normal(1, 0.7, size),
        "noise_sd": rng.uniform(0.2, 1.5, size),
        "probit_intercept": rng.normal(0, 2, size),
        "probit_slope": rng.normal(1, 2, size),
    }
    rain = rng.lognormal(size=size) * (rng.random(size) < 0.5)
    return {"response": rain}, rng.normal(size=size), rng.uniform(0.1, 3, size), named


@pytest.mark.parametrize("seed", range(3))
def test_the_tilt_agrees_with_quadrature(seed):
    rows, mean, variance, named = random_case(seed)
    rate, rain = np.linspace(-25, 25, 10_001)[:, None], rows["response"]
    probit = named["probit_intercept"] + named["probit_slope"] * (rate - 0.4)
    median = np.exp(named["additive_bias"] + named["multiplicative_bias"] * rate)
    wet = special.ndtr(probit) * stats.lognorm.pdf(rain, named["noise_sd"], scale=median)
    joint = np.where(rain > 0, wet, special.ndtr(-probit)) * stats.norm.pdf(
        rate, mean, variance**0.5
    )
    mass = joint.sum(axis=0)
    first = (joint * rate).sum(axis=0) / mass
    second = (joint * (rate - first) ** 2).sum(axis=0) / mass

    value, slope, curvature, _ = READINGS.propagate(rows, mean, variance, named, False)
    assert_allclose(value, np.log(mass * 0.005), atol=1e-6)
    assert_allclose(mean + variance * slope, first, atol=1e-6)
    assert_allclose(variance * (1 - variance * curvature), second, atol=1e-6)
    assert (curvature >= 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_scores_agree_with_differences(seed):
    rows, mean, variance, named = random_case(seed)
    scores = READINGS.propagate(rows, mean, variance, named, True)[3]
    for name, at in named.items():
        up, down = (
            READINGS.propagate(rows, mean, variance, named | {name: at + step}, False)[0]
            for step in (1e-4, -1e-4)
        )
        assert_allclose(scores[name], (up - down) / 2e-4, rtol=1e-4, atol=1e-4, err_msg=name)


def hurdle_of(mean, variance, intercept, slope, noise):
    moments = mean, variance + noise**2, intercept + slope * mean, slope**2 * variance
    return Hurdle(*np.array([*moments, slope * variance])[:, None])


@pytest.mark.parametrize(("intercept", "slope"), [(0.5, 1.2), (-1.0, 8.0), (2.0, -1.5), (9.0, 0.0)])
def test_predictive_summaries_agree_with_simulation(intercept, slope):
    rng = np.random.default_rng(0)
    rate = rng.normal(0.1, 0.6, 1_000_000)
    chance = special.ndtr(intercept + slope * rate)
    rain = rng.lognormal(rate, 0.3) * (rng.random(len(rate)) < chance)
    reading, process = (hurdle_of(0.1, 0.36, intercept, slope, noise) for noise in (0.3, 0.0))
    every, wet = reading.quantiles(LEVELS)
    for ours, simulated in [
        (reading.chance, np.mean(rain > 0)),
        (reading.moment(1), rain.mean()),
        (reading.moment(2), np.mean(rain**2)),
        (every, np.quantile(rain, LEVELS)),
        (wet, np.quantile(rain[rain > 0], LEVELS)),
        (process.chance_quantiles(LEVELS), np.quantile(chance, LEVELS)),
        (process.expected_sd(), np.std(chance * np.exp(rate))),
        (process.expected_quantiles(LEVELS), np.quantile(chance * np.exp(rate), LEVELS)),
    ]:
        assert_allclose(ours.ravel(), simulated, rtol=0.02, atol=0.005)


def test_the_wet_interval_holds_where_rain_is_all_but_impossible():
    hurdle, rate = hurdle_of(-30.0, 0.25, 0.0, 4.0, 0.3), np.linspace(-15, 5, 20_001)
    weights = special.softmax(special.log_ndtr(4 * rate) + stats.norm.logpdf(rate, -30, 0.5))
    every, wet = hurdle.quantiles(LEVELS)
    assert hurdle.chance == 0
    assert not every.any()
    assert_allclose(special.ndtr((np.log(wet) - rate) / 0.3) @ weights, LEVELS, atol=1e-3)
