"""Group effects, varying coefficients and seasons in MRAModel, and the figures that show them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.collections import QuadMesh
from scipy.spatial.distance import cdist

import swath
from swath.data.formula import parse_formula
from swath.results.plots import draw_map

XY, N = ("x", "y"), 1200
KERNEL = "matern12(space) + matern12(space) * linear(w)"
TRUTH = {
    "field_sd_1": 1.0,
    "range_1": 0.3,
    "field_sd_2": 0.02,
    "range_2": 0.4,
    "station_sd": 0.7,
    "noise_sd": 0.3,
}
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def world():
    """Rows with their true parts, and the covariance of each part."""
    rng, n = np.random.default_rng(0), N + 400
    xy, w, level = rng.uniform(size=(n, 2)), 40 * rng.normal(size=n), rng.integers(150, size=n)
    level[-40:] = 150 + np.arange(40) // 10
    distance = cdist(xy, xy)
    slope_cov, same = 0.02**2 * np.exp(-distance / 0.4), level[:, None] == level
    field, slope = (
        np.linalg.cholesky(K) @ rng.normal(size=n) for K in (np.exp(-distance / 0.3), slope_cov)
    )
    effect = 0.7 * rng.normal(size=154)[level]
    frame = pd.DataFrame(
        {"x": xy[:, 0], "y": xy[:, 1], "w": w, "station": [f"s{k:03}" for k in level]}
    ).assign(slope=0.05 + slope, effect=effect, process=2 + field + (0.05 + slope) * w + effect)
    frame["z"] = frame["process"] + 0.3 * rng.normal(size=n)
    total = np.exp(-distance / 0.3) + slope_cov * np.outer(w, w) + 0.49 * same
    return frame, total + 100 + 0.01 * np.outer(w, w), (slope_cov + 0.01) * w, 0.49 * same


@pytest.fixture(scope="module")
def fit(world):
    model = swath.MRAModel("z ~ w + (1|station)", world[0][:N], coords=XY, kernel=KERNEL)
    return model.fit("ehm", **QUIET)


def rmse(found, truth):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2))


def test_predictions_effects_and_slopes_are_nearly_the_exact_processs(world, fit):
    frame, total, with_slope, with_effect = world
    test, inverse = frame[N:], np.linalg.inv(total[:N, :N] + 0.09 * np.eye(N))
    weights = inverse @ frame["z"][:N]
    effects = fit.group_effects()
    first = np.unique(frame["station"][:N], return_index=True)[1]
    slopes = fit.varying_coefficient(new=test[["x", "y"]])
    cases = [
        (fit.predict(test, "process"), total[N:, :N], total[-1:, -1:], test["process"]),
        (slopes, with_slope[N:, :N], None, test["slope"]),
        (effects, with_effect[first, :N], None, frame["effect"][first]),
    ]
    for found, cross, _, truth in cases:
        best = rmse(cross @ weights, truth)
        assert rmse(found["mean"], truth) < 1.04 * best
        assert np.sqrt(np.mean(found["sd"] ** 2)) == pytest.approx(best, rel=0.25)
    assert list(effects["station"]) == list(frame["station"][first])
    assert effects["count"].sum() == N
    assert fit.summary().loc["station_sd", "mean"] == pytest.approx(0.7, rel=0.2)


def test_an_unseen_level_has_the_prior_effect_and_shares_it(world, fit):
    places = world[0][N : N + 200].assign(w=0.0)
    one, many = places.assign(station="new"), places.assign(station=1000 + np.arange(200))
    np.testing.assert_allclose(fit.predict(one)["sd"], fit.predict(many)["sd"], rtol=1e-4)
    together, apart = (float(fit.aggregate(rows, draws=1500)["sd"][0]) for rows in (one, many))
    sd = fit.summary().loc["station_sd", "mean"]
    assert np.sqrt(together**2 - apart**2) == pytest.approx(sd, rel=0.1)


def test_a_saved_fit_keeps_its_terms(world, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, test = swath.load(tmp_path / "fit.nc"), world[0][N:]
    assert loaded.predict(test).identical(fit.predict(test))
    assert loaded.group_effects().identical(fit.group_effects())


def test_cross_validation_meets_unseen_levels(world):
    frame = world[0][:400].assign(station=lambda rows: (rows["x"] * 40).astype(int))
    model = swath.MRAModel("z ~ w + (1|station)", frame, coords=XY, kernel=KERNEL, shifts=2)
    scores = swath.cross_validate(model, folds=2, scheme="block", size=0.3, **QUIET)
    assert (scores["rmse"] < 0.7 * frame["z"].std()).all()


@pytest.fixture(scope="module")
def seasons():
    """Five years at stations on the sphere, whose seasons differ smoothly."""
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(175, 185, 25), rng.uniform(40, 48, 25)
    dates = pd.date_range("2001-01-15", periods=30, freq="61D")
    frame = pd.DataFrame(
        [(k, lon[k], lat[k], date) for k in range(25) for date in dates],
        columns=["id", "lon", "lat", "date"],
    )
    wave = np.cos(2 * np.pi * frame["date"].dt.day_of_year / 365.25)
    frame["truth"] = (frame["lat"] - 42) / 4 * wave + 0.5 * rng.normal(size=25)[frame["id"]]
    frame["z"] = frame["truth"] + 0.2 * rng.normal(size=len(frame))
    frame["count"] = rng.poisson(20 * np.exp(frame["truth"]))
    return frame[frame["date"] < "2005"], frame[frame["date"] >= "2005"]


@pytest.mark.parametrize(
    ("response", "family", "method", "options"),
    [
        ("z", "gaussian", "inla", {"draws": 128}),
        ("z", "gaussian", "bhm", {"draws": 30, "tune": 30, "chains": 1}),
        ("count", "poisson", "ehm", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
def test_a_season_is_forecast_on_the_sphere(seasons, response, family, method, options):
    past, future = seasons
    model = swath.MRAModel(
        f"{response} ~ (1|id)",
        past,
        coords=("lon", "lat"),
        time="date",
        family=family,
        kernel="matern32(space) * periodic(time)",
        knots=8,
    )
    fit = model.fit(method, **options, **QUIET)
    truth = future["truth"] + np.log(20) * (family == "poisson")
    # Levels are matched however a file has typed them.
    assert rmse(fit.predict(future.astype({"id": str}), "latent")["mean"], truth) < 0.1
    assert rmse(fit.draws(future, 40, target="latent").mean("draw"), truth) < 0.1
    in_time = fit.plot_variogram().axes[-1]
    assert in_time.get_xlabel() == "Time lag (days)"
    fitted, seen = (line.get_ydata() for line in in_time.lines)
    assert np.corrcoef(fitted, seen)[0, 1] > 0.9


@pytest.mark.parametrize(
    ("formula", "groups", "terms"),
    [
        ("z ~ (1|g)", ("g",), "1"),
        ("z ~ w + ( 1 | `my group` ) + (1|g) - 1", ("my group", "g"), "w"),
        ("z ~ (1|g) + I((w > 1) | (w < 0))", ("g",), "1 + I((w > 1) | (w < 0))"),
    ],
)
def test_groups_are_taken_out_of_a_formula(formula, groups, terms):
    parsed = parse_formula(formula)
    assert (parsed.groups, str(parsed.terms)) == (groups, terms)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("z ~ (w|station)", {}, r"same\(column\) \* linear\(w\)"),
        ("z ~ (1|station/w)", {}, "column of their combinations"),
        ("z ~ (1|station):w", {}, "only as"),
        ("z ~ w - (1|station)", {}, "only as"),
        ("z ~ (1|nowhere)", {}, "nowhere"),
        ("z ~ (1|station)", {"kernel": "matern12(space) + same(station)"}, "two effects"),
        ("z ~ 1", {"kernel": "matern12(w)"}, "is not known"),
        ("z ~ 1", {"kernel": "matern12(space) * linear(station)"}, "holds text"),
        ("z ~ 1", {"kernel": "linear(w) * linear(x)"}, "two factors"),
        ("z ~ 1", {"kernel": "periodic(time)", "time": "w"}, r"periodic\(time, 12\)"),
        ("z ~ 1", {"kernel": "periodic(time, -1)", "time": "w"}, "positive number"),
    ],
)
def test_bad_terms_are_refused_with_a_cure(world, formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        swath.MRAModel(formula, world[0][:50], coords=XY, **arguments)


@pytest.mark.parametrize("name", ["SREModel", "CloudModel", "TreeModel", "RainModel"])
def test_other_models_refuse_a_group(world, name):
    with pytest.raises(ValueError, match=rf"{name} cannot fit the group effect \(1\|station\)"):
        getattr(swath, name)("z ~ (1|station)", world[0], coords=XY)


def test_a_group_with_a_level_for_each_row_is_warned_of(world):
    with pytest.warns(swath.DataWarning, match="cannot be told from the noise"):
        swath.MRAModel("z ~ (1|w)", world[0][:50], coords=XY)


def test_the_variogram_shows_the_kernel_and_a_misfit():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.uniform(size=(1000, 2)), columns=XY)
    distance = cdist(*[frame.to_numpy() / [0.2, 0.02]] * 2)
    frame["z"] = np.linalg.cholesky(np.exp(-distance) + 0.04 * np.eye(1000)) @ rng.normal(size=1000)
    fixed = {"field_sd": 1.0, "range": 0.06}
    model = swath.MRAModel(
        "z ~ 1", frame, coords=XY, priors=fixed | {"noise_sd": pm.LogNormal.dist(np.log(0.2), 1e-3)}
    )
    along, _, across, _ = model.fit("ehm", **QUIET).plot_variogram().axes
    for axes, sign in ((along, -1), (across, 1)):
        lags, fitted = axes.lines[0].get_data()
        np.testing.assert_allclose(fitted, 1.04 - np.exp(-lags / 0.06), rtol=0.1)
        assert sign * np.mean((axes.lines[1].get_ydata() - fitted)[lags < 0.05]) > 0.05


def test_scattered_points_are_mapped_on_a_grid(fit):
    figure = fit.plot()
    assert "a new station" in figure.get_suptitle()
    for axes in (figure.axes[1], fit.plot_coefficient().axes[0]):
        (image,) = axes.collections
        assert isinstance(image, QuadMesh)
        assert np.ma.count(image.get_array()) > 10 * N


@pytest.mark.parametrize("decimals", [1, 8])
def test_a_swath_has_no_stripes_and_keeps_its_gaps(decimals):
    i, j = np.mgrid[:60, :60].reshape(2, -1)
    xy = np.column_stack([1.5 * i + 0.3 * j, j - 0.2 * i]).round(decimals)
    clear = np.hypot(i - 40, j - 40) > 6
    axes = plt.subplots()[1]
    draw_map(axes, xy[clear], i[clear], "")
    corners, image = axes.collections[0].get_coordinates(), axes.collections[0].get_array()
    places = np.asarray(corners[1:, 1:] + corners[:-1, :-1]) / 2
    i, j = np.moveaxis(places @ np.linalg.inv([[1.5, -0.2], [0.3, 1]]), -1, 0)
    hole, inside = np.hypot(i - 40, j - 40), (abs(i - 29.5) < 29) & (abs(j - 29.5) < 29)
    assert np.abs(image.filled(np.nan) - i)[inside & (hole > 8)].max() < 1
    assert image.mask[(hole < 4) | (i < -2)].all()
