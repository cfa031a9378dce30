import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import swath
from swath.results.parameters import spaced_values

XY = ("x", "y")
QUIET = {"progressbar": False, "random_seed": 0}


def simulate(count, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 10, (count, 2))
    field = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 1.5)) @ rng.normal(size=count)
    z = 3 + 0.4 * xy[:, 0] + field + 0.3 * rng.normal(size=count)
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": z})


def estimates(fit):
    return {name: values.values[0, 0] for name, values in fit.idata.posterior.items()}


def ehm(data, formula="z ~ x", coords=XY, **arguments):
    return swath.MRAModel(formula, data, coords=coords, **arguments).fit("ehm", **QUIET)


@pytest.fixture(scope="module")
def data():
    return simulate(300)


@pytest.fixture(scope="module")
def baseline(data):
    return ehm(data)


@pytest.fixture(scope="module")
def model(data):
    return swath.MRAModel("z ~ x", data, coords=XY, kernel="matern12(space)", leaf_size=64)


@pytest.fixture(scope="module")
def weighted(model):
    return model.fit("inla", draws=512, rounds=12, **QUIET)


def test_with_one_leaf_it_is_universal_kriging_in_space_and_time():
    rng = np.random.default_rng(1)
    table = simulate(80).assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 4, 80), "D"),
        error=rng.uniform(0.2, 0.5, 80),
    )
    table.loc[79, "day"] = pd.Timestamp("2020-01-06 12:00")
    fit = ehm(
        table[:60],
        kernel="matern32(space) * matern12(time) + expquad(space) * same(time)",
        time="day",
        noise_sd="error",
        angle=30,
        leaf_size=100,
        priors={"coefficients": pm.Normal.dist([1.0, 0.0], 5), "field_sd_2": 0.4},
    )
    at = estimates(fit)
    xy, days = (
        table[["x", "y"]].to_numpy(),
        (table.day - table.day.min()).dt.total_seconds() / 86400,
    )
    xy = xy @ [[3**0.5 / 2, -0.5], [0.5, 3**0.5 / 2]]
    lag = np.abs(np.subtract.outer(days.values, days.values))
    near = 3**0.5 * cdist(xy / at["range_1"], xy / at["range_1"])
    smooth = np.exp(-cdist(xy / at["range_2"], xy / at["range_2"], "sqeuclidean") / 2)
    design = np.column_stack([np.ones(80), table.x])
    cov = at["field_sd_1"] ** 2 * (1 + near) * np.exp(-near - lag / at["time_range_1"])
    cov += 0.16 * smooth * (lag == 0) + 25 * design @ design.T + np.diag(table.error**2)
    gain = np.linalg.solve(cov[:60, :60], cov[:60, 60:]).T

    prediction = fit.predict(table[60:])
    np.testing.assert_allclose(prediction["mean"], 1 + gain @ (table.z[:60] - 1), atol=1e-5)
    variance = np.diag(cov[60:, 60:] - gain @ cov[:60, 60:])
    np.testing.assert_allclose(prediction["sd"] ** 2, variance, atol=1e-5)
    to_coefficients = 25 * np.linalg.solve(cov[:60, :60], design[:60]).T
    summary = fit.summary().filter(like="coefficients", axis=0)
    np.testing.assert_allclose(summary["mean"], [1, 0] + to_coefficients @ (table.z[:60] - 1), 1e-5)
    exact_sd = np.sqrt(np.diag(25 * np.eye(2) - 25 * to_coefficients @ design[:60]))
    np.testing.assert_allclose(summary["sd"], exact_sd, rtol=0.06)


def test_inla_and_bhm_agree_within_monte_carlo_error(model, weighted):
    sampled = model.fit("bhm", draws=800, tune=100, **QUIET)
    one, other = (az.summary(fit.idata, round_to="none") for fit in (weighted, sampled))
    error = np.hypot(one["mcse_mean"], other["mcse_mean"])
    assert len(error) == 5
    assert ((one["mean"] - other["mean"]).abs() < 5 * error).all()
    assert weighted.converged and sampled.converged


def test_cubature_carries_the_parameter_uncertainty_of_all_the_draws(model, weighted):
    new = pd.DataFrame({"x": [5.0, 2.0, 14.0], "y": [5.0, 9.0, 12.0]})
    parts = []
    for _, values in spaced_values(weighted.idata, ["field_sd", "range", "noise_sd"], 256, 256):
        point = weighted.idata.isel(draw=[0], missing_dims="ignore").copy(deep=True)
        for name, value in values.items():
            point["posterior"][name][...] = value
        parts.append(swath.Fit(model, point).predict(new)[["mean", "sd"]].to_dataarray().values)
    means, sds = np.transpose(parts, (1, 0, 2))
    prediction = weighted.predict(new)
    np.testing.assert_allclose(prediction["mean"], means.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(prediction["sd"] ** 2, means.var(0) + (sds**2).mean(0), rtol=0.04)
    assert prediction["sd"][2] > 1.03 * model.fit("ehm", **QUIET).predict(new)["sd"][2]


def test_pointwise_log_likelihood_equals_refitting_without_the_point(data):
    known = {"coefficients": pm.Normal.dist(0, 10), "range": 1.5, "noise_sd": 0.3}
    settings = {"leaf_size": 100, "kernel": "matern12(space)"}
    fit = ehm(data[:50], priors=known, **settings)
    pointwise = fit.compute_log_likelihood().log_likelihood.z.values.ravel()
    for row in (0, 31):
        rest = swath.MRAModel("z ~ x", data[:50].drop(row), coords=XY, priors=known, **settings)
        at = swath.Fit(rest, fit.idata).predict(data[row : row + 1])
        assert pointwise[row] == pytest.approx(
            stats.norm.logpdf(data.z[row], at["mean"], at["sd"])[0]
        )


def test_averaged_partitions_agree_with_their_own_joint_draws(data, baseline):
    fit = ehm(data, shifts=3, knots=2, leaf_size=16)
    new = simulate(40, seed=3)
    prediction, draws = fit.predict(new, "process"), fit.draws(new, 8000)
    np.testing.assert_allclose(draws.mean("draw"), prediction["mean"], atol=0.06)
    np.testing.assert_allclose(draws.std("draw"), prediction["sd"], rtol=0.07)
    single = swath.Fit(swath.MRAModel("z ~ x", data, coords=XY, knots=2, leaf_size=16), fit.idata)
    exact = swath.Fit(swath.MRAModel("z ~ x", data, coords=XY, leaf_size=300), fit.idata)
    errors = [(each.predict(new) - exact.predict(new))["mean"].std() for each in (fit, single)]
    assert errors[0] < errors[1]


@pytest.mark.parametrize(("shift", "scale", "origin"), [(273.15, 1, 0), (0, 1e-6, 0), (0, 1, 1e7)])
def test_units_and_origins_change_nothing(data, baseline, shift, scale, origin):
    moved = data.assign(z=shift + scale * data.z, x=data.x + origin, y=data.y + origin)
    prediction, expected = ehm(moved).predict(), baseline.predict()
    np.testing.assert_allclose((prediction["mean"] - shift) / scale, expected["mean"], atol=2e-3)
    np.testing.assert_allclose(prediction["sd"] / scale, expected["sd"], atol=2e-3)


def test_both_longitude_conventions_and_coordinate_orders_fit_alike(data):
    east = data.assign(lon=175 + data.x, lat=data.y)
    west = east.assign(lon=(east.lon + 180) % 360 - 180)
    one = ehm(east, "z ~ lon + lat", ("lon", "lat")).predict(west)
    other = ehm(west, "z ~ lon + lat", ("lat", "lon")).predict(east)
    np.testing.assert_allclose(one["mean"], other["mean"], atol=1e-5)
    assert float(np.abs(one["mean"] - data.z).mean()) < 0.3


@pytest.mark.parametrize(
    "awkward",
    [
        lambda table: pd.concat([table, table.assign(z=table.z + 0.1)], ignore_index=True),
        lambda table: table.assign(y=2.0),
        lambda table: table.assign(y=table.x),
        lambda table: table[:20],
    ],
    ids=["duplicates", "horizontal", "diagonal", "twenty"],
)
def test_awkward_layouts_fit(data, awkward):
    table = awkward(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", swath.ConvergenceWarning)
        fit = swath.MRAModel("z ~ 1", table, coords=XY).fit("inla", draws=128, rounds=16, **QUIET)
    scores = fit.score(table)
    assert scores["rmse"] < 0.8 * table.z.std()
    assert scores["coverage"] >= 0.9


@pytest.mark.parametrize("formula", ["z ~ 0", "z ~ 0 + x"])
def test_a_formula_without_an_intercept(data, formula):
    assert ehm(data, formula).score(data)["rmse"] < 0.4


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"y": [np.nan] + [1.0] * 299}, {}, r"'y' is missing in 1 of 300 rows \(first: 0\)"),
        ({"h": [1.0] * 299 + [np.nan]}, {"formula": "z ~ h"}, "'h' is missing"),
        ({"z": 4.0}, {}, "constant"),
        ({"z": np.inf}, {}, "infinite"),
        ({"z": "warm"}, {}, "holds text, such as 'warm'"),
        ({}, {"formula": "z ~ height"}, "no column 'height'"),
        ({}, {"kernel": "matern(space)"}, "matern12, matern32"),
        ({}, {"kernel": "matern12(time)"}, "time="),
        ({}, {"noise_sd": -1}, "positive number"),
        ({}, {"priors": {"length": 1}}, "parameters are 'field_sd"),
        ({}, {"priors": {"coefficients": pm.Laplace.dist(0, 1)}}, "pm.Normal.dist"),
        ({"lon": 1.0, "lat": 400.0}, {"coords": ("lon", "lat")}, "beyond 90"),
    ],
)
def test_bad_input_names_its_cause(data, change, arguments, message):
    with pytest.raises(ValueError, match=message):
        swath.MRAModel(**{"formula": "z ~ 1", "coords": XY} | arguments, data=data.assign(**change))


@pytest.mark.parametrize("angle", [-60, 25])
def test_the_direction_and_ratio_of_anisotropy_are_recovered(angle):
    rng = np.random.default_rng(0)
    km = rng.uniform(-50, 50, (900, 2))
    turned = (km @ [1, 1j]) * np.exp(-1j * np.radians(angle))
    scaled = np.column_stack([turned.real / 30, turned.imag / 6])
    z = np.linalg.cholesky(np.exp(-cdist(scaled, scaled))) @ rng.normal(size=900)
    table = pd.DataFrame({"lon": km[:, 0] / 55.6, "lat": 60 + km[:, 1] / 111.2, "z": z})
    fit = ehm(table, "z ~ 1", ("lon", "lat"), kernel="matern12(space)", anisotropic=True)
    assert fit.model._arguments()["angle"] == pytest.approx(angle, abs=8)
    along, across = estimates(fit)["range"]
    assert along / across == pytest.approx(5, rel=0.3)


def test_copies_on_a_global_lattice_warn_and_real_repeats_do_not():
    lon, lat = np.mgrid[-180:181:30, -90:91:30].reshape(2, -1)
    east = np.sin(np.radians(lon)) * np.cos(np.radians(lat))
    data = pd.DataFrame({"lon": lon, "lat": lat, "z": (east + lat / 90).round(6)})
    with pytest.warns(swath.DataWarning, match="29 of 91 rows repeat"):
        swath.MRAModel("z ~ 1", data, coords=("lon", "lat"))
    data["z"] += np.random.default_rng(0).normal(size=91)
    with warnings.catch_warnings(action="error"):
        swath.MRAModel("z ~ 1", data, coords=("lon", "lat"))
