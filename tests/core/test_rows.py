import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import swath
from swath.data.design import learn_design
from swath.data.formula import parse_formula
from swath.data.rows import resolve_coords, select_columns
from swath.data.times import time_values
from swath.geometry.space import central_longitude, embed, great_circle, wrap_longitude
from swath.models.priors import decode_prior, encode_prior


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "height": rng.uniform(1, 3000, 60),
            "soil depth": rng.uniform(1, 2, 60),
            "cover": rng.choice(["crop", "town", "wood"], 60),
            "code": rng.choice([3, 7, 11], 60),
            "day": rng.choice(["2012-05-18", "2012-05-19"], 60),
        }
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(print(1))",
        "{height.sum()}",
        "np.load(height)",
        "I([x for x in height])",
        "I((lambda: 1)())",
        "I(height[0])",
        "C(cover, levels=['a\\\\'])",
    ],
)
def test_a_formula_may_use_only_listed_functions(term):
    with pytest.raises(ValueError, match=r"not allowed|cannot be read"):
        parse_formula(f"y ~ {term}")


@pytest.mark.parametrize("text", ["y", "~ x", "a + b ~ x", "y ~ x | z", "y ~ (x"])
def test_a_malformed_formula_shows_the_right_form(text):
    with pytest.raises(ValueError, match="response ~ terms"):
        parse_formula(text)


def test_new_rows_reuse_the_levels_and_centres_of_the_data(table):
    formula = parse_formula(
        "y ~ center(height) + np.sqrt(height) + log(`soil depth`) + cover + C(code) + day"
    )
    assert formula.columns == ("y", "height", "soil depth", "cover", "code", "day")
    design, matrix = learn_design(formula, table)
    np.testing.assert_allclose(matrix[:, 1], table.height - table.height.mean())
    some = ((table.cover == "wood") & (table.code == 7)).to_numpy()
    new = table[some].assign(code=7.0, day=lambda rows: pd.to_datetime(rows.day))
    np.testing.assert_allclose(design.matrix(new), matrix[some])
    with pytest.raises(ValueError, match=r"'cover' has a level.*'lake'.*knows 'crop'"):
        design.matrix(new.assign(cover="lake"))


def test_standardised_coefficients_map_back(table):
    design, matrix = learn_design(parse_formula("y ~ height + cover"), table)
    weights = np.arange(1.0, 5.0)
    np.testing.assert_allclose(
        design.standardised(matrix) @ weights, matrix @ design.unstandardise @ weights
    )


def test_confounded_terms_are_named(table):
    table["satellite"] = np.where(table.day == "2012-05-18", "Aqua", "Terra")
    with pytest.warns(swath.DataWarning, match=r"day.*satellite.*confounded") as caught:
        learn_design(parse_formula("y ~ height + day + satellite"), table)
    assert "height" not in str(caught[0].message)


def test_geometry_follows_the_names():
    assert resolve_coords(("Latitude", "LON"), None) == (("LON", "Latitude"), "sphere")
    assert resolve_coords(("y", "x"), None) == (("y", "x"), "plane")
    assert resolve_coords(("lon", "lat"), "plane") == (("lon", "lat"), "plane")


def test_columns_are_found_in_an_index_or_a_grid():
    grid = xr.DataArray(np.arange(6.0).reshape(2, 3), {"y": [5, 4], "x": [1, 2, 3]}, name="Temp")
    from_grid = select_columns(grid, ["temp", "x", "y"]).frame
    from_index = select_columns(grid.to_dataframe(), ["temp", "x", "y"]).frame
    np.testing.assert_array_equal(from_grid, from_index)
    assert from_grid.iloc[4].tolist() == [4.0, 2, 4]


def test_dates_become_days_and_ambiguous_ones_are_refused():
    frame = pd.DataFrame({"t": ["1970-01-03", "1970-01-03T12:00"], "odd": ["01/02/2012"] * 2})
    np.testing.assert_array_equal(time_values(frame, "t"), [2, 2.5])
    with pytest.raises(ValueError, match="day or month"):
        time_values(frame, "odd")


@given(st.floats(-360, 360), st.floats(1, 170))
def test_a_region_is_unbroken_about_its_central_longitude(west, width):
    lon = wrap_longitude(west + np.linspace(0, width, 20))
    assert np.ptp(wrap_longitude(lon, central_longitude(lon))) == pytest.approx(width)


def test_a_quarter_of_the_equator():
    ends = embed([[315.0, 0.0], [45.0, 0.0]], "sphere")
    assert great_circle(np.linalg.norm(ends[0] - ends[1])) == pytest.approx(6371 * np.pi / 2)


@pytest.mark.parametrize(
    "prior",
    [
        pm.LogNormal.dist(1, 0.5),
        pm.Gamma.dist(mu=3, sigma=2),
        pm.HalfNormal.dist(2),
        pm.Exponential.dist(4),
        pm.HalfStudentT.dist(3, 2),
        pm.TruncatedNormal.dist(1, 2, lower=0),
    ],
)
def test_a_saved_prior_has_the_same_density(prior):
    restored = decode_prior("range", encode_prior(prior))
    before, after = (pm.logp(each, 0.7).eval(mode="FAST_COMPILE") for each in (prior, restored))
    assert after == pytest.approx(before)
