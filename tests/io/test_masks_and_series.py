import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import swath
from swath.results import streaming

pytestmark = pytest.mark.filterwarnings("error::swath.DataWarning")

KNOWN = {"kernel": "matern12(space)", "priors": {"field_sd": 1, "range": 3, "noise_sd": 0.3}}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def stack():
    """The two western columns are land, where the values are wrong and there is no depth."""
    rng = np.random.default_rng(0)
    grid = xr.Dataset(
        coords={"time": pd.date_range("2020-01-01", periods=4), "y": range(5), "x": range(6)}
    )
    sea = (grid.x >= 2) & (grid.y >= 0)
    z = xr.DataArray(rng.normal(size=(4, 5, 6)), grid.coords, ("time", "y", "x"))
    z = z.where(sea, z + 50).where(rng.random(z.shape) > 0.2)
    return grid.assign(z=z, sea=sea, depth=(grid.x * grid.y / 10).where(sea))


@pytest.fixture(scope="module")
def masked(fit, stack):
    return fit("z ~ depth + C(time)", stack, time="time", mask="sea", **KNOWN)


def test_a_masked_fit_is_the_fit_to_the_cells_inside(fit, stack, masked):
    at_sea = stack.isel(x=slice(2, None))
    cut = fit("z ~ depth + C(time)", at_sea, time="time", **KNOWN)
    xr.testing.assert_allclose(masked.predict(), cut.predict().reindex(x=stack.x))
    xr.testing.assert_allclose(masked.aggregate(by="time"), cut.aggregate(by="time"))
    assert masked.score(stack) == pytest.approx(cut.score(at_sea))
    outside = ", and 40 rows outside the mask 'sea'\n"
    assert repr(masked.model) == repr(cut.model).replace("\n", outside)
    data, mean = masked.plot().axes[:2]
    assert mean.collections[0].get_array().count() == 20
    # The sea is grey beneath the data, so that its gaps differ from the white land.
    assert (data.collections[-1].get_array().count(), data.get_facecolor()) == (20, (1, 1, 1, 1))
    assert_allclose(swath.compare({"cut": cut, "masked": masked})["sd_ratio_unobserved"], 1)
    folds = swath.cross_validate(masked.model, folds=2, scheme="random", progressbar=False)
    assert folds["count"].sum() == at_sea.z.count()


def test_one_day_of_a_masked_prediction_is_mapped_by_itself(masked, stack):
    day = masked.predict().isel(time=2)
    image = masked.plot(prediction=day).axes[1].collections[0].get_array()
    assert_allclose(image, day["mean"].isel(x=slice(2, None)))
    with pytest.raises(ValueError, match="has no 'time'"):
        masked.plot(prediction=day.drop_vars("time"))


def test_the_mask_is_saved_streamed_and_read_from_new_grids(stack, masked, tmp_path, monkeypatch):
    masked.save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.predict(), masked.predict())
    xr.testing.assert_allclose(loaded.predict(store=tmp_path / "own.zarr"), masked.predict())
    new = stack[["sea", "depth"]].assign_coords(time=pd.to_datetime(["2020-01-05"]))
    new["sea"] = xr.where(new.sea & (new.y > 0), 1.0, np.nan)
    expected = loaded.predict(new)
    assert_array_equal(expected["mean"].notnull().squeeze().transpose("x", "y"), new.sea == 1)
    monkeypatch.setattr(streaming, "CELLS_IN_A_PIECE", 10)
    xr.testing.assert_allclose(loaded.predict(new, store=tmp_path / "new.zarr"), expected)
    with pytest.warns(swath.DataWarning, match="no mask 'sea'"):
        assert loaded.predict(new[["depth", "time"]].fillna(0))["mean"].count() == 30
    with pytest.raises(ValueError, match="outside the mask"):
        loaded.predict(new.isel(x=[0]))


def test_random_effects_and_sensors_take_a_mask(stack):
    image, xy = stack.isel(time=0, drop=True), ("x", "y")
    model = swath.SREModel("z ~ 1", image, coords=xy, mask="sea", resolutions=1)
    assert len(model.with_data(image).observed) == image.z.where(image.sea).count()
    buoys = pd.DataFrame({"x": [2.5, 3.5, 4.5], "y": [1.5, 2.5, 0.5], "z": [0.1, 0.5, -0.3]})
    fused = swath.MRAModel("z ~ 1", {"image": image, "buoys": buoys}, coords=xy, mask="sea")
    assert len(fused.observed) == len(model.observed) + 3


def test_a_wrong_mask_is_named(stack):
    def model(data, mask="sea"):
        return swath.MRAModel("z ~ 1", data, coords=("x", "y"), time="time", mask=mask)

    with pytest.warns(swath.DataWarning, match="true where the field exists"):
        model(stack.assign(sea=~stack.sea))
    for data, mask, message in [
        (stack.assign(z=stack.z.where(stack.sea), sea=~stack.sea), "sea", "true where the field"),
        (stack, "depth", "neither true nor false"),
        (stack, "ocean", "no column 'ocean'"),
        (stack, stack.sea, "name of a column"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(data, mask)


def test_a_series_shows_the_prediction_and_the_data_of_the_nearest_cell(stack, masked):
    times = pd.date_range("2020-01-01", periods=6)
    first, second = masked.plot_series([(3.2, 1.9), (5, 0)], times=times, interval=0.8).axes
    by_name = masked.plot_series({"y": [1.9, 0], "x": [3.2, 5]}).axes
    assert [axes.get_title() for axes in by_name] == ["x = 3, y = 2", "x = 5, y = 0"]
    for axes, cell in ((first, stack.sel(x=[3], y=[2])), (second, stack.sel(x=[5], y=[0]))):
        new = cell[["sea", "depth"]].assign_coords(time=times)
        expected, (line, dots) = masked.predict(new, interval=0.8).squeeze(), axes.lines
        assert_array_equal(line.get_xdata(), times)
        assert_allclose(line.get_ydata(), expected["mean"])
        band = axes.collections[0].get_paths()[0].vertices[:, 1]
        assert_allclose([band.min(), band.max()], [expected.lower.min(), expected.upper.max()])
        assert_allclose(dots.get_ydata(), cell.z.squeeze().dropna("time"))


@pytest.mark.parametrize(
    "times",
    [
        np.arange(4.0),
        pd.date_range("2020-01-01", periods=4, tz="Asia/Tokyo"),
        xr.date_range("2020-02-28", periods=4, calendar="360_day"),
        ["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-04"],
    ],
    ids=["numbers", "zone", "360_day", "text"],
)
def test_a_series_between_stations_says_what_it_assumes(fit, stack, times):
    table = stack.isel(x=slice(2, None)).to_dataframe(["time", "y", "x"]).reset_index()
    table["time"] = pd.Series(times).repeat(20).array
    result = fit("z ~ depth", table, time="time", **KNOWN)
    figure = result.plot_series({"x": 3.3, "y": 1.4})
    figure.draw_without_rendering()
    line, dots = figure.axes[0].lines
    assert "depth = " in figure.axes[0].get_title()
    assert dots.get_label() == "observed within 0.5"
    assert len(line.get_xdata()) == 4
    assert set(dots.get_xdata()) <= set(line.get_xdata())


def test_a_series_is_refused_by_name(fit, stack, masked):
    for place, options, message in [
        ((0, 0), {}, "outside the mask"),
        ((1, 2, 3), {}, "place must give x, y"),
        ((3, 2), {"times": [1, 2]}, "times like the data's"),
        ((3, 2), {"radius": -1}, "radius must"),
    ]:
        with pytest.raises(ValueError, match=message):
            masked.plot_series(place, **options)
    with pytest.raises(ValueError, match="needs a model with a time column"):
        fit("z ~ 1", stack.isel(time=0), mask="sea", **KNOWN).plot_series((3, 2))
