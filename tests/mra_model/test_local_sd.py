"""Sds that vary over the map, directions by the likelihood, and the check of the approximation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import swath

XY, QUIET = ("x", "y"), {"progressbar": False, "random_seed": 0}


def true_scale(table):
    return np.exp(np.sin(5 * table["x"].to_numpy()))


def simulate(count, scale=true_scale, shape=((1, 0), (0, 1)), seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(count, 2)), columns=list(XY))
    places = table.to_numpy() @ shape
    field = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.1)) @ rng.normal(size=count)
    return table.assign(z=scale(table) * (field + 0.2 * rng.normal(size=count)))


@pytest.fixture(scope="module")
def data():
    table = simulate(2800)
    return table[:1600], table[1600:]


@pytest.fixture(scope="module")
def fit(data):
    return swath.MRAModel("z ~ 1", data[0], coords=XY).fit("ehm", **QUIET)


def test_by_default_intervals_hold_in_the_smooth_and_in_the_rough_parts(data, fit):
    train, test = data
    stationary = swath.MRAModel("z ~ 1", train, coords=XY, nonstationary=False).fit("ehm", **QUIET)
    assert fit.converged and fit.model.nonstationary == ["space"]
    for part, wrong in (true_scale(test) < 0.6, 0.99), (true_scale(test) > 2.2, 0.88):
        assert 0.89 < fit.score(test[part])["coverage"] < 0.995
        assert abs(stationary.score(test[part])["coverage"] - 0.95) > abs(wrong - 0.95)
    assert fit.score(test)["crps"] < 0.97 * stationary.score(test)["crps"]


def test_the_local_sds_are_mapped_and_follow_the_true_ones(data, fit):
    sds = fit.local_sd(data[1][list(XY)])
    assert set(sds) == {"field_sd", "noise_sd"}
    assert np.corrcoef(np.log(sds["field_sd"]), np.log(true_scale(data[1])))[0, 1] > 0.9
    assert [axes.get_title() for axes in fit.plot_local_sd().axes] == list(sds)
    assert "sd_variation" in fit.summary().index and len(fit.summary()) == 5


def test_draws_have_the_predicted_spread_also_beyond_the_data(fit):
    new = pd.DataFrame({"x": [0.3, 0.9, 0.3], "y": [0.5, 0.5, 1.3]})
    expected, drawn = fit.predict(new, "process"), fit.draws(new, 2000)
    np.testing.assert_allclose(drawn.std("draw"), expected["sd"], rtol=0.1)
    assert (abs(drawn.mean("draw") - expected["mean"]) < 0.12 * expected["sd"]).all()


def test_it_is_saved_and_its_basis_serves_part_of_the_data(data, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert swath.load(tmp_path / "fit.nc").score(data[1]) == fit.score(data[1])
    fewer = swath.Fit(fit.model.with_data(data[0][:1200]), fit.idata)
    assert fewer.local_sd(data[1]).equals(fit.local_sd(data[1]))
    elsewhere = fit.model.with_data(data[0].eval("x = x + 50"))
    assert elsewhere._hierarchy.local_sd.basis.centres[:, 0].min() > 40


def test_fixing_the_parameters_keeps_the_model_that_they_describe(data):
    known = {"field_sd": 1.0, "range": 0.1, "noise_sd": 0.2}
    assert not swath.MRAModel("z ~ 1", data[0], coords=XY, priors=known).pymc_model.free_RVs


@pytest.mark.parametrize("seed", range(3))
def test_stationary_data_keep_a_stationary_model(seed):
    model = swath.MRAModel("z ~ 1", simulate(1500, lambda table: 1.0, seed=seed), coords=XY)
    assert model.nonstationary == [] and "sd_variation" not in model.pymc_model.named_vars


@pytest.mark.parametrize(
    ("method", "options", "arguments"),
    [
        ("inla", {"draws": 64}, {"geometry": "sphere", "time": "day"}),
        ("bhm", {"draws": 10, "tune": 10}, {"sensor": "day"}),
        ("ehm", {}, {"family": "poisson"}),
    ],
)
def test_it_goes_with_the_other_options(method, options, arguments):
    table = simulate(500).assign(day=np.arange(500) % 2)
    if "family" in arguments:
        table["z"] = np.random.default_rng(0).poisson(200 * np.exp(table["z"] / 3))
    settings = {"kernel": "matern12(space)", "nonstationary": True, "leaf_size": 64}
    model = swath.MRAModel("z ~ 1", table, coords=XY, **settings, **arguments)
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", swath.ConvergenceWarning if method != "ehm" else BytesWarning
        )
        fit = model.fit(method, **options, **QUIET)
    assert {rv.name for rv in model.pymc_model.free_RVs} <= set(fit.idata["posterior"])
    assert (fit.idata["posterior"]["field_sd_weights"].std("draw") > 0).all() == (method != "ehm")
    sds = fit.local_sd()["field_sd"].values
    assert sds[true_scale(table) > 2].mean() > 1.3 * sds[true_scale(table) < 0.6].mean()


def test_an_sd_that_follows_a_covariate_is_recovered():
    table = simulate(900, lambda table: np.exp(2 * table["y"].to_numpy())).eval("height = 100 * y")
    model = swath.MRAModel("z ~ 1", table, coords=XY, nonstationary="height", leaf_size=64)
    slope = model.fit("ehm", **QUIET).summary().loc["field_sd_slopes[height]", "mean"]
    assert slope == pytest.approx(2 * table["y"].std(), abs=0.15)


def test_a_terms_direction_comes_from_the_likelihood_whatever_the_first_guess():
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    table = simulate(900, lambda table: 1.0, np.array([[cos, -sin], [sin, cos]]) * [0.25, 1])
    settings = {"anisotropic": True, "angle": -10.0, "skewed": True, "leaf_size": 64}
    summary = swath.MRAModel("z ~ 1", table, coords=XY, **settings).fit("ehm", **QUIET).summary()
    assert summary.loc["angle", "mean"] == pytest.approx(30, abs=10)


def test_a_coarse_approximation_warns_and_the_check_measures_it(data, fit):
    assert fit.check_approximation()["worst_mean_error"] < 0.5
    settings = {"knots": 1, "leaf_size": 8, "nonstationary": False}
    with pytest.warns(swath.ConvergenceWarning, match=r"coarse for these data.*Raise knots="):
        coarse = swath.MRAModel("z ~ 1", data[0], coords=XY, **settings).fit("ehm", **QUIET)
    found = coarse.check_approximation()
    assert found["log_likelihood_gain"] > 0.02 and found["worst_mean_error"] > 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nonstationary": 3}, "must be True, False, or a list"),
        ({"nonstationary": True}, "distinct places"),
        ({"nonstationary": "one"}, "constant"),
        ({"skewed": True}, "anisotropic=True"),
        ({"prediction_knots": 24, "shifts": 2}, "one of the two"),
    ],
)
def test_bad_settings_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        swath.MRAModel("z ~ 1", simulate(40).assign(one=1), coords=XY, **arguments).pymc_model  # noqa: B018
