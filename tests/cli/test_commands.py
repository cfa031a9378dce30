import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import swath
from swath.cli import demo

TREE = "--formula 'temp ~ 1' --model tree --method ehm"


def rmse(found, truth):
    return float(np.sqrt(((found - truth) ** 2).mean()))


@pytest.mark.parametrize(
    "model",
    ["mra --kernel 'matern32(space)' --knots 8 --leaf-size 64", "sre --resolutions 2", "tree"],
    ids=lambda options: options.split()[0],
)
def test_fit_fills_a_grid_and_predict_repeats_it(swath_command, scene, model):
    fit = swath_command(
        f"fit scene.nc --formula 'temp ~ 1' --coords lon,lat --method ehm --model {model} "
        "--out filled.nc --save fit.nc"
    )
    assert fit.status == 0, fit.err
    assert "noise_sd" in fit.out
    assert "Reading scene.nc" in fit.err
    filled = xr.load_dataset("filled.nc")
    xr.align(filled, scene, join="exact")
    assert (filled["mean"].dims, filled["mean"].units) == (scene.dims, "K")
    gap = filled["Temp"].isnull()
    assert gap.sum() == 15
    assert rmse(filled["mean"].where(gap), scene) < 0.5 * scene.std()

    assert swath_command("predict fit.nc scene.csv --out pred.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("pred.csv")["mean"], filled["mean"].values.ravel())
    assert swath_command("predict fit.nc --out again.nc").status == 0
    xr.testing.assert_allclose(xr.load_dataset("again.nc")["sd"], filled["sd"])


def test_a_group_and_a_kernels_column_are_read_from_the_file(swath_command, scene):
    rng = np.random.default_rng(0)
    table = pd.read_csv("scene.csv").dropna().sample(300, random_state=0)
    table = table.assign(buoy=rng.integers(20, size=300), Depth=rng.normal(size=300))
    table["Temp"] += rng.normal(size=20)[table["buoy"]] + table["Depth"] * (table["lat"] - 44) / 4
    table.to_csv("buoys.csv", index=False)
    done = swath_command(
        "fit buoys.csv --formula 'temp ~ (1|buoy)' --method ehm --save fit.nc --plot map.png "
        "--kernel 'matern32(space) + matern32(space) * linear(depth)'"
    )
    assert done.status == 0, done.err
    assert "buoy_sd" in done.out
    assert swath_command("predict fit.nc buoys.csv --out back.csv").status == 0
    assert rmse(pd.read_csv("back.csv")["mean"], table["Temp"].values) < 0.15


@pytest.mark.parametrize("field", ["--resolutions 1", "--field mra --knots 8"])
def test_cloud_model(swath_command, scene, field):
    rng = np.random.default_rng(1)
    clear = scene + rng.normal(size=scene.shape) > 280
    confidence = np.abs(clear - rng.beta(1, 6, scene.shape) * (rng.random(scene.shape) < 0.5))
    confidence.rename("clear").to_netcdf("mask.nc")
    done = swath_command(
        f"fit mask.nc --formula 'clear ~ 1' --model cloud --method ehm {field} "
        "--target process --out sky.nc"
    )
    assert done.status == 0, done.err
    assert ((xr.load_dataset("sky.nc")["mean"] > 0.5) == (scene > 280)).mean() > 0.8


@pytest.mark.parametrize("options", ["--knots 9 --draws 50 --tune 100 --chains 1", "--field mra"])
def test_rain_model(swath_command, scene, options):
    rng = np.random.default_rng(2)
    table = scene.to_dataframe().reset_index().assign(sensor=rng.integers(1, 3, scene.size))
    wet = table["Temp"] + rng.normal(size=len(table)) > 280
    table.assign(rain=wet * rng.lognormal(size=len(table))).to_csv("rain.csv", index=False)
    done = swath_command(
        "fit rain.csv --formula 'rain ~ 1' --model rain --sensor Sensor --reference 1 "
        f"{options} --seed 1 --out pred.csv"
    )
    assert done.status == 0, done.err
    assert ((pd.read_csv("pred.csv")["p_rain"] > 0.5) == (table["Temp"] > 280)).mean() > 0.8


def test_options_reach_the_model(swath_command, scene):
    done = swath_command(
        f"fit scene.csv {TREE} --noise-sd 0.1 --grid 8x16 --set structure=basic --save fit.nc "
        "--test-rows Split=test --interval 0.5 --target process --out pred.tsv --quiet"
    )
    assert (done.status, done.err) == (0, "")
    fit = swath.load("fit.nc")
    assert (fit.model.noise_sd, fit.model.structure) == (0.1, "basic")
    assert fit.model.tree.shape() == (8, 16)
    table = pd.read_csv("pred.tsv", sep="\t")
    assert len(fit.model.observed) == table.query("split == 'train'")["Temp"].count()
    expected = fit.predict(target="process", interval=0.5)
    np.testing.assert_allclose(table["upper"], expected["upper"])
    assert f"{fit.score(table.query('split == "test"'))['rmse']:.4g}" in done.out


def test_predict_copies_the_other_columns_safely(swath_command, scene):
    swath_command(f"fit scene.nc {TREE} --save fit.nc")
    with open("new.csv", "w") as file:
        file.write(
            "id;LAT ;Lon;sd;note\n007;41,5;-175,5;-1;=HYPERLINK(1)\n008;45;180;2;01/02/2024\n"
        )
    assert swath_command("predict fit.nc new.csv --out pred.csv --plot map.png").status == 0
    table = pd.read_csv("pred.csv", dtype={"id": str})
    assert table["id"].tolist() == ["007", "008"]
    assert table["sd_input"].tolist() == [-1, 2]
    assert table["note"].tolist() == ["'=HYPERLINK(1)", "01/02/2024"]
    expected = swath.load("fit.nc").predict(pd.DataFrame({"lon": [184.5, 180], "lat": [41.5, 45]}))
    np.testing.assert_allclose(table["sd"], expected["sd"])
    assert matplotlib.image.imread("map.png").std() > 0


def test_a_table_of_cells_goes_to_a_geotiff(swath_command, scene):
    pytest.importorskip("rasterio")
    pd.read_csv("scene.csv").dropna().to_csv("seen.csv", index=False)
    for flag, cells in (("", scene.size - 15), ("--whole-grid", scene.size)):
        done = swath_command(f"fit seen.csv {TREE} --out filled.tif {flag}")
        assert done.status == 0, done.err
        assert ("--whole-grid" in done.err) == (not flag)
        image = swath.read("filled.tif").set_index(["lat", "lon"]).to_xarray()
        assert image["mean"].count() == cells
        assert rmse(image["mean"], scene) < 0.3


def test_compare_scores_each_method(swath_command, scene):
    done = swath_command(
        "compare scene.nc --formula 'temp ~ 1' --model sre --resolutions 2 --methods ehm,inla "
        "--scheme random --seed 1 --out scores.csv --plot ratio.png"
    )
    assert done.status == 0, done.err
    table = pd.read_csv("scores.csv", index_col="fit")
    assert list(table.index) == ["ehm", "inla"]
    assert table["rmse"].between(0.05, 0.6).all()
    assert f"{table['crps']['inla']:.4g}" in done.out


def test_a_fit_that_stops_early_says_so(swath_command, scene):
    line = f"fit scene.nc {TREE} --max-iterations 1 --quiet"
    lenient, strict = swath_command(line), swath_command(f"{line} --strict")
    assert (lenient.status, strict.status) == (0, 3)
    assert lenient.err.startswith("Warning:")


def test_demo_on_a_corner_of_its_map(swath_command, monkeypatch):
    corner = demo.elevation_model()[:40, :40]
    monkeypatch.setattr(demo, "elevation_model", lambda: corner)
    done = swath_command("demo")
    assert done.status == 0, done.err
    header, *rows = (line.split() for line in done.out.splitlines()[-5:-2])
    assert [row[0] for row in rows] == ["ehm", "inla"]
    assert all(float(row[1 + header.index("rmse")]) < corner.std() for row in rows)
    assert matplotlib.image.imread("swath-demo.png").std() > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fit absent.csv {TREE}", "There is no file absent.csv"),
        ("fit scene.csv --formula 'tmp ~ 1'", "Did you mean 'Temp'"),
        ("fit scene.nc --formula temp", "needs exactly one '~'"),
        ("fit scene.nc --formula 'temp ~ 1' --model kriging", "has mra, sre"),
        (f"fit scene.csv {TREE} --coords lon,y", "no column 'y'"),
        (f"fit scene.csv {TREE} --kernel matern12", "tree does not take --kernel"),
        (f"fit scene.csv {TREE} --chains 2", "--chains means nothing"),
        (f"fit scene.csv {TREE} --set colour=red", "--set colour means nothing"),
        (f"fit scene.csv {TREE} --set shifts=many", "shifts"),
        (f"fit scene.csv {TREE} --prior noise_sd=exit(1)", "--prior cannot read"),
        (f"fit scene.csv {TREE} --test-rows split=tset", "has no value 'tset'"),
        (f"fit scene.csv {TREE} --interval 95", "between 0 and 1"),
        (f"fit scene.csv {TREE} --out ./scene.csv", "would overwrite an input"),
        (f"fit scene.csv {TREE} --out a.nc --save a.nc", "would overwrite the file of --out"),
        (f"fit scene.csv {TREE} --out nowhere/a.nc", "there is no folder"),
        (f"fit scene.csv {TREE} --out a.xlsx", "Cannot tell the format"),
        (f"fit scene.csv {TREE} --plot a.nc", "image format"),
        (f"fit twice.csv {TREE} --out a.tif", "GeoTIFF needs"),
        ("compare scene.csv --formula 'temp ~ 1' --methods ehm,mcmc", "'mcmc' cannot fit"),
        ("compare scene.csv --formula 'temp ~ 1' --out a.gpkg", "compare writes a table"),
        ("fit scene.nc --formula 'temp ~ 1' --model cloud --knots 8", "use --field 'mra'"),
        ("predict scene.nc scene.csv --out a.csv", "--save"),
        ("predict scene.csv scene.nc --out a.csv", "not a saved fit"),
        ("predict fit.nc scene.csv", "--out"),
    ],
)
def test_a_mistake_gets_one_line_before_any_fitting(swath_command, scene, tmp_path, line, message):
    pd.concat([pd.read_csv("scene.csv")] * 2).to_csv("twice.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = swath_command(line)
    assert (done.status, done.out) == (1, "")
    assert done.err.splitlines()[-1].startswith("Error: ")
    assert message in done.err.splitlines()[-1]
    assert "Traceback" not in done.err
    assert "Fitting" not in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_fault_in_swath_keeps_its_traceback(swath_command, scene, monkeypatch):
    monkeypatch.setattr(swath.TreeModel, "fit", lambda *args, **options: 1 / 0)
    done = swath_command(f"fit scene.nc {TREE}")
    assert done.status == 70
    assert "ZeroDivisionError" in done.err


def test_wrong_usage_has_status_two(swath_command):
    done = swath_command("fit scene.nc")
    assert done.status == 2
    assert "formula" in done.err


def test_a_family_and_its_link_reach_the_mra(swath_command, scene):
    (scene > 280).rename("warm").astype(float).to_netcdf("warm.nc")
    options = "--family bernoulli --link probit --method ehm --out chance.nc"
    assert swath_command(f'fit warm.nc --formula "warm ~ 1" {options}').status == 0
    with xr.open_dataset("chance.nc") as result:
        assert np.mean((result["mean"].values - (scene.values > 280)) ** 2) < 0.02


def test_masked_cells_are_left_empty_by_fit_and_predict(swath_command, scene):
    data = xr.load_dataset("scene.nc").assign(sea=scene.lon > 175)
    data.to_netcdf("coast.nc")
    known = "--prior field_sd=3 --prior range=500 --prior noise_sd=0.1 --method ehm"
    fit = f"fit coast.nc --formula 'temp ~ 1' --mask sea {known} --save fit.nc"
    for command in (fit, "predict fit.nc coast.nc"):
        result = swath_command(f"{command} --out filled.nc --quiet")
        assert (result.status, result.err) == (0, "")
        assert (xr.load_dataset("filled.nc")["mean"].notnull() == data["sea"]).all()


@pytest.mark.parametrize(
    ("options", "parameter"),
    [("--patterns 1", "loading_sd"), ("--nonstationary --leaf-size 64", "sd_variation")],
)
def test_patterns_and_varying_sds_are_fitted_and_saved(swath_command, scene, options, parameter):
    rng = np.random.default_rng(0)
    days = [scene[:16, :16] + rng.normal(size=(16, 16)) for _ in range(4)]
    xr.concat(days, xr.Variable("day", range(4))).rename("temp").to_netcdf("stack.nc")
    fit = "fit stack.nc --formula 'temp ~ 1' --time day --kernel 'matern12(space)' --method ehm"
    done = swath_command(f"{fit} {options} --save fit.nc")
    assert done.status == 0, done.err
    assert parameter in done.out and parameter in swath.load("fit.nc").summary().index
