"""What every `Fit` offers, through an MRAModel on a small grid."""

import json

import arviz as az
import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import swath
from swath.results.validation import assign_folds

QUIET = {"progressbar": False, "random_seed": 0}


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(0)
    values = 280 + 8 * gaussian_filter(rng.normal(size=(20, 24)), 2) + rng.normal(0, 0.3, (20, 24))
    coords = {"lat": np.linspace(49, 45.2, 20), "lon": np.linspace(350, 354.6, 24)}
    grid = xr.Dataset({"temp": (("lat", "lon"), values, {"units": "K"})}, coords)
    return grid.assign(district=xr.where(grid.lon > 352, "east", "west"))


@pytest.fixture(scope="module")
def gappy(truth):
    grid = truth.copy(deep=True)
    grid.temp[4:10, 6:13] = np.nan
    return grid


@pytest.fixture(scope="module")
def held_out(truth, gappy):
    return truth.assign(temp=truth.temp.where(gappy.temp.isnull()))


@pytest.fixture(scope="module")
def fits(gappy):
    priors = {"noise_sd": pm.Gamma.dist(mu=0.3, sigma=0.2)}
    model = swath.MRAModel("temp ~ lat", gappy, coords=("lon", "lat"), priors=priors)
    return {"ehm": model.fit("ehm", **QUIET), "inla": model.fit("inla", draws=128, **QUIET)}


@pytest.fixture
def saved(fits, tmp_path):
    fits["inla"].save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_grid_comes_back_on_its_grid_and_a_table_in_its_order(fits, gappy):
    on_grid = fits["ehm"].predict()
    assert on_grid["mean"].dims == ("lat", "lon")
    assert on_grid["sd"].attrs["units"] == "K"
    xr.testing.assert_equal(on_grid.lon, gappy.lon)
    assert on_grid["sd"][7, 9] > 1.3 * on_grid["sd"][15, 9]

    shuffled = on_grid.to_dataframe().reset_index().sample(50, random_state=0)
    in_rows = fits["ehm"].predict(shuffled[["lat", "lon"]])
    np.testing.assert_allclose(in_rows["mean"], shuffled["mean"])
    np.testing.assert_array_equal(in_rows["row"], shuffled.index)


def test_an_observation_is_the_process_plus_noise(fits):
    fit = fits["ehm"]
    observation, process = fit.predict(interval=0.5), fit.predict(target="process")
    noise = fit.summary().loc["noise_sd", "mean"]
    np.testing.assert_allclose(observation["sd"] ** 2 - process["sd"] ** 2, noise**2)
    np.testing.assert_allclose(
        (observation.upper - observation["mean"]) / observation.sd, 0.67449, 1e-5
    )


def test_regional_means_carry_the_joint_uncertainty(fits, truth):
    fit = fits["ehm"]
    regions = fit.aggregate(truth, by="district", draws=4000, threshold=280)
    draws = fit.draws(truth, 4000, random_seed=1)
    for name in ("east", "west"):
        means = draws.where(truth.district == name).mean(("lat", "lon"))
        region = regions.sel(district=name)
        assert float(region["mean"]) == pytest.approx(float(means.mean()), abs=0.01)
        assert float(region["sd"]) == pytest.approx(float(means.std()), rel=0.1)
        assert float(region["p_exceed"]) == pytest.approx(float((means > 280).mean()), abs=0.05)
    only_east = fit.aggregate(truth, weights=(truth.district == "east") * 1.0, draws=2000)
    assert only_east["mean"].item() == pytest.approx(regions["mean"].loc["east"].item(), abs=0.01)


def test_compare_puts_scores_and_sd_ratios_side_by_side(fits, held_out):
    table = swath.compare(fits, held_out)
    scores = fits["ehm"].score(held_out)
    assert table.loc["ehm", list(scores)].tolist() == pytest.approx(list(scores.values()))
    sds = [fits[name].predict(target="process").sd.where(held_out.temp > 0) for name in fits]
    assert table.loc["ehm", "sd_ratio_unobserved"] == pytest.approx(
        float((sds[0] / sds[1]).median())
    )
    assert table.loc["inla", "sd_ratio_observed"] == 1


def test_the_plots_draw_the_predictions(fits, held_out):
    fit = fits["ehm"]
    sd_map = fit.plot().axes[2].collections[0].get_array()
    np.testing.assert_allclose(sd_map[::-1], fit.predict()["sd"])
    ratio = swath.plot_comparison(fits).axes[1].collections[0].get_array()
    assert 0.7 < np.ma.median(ratio) < 1.1
    coverage = fit.plot_calibration(held_out).axes[0].lines[1].get_ydata()
    assert coverage[95] == pytest.approx(fit.score(held_out)["coverage"], abs=0.08)
    assert len(fit.plot_residuals(held_out).axes[1].lines[0].get_xdata()) == 42
    plt.close("all")


def test_arviz_groups(fits):
    fit = swath.Fit(fits["inla"].model, fits["inla"].idata.copy())
    fit.compute_log_likelihood()
    fit.sample_posterior_predictive(40)
    idata = fit.sample_prior_predictive(20)
    observed = idata.observed_data.temp
    assert idata.prior_predictive.temp.shape == (1, 20, observed.size)
    assert (
        float(abs(idata.posterior_predictive.temp.mean(("chain", "draw")) - observed).mean()) < 0.4
    )
    loo = az.loo(idata)
    assert 0 < loo.p < 6
    assert loo.elpd > -0.8 * observed.size


@pytest.mark.parametrize("scheme", ["block", "gap"])
def test_spatial_folds_hold_out_patches(fits, scheme):
    model = fits["ehm"].model
    fold = assign_folds(model, scheme, 3, 90.0, np.random.default_rng(0))
    neighbour = KDTree(model.observed.xy).query(model.observed.xy, 2)[1][:, 1]
    assert (fold == fold[neighbour]).mean() > 0.7
    assert np.bincount(fold).min() > 0.15 * len(fold)


def test_cross_validation_finds_gaps_harder_than_points(fits):
    model = fits["ehm"].model
    points = swath.cross_validate(model, folds=3, scheme="random", **QUIET)
    gaps = swath.cross_validate(model, folds=3, size=90, **QUIET)
    assert points["count"].sum() == gaps["count"].sum() == len(model.observed)
    assert 0.3 < points.rmse.mean() < gaps.rmse.mean()


def test_a_saved_fit_is_whole_and_opens_in_arviz(fits, saved):
    fit, loaded = fits["inla"], swath.load(saved)
    xr.testing.assert_identical(loaded.predict(), fit.predict())
    xr.testing.assert_identical(loaded.draws(draws=3), fit.draws(draws=3))
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(az.summary(az.from_netcdf(saved)), az.summary(fit.idata))
    refit = loaded.model.fit("ehm", **QUIET)
    pd.testing.assert_frame_equal(refit.summary(), fits["ehm"].summary())


def test_every_kind_of_column_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": rng.random(40).astype("float32"),
            "y": pd.array(rng.integers(0, 9, 40), dtype="Int64"),
            "z/m": np.where(np.arange(40) < 3, np.nan, rng.normal(size=40)),
            "cover": pd.Categorical(rng.choice(["wood", "São"], 40), ["wood", "São"]),
            "wet": rng.random(40) < 0.5,
            "when": pd.date_range("2020-03-01", periods=40, tz="Europe/Paris"),
        }
    ).set_axis([f"site {i}" for i in range(40)])
    model = swath.MRAModel("`z/m` ~ cover + wet", table, coords=("x", "y"), time="when")
    fit = model.fit("ehm", **QUIET)
    fit.save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.model.data, model.data, check_dtype=False)
    xr.testing.assert_equal(loaded.predict(), fit.predict())


def test_an_interrupted_save_leaves_the_old_file(fits, saved, monkeypatch):
    before = saved.read_bytes()

    def interrupted(self, path, **options):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fits["ehm"].save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_files_that_cannot_be_loaded_say_why(saved, truth):
    cut, other = saved.with_name("cut.nc"), saved.with_name("data.nc")
    cut.write_bytes(saved.read_bytes()[:20_000])
    with pytest.raises(ValueError, match="truncated"):
        swath.load(cut)
    truth.to_netcdf(other)
    with pytest.raises(ValueError, match="not a saved fit"):
        swath.load(other)
    with netCDF4.Dataset(saved, "a") as file:
        file.swath_model = json.dumps(json.loads(file.swath_model) | {"formula": "temp ~ I(dir())"})
    with pytest.raises(ValueError, match="not allowed"):
        swath.load(saved)
    with netCDF4.Dataset(saved, "a") as file:
        file.swath_format = 99
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        swath.load(saved)


def test_a_job_too_big_for_memory_is_refused_at_once(fits, monkeypatch):
    with pytest.raises(MemoryError, match=r"GB.*Lower draws"):
        fits["ehm"].draws(draws=10**12)
    monkeypatch.setattr("swath.results.memory.available_memory", lambda: 1e3)
    with pytest.raises(MemoryError, match="leaf_size"):
        fits["ehm"].model.fit("ehm")


def test_wrong_requests_name_the_right_ones(fits, truth):
    fit, rows = fits["ehm"], pd.DataFrame({"lon": [351.0, np.nan], "lat": 46.0})
    for request, message in [
        (lambda: fit.model.fit("mcmc"), "'ehm' or 'inla' or 'bhm'"),
        (lambda: fit.model.fit("ehm", tune=5), "no option 'tune'"),
        (lambda: fit.model.fit("inla", draws=0), "draws must be a whole number of at least 1"),
        (lambda: fit.model.fit("bhm", chains=1.5), "chains must be a whole number"),
        (lambda: fit.model._maker()(truth, priors={"range": 0}), "must be positive"),
        (lambda: fit.predict(target="mean"), "'observation', 'process' or 'latent'"),
        (lambda: fit.predict(interval=95), "such as 0.95"),
        (lambda: fit.predict(rows), "'lon' is missing"),
        (lambda: fit.score(rows), "no column 'temp'"),
        (lambda: fit.aggregate(truth, by="county"), "no column 'county'"),
    ]:
        with pytest.raises(ValueError, match=message):
            request()


def test_progress_goes_to_standard_error_and_can_be_switched_off(fits, capfd):
    fits["ehm"].model.fit("ehm", progressbar=False).predict()
    assert capfd.readouterr() == ("", "")
    fits["ehm"].model.fit("ehm")
    shown = capfd.readouterr()
    assert "Finding the mode" in shown.err
    assert not shown.out
