import itertools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from tree_reference import dense_condition, dense_covariance

import swath
from swath import TreeModel
from swath.geometry.nested.rectilinear import global_grid, regular_grid
from swath.geometry.nested.regions import RegionGrid
from swath.geometry.space import embed
from swath.solvers.tree import averages, level2
from swath.solvers.tree.kalman import TreePosterior
from swath.solvers.tree.observations import Parameters
from swath.solvers.tree.prior import tree_prior

LON_LAT = ("lon", "lat")
GRID = global_grid((2, 3), (3, 2))
QUIET = {"random_seed": 0, "progressbar": False}


def globe(count=400, seed=0, grid=GRID):
    """Points from the model, with a trend in latitude and errors of sd about 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform([-180, -90], [180, 90], (count, 2)), columns=LON_LAT)
    field = TreePosterior(tree_prior(grid), [4.0, 2.0, 1.0], [], [], []).draws(1, rng)[:, 0]
    data["error"] = rng.uniform(0.4, 0.6, count)
    data["z"] = 300 + 0.05 * data.lat + field[grid.locate(data[["lon", "lat"]])]
    return data.assign(z=data.z + data.error * rng.normal(size=count))


def fitted(formula="z ~ lat", data=None, method="ehm", **arguments):
    data = globe() if data is None else data
    return TreeModel(formula, data, **{"coords": LON_LAT} | arguments).fit(method, **QUIET)


def stacked(levels, name):
    flat = [level[name].stack(place=level["mean"].dims).values for level in levels]
    return np.concatenate(flat, axis=-1)


def estimate(fit, name):
    return fit.idata["posterior"][name].values[0, 0]


@pytest.fixture(scope="module")
def fits():
    model = TreeModel("z ~ lat", globe(), coords=LON_LAT, grid=GRID)
    options = {"ehm": {}, "inla": {"draws": 800}, "bhm": {"draws": 300, "tune": 150}}
    return {method: model.fit(method, **QUIET, **more) for method, more in options.items()}


def test_plug_in_maps_are_universal_kriging(fits):
    fit, data = fits["ehm"], globe()
    cells = GRID.locate(data[["lon", "lat"]])
    tree = dense_covariance(tree_prior(GRID), estimate(fit, "level_sd") ** 2)
    design = np.column_stack([np.ones(400), data.lat])
    latitudes = GRID.average_upward(np.repeat(GRID.centres()[1], 18))
    precision = np.linalg.inv(
        tree[np.ix_(cells, cells)] + estimate(fit, "noise_sd") ** 2 * np.eye(400)
    )
    trend_covariance = np.linalg.inv(design.T @ precision @ design)
    coefficients = trend_covariance @ design.T @ precision @ data.z
    gain = tree[:, cells] @ precision
    left = np.column_stack([np.ones(GRID.size), latitudes]) - gain @ design
    covariance = tree - gain @ tree[cells] + left @ trend_covariance @ left.T

    levels = fit.predict_levels(draws=4000)
    assert [level["mean"].shape for level in levels] == [(2, 3), (6, 9), (12, 18)]
    assert levels[0]["area"].dims == ("lat", "lon")
    assert_allclose(stacked(levels, "mean"), gain @ data.z + left @ coefficients, atol=1e-3)
    assert_allclose(stacked(levels, "sd") ** 2, np.diag(covariance), rtol=1e-6)
    assert_allclose(fit.cell_covariance(stacked(levels, "cell")), covariance, atol=1e-7)
    assert_allclose(stacked(levels, "draws").std(axis=0), stacked(levels, "sd"), rtol=0.08)
    assert np.diff(fit.idata["history"]["log_likelihood"]).min() > -1e-9


def test_estimates_recover_the_truth_on_average():
    tables = [fitted(data=globe(seed=seed), grid=GRID).summary() for seed in range(70)]
    found = pd.concat([table["mean"] for table in tables], axis=1).drop("level_sd[0]")
    assert np.all(abs(found.mean(axis=1) - [300, 0.05, 2**0.5, 1, 0.5]) < 5 * found.sem(axis=1))


def test_the_three_methods_agree(fits):
    tables = {method: fit.summary() for method, fit in fits.items()}
    assert all(fit.converged for fit in fits.values())
    bayes = tables["bhm"]
    assert np.all(abs(tables["inla"]["mean"] - bayes["mean"]) < 0.35 * bayes["sd"])
    assert np.all(abs(tables["ehm"]["mean"] - bayes["mean"]) < 1.2 * bayes["sd"])


def test_bayesian_moments_match_joint_draws(fits):
    fit, new = fits["inla"], globe(30, seed=5)
    prediction, draws = fit.predict(new), fit.draws(new, 10_000, target="observation")
    assert np.all(abs(draws.mean("draw") - prediction["mean"]) < 0.1 * prediction["sd"])
    assert_allclose(draws.std("draw"), prediction["sd"], rtol=0.06)
    level = fit.predict_levels()[1]
    assert_allclose(np.diag(fit.cell_covariance(level.cell)), level["sd"].values.ravel() ** 2)


def test_plain_pm_sample_works(fits):
    model = fits["bhm"].model.pymc_model
    idata = pm.sample(150, tune=200, chains=1, model=model, **QUIET)
    expected = fits["bhm"].summary().loc["noise_sd"]
    assert abs(idata["posterior"]["noise_sd"].mean() - expected["mean"]) < expected["sd"]


@pytest.mark.parametrize("footprint", [None, 1500.0])
def test_pointwise_likelihood_leaves_each_point_out(footprint):
    data = globe(150)
    fit = fitted(data=data, grid=GRID, footprint=footprint)
    cells, points = GRID.locate(data[["lon", "lat"]]), embed(data[["lon", "lat"]], "sphere")
    errors = np.eye(150)
    if footprint:
        shared = level2.overlap(np.linalg.norm(points[:, None] - points, axis=2), footprint)
        errors = 0.99 * shared * (cells[:, None] == cells) + 0.01 * errors
    covariance = dense_covariance(tree_prior(GRID), estimate(fit, "level_sd") ** 2)
    covariance = covariance[np.ix_(cells, cells)] + estimate(fit, "noise_sd") ** 2 * errors
    residual = (data.z - np.polyval(estimate(fit, "coefficients")[::-1], data.lat)).to_numpy()
    precision = np.linalg.inv(covariance)
    sd = np.diag(precision) ** -0.5
    expected = stats.norm.logpdf(precision @ residual * sd**2, scale=sd)
    assert_allclose(fit.compute_log_likelihood()["log_likelihood"]["z"][0, 0], expected, atol=1e-6)
    assert_allclose(fit.idata["observed_data"]["z"], data.z)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_loo(fits):
    loo = az.loo(fits["inla"].compute_log_likelihood())
    plug_in = fits["ehm"].compute_log_likelihood()["log_likelihood"]["z"].sum()
    assert plug_in - 6 < loo.elpd < plug_in + 1


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"formula": "z ~ 0", "structure": "heterogeneous"},
        {"formula": "z ~ bs(lat, df=4) + lon", "zonal_mean": True, "shifts": 3},
    ],
)
def test_children_average_to_their_parent(arguments):
    fit = fitted(**{"formula": "z ~ 1", "data": globe(3000)} | arguments)
    levels = fit.predict_levels(draws=2)
    assert [level["mean"].size for level in levels] == [40, 360, 3240, 12960, 51840]
    for (parent, child), name in itertools.product(itertools.pairwise(levels), ["mean", "draws"]):
        step = dict.fromkeys(LON_LAT, child.sizes["lat"] // parent.sizes["lat"])
        mass, area = (x.coarsen(step).sum().values for x in (child[name] * child.area, child.area))
        assert_allclose(mass / area, parent[name], rtol=0, atol=1e-10)


def test_shifted_trees_improve_a_smooth_field_and_keep_their_moments():
    x, y = np.meshgrid(np.arange(33.0), np.arange(26.0))
    rng = np.random.default_rng(0)
    truth = np.sin(x / 5) * np.cos(y / 4)
    z = np.where(rng.random(x.shape) < 0.3, np.nan, truth + rng.normal(0, 0.05, x.shape))
    data = xr.Dataset({"z": (("y", "x"), z, {"units": "K"})}, {"x": x[0], "y": y[:, 0]})
    one, four = (fitted("z ~ 1", data, coords=("x", "y"), shifts=k) for k in (1, 4))
    errors = [np.std((fit.predict()["mean"] - truth).values[np.isnan(z)]) for fit in (one, four)]
    assert errors[1] < 0.8 * errors[0]
    levels = four.predict_levels(draws=1500)
    assert_allclose(levels[-1]["mean"], four.predict()["mean"])
    assert levels[-1]["mean"].units == "K"
    assert_allclose(stacked(levels, "draws").std(axis=0), stacked(levels, "sd"), rtol=0.15)
    assert_allclose(np.diag(four.cell_covariance(range(60))), stacked(levels, "sd")[:60] ** 2)


@pytest.mark.parametrize("region", ["global", "across the date line"])
def test_longitude_conventions_give_one_result(region):
    data = globe(1500)
    if region == "global":
        data.loc[:5, ["lon", "lat"]] = [(-180, 0), (180, 7), (-1.25, 3), (0, 0), (9, 90), (-9, -90)]
    else:
        data = data.assign(lon=(data.lon / 10 + 360) % 360 - 180, lat=data.lat / 5)
    east = data.assign(lon=np.where(abs(data.lat) == 90, 200, data.lon % 360))
    first, second = fitted("z ~ 1", data), fitted("z ~ 1", east, coords=("lat", "lon"))
    for one, other in zip(first.predict_levels(), second.predict_levels(), strict=True):
        xr.testing.assert_allclose(one, other, rtol=1e-10)
    assert_allclose(first.predict(east)["sd"], first.predict(data)["sd"], rtol=1e-10)


@pytest.mark.parametrize("repeated", ["poles", "date line"])
def test_a_lattices_repeated_points_count_once(repeated):
    lon, lat = np.meshgrid(np.arange(-180, 181, 5.0), np.arange(-90, 91, 5.0))
    z = 3 * np.sin(np.radians(2 * lon)) * np.cos(np.radians(lat)) ** 2
    z += np.random.default_rng(0).normal(0, 0.5, lon.shape)
    z[:, -1], z[0], z[-1] = z[:, 0], z[0, 0], z[-1, 0]
    lattice = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "z": z.ravel()})
    once = lattice.query("lon < 180 and (abs(lat) < 90 or lon == -180)")
    data = lattice.query("lon < 180" if repeated == "poles" else "abs(lat) < 90 or lon == -180")
    plain, copied = (fitted("z ~ 1", table, zonal_mean=False) for table in (once, data))
    assert estimate(copied, "noise_sd") == pytest.approx(0.5, rel=0.15)
    for name in ("mean", "sd"):
        expected = plain.predict(once, "process")[name]
        assert_allclose(copied.predict(once, "process")[name], expected, atol=0.01)
    # Under "inla" and "bhm", the copies must not reward a small error either.
    observations, prior = copied.model._hierarchy.observations, copied.model._hierarchy.tree_prior
    small, smaller = (
        observations.condition(prior, Parameters(np.ones(5), noise, np.zeros(1))).log_likelihood
        for noise in (1e-6, 1e-8)
    )
    assert smaller == pytest.approx(small, abs=0.01)


@pytest.mark.parametrize("gridded", [True, False])
def test_defaults_are_calibrated_in_any_units(gridded):
    rng = np.random.default_rng(1)
    xy = np.indices((61, 47)).reshape(2, -1).T / 60 if gridded else rng.uniform(size=(2867, 2))
    z = 2 * np.sin(5 * xy[:, 0]) * np.cos(4 * xy[:, 1]) + rng.normal(0, 0.3, len(xy))
    data = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": z}).sample(frac=1, random_state=0)
    other = data.assign(x=5e5 + 1e4 * data.x, y=4e6 + 1e4 * data.y, z=1e-6 * (data.z + 1000))
    plain, scaled = (
        fitted("z ~ 1", table[:2200], coords=("x", "y")).score(table[2200:])
        for table in (data, other)
    )
    assert plain["rmse"] < 0.37
    assert 0.92 < plain["coverage"] < 0.98
    assert scaled["crps"] == pytest.approx(1e-6 * plain["crps"], rel=1e-3)


def test_a_trend_that_fits_exactly_is_reproduced():
    data = globe().assign(z=lambda table: 3 + 2 * table.lat)
    prediction = fitted(data=data, grid=GRID).predict()
    assert_allclose(prediction["mean"], data.z, atol=1e-6)
    assert prediction["sd"].max() < 1e-3


def test_uncertainty_grows_beyond_the_grid():
    data = globe().rename(columns={"lon": "x", "lat": "y"})
    fit = fitted("z ~ 1", data, coords=("x", "y"))
    new = pd.DataFrame({"x": [179, 190, 1e4], "y": 0.0})
    prediction, table = fit.predict(new), fit.summary()
    assert np.all(np.diff(prediction["sd"]) > 0)
    assert prediction["mean"][2] == pytest.approx(table["mean"].iloc[0])
    assert_allclose(
        fit.draws(new, 6000, target="observation").std("draw"), prediction["sd"], rtol=0.06
    )


def test_known_errors_leave_room_for_scatter_within_cells():
    data = globe(3000)
    data["z"] += np.random.default_rng(1).normal(0, 0.8, 3000)
    fit = fitted(data=data, grid=GRID, noise_sd="error")
    assert estimate(fit, "fine_scale_sd") == pytest.approx(0.8, rel=0.06)
    process = fit.predict(target="process")["sd"] ** 2
    assert_allclose(fit.predict()["sd"] ** 2 - process, data.error**2)
    unstated = fit.predict(data[["lon", "lat"]])["sd"] ** 2
    assert_allclose(unstated - process, np.mean(data.error**2))


def test_errors_pooled_by_band():
    data = globe(4000)
    data["z"] += (data.lat > 30) * np.random.default_rng(1).normal(0, 2, 4000)
    fit = fitted(data=data, grid=GRID, noise_band=60)
    new = pd.DataFrame({"lon": 0.0, "lat": [-50, 0, 50]})
    noise = fit.predict(new)["sd"] ** 2 - fit.predict(new, "process")["sd"] ** 2
    # The trend's slope is fitted, so what is left within a cell is the error alone.
    assert_allclose(np.sqrt(noise), [0.5, 0.5, 2.06], rtol=0.1)


@pytest.mark.parametrize("shifts", [1, 3])
def test_data_at_a_coarse_level_pin_that_cell(shifts):
    data = globe().query("not (lon < -60 and lat < 0)")
    total = pd.DataFrame([{"lon": -100, "lat": -40, "z": 297.0, "error": 0.01, "level": 0}])
    arguments = {"grid": GRID, "noise_sd": "error", "level": "level", "shifts": shifts}
    fit = fitted("z ~ 1", pd.concat([data, total]), **arguments)
    coarsest = fit.predict_levels()[0]
    assert coarsest["mean"][0, 0] == pytest.approx(297, abs=0.01)
    assert coarsest["sd"][0, 0] == pytest.approx(0.01, rel=0.01)
    assert fit.predict(total, "process")["sd"] == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("structure", ["homogeneous", "heterogeneous"])
@pytest.mark.parametrize("points", [0, 90])
def test_shifted_trees_take_coarse_data_as_dense_kriging_does(structure, points, tmp_path):
    data = globe(points + 30).eval("z = z - 300")
    data["level"] = np.r_[np.full(points, 2), np.arange(30) % 2]
    level_sd = np.array([2.0, 1.5, 1.0])
    arguments = {"grid": GRID, "noise_sd": "error", "level": "level", "structure": structure}
    priors = {"level_sd": pm.LogNormal.dist(np.log(level_sd), 0.01), "fine_scale_sd": 0}
    fit = fitted("z ~ 0", data, zonal_mean=False, shifts=3, priors=priors, **arguments)
    fit.save(tmp_path / "fit.nc")
    levels = swath.load(tmp_path / "fit.nc").predict_levels()

    cells = GRID.ancestors(GRID.locate(data[["lon", "lat"]]), data["level"].to_numpy())
    averaging, results = GRID.average_upward(np.eye(GRID.sizes[-1])), []
    for tree in GRID, GRID.shifted(1), GRID.shifted(2):
        covariance = dense_covariance(tree_prior(tree, structure), estimate(fit, "level_sd") ** 2)
        covariance = averaging @ covariance[tree.cells(), tree.cells()] @ averaging.T
        results.append(dense_condition(covariance, cells, data["z"], data["error"] ** 2)[1:])
    assert_allclose(stacked(levels, "mean"), np.mean([r[0] for r in results], axis=0), atol=1e-6)
    assert_allclose(stacked(levels, "sd") ** 2, np.diag(results[0][1]), rtol=1e-6)


def test_shifted_trees_that_miss_the_coarse_data_say_so(monkeypatch):
    monkeypatch.setattr(averages, "_MOST_STEPS", 1)
    data = globe().assign(level=np.arange(400) % 3)
    fit = fitted(data=data, grid=GRID, level="level", shifts=2)
    with pytest.warns(swath.ConvergenceWarning, match="did not fit the data at coarser levels"):
        fit.predict_levels()


def test_the_zonal_mean_of_medians_is_the_papers_and_is_saved(tmp_path):
    data = globe(3600)
    data.loc[::15, "z"] += 100
    fit = fitted("z ~ 0", data, grid=GRID, zonal_mean="median")
    cell = GRID.locate(data[["lon", "lat"]]) - GRID.offsets[-2]
    medians = data.groupby(cell)["z"].median()
    expected = medians.groupby(medians.index // GRID.shape()[1]).mean()
    fit.save(tmp_path / "fit.nc")
    for model in fit.model, swath.load(tmp_path / "fit.nc").model:
        assert_allclose(model._hierarchy.zonal[GRID.cells()][:: GRID.shape()[1]], expected)


def test_named_regions_with_a_covariate(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"county": [f"c{k}" for k in range(40)], "area": rng.lognormal(size=40)})
    table["state"] = np.repeat(list("ABCDEF"), [1, 2, 4, 8, 10, 15])
    data = table.sample(300, replace=True, random_state=0).query("county != 'c39'")
    data = data.assign(**dict(zip("xyhz", rng.normal(size=(4, len(data))), strict=True)))
    data["z"] += 2 * data.h + data.index % 7
    common = {"coords": ("x", "y"), "grid": RegionGrid(table, ["state", "county"])}
    with pytest.warns(swath.DataWarning, match="too unequal"):
        fit = fitted("z ~ h", data, structure="heterogeneous", **common)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(swath.DataWarning, match="1 of the 40 finest cells hold no row"):
        states, counties = swath.load(tmp_path / "fit.nc").predict_levels()
    mass = (counties["mean"] * counties.area).to_series().groupby(table.state.values).sum()
    assert_allclose(mass / states.area.to_series(), states["mean"], atol=1e-10)
    by_rows = fit.predict(data, "process")["mean"].to_series().groupby(data.county.values).mean()
    assert_allclose(counties["mean"].sel(county=by_rows.index.to_numpy()), by_rows)


def test_aggregates_over_a_cell_match_its_level(fits):
    coarsest, _, finest = fits["ehm"].predict_levels()
    corner = finest.isel(lat=slice(6), lon=slice(6))
    found = fits["ehm"].aggregate(corner, weights="area", draws=4000).squeeze()
    assert found["sd"].item() == pytest.approx(coarsest["sd"].values[0, 0], rel=0.06)
    assert abs(found["mean"] - coarsest["mean"][0, 0]) < 0.1 * found["sd"]


def test_saving_and_priors(tmp_path):
    priors = {"noise_sd": 0.45, "level_sd": pm.LogNormal.dist(np.log(3), 0.001)}
    fit = fitted(grid=GRID, priors=priors, shifts=2, footprint=300.0)
    assert estimate(fit, "noise_sd") == 0.45
    assert_allclose(estimate(fit, "level_sd"), 3, rtol=0.01)
    fit.save(tmp_path / "fit.nc")
    again = swath.load(tmp_path / "fit.nc").predict_levels(draws=2)
    xr.testing.assert_identical(again[1], fit.predict_levels(draws=2)[1])


def test_an_unfinished_fit_warns(fits):
    with pytest.warns(swath.ConvergenceWarning, match="still rising"):
        assert not fits["ehm"].model.fit("ehm", max_iterations=2).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": "fine"}, "grid must be"),
        ({"grid": regular_grid((0, 9), (0, 9), (4, 4))}, "grid is on the plane"),
        ({"grid": regular_grid((0, 9), (0, 9), (4, 4), "sphere")}, "outside the grid"),
        ({"noise_sd": -1}, "noise_sd must be a positive"),
        ({"noise_sd": "sigma"}, "no column 'sigma'"),
        ({"noise_sd": 1, "noise_band": 5}, "only one"),
        ({"noise_band": 5, "grid": global_grid(splits=(30, 5))}, "no cell holds two"),
        ({"zonal_mean": "medians"}, "zonal_mean must be"),
        ({"shifts": 0}, "shifts must be"),
        ({"level": "error"}, "not a whole number from 0 to 4"),
        ({"priors": {"range": 1}}, "level_sd"),
        ({"priors": {"level_sd": [1, 1, 1, 1, 0]}}, "fixes level_sd .* must be positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        TreeModel("z ~ 1", globe(50), coords=LON_LAT, **arguments)


def test_a_day_of_airs_becomes_a_calibrated_map(data_dir):
    data = pd.read_csv(data_dir / "airs_co2.csv.gz").query("date == '2003-05-01'")
    test = data.sample(frac=0.1, random_state=0)
    fit = fitted("co2 ~ 1", data.drop(test.index), noise_sd="co2_sd")
    finest, score = fit.predict_levels()[-1], fit.score(test)
    assert finest["mean"].shape == (180, 288)
    assert (
        data.co2.min() < finest["mean"].values.min() < finest["mean"].values.max() < data.co2.max()
    )
    assert score["rmse"] < test.co2.std()
    assert 0.90 < score["coverage"] < 0.98


def test_toms_hold_out(data_dir):
    data = pd.read_csv(data_dir / "toms_ozone.csv.gz").dropna()
    test = data.sample(frac=0.1, random_state=0)
    train = data.drop(test.index)
    score = fitted("ozone ~ 1", train).score(test)
    zonal = test.ozone - test.lat.map(train.groupby("lat").ozone.mean())
    assert score["rmse"] < np.sqrt(np.mean(zonal**2)) / 5
    assert 0.90 < score["coverage"] < 0.98


def test_a_plug_in_that_loses_its_finest_level_warns():
    x, y = np.mgrid[:8, :8].reshape(2, -1) + 0.5
    data = pd.DataFrame({"x": x, "y": y, "z": 3.0 * (x > 4) + 0.1 * np.sin(7 * x + y)})
    grid = swath.regular_grid((0, 8), (0, 8), (8, 8))
    model = swath.TreeModel("z ~ 1", data, coords=("x", "y"), grid=grid, noise_sd=0.5)
    with pytest.warns(swath.DataWarning, match="estimated as zero"):
        model.fit("ehm", progressbar=False)
