import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import swath
from swath.inference.importance import importance_sample, smooth_weights
from swath.inference.laplace import skew_normal_marginals
from swath.inference.mcmc import nuts
from swath.inference.mode import find_mode

COUNTS = np.array([[0, 2, 1, 0], [7, 4, 9, 5]])
EXACT = stats.gamma(2 + COUNTS.sum(axis=1), scale=1 / 5)


@pytest.fixture(scope="module")
def poisson():
    with pm.Model(coords={"site": ["a", "b"], "visit": range(4)}) as model:
        rate = pm.Gamma("rate", 2, 1, dims="site")
        pm.Deterministic("total", rate.sum())
        pm.Poisson("count", rate[:, None], observed=COUNTS, dims=("site", "visit"))
    return model


@pytest.fixture(scope="module")
def weighted(poisson):
    return swath.inla(poisson, draws=8192, random_seed=0, progressbar=False)


def test_ehm_is_the_conjugate_mode_and_a_single_draw(poisson):
    idata = swath.ehm(poisson, progressbar=False)
    np.testing.assert_allclose(idata.posterior.rate[0, 0], (1 + COUNTS.sum(axis=1)) / 5, rtol=1e-5)
    summary = az.summary(idata, round_to="none")
    assert list(summary.index) == ["rate[a]", "rate[b]", "total"]
    assert summary["ess_bulk"].isna().all()


def test_inla_matches_the_conjugate_posterior_and_evidence(weighted):
    rate = weighted.posterior.rate.values[0]
    np.testing.assert_allclose(rate.mean(axis=0), EXACT.mean(), rtol=0.02)
    np.testing.assert_allclose(rate.std(axis=0), EXACT.std(), rtol=0.05)
    at = EXACT.mean()
    joint = stats.gamma.logpdf(at, 2).sum() + stats.poisson.logpmf(COUNTS, at[:, None]).sum()
    assert weighted.attrs["log_evidence"] == pytest.approx(joint - EXACT.logpdf(at).sum(), abs=0.02)
    np.testing.assert_allclose(np.exp(weighted.marginals.upper), EXACT.ppf(0.975), rtol=0.03)
    assert weighted.attrs["converged"]


def test_arviz_plots_the_resample(weighted):
    plot = az.plot_dist(weighted, var_names="total")
    assert plot.viz["figure"].item().axes[0].lines


def test_copies_do_not_pass_for_independent_draws():
    rng = np.random.default_rng(0)
    points = rng.normal(size=100_000)
    weights = smooth_weights(1.3 * rng.normal(size=100_000))
    seen = float(az.ess(points[weights.resample(100_000, rng)][None]))
    assert weights.ess < 32_500
    assert seen == pytest.approx(weights.ess, rel=0.35)


def test_pareto_k_measures_the_upper_tail():
    ratios = stats.pareto.rvs(1 / 0.8, size=2_000_000, random_state=0)
    assert smooth_weights(np.log(ratios)).pareto_k == pytest.approx(0.8, abs=0.15)


def test_a_poor_proposal_is_adapted():
    target = stats.multivariate_normal([2.0, -1.0], [[4.0, 1.5], [1.5, 1.0]])
    points, weights = importance_sample(
        target.logpdf, np.zeros(2), np.eye(2), draws=4000, rounds=4, rng=np.random.default_rng(0)
    )
    assert len(points) > 4000
    assert weights.problem(2000) is None
    np.testing.assert_allclose(weights.values @ points, target.mean, atol=0.15)


def test_inla_warns_when_the_weights_stay_bad():
    with pm.Model() as funnel:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("log_sd", 0, 1.5)), shape=8)
    with pytest.warns(swath.ConvergenceWarning, match="importance weights"):
        idata = swath.inla(funnel, draws=200, random_seed=0, progressbar=False)
    assert not idata.attrs["converged"]


def test_whitened_nuts_matches_the_conjugate_posterior(poisson):
    idata = nuts(poisson, draws=4000, random_seed=0, progressbar=False)
    rate = idata.posterior.rate
    np.testing.assert_allclose(rate.mean(("chain", "draw")), EXACT.mean(), rtol=0.04)
    np.testing.assert_allclose(rate.std(("chain", "draw")), EXACT.std(), rtol=0.08)
    with pytest.warns(swath.ConvergenceWarning, match="effective sample size"):
        nuts(poisson, draws=10, tune=10, random_seed=0, progressbar=False)


@pytest.mark.parametrize("sds", [(1e-6, 1.0), (1e5, 1e-3), (1e6, 1e6)])
def test_the_mode_and_curvature_do_not_depend_on_units(sds):
    sds = np.array(sds)
    precision = np.linalg.inv([[1, 0.9], [0.9, 1]]) / np.outer(sds, sds)

    def density(x):
        gradient = precision @ (3 * sds - x)
        return -(3 * sds - x) @ gradient / 2, gradient

    mode = find_mode(density, np.zeros(2))
    assert mode.problem is None
    np.testing.assert_allclose(mode.point / sds, 3, rtol=1e-4)
    np.testing.assert_allclose(
        mode.root @ mode.root.T / sds / sds[:, None], [[1, 0.9], [0.9, 1]], 1e-3
    )


def test_the_search_steps_back_from_a_failed_evaluation():
    def density(x):
        return (-np.inf, 0 * x) if x[0] > 0.3 else (-50 * (x[0] - 0.2) ** 2, -100 * (x - 0.2))

    assert find_mode(density, np.zeros(1)).point == pytest.approx(0.2)


def test_a_search_cut_short_says_so(poisson):
    with pytest.warns(swath.ConvergenceWarning, match="max_iterations"):
        swath.ehm(poisson, start={"rate": [90.0, 0.01]}, max_iterations=1, progressbar=False)


def test_skew_normal_moments_are_matched():
    points = stats.skewnorm.rvs(-3, 1, 2, size=(5000, 1), random_state=0)
    fitted = skew_normal_marginals(points, np.full(5000, 1 / 5000), ["x"]).isel(parameter=0)
    moments = stats.skewnorm.stats(
        *(float(fitted[k]) for k in ("shape", "location", "scale")), "mvs"
    )
    np.testing.assert_allclose(moments, [points.mean(), points.var(), stats.skew(points[:, 0])])


def test_a_discrete_variable_is_refused_by_name():
    with pm.Model() as model:
        pm.Bernoulli("switch", 0.5)
    with pytest.raises(ValueError, match="switch is discrete"):
        swath.inla(model)


def test_several_rounds_leave_arviz_the_effective_sample_size_of_the_weights():
    with pm.Model() as funnel:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("log_sd", 0, 0.5)), shape=6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", swath.ConvergenceWarning)
        idata = swath.inla(funnel, random_seed=0, progressbar=False)
    source = idata.sample_stats["source"].values[0]
    assert source.max() > 1000
    assert np.count_nonzero(np.diff(source)) + 1 == len(set(source))
    assert np.count_nonzero(np.diff(source // 1000)) > len(set(source)) / 10
    copies = np.bincount(source) / len(source)
    assert az.ess(idata)["log_sd"] > 0.2 / np.sum(copies**2)
