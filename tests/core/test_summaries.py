import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

from swath.results.parameters import cubature_values, spaced_values
from swath.results.predictive import draws_summary, mixture_moments
from swath.results.scores import gaussian_crps, sample_crps, score_table


def test_crps_equals_its_defining_integral():
    cdf = stats.norm(1, 2).cdf
    exact = (
        integrate.quad(lambda x: cdf(x) ** 2, -np.inf, 2.5)[0]
        + integrate.quad(lambda x: (1 - cdf(x)) ** 2, 2.5, np.inf)[0]
    )
    assert gaussian_crps(2.5, 1.0, 2.0) == pytest.approx(exact)
    few = np.random.default_rng(0).normal(1, 2, (5, 160_000))
    assert sample_crps(np.full(160_000, 2.5), few).mean() == pytest.approx(exact, rel=0.01)


def test_scores_by_hand():
    prediction = {"mean": np.zeros(2), "lower": -np.ones(2), "upper": np.ones(2)}
    scores = score_table(np.array([0.0, 3.0]), prediction, np.array([1.0, 2.0]), 0.9)
    assert scores == pytest.approx(
        {"mae": 1.5, "rmse": 4.5**0.5, "crps": 1.5, "interval": 22.0, "coverage": 0.5}
    )


def test_intervals_from_few_draws_hold_their_level():
    draws = np.random.default_rng(0).normal(size=(60, 100_000))
    summary = draws_summary(draws[1:], 0.9)
    inside = (summary["lower"] < draws[0]) & (draws[0] < summary["upper"])
    assert inside.mean() == pytest.approx(0.9, abs=0.005)


def test_mixture_moments_keep_their_precision_far_from_zero():
    mean, variance = mixture_moments([(1, 1e9 + np.zeros(1), 1.0), (3, 1e9 + np.full(1, 4), 2.0)])
    np.testing.assert_allclose([mean[0] - 1e9, variance[0]], [3, 0.25 + 1.5 + 3])


def test_cubature_matches_a_lognormals_moments_and_leaves_fixed_values():
    logs = np.random.default_rng(0).multivariate_normal([0, 2], [[1, 0.9], [0.9, 1]], (2, 20_000))
    posterior = xr.Dataset(
        {
            "a": (("chain", "draw", "axis"), np.exp(logs)),
            "b": (("chain", "draw"), np.zeros((2, 20_000))),
        }
    )
    idata = xr.DataTree.from_dict({"posterior": posterior})
    values = [value for _, value in cubature_values(idata, ["a", "b"])]
    points, flat = np.log([value["a"] for value in values]), logs.reshape(-1, 2)
    np.testing.assert_allclose(points.mean(axis=0), flat.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.cov(points.T, bias=True), np.cov(flat.T, bias=True), atol=0.04)
    assert [value["b"] for value in values] == [0] * 4
    assert sum(share for share, _ in spaced_values(idata, ["a"], 103, most=8)) == 103


def test_cubature_stays_inside_a_skewed_posterior():
    draws = np.random.default_rng(0).uniform(size=(1, 60_000, 9))
    posterior = xr.Dataset({"sd": (("chain", "draw", "term"), draws)})
    idata = xr.DataTree.from_dict({"posterior": posterior})
    points = np.array([value["sd"] for _, value in cubature_values(idata, ["sd"])])
    assert points.max() < 1
    np.testing.assert_allclose(np.mean(points**2), 1 / 3, atol=0.06)
