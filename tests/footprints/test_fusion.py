"""`MRAModel` and `gp.MRA` with footprints and several sensors, as a user meets them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import swath

XY, QUIET = ("x", "y"), {"progressbar": False, "random_seed": 0}


def block_means(grid, side):
    return grid.coarsen(x=side, y=side).mean()


def quartered(grid):
    axis = np.arange(96) / 4 - 0.375
    return grid.reindex(x=axis, y=axis, method="nearest")


@pytest.fixture(scope="module")
def truth():
    rng, axis = np.random.default_rng(0), np.arange(24.0)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    field = np.linalg.cholesky(np.exp(-cdist(cells, cells) / 8)) @ rng.normal(size=len(cells))
    height = rng.normal(size=(24, 24))
    values = {"z": 10 + field.reshape(24, 24) + 0.5 * height, "height": height}
    return xr.Dataset({k: (("y", "x"), v) for k, v in values.items()}, {"x": axis, "y": axis})


@pytest.fixture(scope="module")
def instruments(truth):
    rng = np.random.default_rng(1)
    fine = truth.assign(z=(truth["z"] + rng.normal(0, 0.2, (24, 24))).where(truth["x"] < 14))
    coarse = block_means(truth["z"], 4) + 3 + rng.normal(0, 0.02, (6, 6))
    return {"fine": fine, "coarse": coarse}


@pytest.fixture(scope="module")
def fit(instruments):
    return swath.MRAModel("z ~ height", instruments, coords=XY, footprint_nodes=16).fit(
        "ehm", **QUIET
    )


def test_a_mapping_gives_the_coarse_grid_its_cells_and_the_fine_covariates(truth, instruments):
    model = swath.MRAModel("z ~ I(height^2) + I(x^2)", instruments, coords=XY)
    assert (model.footprint, model.sensor, model.reference) == ("cell", "sensor", "fine")
    rows = model.observed[model.observed.shapes.is_area]
    assert rows.shapes.polygons[0].equals(shapely.box(-0.5, -0.5, 3.5, 3.5))
    expected = block_means(truth["height"] ** 2, 4).values.ravel()
    np.testing.assert_allclose(rows.design[:, 1], expected)
    np.testing.assert_allclose(rows.design[:, 2], rows.xy[:, 0] ** 2 + 1.25)
    assert swath.MRAModel("z ~ 1", instruments, coords=XY, footprint=False).observed.shapes is None


def test_the_bias_is_recovered_and_belongs_to_measurements_alone(fit, truth, instruments):
    table = fit.summary()
    bias = table.loc["additive_bias[coarse]"]
    assert abs(bias["mean"] - 3) < 4 * bias["sd"] < 0.25
    assert table.loc["noise_sd[fine]", "mean"] > table.loc["noise_sd[coarse]", "mean"]
    coarse = {"coarse": instruments["coarse"]}
    seen, process = (fit.predict(coarse, target) for target in ("observation", "process"))
    np.testing.assert_allclose(seen["mean"] - process["mean"], bias["mean"], atol=1e-6)
    fine = fit.predict(truth, "process")["mean"]
    # Sixteen pixels, each with a cusp at its datum, are themselves only a rule for the integral.
    np.testing.assert_allclose(block_means(fine, 4).values.ravel(), process["mean"], atol=0.05)
    np.testing.assert_allclose(fit.draws(coarse, 300).std("draw"), process["sd"], rtol=0.2)


def test_a_saved_fit_keeps_its_polygons_and_sensors(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.predict(), fit.predict())
    np.testing.assert_array_equal(loaded.draws(draws=3), fit.draws(draws=3))


def test_cross_validation_and_plots_take_footprints(fit):
    scores = swath.cross_validate(fit.model, folds=2, scheme="random", **QUIET)
    assert (scores["coverage"] > 0.85).all()
    data = fit.plot().axes[0]
    assert 36 in [len(each.get_paths()) for each in data.collections]


def test_downscaled_predictions_average_back(truth):
    coarse = block_means(truth["z"], 4)
    sources = {"coarse": coarse, "terrain": truth["height"]}
    fit = swath.MRAModel("z ~ height", sources, coords=XY, noise_sd=1e-3).fit("ehm", **QUIET)
    fine = fit.predict(quartered(truth), "process")["mean"]
    assert np.abs(block_means(fine, 16).values - coarse.values).max() < 0.01 * coarse.std()
    np.testing.assert_allclose(
        fit.predict({"coarse": coarse})["mean"], coarse.values.ravel(), atol=1e-3
    )


def test_the_density_with_a_gain_is_that_of_dense_quadrature():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (30, 2)), columns=XY)
    wide = np.arange(30) < 8
    data = data.assign(
        z=rng.normal(5, 1, 30), by=np.where(wide, "b", "a"), size=np.where(wide, 3, np.nan)
    )
    priors = {"field_sd": 1.3, "range": 4.0, "noise_sd": [0.3, 0.1], "coefficients": [5.0]}
    priors |= {"additive_bias": pm.Normal.dist(1, 2)}
    model = swath.MRAModel(
        "z ~ 1",
        data,
        coords=XY,
        sensor="by",
        gain=True,
        footprint="size",
        priors=priors,
        leaf_size=999,
    )
    # The disc's own rule, from a fine lattice.
    lattice = np.stack(np.meshgrid(*[np.linspace(-1.5, 1.5, 24)] * 2), -1).reshape(-1, 2)
    disc = lattice[np.hypot(*lattice.T) < 1.5]
    nodes = [
        at + (disc if w else np.zeros((1, 2)))
        for at, w in zip(data[list(XY)].values, wide, strict=True)
    ]
    K = np.array([[1.69 * np.exp(-cdist(a, b) / 4).mean() for a in nodes] for b in nodes])
    gain, level = np.where(wide, 0.8, 1.0), data["z"][~wide].mean()
    cov = np.outer(gain, gain) * (K + 4 * np.outer(wide, wide)) + np.diag(
        np.where(wide, 0.01, 0.09)
    )
    mean = level + gain * (5 + wide - level)
    pymc_model = model.pymc_model
    density = pymc_model.compile_logp(pymc_model.observed_RVs, mode="FAST_COMPILE")
    found = density({"multiplicative_bias_log__": np.log([0.8])})
    assert found == pytest.approx(stats.multivariate_normal(mean, cov).logpdf(data["z"]), rel=0.01)


def test_a_gain_is_recovered_by_importance_sampling(truth):
    rng, table = np.random.default_rng(2), truth.to_dataframe().reset_index()
    a, b = table.sample(150, random_state=0), table.sample(100, random_state=1)
    sources = {
        "a": a.assign(z=a["z"] + rng.normal(0, 0.1, 150)),
        "b": b.assign(z=2 * b["z"] + rng.normal(0, 0.1, 100)),
    }
    fit = swath.MRAModel("z ~ height", sources, coords=XY, gain=True).fit(
        "inla", draws=200, **QUIET
    )
    gain = fit.summary().loc["multiplicative_bias[b]"]
    assert abs(gain["mean"] - 2) < 4 * gain["sd"] < 0.4
    rest = table.drop(index=[*a.index, *b.index])
    doubled = {"b": rest.assign(z=2 * rest["z"])}
    assert fit.score(doubled)["rmse"] == pytest.approx(2 * fit.score(rest)["rmse"], rel=0.1)
    assert fit.score(doubled)["coverage"] > 0.88
    draws = fit.draws(doubled, 100, target="observation")
    np.testing.assert_allclose(draws.mean("draw"), fit.predict(doubled)["mean"], atol=0.6)


def test_a_smooth_bias_is_mapped_and_left_out_of_the_process(truth, tmp_path):
    rng, drift = np.random.default_rng(6), 1 + np.sin(truth["x"] / 6) + 0 * truth["y"]
    fine = truth.assign(z=truth["z"] + rng.normal(0, 0.1, (24, 24)))
    sources = {"fine": fine, "coarse": block_means(truth["z"] + drift, 4)}
    model = swath.MRAModel("z ~ height", sources, coords=XY, bias_field=True, footprint_nodes=4)
    model.fit("ehm", **QUIET).save(tmp_path / "fit.nc")
    fit = swath.load(tmp_path / "fit.nc")
    assert abs(fit.varying_coefficient("bias[coarse]", truth)["mean"] - drift).mean() < 0.1
    seen, process = (
        fit.predict({"coarse": sources["coarse"]}, t) for t in ("observation", "process")
    )
    difference = seen["mean"] - process["mean"] - block_means(drift, 4).T.values.ravel()
    assert abs(difference).mean() < 0.1


def test_counts_in_polygons_map_the_rate_inside_them(truth):
    rng, log_rate = np.random.default_rng(3), truth["z"] - 0.5 * truth["height"] - 10
    means = block_means(log_rate, 4).to_dataframe("log_rate").reset_index()
    boxes = shapely.box(*(1e3 * (means[list(XY * 2)].to_numpy() + np.array([-2, -2, 2, 2]))).T)
    counts = {"cases": rng.poisson(200 * np.exp(means["log_rate"])), "people": 200}
    areas = gpd.GeoDataFrame(counts, geometry=boxes, crs=32633)
    model = swath.MRAModel(
        "cases ~ 1", areas, family="poisson", exposure="people", footprint_nodes=16
    )
    fit = model.fit("ehm", **QUIET)
    own = fit.predict(areas.to_crs(4326), "latent")
    assert (abs(own["mean"] - np.log(200) - means["log_rate"].values) < 4 * own["sd"]).all()
    cells = log_rate.to_dataframe("log_rate").reset_index()
    fine = fit.predict(cells.assign(x=1e3 * cells["x"], y=1e3 * cells["y"], people=1), "latent")
    assert np.mean(abs(fine["mean"] - cells["log_rate"].values) < 2 * fine["sd"]) > 0.85


def test_each_sensor_has_its_own_noise_in_another_family_and_in_time(truth):
    rng, table = np.random.default_rng(4), truth.to_dataframe().reset_index()[::5]
    days = [table.assign(day=day, by=by) for day in (0, 1) for by in "ab"]
    data = pd.concat(days, ignore_index=True)
    noise = np.where(data["by"] == "a", 0.05, 0.4) * rng.normal(size=len(data))
    data["z"] = np.exp(data["z"] - 10 + (data["by"] == "b") + noise)
    model = swath.MRAModel(
        "z ~ height", data, coords=XY, time="day", family="lognormal", sensor="by",
        kernel="matern12(space)", footprint=0.5, footprint_nodes=4,
    )  # fmt: skip
    fit = model.fit("ehm", **QUIET)
    found = fit.summary().loc[["noise_sd[a]", "noise_sd[b]", "additive_bias[b]"], "mean"]
    np.testing.assert_allclose(found, [0.05, 0.4, 1], rtol=0.25)
    assert fit.score(data)["coverage"] > 0.9


def test_nuts_gives_the_bias_of_paired_readings(truth):
    table = truth.to_dataframe().reset_index()[::13]
    noise = np.random.default_rng(7).normal(0, 0.1, len(table))
    sources = {"a": table, "b": table.assign(z=table["z"] + 2 + noise)}
    priors = {"noise_sd": 0.1, "range": 8.0, "coefficients": [10.0, 0.5]}
    model = swath.MRAModel("z ~ height", sources, coords=XY, priors=priors)
    table = model.fit("bhm", draws=200, tune=100, **QUIET).summary()
    assert list(table.index[-1:]) == ["additive_bias[b]"]
    assert table["mean"].iloc[-1] == pytest.approx(2 + noise.mean(), abs=0.01)
    assert table["sd"].iloc[-1] == pytest.approx(0.1 * np.sqrt(2 / len(noise)), rel=0.2)


def test_gp_takes_footprints_in_its_data_and_its_predictions():
    rng = np.random.default_rng(5)
    xy, y = rng.uniform(0, 10, (12, 2)), rng.normal(size=12)
    boxes = shapely.box(*(np.tile(xy, 2) + np.array([-1, -1, 1, 1])).T)
    with pm.Model():
        gp = swath.gp.MRA(cov_func=pm.gp.cov.Matern32(2, ls=2.0))
        gp.marginal_likelihood("y", xy, y, sigma=1e-3, footprint=boxes)
        mean, variance = gp.predict(xy, diag=True, footprint=boxes)
        draw = pm.draw(gp.conditional("f", xy, footprint=boxes), random_seed=0, mode="FAST_COMPILE")
        at_points = gp.predict(xy, diag=True)[1]
    np.testing.assert_allclose([mean, draw], [y, y], atol=0.01)
    assert variance.max() < 2e-6
    assert at_points.min() > 1e-3


def test_bad_sensors_are_refused(truth, instruments):
    table = truth.to_dataframe().reset_index()
    away, later = table.assign(x=table["x"] + 100), pd.concat([table.assign(t=t) for t in range(3)])
    utm, other = (truth["z"].assign_attrs(crs=f"EPSG:{code}") for code in (32633, 32634))
    for data, options, message in (
        ({"a": table, "b": away}, {}, "'b' cannot be tied to the reference 'a'.*overlap"),
        ({"a": later, "b": later.assign(t=later["t"] + 50)}, {"time": "t"}, "cannot be tied"),
        ({"a": utm, "b": other}, {}, "mixed CRSs.*a in WGS 84 / UTM zone 33N"),
        ({"a": table, "b": table.rename(columns={"z": "zz"})}, {}, "of 'b'.*Did you mean 'zz'"),
        (instruments, {"reference": "radar"}, "not a sensor with readings"),
        (instruments, {"gain": True, "family": "gamma"}, "gain= needs Gaussian"),
        (table, {"gain": True}, "sensor="),
        (table, {"footprint": "extent"}, "no column 'extent'"),
        (table, {"footprint": -1}, "positive number"),
        (table, {"footprint": 1, "footprint_nodes": 10}, "one of"),
        (table.assign(x=np.sqrt(table.index)), {"footprint": "cell"}, "data on a grid"),
    ):
        with pytest.raises(ValueError, match=message):
            swath.MRAModel("z ~ 1", data, coords=XY, **options)
    with pytest.raises(ValueError, match="formula already gives"):
        swath.MRAModel("z ~ k", {"a": table.assign(k=0), "b": table.assign(k=1)}, coords=XY)
    swath.MRAModel("z ~ 1", {"a": table, "b": away}, coords=XY, priors={"additive_bias": 0.0})


def test_the_rain_model_takes_a_mapping_too(truth):
    rain = np.exp(truth["z"] - 10).where(truth["z"] > 10, 0.0)
    model = swath.RainModel("z ~ 1", {"radar": rain, "gauges": rain[::3, ::3]}, coords=XY)
    assert model.data["sensor"].value_counts().to_dict() == {"radar": 576, "gauges": 64}
    assert model._arguments()["reference"] == "radar"


def test_predictions_have_the_units_that_all_sensors_share(truth, tmp_path):
    fine = truth["z"][:8, :8].assign_attrs(units="K")
    data = {"fine": fine, "coarse": block_means(fine, 4).assign_attrs(units="K")}
    fit = swath.MRAModel("z ~ 1", data, coords=XY).fit("ehm", **QUIET)
    fit.save(tmp_path / "fit.nc")
    assert swath.load(tmp_path / "fit.nc").predict(fine)["mean"].attrs["units"] == "K"
    data["coarse"].attrs["units"] = "degC"
    assert swath.MRAModel("z ~ 1", data, coords=XY).units is None
