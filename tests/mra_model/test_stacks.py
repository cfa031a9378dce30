"""Stacks of images with learned patterns."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import swath
from swath.inference.objective import interpreted_mode
from swath.models.mra.search import first_estimate

XY, QUIET = ("x", "y"), {"progressbar": False, "random_seed": 0}
MISSING = 9


def simulate(images=20, side=20, days=1, seed=0):
    """Two patterns that differ pixel by pixel, with a season; and weather, some of it stormy."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2020-01-01", periods=images, freq=f"{days}D")
    season = np.cos(2 * np.pi * days * np.arange(images) / 365.25)
    patterns, loadings = rng.normal(size=(2, side, side)), rng.normal(0, 0.7, (images, 2))
    loadings[:, 0] += 1 + 2 * season
    weather = gaussian_filter(rng.normal(size=(images, side, side)), (0, 1.5, 1.5), mode="wrap")
    own = (1.5 * weather + rng.normal(0, 0.1, weather.shape)) * (1 + 2 * (np.arange(images) % 2))[
        :, None, None
    ]
    values = 10 + 5 * season[:, None, None] + np.tensordot(loadings, patterns, 1) + own
    truth = xr.DataArray(values, {"time": times, "y": range(side), "x": range(side)}, name="z")
    clear = gaussian_filter(rng.normal(size=values.shape), (0, 2, 2), mode="wrap") < 0.06
    clear[MISSING] = False
    return truth, truth.where(clear), patterns


@pytest.fixture(scope="module")
def stack():
    return simulate()


@pytest.fixture(scope="module")
def fit(stack):
    return swath.MRAModel("z ~ 1", stack[1], coords=XY, time="time").fit("ehm", **QUIET)


def test_gaps_are_filled_far_better_than_by_each_pixels_mean_and_intervals_hold(stack, fit):
    truth, seen, _ = stack
    assert fit.converged and fit.model.patterns >= 2
    found, anomalies = fit.predict(), seen - seen.mean(XY)
    gaps = seen.isnull() & (seen.count(XY) > 0)
    errors, usual = found["mean"] - truth, seen.mean(XY) + anomalies.mean("time") - truth
    assert (errors.where(gaps) ** 2).mean() < 0.5 * (usual.where(gaps) ** 2).mean()
    covered = ((found["lower"] < truth) & (truth < found["upper"])).where(gaps)
    for calm_or_stormy in (covered[::2], covered[1::2]):
        assert 0.89 < calm_or_stormy.mean() < 0.995


def test_the_patterns_and_loadings_span_the_true_ones_and_rebuild_the_images(stack, fit):
    _, seen, true = stack
    patterns, loadings = fit.patterns().to_dataarray("pattern"), fit.loadings()
    columns = np.c_[np.ones(400), patterns.values.reshape(-1, 400).T]
    assert (np.linalg.lstsq(columns, true.reshape(2, 400).T)[1] < 0.15 * 400).all()
    level = (
        loadings["mean"].sel(pattern="level") + fit.summary().loc["coefficients[Intercept]", "mean"]
    )
    rebuilt = level + (loadings["mean"] * patterns).sum("pattern")
    assert ((rebuilt - seen) ** 2).mean() < 0.15 * seen.var(XY).mean()
    assert loadings["sd"].sel(pattern="pattern_2").argmax("time") == MISSING
    assert len(fit.plot_patterns(2).axes) == 6 and fit.plot_variogram().axes


def test_a_series_has_no_spike_and_draws_agree_at_any_time(stack, fit):
    hours = pd.to_timedelta([0, 0.25, 24 * 0.5, 24 * 4, 24 * 30], "h")
    new = pd.DataFrame({"x": [4, 4, 4, 4, 4.5], "y": 7, "time": stack[0].time.values[5] + hours})
    expected, drawn = fit.predict(new, "process"), fit.draws(new, 2000)
    assert abs(expected["mean"][1] - expected["mean"][0]) < 0.05
    assert expected["sd"][1] < 0.6 * expected["sd"][2]
    np.testing.assert_allclose(drawn.std("draw"), expected["sd"], rtol=0.1)
    assert (abs(drawn.mean("draw") - expected["mean"]) < 0.12 * expected["sd"]).all()


def test_a_saved_fit_keeps_what_was_learned_and_other_data_learn_anew(
    stack, fit, tmp_path, monkeypatch
):
    fewer = fit.model.with_data(stack[1][:12])
    assert len(fewer._hierarchy.resemblance.factors.levels) == 11
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr("swath.solvers.stack.patterns.Factors.fit")
    xr.testing.assert_allclose(swath.load(tmp_path / "fit.nc").predict(), fit.predict(), rtol=1e-9)


def test_an_images_own_values_do_not_enter_its_columns(fit):
    resemblance = fit.model._hierarchy.resemblance
    values = resemblance.values.copy()
    values[3] += np.random.default_rng(0).normal(0, 5, values.shape[1])
    changed = type(resemblance)(
        resemblance.times, resemblance.places, values, resemblance.factors, True
    )
    before, after = (each.at(each.times[3], each.places.points) for each in (resemblance, changed))
    np.testing.assert_allclose(np.column_stack(before[:3]), np.column_stack(after[:3]), atol=1e-6)


def test_a_missing_date_follows_its_season_on_the_sphere_by_inla():
    truth, seen, _ = simulate(images=30, side=12, days=30)
    model = swath.MRAModel(
        "z ~ 1",
        seen,
        coords=XY,
        geometry="sphere",
        time="time",
        patterns=2,
        kernel="matern32(space)",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", swath.ConvergenceWarning)
        fit = model.fit("inla", draws=32, rounds=1, **QUIET)
    assert {rv.name for rv in model.pymc_model.free_RVs} <= set(fit.idata["posterior"])
    july = fit.predict(truth[:1].assign_coords(time=[np.datetime64("2023-07-01")]))
    assert july["mean"].mean() == pytest.approx(5, abs=1)
    assert np.isfinite(fit.sample_prior_predictive(2)["prior_predictive"]["z"]).all()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"kernel": "matern12(space) * matern12(time)"}, "not over space"),
        ({"family": "student_t"}, "another family"),
        ({"nonstationary": True}, "nonstationary="),
        ({"shifts": 2}, "shifts="),
        ({"footprint": 1.0}, "footprints"),
    ],
)
def test_what_patterns_cannot_go_with_is_refused_by_name_or_left_to_the_kernel(
    stack, arguments, named
):
    with pytest.raises(ValueError, match=f"patterns= cannot go with .*{named}"):
        swath.MRAModel("z ~ 1", stack[1], coords=XY, time="time", patterns=2, **arguments)
    assert swath.MRAModel("z ~ 1", stack[1], coords=XY, time="time", **arguments).patterns == 0


def test_too_many_patterns_are_refused(stack):
    with pytest.raises(ValueError, match=r"at least 30 images.*fewer patterns"):
        swath.MRAModel("z ~ 1", stack[1], coords=XY, time="time", patterns=15)


def test_a_covariate_with_another_effect_broadly_than_locally_does_not_spoil_a_large_gap(
    stack,
):
    truth, _, _ = stack
    detail = xr.DataArray(np.random.default_rng(1).normal(size=(20, 20)), dims=("y", "x"))
    truth = (truth + detail - truth.x)[:8].to_dataset(name="z").assign(height=detail + truth.x)
    seen = truth.assign(z=truth["z"].where((truth.time != truth.time[2]) | (truth.x < 8)))
    fit = swath.MRAModel("z ~ height", seen, coords=XY, time="time").fit("ehm", **QUIET)
    assert abs((fit.predict()["mean"] - truth["z"])[2, :, 15:].mean()) < 1


def test_pymcs_pointwise_density_is_the_fits_and_the_fit_pickles(fit):
    fit = pickle.loads(pickle.dumps(fit))
    with pytest.warns(UserWarning, match="one draw"):
        ours = fit.compute_log_likelihood()["log_likelihood"]["z"].copy()
    theirs = pm.compute_log_likelihood(
        fit.idata,
        model=fit.model.pymc_model,
        extend_inferencedata=False,
        progressbar=False,
        compile_kwargs={"mode": interpreted_mode()},
    )
    np.testing.assert_allclose(theirs["z"], ours, atol=1e-6)


def test_the_short_range_is_expected_to_span_a_few_pixels_however_many_the_images():
    for images in 12, 120:
        model = swath.MRAModel("z ~ 1", simulate(images)[1], coords=XY, time="time")
        assert 0.8 < model._hierarchy.defaults["range_2"].start < 3


def test_a_search_from_patches_starts_the_loadings_at_their_mode(stack, monkeypatch):
    model = swath.MRAModel("z ~ 1", stack[1], coords=XY, time="time", priors={"detail_sd": 0.2})
    hierarchy = model._hierarchy
    monkeypatch.setattr(hierarchy, "warm_start_rows", lambda: hierarchy.observed.xy[:, 0] < 10)
    start = first_estimate(hierarchy, None)
    gradient = start.value_and_gradient(start.start)[1]
    in_sds = np.abs(gradient) * np.linalg.norm(start.root, axis=1)
    loadings = start.where("level_sd", "loading_sd", "persistence", "time_range")
    assert in_sds[loadings].max() < 0.15 < np.delete(in_sds, loadings).max()
