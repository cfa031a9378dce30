"""RainModel(field="mra"): its numbers against an exact latent process, and as a user meets it."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import swath
from swath.inference.objective import interpreted_mode

QUIET = {"random_seed": 1, "progressbar": False}
# Additive and multiplicative bias, noise sd, and the probit at Y = 0 with its slope.
TRUTH = {"gauge": (0.0, 1.0, 0.3, 0.8, 1.5), "radar": (0.5, 1.3, 0.5, -0.2, 1.0)}


def covariance(frame, shared, own):
    """Each of the two fields has an sd and a range."""
    distance = cdist(frame[["x", "y"]], frame[["x", "y"]])
    same = np.equal.outer(*[frame["sensor"].to_numpy(dtype=str)] * 2)
    first, second = (sd**2 * np.exp(-distance / length) for sd, length in (shared, own))
    return first + second * same


def simulate(sites, seed, shared=(1.2, 0.15), own=(0.3, 0.05)):
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"]).assign(site=range(sites))
    data = pd.concat([places.assign(sensor=name) for name in TRUTH], ignore_index=True)
    rate = np.linalg.cholesky(covariance(data, shared, own)) @ rng.standard_normal(len(data))
    bias, gain, noise, intercept, slope = np.array([TRUTH[name] for name in data["sensor"]]).T
    wet = rng.random(len(data)) < special.ndtr(intercept + slope * rate)
    return data.assign(rain=wet * rng.lognormal(bias + gain * rate, noise), truth=rate)


def make(data, formula="rain ~ 1", **arguments):
    arguments = {"sensor": "sensor", "reference": "gauge", "field": "mra", **arguments}
    return swath.RainModel(formula, data, coords=("x", "y"), **arguments)


@pytest.fixture(scope="module")
def split():
    data = simulate(600, seed=1)
    return data[data["site"] < 400], data[data["site"] >= 400]


@pytest.fixture(scope="module")
def small(split):
    return split[0].query("site < 60")


@pytest.fixture(scope="module")
def fit(split):
    return make(split[0]).fit("inla", draws=100, **QUIET)


def test_the_evidence_and_predictions_agree_with_an_exact_latent_process():
    """By importance sampling from the prior, at the readings and at two new rows."""
    rows, fields = simulate(5, seed=3), {"shared": (0.6, 0.5), "own": (0.3, 0.3)}
    new = (rows["site"] == 4).to_numpy()
    bias, gain, noise, intercept, slope = np.array([TRUTH[name] for name in rows["sensor"]]).T
    known = {"field_sd_1": 0.6, "range_1": 0.5, "field_sd_2": 0.3, "range_2": 0.3}
    known |= {"coefficients": 0.2, "additive_bias": 0.5, "multiplicative_bias": 1.3}
    known |= {"probit_intercept": [0.8, -0.2], "probit_slope": [1.5, 1.0]}
    known["noise_sd"], noise = [0.6, 0.8], noise + 0.3
    model = make(rows[~new], priors=known)

    rain = rows["rain"].to_numpy()
    assert 0 < np.mean(rain[~new] > 0) < 1
    centre = np.log(rows[~new].query("sensor == 'gauge' and rain > 0")["rain"]).mean()
    rng = np.random.default_rng(0)
    rate = rng.multivariate_normal(np.full(len(rows), 0.2), covariance(rows, **fields), 300_000)
    chance, median = special.ndtr(intercept + slope * (rate - centre)), np.exp(bias + gain * rate)
    density = np.where(rain > 0, chance * stats.lognorm.pdf(rain, noise, scale=median), 1 - chance)
    weights = density[:, ~new].prod(axis=1)

    evidence = model.pymc_model.compile_logp(mode=interpreted_mode())({})
    assert evidence == pytest.approx(np.log(weights.mean()), abs=0.05)
    pinned = make(rows[~new], priors=known | {"range_2": pm.LogNormal.dist(np.log(0.3), 0.001)})
    fit, weights, gauge = pinned.fit("ehm", **QUIET), weights / weights.sum(), slice(5)
    latent, reading = fit.predict(rows[gauge], "latent"), fit.predict(rows[new])
    mean = weights @ rate
    assert_allclose(latent["mean"], mean[gauge], atol=0.02)
    assert_allclose(latent["sd"], np.sqrt(weights @ (rate - mean) ** 2)[gauge], rtol=0.04)
    assert_allclose(reading["p_rain"], (weights @ chance)[new], atol=0.01)
    amount = weights @ (chance * median * np.exp(noise**2 / 2))
    assert_allclose(reading["mean"], amount[new], rtol=0.04)


def test_the_gradient_agrees_with_differences(small):
    model = make(small).pymc_model
    logp, dlogp = (f(mode=interpreted_mode()) for f in (model.compile_logp, model.compile_dlogp))
    rng = np.random.default_rng(0)
    point = {k: v + rng.uniform(0.2, 0.6, v.shape) for k, v in model.initial_point().items()}
    differences = []
    for name in (variable.name for variable in model.value_vars):
        for step in 1e-3 * np.eye(point[name].size):
            step = step.reshape(point[name].shape)
            up, down = (logp(point | {name: point[name] + s}) for s in (step, -step))
            differences.append((up - down) / 2e-3)
    assert_allclose(dlogp(point), differences, rtol=2e-3, atol=2e-3)


def test_each_sensors_parameters_are_recovered(fit):
    table = fit.summary()
    names = "additive_bias", "multiplicative_bias", "noise_sd", None, "probit_slope"
    for name, truth in zip(names, TRUTH["radar"], strict=True):
        if name:
            row = table.loc[f"{name}[radar]"]
            assert abs(row["mean"] - truth) < 4 * row["sd"] < 0.8, name
    assert fit.idata.posterior["multiplicative_bias"].sel(sensor="gauge").values.min() == 1
    assert table.loc["additive_bias[gauge]", "mean"] == 0


def test_held_out_readings_are_predicted_honestly(fit, split):
    test = split[1]
    scores, wet = fit.score(test, 0.9), test["rain"] > 0
    assert scores["brier"] < 0.8 * wet.var()
    assert 0.82 < scores["wet_coverage"] < 0.97
    gauge = test.query("sensor == 'gauge'")
    latent = fit.predict(gauge, "latent", 0.9)
    assert gauge["truth"].between(latent["lower"].values, latent["upper"].values).mean() > 0.78


@pytest.mark.parametrize("target", ["observation", "process", "latent"])
def test_draws_follow_the_summaries(fit, split, target):
    new = split[1].iloc[::25]
    summary, draws = fit.predict(new, target, 0.8), fit.draws(new, 4000, target=target).values
    assert np.abs((draws.mean(axis=0) - summary["mean"]) / summary["sd"]).max() < 0.12
    assert_allclose(
        (draws <= summary["upper"].values).mean(axis=0)[summary["upper"] != 0], 0.9, atol=0.03
    )
    if target == "observation":
        assert_allclose((draws > 0).mean(axis=0), summary["p_rain"], atol=0.04)


def test_maps_and_regions_are_as_the_reference_sees_them(fit, split):
    radar = split[1].query("sensor == 'radar'")[:30]
    maps, unnamed = fit.maps(radar), radar[["x", "y"]]
    assert_allclose(maps["p_rain"], fit.predict(unnamed)["p_rain"])
    assert_allclose(maps["expected_upper"], fit.predict(radar, "process")["upper"])
    assert_allclose(np.log(maps["potential"]), fit.predict(unnamed, "latent")["mean"], atol=1e-12)
    assert (fit.predict(radar)["p_rain"] < maps["p_rain"]).mean() > 0.8
    assert fit.aggregate(radar)["mean"].item() == pytest.approx(
        maps["expected"].mean().item(), rel=0.08
    )
    figure = fit.plot_maps(radar)
    assert [axes.get_title() for axes in figure.axes][2] == "Expected rate"
    plt.close(figure)


def test_a_fit_on_the_sphere_keeps_its_settings_through_saving(small, tmp_path):
    data = small.assign(lon=179.5 + small["x"], lat=small["y"]).drop(columns="x")
    arguments = {"kernel": "matern32(space) + matern12(space) * same(sensor)", "shifts": 2}
    arguments |= {"leaf_size": 40, "region_knots": 10, "sensor": "sensor", "field": "mra"}
    priors = {"additive_bias": pm.Normal.dist(0.25, 0.001), "multiplicative_bias": 1.0}
    model = swath.RainModel("rain ~ y", data, coords=("lon", "lat"), priors=priors, **arguments)
    fit = model.fit(**QUIET)
    assert fit.idata.posterior["additive_bias"].sum() == pytest.approx(0.25, abs=0.01)
    fit.save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    assert loaded.model._arguments() == model._arguments()
    assert loaded.model._arguments().items() >= arguments.items()
    xr.testing.assert_identical(loaded.maps(), fit.maps())


def test_one_sensor_has_no_biases_and_cross_validates(small):
    model = make(small.query("sensor == 'gauge'"), sensor=None, reference=None)
    assert not model.fit(**QUIET).summary().index.str.contains("bias").any()
    table = swath.cross_validate(model, folds=2, scheme="random", **QUIET)
    assert table["converged"].all()
    assert table["brier"].between(0, 0.35).all()


def test_a_change_of_units_only_rescales_the_rain(small):
    """With a free gain, the additive bias changes with the units, and so its prior matters."""
    priors = {"additive_bias": pm.Normal.dist(0, 3), "multiplicative_bias": 1.0}
    models = (make(small.assign(rain=scale * small["rain"]), priors=priors) for scale in (1, 1e-4))
    first, second = (model.fit(**QUIET).predict() for model in models)
    assert_allclose(second["p_rain"], first["p_rain"], atol=0.01)
    assert_allclose(second["wet_upper"], 1e-4 * first["wet_upper"], rtol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"knots": 100}, "does not take 'knots'"),
        ({"max_terms": 3, "mean_terms": 1}, "does not take 'mean_terms'.*'max_terms'"),
        ({"priors": {"rate_spline_sigma": 1.0}}, "names 'rate_spline_sigma'"),
        ({"field": "mars", "kernel": "matern12(space)"}, "does not take 'kernel'"),
        ({"field": "sre"}, "'mars' or 'mra'"),
        ({"kernel": "matern12(space) * same(time)"}, "no time axis"),
        ({"kernel": "same(sensor)", "sensor": None, "reference": None}, "two sensors"),
    ],
)
def test_what_belongs_to_the_other_field_is_refused_by_name(small, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(small, **arguments)


def test_there_are_no_spline_knots(fit):
    with pytest.raises(ValueError, match="no splines"):
        fit.spline_knots()


@pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
@pytest.mark.parametrize(("length", "coherent"), [(0.08, True), (1e-6, False)])
def test_the_papers_field_warns_of_what_it_cannot_resolve(length, coherent):
    """Two sensors at one site agree in either case, which the model allows for."""
    model = make(simulate(500, 2, (1.2, length), (1e-3, 1e-6)), field="mars", knots=4, max_terms=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", swath.DataWarning)
        model.fit("ehm", tune=150, draws=20, **QUIET)
    assert any("Use field='mra'" in str(each.message) for each in caught) == coherent
