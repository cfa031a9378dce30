import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import swath
from swath.data.design import learn_design
from swath.data.formula import FirstRules, SecondRules, parse_formula

pytestmark = pytest.mark.filterwarnings("error::swath.DataWarning")

DAYS = np.array([0, 1, 2, 4, 5, 7])
DATES = pd.Timestamp("2012-05-18") + pd.to_timedelta(DAYS, unit="D")
SPELLINGS = {
    "datetime64": DATES,
    "zone": DATES.tz_localize("Asia/Kolkata"),
    "text": DATES.strftime("%Y-%m-%d"),
    "date": DATES.date,
    "360_day": xr.date_range("2012-02-27", periods=8, calendar="360_day")[DAYS],
}
LEVELS, SLOPES = np.array([3.0, -1, 0, 4, 1, -2]), np.array([1.0, 0, 2, -1, 1.5, 0.5])
KNOWN = {"field_sd": 0.01, "range": 1, "noise_sd": 0.01}


@pytest.fixture(scope="module")
def table():
    rng, day = np.random.default_rng(0), np.tile(np.arange(6), 10)
    frame = pd.DataFrame(rng.random((60, 3)), columns=["x", "y", "w"])
    return frame.assign(
        date=DATES[day], days=DAYS[day], z=LEVELS[day], sloped=LEVELS[day] + SLOPES[day] * frame.w
    )


@pytest.fixture(scope="module")
def fit_levels(fit):
    return lambda formula, data, time="date", priors=KNOWN, **options: fit(
        formula, data, time=time, kernel="matern12(space)", priors=priors, **options
    )


def at(dates, w=0.5):
    return pd.DataFrame({"x": 0.5, "y": 0.5, "w": w, "date": pd.to_datetime(dates)})


def one_more(values):
    """Student's 95% interval for a further value."""
    scale = np.std(values, ddof=1) * np.sqrt(1 + 1 / len(values))
    return stats.t.interval(0.95, len(values) - 1, np.mean(values), scale)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_terms_of_dates_are_those_of_their_days(table, spelling):
    table = table.assign(date=np.tile(np.asarray(SPELLINGS[spelling], dtype=object), 10))
    for terms in ("center(@) * w", "scale(@)", "poly(@, 2)", "bs(@, df=4)", "sin(@ / 2)", "C(@)"):
        formulas = (parse_formula("z ~ " + terms.replace("@", name)) for name in ("date", "days"))
        (design, matrix), (_, expected) = (learn_design(f, table, "date") for f in formulas)
        assert_allclose(matrix, expected, atol=1e-9)
        assert_allclose(design.matrix(table[3:5]), expected[3:5], atol=1e-9)


def test_a_bare_date_is_a_trend_and_says_so(table, fit_levels):
    with pytest.warns(swath.DataWarning, match=r"'date' is a trend.*C\(date\)"):
        result = fit_levels("z ~ date", table.assign(z=2 + 0.5 * table.days))
    assert_allclose(result.predict(at(["2012-05-28"]))["mean"], 7, atol=0.02)


def test_a_date_is_text_beside_text_and_outside_the_time_column(table):
    matrix = learn_design(parse_formula('z ~ I(date >= "2012-05-22")'), table)[1]
    assert_allclose(matrix[:, 1], table.days >= 4)
    for dates in (table.date.astype(str), table.date.astype("category")):
        assert learn_design(parse_formula("z ~ date"), table.assign(date=dates))[1].shape[1] == 6


@pytest.mark.parametrize(("rules", "number"), [(FirstRules, 1), (SecondRules, 2)])
def test_an_earlier_fit_keeps_its_levels(table, fit_levels, tmp_path, rules, number):
    fit_levels(rules("z ~ date"), table).save(tmp_path / "fit.nc")
    for _ in range(2):
        with netCDF4.Dataset(tmp_path / "fit.nc") as file:
            assert json.loads(file.swath_model)["formula_rules"] == number
        loaded = swath.load(tmp_path / "fit.nc")
        assert_allclose(loaded.predict()["mean"], table.z, atol=0.01)
        loaded.save(tmp_path / "fit.nc")


@pytest.mark.parametrize("terms", ["C(date)", "C(Date) - 1", "C(days)"])
def test_a_new_date_has_the_interval_of_one_more_level(table, fit_levels, terms):
    result = fit_levels(f"z ~ {terms}", table, "days" if "days" in terms else "date")
    found = result.predict(at(["2012-05-21", "2012-05-26", "2012-05-19"]).assign(days=[3, 8, 1]))
    for row in (0, 1):
        assert_allclose([found["lower"][row], found["upper"][row]], one_more(LEVELS), atol=0.01)
    assert_allclose([found["lower"][2], found["upper"][2]], LEVELS[1], atol=0.05)


def test_slopes_are_drawn_with_the_level_which_the_rows_of_a_date_share(table, fit_levels):
    result = fit_levels("sloped ~ C(date) * w", table)
    new = at(["2012-05-26", "2012-05-26", "2012-05-27"], w=[0.0, 3.0, 0.0])
    found, lines = result.predict(new), LEVELS + np.outer(new.w, SLOPES)
    expected = np.transpose([one_more(line) for line in lines])
    assert_allclose([found["lower"], found["upper"]], expected, atol=0.1)
    draws = result.draws(new, 4000).values
    assert_allclose(draws.std(axis=0), found["sd"], rtol=0.06)
    assert_allclose(np.corrcoef(draws.T)[0], [1, np.corrcoef(lines)[0, 1], 0], atol=0.07)
    by_date = result.aggregate(at(["2012-05-26"] * 20, w=0.0), by="date", draws=4000)
    assert_allclose(by_date["sd"], found["sd"][0], rtol=0.06)


def test_an_area_at_a_new_date_has_the_level_of_its_mean_covariate(table, fit_levels):
    result = fit_levels("sloped ~ C(date) * x", table.assign(x=table.w, size=0.0), footprint="size")
    found = result.predict(at(["2012-05-26"]).assign(size=0.4))
    assert_allclose([*found["lower"], *found["upper"]], one_more(LEVELS + SLOPES / 2), atol=0.05)


def test_a_clouded_date_is_filled_and_scored(table, fit_levels):
    clouded = table.days == 4
    result = fit_levels("z ~ C(date)", table.assign(z=table.z.mask(clouded)))
    others = np.delete(LEVELS, 3)
    assert_allclose(result.predict()["upper"][clouded.to_numpy()], one_more(others)[1], atol=0.01)
    scores = result.score(table[clouded])
    assert_allclose([scores["rmse"], scores["coverage"]], [4 - others.mean(), 1], atol=0.01)


def test_counts_take_the_new_level_on_the_link_scale(table, fit_levels):
    counts = table.assign(z=np.round(np.exp(7 + table.z / 4)))
    result = fit_levels(
        "z ~ C(date)", counts, priors={"field_sd": 0.01, "range": 1}, family="poisson"
    )
    found = result.predict(at(["2012-05-26"]), "process")
    assert_allclose(np.log([*found["lower"], *found["upper"]]), one_more(7 + LEVELS / 4), atol=0.02)


def test_an_observed_time_in_another_spelling_is_not_new(table, fit_levels):
    result = fit_levels("z ~ C(date)", table.assign(date=table.date.dt.strftime("%Y-%m-%d %H:%M")))
    assert_allclose(result.predict(at(DATES))["mean"], LEVELS, atol=0.01)


def test_other_unseen_levels_are_refused(table, fit_levels):
    for result in (
        fit_levels("z ~ C(date)", table, time=None),
        fit_levels("z ~ C(days // 4)", table, time="days"),
        fit_levels("sloped ~ C(date) + w", table[table.days == 0]),
    ):
        with pytest.raises(ValueError, match="level with no observations"):
            result.predict(at(["2012-05-26"]).assign(days=8))
