"""Requests that would give a plausible but wrong answer if they were taken naively."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import swath
from swath.inference.objective import Objective

XY = ("x", "y")
QUIET = {"progressbar": False, "random_seed": 0}


@pytest.fixture(scope="module")
def image():
    y, x = np.arange(12.0)[::-1], np.arange(10.0)
    noise = np.random.default_rng(0).normal(0, 0.3, (12, 10))
    return xr.DataArray(5 + y[:, None] + np.sin(x) + noise, {"y": y, "x": x}, name="z")


@pytest.fixture(scope="module")
def table(image):
    return image.to_dataframe().reset_index()


@pytest.fixture(scope="module")
def fit(image):
    return swath.MRAModel("z ~ y", image, coords=XY).fit("ehm", **QUIET)


@pytest.mark.parametrize("day", [1, 3])
def test_a_regional_mean_on_a_day_with_no_data_has_the_exact_spread(day):
    x, y, t = np.mgrid[:24, :24, :4].reshape(3, -1).astype(float)
    z = np.random.default_rng(0).normal(size=len(x))
    data = pd.DataFrame({"x": x, "y": y, "t": t, "z": z})
    fixed = {"coefficients": 0, "range": 8, "time_range": 1}
    model = swath.MRAModel(
        "z ~ 1",
        data[t != day],
        coords=XY,
        time="t",
        kernel="matern12(space) * matern12(time)",
        noise_sd=0.3,
        priors=fixed | {"field_sd": pm.LogNormal.dist(0, 1e-4)},
    )
    found = model.fit("ehm", **QUIET).aggregate(data[t == day], draws=3000)

    cov = np.exp(-cdist(data[list(XY)], data[list(XY)]) / 8 - abs(t[:, None] - t))
    seen, new = t != day, t == day
    cross = cov[seen][:, new].mean(axis=1)
    weights = np.linalg.solve(cov[seen][:, seen] + 0.09 * np.eye(seen.sum()), cross)
    sd = np.sqrt(cov[new][:, new].mean() - cross @ weights)
    assert found["sd"].item() == pytest.approx(sd, rel=0.1)
    assert found["mean"].item() == pytest.approx(weights @ z[seen], abs=0.3 * sd)


def test_regions_are_matched_by_label(fit, image, table):
    north = (image["y"] > 5.5).broadcast_like(image).rename("north")
    expected = fit.aggregate(by=north)
    assert expected["mean"][1] > expected["mean"][0] + 5
    xr.testing.assert_equal(fit.aggregate(by=north.sortby("y")), expected)
    shuffled = table.sample(frac=1, random_state=0)
    by_series = fit.aggregate(shuffled, by=table["y"] > 5.5)
    np.testing.assert_allclose(by_series["mean"], expected["mean"], atol=0.05)
    with pytest.raises(ValueError, match="another grid"):
        fit.aggregate(by=north.assign_coords(y=north["y"] + 0.5))
    with pytest.raises(ValueError, match="another index"):
        fit.aggregate(table, by=table["y"].set_axis(table.index + 1))


def test_a_prior_function_reports_the_value_that_the_likelihood_used(table):
    def fitted(prior):
        model = swath.MRAModel("z ~ y", table, coords=XY, priors={"range": prior})
        return model.fit("ehm", **QUIET).summary().loc["range", "mean"]

    scaled = fitted(lambda name: 100 * pm.LogNormal(name + "_raw", np.log(0.03), 1))
    assert scaled == pytest.approx(fitted(pm.LogNormal.dist(np.log(3), 1)), rel=0.01)
    with pytest.raises(ValueError, match="another name"):
        fitted(lambda name: 100 * pm.LogNormal(name))


def test_scales_that_cannot_be_compared_are_refused(fit, table):
    with pytest.raises(ValueError, match="rescaled anew"):
        swath.MRAModel("center(z) ~ 1", table, coords=XY)
    logged = swath.MRAModel("log(z) ~ y", table, coords=XY).fit("ehm", **QUIET)
    with pytest.raises(ValueError, match="different responses"):
        swath.compare({"plain": fit, "logged": logged}, table)


def test_a_coordinate_named_row_is_kept(table):
    pixels = table.rename(columns={"y": "row", "x": "col"})
    filled = swath.MRAModel("z ~ 1", pixels, coords=("col", "row")).fit("ehm", **QUIET).predict()
    np.testing.assert_array_equal(filled["row"], pixels["row"])


def test_a_fill_value_among_new_errors_is_refused(table):
    model = swath.MRAModel("z ~ y", table.assign(error=0.3), coords=XY, noise_sd="error")
    with pytest.raises(ValueError, match="'error' is negative"):
        model.fit("ehm", **QUIET).predict(table.assign(error=-9999))


def test_a_large_model_with_no_mode_says_so():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=400)
        pm.Normal("z", effects, observed=np.random.default_rng(0).normal(size=400))
    with pytest.raises(ValueError, match="'effects' is a latent field with 400"):
        swath.ehm(model, progressbar=False)
    assert Objective(model, jacobian=False).find_mode(curvature=False).problem


def test_arviz_ranks_models_by_their_draws_and_a_plug_in_has_none(fit, table):
    def with_likelihood(noise_sd):
        model = swath.MRAModel("z ~ y", table, coords=XY, noise_sd=noise_sd)
        return model.fit("inla", draws=256, threads=1, **QUIET).compute_log_likelihood()

    ranking = az.compare({"wrong": with_likelihood(3.0), "right": with_likelihood(0.3)})
    assert ranking.index[0] == "right"
    with pytest.warns(UserWarning, match="one draw"):
        fit.compute_log_likelihood()


def test_the_smooth_term_may_be_the_long_one():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 100, (900, 2))
    distance = cdist(xy, xy)
    cov = 25 * (1 + distance / 25) * np.exp(-distance / 25) + np.exp(-distance / 3)
    data = pd.DataFrame(xy, columns=XY).assign(z=np.linalg.cholesky(cov) @ rng.normal(size=900))
    kernel = "matern12(space) + matern32(space)"
    model = swath.MRAModel("z ~ 1", data, coords=XY, kernel=kernel, noise_sd=0.01)
    found = model.fit("ehm", **QUIET).summary()["mean"]
    assert found["range_1"] < 6 < 20 < found["range_2"]


def test_results_keep_their_labels_and_their_verdict_in_files(fit, table, tmp_path):
    swath.write(fit.summary(), tmp_path / "summary.csv")
    assert list(swath.read(tmp_path / "summary.csv")["parameter"]) == list(fit.summary().index)
    swath.write(fit.aggregate(table, by=pd.cut(table["y"], [-1, 5, 11])), tmp_path / "bands.nc")
    assert list(xr.load_dataset(tmp_path / "bands.nc")["y"].values) == ["(-1, 5]", "(5, 11]"]
    with pytest.warns(swath.ConvergenceWarning):
        fit.model.fit("ehm", max_iterations=1, **QUIET).save(tmp_path / "fit.nc")
    with pytest.warns(swath.ConvergenceWarning, match="max_iterations"):
        assert swath.load(tmp_path / "fit.nc").predict().attrs["converged"] == 0


def test_arguments_in_the_wrong_place_are_named(fit, table):
    for request, message in [
        (lambda: fit.plot(table[5:10], prediction=fit.predict(table[:5])), "same new="),
        (lambda: fit.plot(prediction=fit.predict(), target="latent"), "Leave out target="),
        (lambda: swath.cross_validate(fit), "fit.model"),
        (lambda: swath.write("filled.nc", table), "result first"),
        (lambda: swath.MRAModel(table, "z ~ 1", coords=XY), "formula comes first"),
        (lambda: swath.MRAModel("z ~ 1", table[:0], coords=XY), "no rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            request()
