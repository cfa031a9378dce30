"""Each way of averaging a likelihood over a Gaussian, against a fine grid of SciPy's densities."""

import numpy as np
import pytest
from scipy import special, stats

from swath.solvers.families.continuous import LogNormal, StudentT
from swath.solvers.families.exponential import Gamma, Logit, NegativeBinomial, Poisson, Probit
from swath.solvers.families.summaries import datum_summary, process_summary
from swath.solvers.families.tweedie import Tweedie
from swath.solvers.propagation import panels

NO_FINE_SCALE = {"fine_scale_sd": 0.0}


def tweedie_logpdf(y, f, dispersion, power):
    events = np.exp((2 - power) * f) / (dispersion * (2 - power))
    if y == 0:
        return -events
    counts, scale = np.arange(1, 120)[:, None], dispersion * (power - 1) * np.exp((power - 1) * f)
    amounts = stats.gamma.logpdf(y, counts * (2 - power) / (power - 1), scale=scale)
    return special.logsumexp(stats.poisson.logpmf(counts, events) + amounts, axis=0)


def probit_logpmf(y, f, n):
    ways = np.log(special.comb(n, y))
    return ways + y * special.log_ndtr(f) + (n - y) * special.log_ndtr(-f)


# The family, its size and parameters, and the log density of y given the field.
CASES = {
    "poisson": (Poisson, 1, {}, lambda y, f: stats.poisson.logpmf(y, np.exp(f))),
    "negative_binomial": (
        NegativeBinomial,
        1,
        {"shape": 3.0},
        lambda y, f, shape: stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(f))),
    ),
    "logit": (Logit, 1, {}, lambda y, f: special.log_expit((2 * y - 1) * f)),
    "probit": (Probit, 1, {}, lambda y, f: probit_logpmf(y, f, 1)),
    "binomial": (Probit, 6, {}, lambda y, f: probit_logpmf(y, f, 6)),
    "gamma": (
        Gamma,
        2,
        {"shape": 4.0},
        lambda y, f, shape: stats.gamma.logpdf(y, 2 * shape, scale=np.exp(f) / (2 * shape)),
    ),
    "student_t": (
        StudentT,
        4,
        {"noise_sd": 0.4, "nu": 5.0},
        lambda y, f, noise_sd, nu: stats.t.logpdf(y, nu, f, noise_sd / 2),
    ),
    "lognormal": (
        LogNormal,
        1,
        {"noise_sd": 0.3},
        lambda y, f, noise_sd: stats.lognorm.logpdf(y, noise_sd, scale=np.exp(f)),
    ),
    "tweedie": (Tweedie, 1, {"dispersion": 2.0, "power": 1.4}, tweedie_logpdf),
}


def on_a_grid(log_density, mean, variance, reach=12.0, count=4001):
    z = np.linspace(-reach, reach, count)
    logs = log_density(mean + np.sqrt(variance) * z) + stats.norm.logpdf(z)
    weights = special.softmax(logs)
    shift = weights @ z
    value = special.logsumexp(logs) + np.log(z[1] - z[0])
    return value, shift, 1 - weights @ (z - shift) ** 2


def standardised(terms, variance):
    return np.column_stack([terms[0], terms[1] * np.sqrt(variance), terms[2] * variance])


@pytest.mark.parametrize("name", CASES)
def test_a_family_integrates_and_scores_as_its_density_does(name):
    (kind, size, named, density), rng = CASES[name], np.random.default_rng(0)
    family, mean, variance = kind(NO_FINE_SCALE), rng.normal(size=8), np.geomspace(0.01, 9, 8)
    rows = {"size": np.full(8, float(size))}
    latent = np.clip(rng.normal(mean, np.sqrt(variance)), -3, 3)
    rows["response"] = family.measure(rows, latent, named, rng)

    def reference(values):
        return np.array(
            [
                on_a_grid(lambda f, y=y: density(y, f, **values), m, v, 9.0, 1501)
                for y, m, v in zip(rows["response"], mean, variance, strict=True)
            ]
        )

    with np.errstate(all="ignore"):
        *terms, scores = family.propagate(rows, mean, variance, named, True)
        np.testing.assert_allclose(standardised(terms, variance), reference(named), atol=1e-4)
        for key, value in named.items():
            up, down = (reference(named | {key: value + step})[:, 0] for step in (1e-5, -1e-5))
            np.testing.assert_allclose(scores[key], (up - down) / 2e-5, atol=2e-4)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("count", [4, 600])
def test_summaries_are_those_of_simulated_data(name, count):
    (kind, size, named, _), rng = CASES[name], np.random.default_rng(1)
    family, values = kind(NO_FINE_SCALE), list(named.values())
    mean, variance = (
        np.resize([-1.0, 0.3, 1.5, 2.5], count),
        np.resize([0.3, 0.02, 0.5, 0.1], count),
    )
    rows, few = {"size": np.full(count, float(size))}, {"size": np.full(4, float(size))}
    latent = rng.normal(mean[:4], np.sqrt(variance[:4]), (400_000, 4))
    process = family.process(few, latent + family.shift(few, values))
    data = family.measure(few, latent, named, rng)
    for summarise, draws in ((process_summary, process), (datum_summary, data)):
        with np.errstate(all="ignore"):
            summary = np.array(summarise(family, rows, mean, variance, values, 0.9))[:, :4]
        np.testing.assert_allclose((summary[0] - draws.mean(axis=0)) / summary[1], 0, atol=0.01)
        np.testing.assert_allclose(summary[1], draws.std(axis=0), rtol=0.02)
        for end, level in zip(summary[2:], (0.05, 0.95), strict=True):
            assert np.all((draws < end).mean(axis=0) < level + 0.003)
            assert np.all((draws <= end).mean(axis=0) > level - 0.003)


HARD = {
    "sharp and far": (lambda f: -0.5 * ((f - 11) / 0.002) ** 2, 12.0),
    "an edge": (lambda f: special.log_expit(80 * (f - 1)), 9.0),
    "a kink": (lambda f: -5 * np.abs(f - 0.3), 9.0),
    "two modes": (lambda f: stats.t.logpdf(f, 4, 5.0, 0.05), 10.0),
    "a mode beyond the first panels": (lambda f: stats.t.logpdf(f, 12, 9.0, 0.02), 12.0),
}


@pytest.mark.parametrize("name", HARD)
def test_panels_find_the_mass_of_an_awkward_likelihood(name):
    density, reach = HARD[name]
    with np.errstate(all="ignore"):
        tilt = panels.integrate(lambda _, f: density(f), np.zeros(1), np.ones(1)).tilt
    np.testing.assert_allclose(
        np.ravel(tilt[:3]), on_a_grid(density, 0, 1, reach, 200_001), atol=1e-5
    )


@pytest.mark.parametrize("kind", [Logit, Probit, Poisson])
def test_an_edge_is_resolved_under_a_very_wide_gaussian(kind):
    mean, variance = np.array([-60.0, -8.0, 0.0, 25.0]), np.full(4, 400.0)
    rows = {"response": np.zeros(4), "size": np.ones(4)}
    terms = kind(NO_FINE_SCALE).propagate(rows, mean, variance, {}, False)
    density = CASES[kind.__name__.lower()][3]
    reference = [on_a_grid(lambda f: density(0, f), m, 400.0, count=20_001) for m in mean]
    np.testing.assert_allclose(standardised(terms, variance), reference, atol=1e-5)
