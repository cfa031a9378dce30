import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import swath
from swath.data.formula import FirstRules
from swath.errors import DataWarning


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    y, x = np.indices((12, 12)).reshape(2, -1)
    z = np.sin(x / 3) + rng.normal(0, 0.1, x.size)
    frame = pd.DataFrame({"x": x, "y": y, "z": z, "cover": rng.choice([1, 2], x.size)})
    frame["height"] = rng.uniform(1, 2, x.size)
    frame.loc[0, ["z", "cover", "height"]] = np.nan, 3, -1
    return frame


@pytest.mark.parametrize(
    ("kind", "terms", "options"),
    [
        ("MRAModel", "C(cover)", {}),
        ("MRAModel", "bs(height, df=4)", {"knot_scheme": "cube"}),
        ("MRAModel", "cr(log(height), df=3) - 1", {}),
        ("SREModel", "C(cover // 1)", {"resolutions": 1}),
        ("TreeModel", "log(height)", {}),
    ],
)
def test_one_unusable_gap_is_nan_and_spares_the_rest(table, kind, terms, options):
    model = getattr(swath, kind)(f"z ~ {terms}", table, coords=("x", "y"), **options)
    result = model.fit("ehm", progressbar=False)
    expected = result.predict(table[1:], "process")["mean"]
    for new in (None, table):
        with pytest.warns(DataWarning, match=r"1 of 144 rows \(first: 0\)"):
            found = result.predict(new, "process")["mean"]
        np.testing.assert_allclose(found, [np.nan, *expected])
    with pytest.raises(ValueError, match=r"1 of 144 rows \(first: 0\)"):
        result.predict(table.drop(columns="z"))


def test_a_streamed_grid_with_an_unusable_cell(table, fit, tmp_path):
    result = fit("z ~ C(cover)", table.set_index(["y", "x"]).to_xarray())
    with pytest.warns(DataWarning, match="1 cells lack a usable"):
        assert result.predict(store=tmp_path / "a.zarr")["mean"].count() == 143


def test_a_grid_too_large_for_memory_is_refused_at_once(table, fit):
    axis = np.linspace(0, 11, 1_000_000)
    with pytest.raises(MemoryError, match=r"1,000,000,000,000 cells.*store="):
        fit("z ~ 1", table).predict(xr.Dataset(coords={"x": axis, "y": axis}))


def test_binned_covariates_survive_saving(table, fit, tmp_path):
    table["band"] = pd.cut(table["height"], [-2, 1.5, 2])
    result = fit("z ~ band", table)
    result.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(swath.load(tmp_path / "fit.nc").predict(table), result.predict())


def test_a_fit_from_when_the_caret_was_exclusive_or_keeps_its_predictions(table, fit, tmp_path):
    result = fit(FirstRules("z ~ I(x^2)"), table)
    np.testing.assert_array_equal(result.model.observed.design[:, 1], table["x"][1:] ^ 2)
    result.save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc", "a") as file:
        recipe = json.loads(file.swath_model)
        del recipe["formula_rules"]
        file.swath_model = json.dumps(recipe)
    for _ in range(2):
        with pytest.warns(DataWarning, match="exclusive-or"):
            loaded = swath.load(tmp_path / "fit.nc")
        xr.testing.assert_allclose(loaded.predict(), result.predict())
        loaded.save(tmp_path / "fit.nc")
