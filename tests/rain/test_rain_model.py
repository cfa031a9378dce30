"""RainModel as a user meets it."""

import _thread
import warnings

import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats
from typer.testing import CliRunner

import swath
from swath.cli.app import app
from swath.errors import ConvergenceWarning
from swath.inference.objective import interpreted_mode
from swath.inference.rain.chain import RainChain
from swath.models.rain import fitting
from swath.models.rain.posterior import RainDraws

pytestmark = pytest.mark.filterwarnings("ignore::swath.errors.ConvergenceWarning")
QUICK = {"tune": 30, "draws": 10, "random_seed": 1, "progressbar": False}


def two_sensors(sites, seed):
    """Swaths that overlap in part. The radar's biases are 0.5 and 1.3; the slope is 1.2."""
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform([-60, -10], [-50, 0], (sites, 2)).T
    rate = np.sin(lon / 1.5) + 0.25 * np.maximum(lat + 6, 0) - 0.5 + rng.normal(0, 0.4, sites)
    frames = []
    for name, seen, (additive, gain, noise) in [
        ("gauge", lon < -53, (0, 1, 0.3)),
        ("radar", lon > -57, (0.5, 1.3, 0.5)),
    ]:
        wet = rng.random(sites) < special.ndtr(1.2 * rate - 0.2)
        rain = wet * rng.lognormal(additive + gain * rate, noise)
        columns = {"lon": lon, "lat": lat, "sensor": name, "rain": rain, "truth": rate}
        frames.append(pd.DataFrame(columns)[seen])
    return pd.concat(frames, ignore_index=True)


def make(data, formula="rain ~ lon + lat", **arguments):
    arguments = {"sensor": "sensor", "reference": "gauge", "knots": 20, **arguments}
    return swath.RainModel(formula, data, coords=("lon", "lat"), **arguments)


@pytest.fixture(scope="module")
def data():
    return two_sensors(1200, seed=1)


@pytest.fixture(scope="module")
def held_out():
    return two_sensors(700, seed=2)


@pytest.fixture(scope="module")
def fit(data):
    return make(data).fit("bhm", tune=100, draws=500, jumps=8, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def small(data):
    return data.iloc[::20].reset_index(drop=True)


def test_the_biases_and_the_slope_are_recovered(fit):
    table = fit.summary()
    for name, truth in [
        ("additive_bias[radar]", 0.5),
        ("multiplicative_bias[radar]", 1.3),
        ("noise_sd[radar]", 0.5),
        ("probit_slope", 1.2),
    ]:
        assert abs(table.loc[name, "mean"] - truth) < 3 * table.loc[name, "sd"] < 0.45
    assert table.loc["multiplicative_bias[gauge]", "mean"] == 1
    for move in ("birth", "death", "change"):
        assert (fit.idata.sample_stats[f"accept_{move}"][:, -1] > 0).all()


def test_predictions_at_new_sites_are_calibrated(fit, held_out):
    scores, wet = fit.score(held_out, interval=0.9), held_out["rain"] > 0
    assert 0.86 < scores["wet_coverage"] < 0.94
    assert scores["brier"] < 0.8 * wet.var()
    reading = fit.predict(held_out)
    assert float(reading["p_rain"].mean()) == pytest.approx(wet.mean(), abs=0.04)
    assert float(reading["mean"].mean()) == pytest.approx(held_out["rain"].mean(), rel=0.15)
    latent = fit.predict(held_out, target="latent", interval=0.9)
    assert 0.85 < held_out["truth"].between(latent["lower"], latent["upper"]).mean() < 0.95


def test_a_sites_own_readings_inform_its_rate(fit, data):
    wet = data[data["rain"] > 0].head(150)
    here, beside = (
        fit.predict(rows, target="latent")["mean"].values - wet["truth"]
        for rows in (wet, wet.assign(lat=wet["lat"] + 0.01))
    )
    assert np.sqrt(np.mean(here**2)) < 0.75 * np.sqrt(np.mean(beside**2))


def test_each_sensor_has_its_own_prediction(fit):
    place = pd.DataFrame({"lon": -55.0, "lat": -0.5, "sensor": ["gauge", "radar", None]})
    gauge, radar, unnamed = fit.predict(place)["mean"].values
    assert radar > 1.6 * gauge
    assert unnamed == gauge
    draws = fit.draws(place, 12_000, target="observation").values
    np.testing.assert_allclose(draws.mean(axis=0), [gauge, radar, gauge], rtol=0.1)
    with pytest.raises(ValueError, match="lidar"):
        fit.predict(place.assign(sensor="lidar"))


def test_maps_and_regional_means_agree_with_predict(fit):
    grid = xr.Dataset(coords={"lat": np.linspace(-9, -1, 6), "lon": np.linspace(-59, -51, 8)})
    maps, process = fit.maps(grid), fit.predict(grid, target="process")
    assert maps["expected"].dims == ("lat", "lon")
    np.testing.assert_allclose(maps["expected"], process["mean"])
    for name in ("p_rain", "potential", "expected"):
        assert ((maps[f"{name}_lower"] < maps[name]) & (maps[name] < maps[f"{name}_upper"])).all()
    probit = maps["probit_spline"] + 1.2 * np.log(maps["potential"])
    assert np.abs(special.ndtr(probit) - maps["p_rain"]).mean() < 0.05
    mean = fit.aggregate(grid)["mean"].item()
    assert mean == pytest.approx(float(process["mean"].mean()), rel=0.03)
    terms = fit.spline_knots().query("spline == 'rate_spline'").groupby(["sample", "term"])
    assert terms.ngroups == fit.idata.posterior["rate_spline_count"].sum()
    figure = fit.plot_maps(grid)
    panel, hinges = figure.axes[8], fit.spline_knots().query("spline == 'rate_spline'")
    heights, bins, _ = panel.patches[1].get_data()
    counts = np.histogram(hinges.query("input == 'lat'")["knot"], bins)[0]
    np.testing.assert_allclose(heights / heights.max(), counts / counts.max())
    assert np.isin(panel.lines[0].get_xdata(), hinges.query("input == 'lon'")["knot"]).all()
    plt.close(figure)


def test_a_saved_fit_predicts_the_same(fit, held_out, tmp_path):
    fit.save(tmp_path / "rain.nc")
    new = held_out.head(30)
    xr.testing.assert_identical(swath.load(tmp_path / "rain.nc").predict(new), fit.predict(new))


def test_the_plug_in_fit_is_close_but_surer(fit, data, held_out):
    plugged = make(data).fit("ehm", tune=80, draws=200, jumps=8, random_seed=1, progressbar=False)
    assert plugged.idata.posterior.sizes["draw"] == 1
    slope = fit.summary().loc["probit_slope"]
    assert slope["lower"] < plugged.idata.posterior["probit_slope"].item() < slope["upper"]
    new = held_out.head(300)
    assert plugged.score(new)["brier"] == pytest.approx(fit.score(new)["brier"], rel=0.05)
    surface = plugged.idata["empirical_posterior"]["surface"]
    assert (surface.std("draw") / fit.idata.posterior["surface"].std("draw")).median() < 1


def test_the_pointwise_likelihood_is_given_the_sites_other_readings(data):
    shared = data[data["lon"].between(-55.4, -55)].reset_index(drop=True)
    model = make(shared, knots=3)
    fitted = model.fit(**QUICK)
    values = fitted.compute_log_likelihood()["log_likelihood"]["rain"].values[1, 3]
    network, draw = model._hierarchy.network, RainDraws.of(fitted.idata)[[13]]
    posterior = fitted.idata.posterior.to_dataset().isel(chain=1, draw=3)
    (rate,), (bias,) = draw.splines(network, shared[["lon", "lat"]].values)
    (kriged,), (residual,) = draw.process(network, shared[["lon", "lat"]].values)
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    y = network.centre + rate + kriged
    y = y + posterior["process_sd"].item() * np.sqrt(residual) * nodes[:, None]
    p = special.ndtr(bias + posterior["probit_slope"].item() * (y - network.centre))
    own = posterior.sel(sensor=shared["sensor"].to_numpy())
    median = np.exp(own["additive_bias"].values + own["multiplicative_bias"].values * y)
    amount = stats.lognorm.pdf(shared["rain"], own["noise_sd"].values, scale=median)
    like = np.where(shared["rain"] > 0, p * amount, 1 - p)
    other = np.roll(like, len(shared) // 2, axis=1)
    np.testing.assert_allclose(
        values, np.log(weights @ (like * other) / (weights @ other)), atol=1e-3
    )


OPTIONS = {"trend": "lat + I(lat^2)", "max_order": 3, "correlation": "matern32"}


@pytest.mark.parametrize("options", [{}, OPTIONS])
def test_the_pymc_model_has_the_samplers_posterior(data, options):
    """With the rate summed out on a grid, the two log densities differ by a constant."""
    model = make(data.query("-55.03 < lon < -55 or lon < -59.98"), knots=2, max_terms=3, **options)
    fitted, network, pymc_model = model.fit(**QUICK), model._hierarchy.network, model.pymc_model
    posterior = fitted.idata.posterior.to_dataset().isel(chain=0)
    plain = pm.model.transform.conditioning.remove_value_transforms(pymc_model)
    density = plain.compile_fn(plain.logp(sum=False), mode=interpreted_mode())
    names = [variable.name for variable in plain.basic_RVs]
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    gaps = []
    for index in (0, 5, 9):
        state, draw = posterior.isel(draw=index), RainDraws.of(fitted.idata)[[index]]
        point = {name: state[name].values for name in names if name in state}
        for name in ("additive_bias", "multiplicative_bias"):
            point[f"other_{name}"] = state[name].sel(sensor=["radar"]).values
        (kriged,), (residual,) = draw.process(network, network.xy)
        mean = network.centre + draw.splines(network, network.features)[0, 0] + kriged
        sites = []
        for node in nodes:
            rate = mean + point["process_sd"] * np.sqrt(residual) * node
            parts = dict(zip(names, density({**point, "log_rate": rate}), strict=True))
            sites.append(np.bincount(network.site, parts.pop("rain")))
        del parts["log_rate"]
        apart = network.from_knots(network.knots) / point["range"] * (3**0.5 if options else 1)
        cov = point["process_sd"] ** 2 * np.exp(-apart) * (1 + apart if options else 1)
        total = special.logsumexp(sites, b=weights[:, None], axis=0).sum()
        total += stats.multivariate_normal.logpdf(state["knot_values"], cov=cov)
        total += sum(part.sum() for part in parts.values())
        logged = ("process_sd", "range", "noise_sd", "rate_spline_sigma", "probit_spline_sigma")
        total += sum(np.log(point[name]).sum() for name in logged)
        hinges = draw.tables[..., :-1].reshape(-1, 3)
        total -= np.log(np.ptp(network.inputs, axis=0))[
            hinges[hinges[:, 1] != 0, 0].astype(int)
        ].sum()
        gaps.append(total - fitted.idata.sample_stats["lp"].values[0, index])
    assert np.ptp(gaps) < 0.02


def test_a_trend_is_recovered_extrapolates_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    lon, lat, height = rng.uniform([-60, -10, 0], [-50, 0, 2000], (500, 3)).T
    coast = rng.random(500) < 0.5
    rate = height / 1000 + rng.normal(0, 0.2, 500)
    rain = (rng.random(500) < special.ndtr(coast - 0.2)) * rng.lognormal(rate, 0.2)
    data = pd.DataFrame({"lon": lon, "lat": lat, "height": height, "coast": coast, "rain": rain})
    settings = OPTIONS | {"trend": "height + C(coast)", "priors": {"probit_slope": 0}, "knots": 5}
    model = swath.RainModel("rain ~ 1", data, coords=("lon", "lat"), **settings)
    fit = model.fit(**QUICK | {"tune": 50, "draws": 100})
    rate_trend, probit_trend = (fit.idata.posterior[f"{name}_trend"] for name in ("rate", "probit"))
    np.testing.assert_allclose(rate_trend.mean(("chain", "draw"))[0], 0.001, rtol=0.1)
    np.testing.assert_allclose(probit_trend.mean(("chain", "draw"))[1], 1, atol=0.35)
    assert "rate_trend[height]" in fit.summary().index
    assert fit.spline_knots().groupby(["sample", "spline", "term"]).size().max() == 3
    new = data.iloc[[0, 0]].assign(height=[1000, 4000])
    assert np.diff(fit.predict(new, target="latent")["mean"]) == pytest.approx(3, abs=0.3)
    fit.save(tmp_path / "rain.nc")
    xr.testing.assert_identical(swath.load(tmp_path / "rain.nc").predict(new), fit.predict(new))
    plugged = model.fit("ehm", **QUICK)
    assert plugged.summary().loc["rate_trend[height]"].iloc[0] == pytest.approx(0.001, rel=0.15)


def test_the_command_line_reads_the_trends_columns(small, tmp_path):
    small.to_csv(tmp_path / "rain.csv", index=False)
    words = ["fit", tmp_path / "rain.csv", "--formula", "rain ~ 1", "--model", "rain", "--knots", 4]
    words += ["--tune", 5, "--save", tmp_path / "fit.nc"]
    for setting in ("trend=I(truth^2)", "max_order=1", "correlation=expquad", "max_draws=8"):
        words += ["--set", setting]
    CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    fit = swath.load(tmp_path / "fit.nc")
    wanted = {"trend": "I(truth^2)", "max_order": 1, "correlation": "expquad"}
    assert {name: fit.model._arguments()[name] for name in wanted} == wanted
    assert fit.idata.posterior["rate_trend"].shape == (2, 8, 1)


def test_a_run_goes_on_until_it_converges_or_meets_its_cap(small, monkeypatch):
    model = make(small, knots=3, max_terms=0, priors={"noise_sd": 0.4, "probit_slope": 1})
    monkeypatch.setattr(fitting, "FIRST_DRAWS", 8)
    with pytest.warns(ConvergenceWarning, match="stopped at 24 draws.*max_draws="):
        capped = model.fit(tune=50, max_draws=24, random_seed=1, progressbar=False)
    fixed = model.fit(tune=50, draws=24, random_seed=1, progressbar=False)
    assert fixed.idata.attrs["draws_made"] == 24
    slim, whole = (each.idata.posterior["knot_values"].values for each in (capped, fixed))
    np.testing.assert_array_equal(slim, whole[:, 1::2])
    monkeypatch.setattr(fitting, "FIRST_DRAWS", 100)
    fit = model.fit(tune=50, random_seed=1, progressbar=False)
    assert fit.converged
    assert 100 < fit.idata.attrs["draws_made"] < 5000


def test_plain_sample_runs_on_the_pymc_model(small):
    settings = {"tune": 8, "draws": 6, "chains": 1, "nuts": {"max_treedepth": 3}}
    settings |= {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    with make(small, knots=4).pymc_model, pytensor.config.change_flags(mode=interpreted_mode()):
        idata = pm.sample(compile_kwargs={"mode": interpreted_mode()}, **settings)
    assert (idata.sample_stats["accept_birth"][0, -1] > 0).sum() == 2
    assert idata.posterior["log_rate"].std("draw").min() > 0


def test_one_sensor_needs_no_arguments_and_any_units_do(small):
    one = small.drop(columns="sensor")
    fits = [
        swath.RainModel("rain ~ 1", one.assign(rain=one["rain"] * unit), coords=("lon", "lat")).fit(
            **QUICK | {"tune": 3}
        )
        for unit in (1, 1e-7)
    ]
    assert fits[0].model._hierarchy.network.input_names == ["lon", "lat"]
    assert not any("bias" in name for name in fits[0].summary().index)
    a, b = (fit.predict(one.head())["mean"] for fit in fits)
    np.testing.assert_allclose(a, b * 1e7, rtol=1e-3)


@pytest.mark.parametrize(
    "rounded",
    [lambda lon: lon.astype("float32").astype(float), lambda lon: lon % 360],
    ids=["single precision", "0 to 360"],
)
def test_sensors_share_a_site_whose_coordinates_differ_by_rounding(data, rounded):
    other = data.assign(lon=data["lon"].where(data["sensor"] == "gauge", rounded(data["lon"])))
    np.testing.assert_array_equal(
        make(other)._hierarchy.network.site, make(data)._hierarchy.network.site
    )


def test_priors_by_name_are_obeyed(small):
    priors = {"probit_slope": pm.Uniform.dist(3, 3.1), "range": 250, "noise_sd": [0.2, 0.7]}
    priors["additive_bias"] = lambda name: pm.Normal(name, -4, 0.001)
    fitted = make(small, priors=priors, max_terms=0).fit(**QUICK)
    posterior, figure = fitted.idata.posterior, fitted.plot_maps()
    assert not any(len(line.get_xdata()) for line in figure.axes[8].lines)
    plt.close(figure)
    assert ((posterior["probit_slope"] >= 3) & (posterior["probit_slope"] <= 3.1)).all()
    np.testing.assert_allclose(posterior["range"], 250)
    np.testing.assert_allclose(posterior["noise_sd"][0, 0], [0.2, 0.7])
    np.testing.assert_allclose(posterior["additive_bias"].sel(sensor="radar"), -4, atol=0.01)


def test_a_seed_fixes_the_fit_on_any_threads_and_short_chains_warn(small):
    with pytest.warns(ConvergenceWarning, match="chains disagree"):
        one, two = (make(small).fit(threads=threads, **QUICK) for threads in (1, 2))
    xr.testing.assert_equal(one.idata.posterior.to_dataset(), two.idata.posterior.to_dataset())
    assert not one.converged
    assert one.idata.attrs["r_hat"] >= arviz_stats.rhat(one.idata.posterior["probit_slope"]) - 1e-9


def test_ctrl_c_stops_the_chains(small, monkeypatch):
    iterate, calls = RainChain.iterate, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 1:
            _thread.interrupt_main()
        return iterate(*arguments)

    monkeypatch.setattr(RainChain, "iterate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        make(small).fit(**QUICK | {"tune": 100_000})
    assert len(calls) < 20_000


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d.assign(rain=d.rain - 0.01), {}, "Rain is negative"),
        (lambda d: d.assign(rain=d.rain * (d.sensor == "gauge")), {}, "'radar' has no positive"),
        (lambda d: d.assign(rain=0.0), {}, "No reading is positive"),
        (lambda d: d, {"reference": "lidar"}, "reference 'lidar' is not a sensor.*gauge"),
        (lambda d: d, {"sensor": None}, "reference= needs sensor="),
        (lambda d: d, {"sensor": "platform"}, "no column 'platform'"),
        (lambda d: d.assign(sensor=d.sensor.shift()), {}, "'sensor' is missing"),
        (lambda d: d, {"knots": 0}, "knots must be"),
        (lambda d: d, {"max_order": 0}, "max_order must be"),
        (lambda d: d, {"correlation": "exponential"}, "one of 'matern12'"),
        (lambda d: d, {"trend": "rain ~ lon"}, "right side of a formula"),
        (lambda d: d, {"trend": "(1|sensor)"}, r"Use C\(sensor\)"),
        (lambda d: d, {"trend": "height"}, "no column 'height'"),
        (lambda d: d, {"field": "mra", **OPTIONS}, "'max_order'.*'trend'.*'correlation'"),
        (lambda d: d.assign(lon=1.0, lat=2.0), {}, "one place"),
    ],
)
def test_bad_data_get_clear_errors(small, change, arguments, message):
    with warnings.catch_warnings(), pytest.raises(ValueError, match=message):
        warnings.simplefilter("ignore", swath.errors.DataWarning)
        make(change(small), **arguments)


def test_methods_and_options_that_cannot_serve_say_so(small):
    with pytest.raises(ValueError, match="'ehm' or 'bhm'"):
        make(small).fit("inla")
    with pytest.raises(ValueError, match="thin must be"):
        make(small).fit(thin=0)
    with pytest.raises(ValueError, match="max_draws must be"):
        make(small).fit(draws=100, max_draws=50)
