import datetime
import zoneinfo

import cftime
import dateutil.tz
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import swath
from swath.data.times import time_values
from swath.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::swath.errors.DataWarning")

CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]
HOURS = pd.date_range("2021-10-30 23:00", periods=4, freq="h", tz="UTC")
DAYS = pd.date_range("2021-07-01", periods=4)
KINDS = {
    "UTC": HOURS,
    "clocks go back": HOURS.tz_convert(zoneinfo.ZoneInfo("Europe/Berlin")),
    "dateutil": HOURS.tz_convert(dateutil.tz.gettz("America/New_York")),
    "offset": HOURS.tz_convert(datetime.timezone(datetime.timedelta(hours=5, minutes=45))),
    "two offsets": pd.Index(
        [datetime.datetime.fromisoformat(t.isoformat()) for t in HOURS.tz_convert("Europe/Berlin")],
        dtype=object,
    ),
    "dates": pd.Index(DAYS.date),
    "arrow": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "months": pd.period_range("2021-07", periods=4, freq="M"),
    "text": DAYS.strftime("%Y-%m-%d"),
    "year 1500": pd.date_range("1500-07-01", periods=4, unit="s"),
    "360 days": xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True),
}


def cube(times):
    rng = np.random.default_rng(0)
    z = (
        np.sin(np.arange(5) / 2)
        + np.arange(len(times))[:, None, None]
        + rng.normal(0, 0.1, (len(times), 4, 5))
    )
    return xr.Dataset(
        {"z": (("t", "y", "x"), z)}, {"t": times, "y": np.arange(4.0), "x": np.arange(5.0)}
    )


def stations(times):
    table = cube(np.arange(len(times))).to_dataframe().reset_index()
    return table.assign(t=pd.Series(times).take(table["t"]).set_axis(table.index))


def days(values):
    return time_values(pd.DataFrame({"t": np.ravel(values)}), "t")


@pytest.mark.parametrize("seed", range(24))
def test_any_calendar_and_epoch_is_read_and_written_as_netcdf4_reads_it(tmp_path, seed):
    rng, calendar = np.random.default_rng(seed), CALENDARS[seed % 6]
    unit, per_day = [("days", 1), ("hours", 24), ("seconds", 86400)][rng.integers(3)]
    year = rng.choice([1, 850, 1601, 1900, 1993])
    units = (
        f"{unit} since {year:04d}-01-01 {rng.choice(['00:00:00', '12:00:00', '06:00:00 +02:00'])}"
    )
    start = (rng.choice([1000, 2001, 2400]) - year) * 365
    counts = (start + np.cumsum(rng.integers(1, 200, 5)) / 4) * per_day
    cube(xr.Variable("t", counts, {"units": units, "calendar": calendar})).to_netcdf(
        tmp_path / "a.nc"
    )
    expected = [date.isoformat() for date in netCDF4.num2date(counts, units, calendar)]
    for data in (
        swath.read(tmp_path / "a.nc"),
        xr.load_dataset(tmp_path / "a.nc", decode_cf=False),
    ):
        for name in ("b.nc", "b.csv", "b.parquet"):
            swath.write(data, tmp_path / name)
            assert [time.isoformat() for time in swath.read(tmp_path / name)["t"][::20]] == expected
        with netCDF4.Dataset(tmp_path / "b.nc") as file:
            written = netCDF4.num2date(file["t"][:], file["t"].units, file["t"].calendar)
        assert [date.isoformat() for date in written] == expected


@pytest.mark.parametrize(
    ("kind", "form"),
    [(kind, stations) for kind in KINDS]
    + [(kind, cube) for kind in ("dateutil", "dates", "months", "year 1500", "360 days")],
)
def test_times_go_through_a_fit_unchanged(tmp_path, fit, kind, form):
    times = KINDS[kind]
    data = form(times)
    first = fit("z ~ 1", data, time="t")
    first.save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    prediction = loaded.predict()
    xr.testing.assert_allclose(prediction, first.predict())
    np.testing.assert_allclose(loaded.predict(data)["mean"], prediction["mean"])
    assert prediction["mean"].shape == data["z"].shape
    assert list(pd.unique(prediction["t"].to_series().astype(object))) == list(times)
    for name in ("a.nc", "a.csv", "a.parquet"):
        swath.write(prediction, tmp_path / name)
        written = swath.read(tmp_path / name)
        np.testing.assert_array_equal(days(written["t"][::20]), days(list(times)))
        np.testing.assert_allclose(written["mean"], prediction["mean"].values.ravel())


def test_text_keeps_the_offset_and_parquet_the_zone(tmp_path):
    table = pd.DataFrame({"t": KINDS["clocks go back"][1:3]})
    swath.write(table, tmp_path / "a.csv")
    swath.write(table, tmp_path / "a.parquet")
    written = (tmp_path / "a.csv").read_text().split()[1:]
    assert written == ['"2021-10-31T02:00:00+02:00"', '"2021-10-31T02:00:00+01:00"']
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), table)


def test_a_missing_time_is_not_the_epoch(tmp_path):
    attrs = {"units": "days since 2000-01-01", "calendar": "noleap"}
    xr.Dataset({"when": ("x", [59, np.nan], attrs)}).to_netcdf(tmp_path / "a.nc")
    swath.write(swath.read(tmp_path / "a.nc"), tmp_path / "b.nc")
    when = swath.read(tmp_path / "b.nc")["when"]
    assert (when[0], pd.isna(when[1])) == (cftime.DatetimeNoLeap(2000, 3, 1), True)


def test_new_dates_keep_their_names_in_the_fits_calendar(fit, tmp_path):
    result = fit("z ~ 1", cube(KINDS["360 days"]), time="t")
    expected = result.predict()["mean"][:, 0, 0]
    for time, step in (
        ("2001-02-30", 2),
        (pd.Timestamp("2001-03-01"), 3),
        (cftime.DatetimeNoLeap(2001, 3, 1), 3),
    ):
        found = result.predict(pd.DataFrame({"x": [0], "y": [0], "t": [time]}))["mean"]
        np.testing.assert_allclose(found, expected[step])
    with pytest.raises(ValueError, match="no date of the data's 360_day calendar"):
        result.predict(pd.DataFrame({"x": [0], "y": [0], "t": ["2001-03-31"]}))
    streamed = result.predict(store=tmp_path / "a.zarr")
    xr.testing.assert_allclose(streamed, result.predict())
    assert result.plot(time="2001-02-30").axes


def test_times_without_a_zone_are_questioned_by_a_fit_with_one(fit):
    data = stations(KINDS["clocks go back"])
    result = fit("z ~ C(t)", data)
    expected = result.predict()["mean"]
    utc = data["t"].dt.tz_convert("UTC")
    np.testing.assert_allclose(result.predict(data.assign(t=utc))["mean"], expected)
    with pytest.warns(DataWarning, match="taken as UTC"):
        found = result.predict(data.assign(t=utc.dt.tz_localize(None)))["mean"]
    np.testing.assert_allclose(found, expected)


def test_months_from_two_epochs_are_not_mixed(fit):
    data = [
        cube(xr.Variable("t", [0, 1, 2], {"units": f"months since {y}-01-01"}))
        for y in (2000, 2001)
    ]
    with pytest.warns(DataWarning, match="stays numbers"):
        result = fit("z ~ 1", data[0], time="t")
        with pytest.raises(ValueError, match="counts 'months since 2001"):
            result.predict(data[1])


def test_stacked_cells_go_back_on_their_grid(fit, tmp_path):
    data = cube(DAYS).isel(y=slice(None, None, -1)).stack(cell=("y", "x")).isel(cell=slice(3, None))
    first = fit("z ~ 1", data, time="t")
    first.save(tmp_path / "fit.nc")
    prediction = swath.load(tmp_path / "fit.nc").predict()
    xr.testing.assert_allclose(prediction, first.predict())
    assert prediction.indexes["cell"].equals(data.indexes["cell"])
    swath.write(prediction, tmp_path / "a.nc")
    written = xr.load_dataset(tmp_path / "a.nc")["mean"]
    assert written.dims == ("t", "y", "x")
    xr.testing.assert_equal(written.sortby("y"), prediction["mean"].unstack().sortby(["y", "x"]))
    swath.write(prediction, tmp_path / "a.csv")
    assert list(swath.read(tmp_path / "a.csv"))[:4] == ["t", "y", "x", "mean"]
    streamed = first.predict(data, store=tmp_path / "a.zarr")
    np.testing.assert_allclose(streamed["mean"], prediction["mean"])
    np.testing.assert_array_equal(streamed["x"], data["x"])


def test_durations_keep_their_length_through_a_file(fit, tmp_path):
    data = cube(pd.to_timedelta([0, 6, 12], "h"))
    result = fit("z ~ 1", data, time="t")
    swath.write(data, tmp_path / "a.nc")
    from_file = result.predict(swath.read(tmp_path / "a.nc"))
    np.testing.assert_allclose(from_file["mean"], result.predict()["mean"])


def test_a_saved_fit_whose_model_calendar_was_numbers_takes_dates(fit, tmp_path):
    result = fit("z ~ 1", cube([0.0, 24, 48]), time="t")
    result.save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc", "a") as file:
        file["swath_grid/t"].setncatts({"units": "hours since 2001-02-28", "calendar": "noleap"})
    dates = xr.date_range("2001-03-01", periods=2, calendar="noleap", use_cftime=True)
    found = swath.load(tmp_path / "fit.nc").predict(cube(dates))["mean"]
    np.testing.assert_allclose(found, result.predict()["mean"][1:])


def test_bounds_keep_their_dates(tmp_path):
    data = cube(xr.Variable("t", [15.0, 45], {"units": "days since 1990-01-01", "bounds": "ends"}))
    data["ends"] = (("t", "side"), [[0.0, 31], [31, 59]])
    swath.write(data, tmp_path / "a.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc")["ends"], xr.decode_cf(data)["ends"])
