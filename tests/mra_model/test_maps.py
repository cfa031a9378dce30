"""What the maps of a fit show."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import swath

FIXED = {"field_sd": 1.0, "range": 3.0}
GRID = {"y": np.linspace(0, 10, 9), "x": np.linspace(0, 10, 12)}


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 10, (108, 3)), columns=["x", "y", "depth"])
    return table.assign(n=rng.poisson(np.exp(1 + 2 * np.sin(table["x"]))))


@pytest.fixture(scope="module")
def fit(counts):
    arguments = {"family": "poisson", "kernel": "matern12(space)", "priors": FIXED}
    model = swath.MRAModel("n ~ depth", counts, coords=("x", "y"), **arguments)
    return model.fit("ehm", random_seed=0, progressbar=False)


def drawn(figure):
    return [axes.collections[0] for axes in figure.axes[:3]]


def test_a_printed_fit_names_its_family_and_kernel(fit):
    assert "family='poisson', link='log', kernel='matern12(space)'" in repr(fit)
    assert "matern12(space)" in fit._repr_html_()


def test_a_prediction_is_mapped_at_its_own_places(fit, counts):
    # Both have as many places as the data, so their size cannot tell them from the model's rows.
    on_a_grid = fit.predict(xr.Dataset({"depth": 2.0}, GRID))
    mean = drawn(fit.plot(prediction=on_a_grid))[1]
    np.testing.assert_array_equal(mean.get_array(), on_a_grid["mean"].transpose("y", "x"))

    reversed_rows = fit.predict(counts[::-1])
    mean = drawn(fit.plot(prediction=reversed_rows))[1]
    np.testing.assert_array_equal(mean.get_offsets(), counts[["x", "y"]][::-1])
    np.testing.assert_array_equal(mean.get_array(), reversed_rows["mean"])


def test_a_log_scale_keeps_the_zeros(fit, counts):
    data = drawn(fit.plot(counts, log=True))[0]
    zero, one, three, nine = shades = data.norm(np.array([0.0, 1.0, 3.0, 9.0]))
    assert not np.ma.is_masked(shades) and zero < one
    assert nine - three == pytest.approx(three - one)


def test_the_link_scale_has_colours_of_its_own(fit, counts):
    latent = fit.predict(target="latent")
    for figure in fit.plot(counts, target="latent"), fit.plot(prediction=latent):
        data, mean, _ = drawn(figure)
        np.testing.assert_allclose(mean.get_array(), latent["mean"])
        assert mean.norm.vmax <= latent["mean"].max() < data.norm.vmax


def test_a_colour_bar_has_arrows_only_where_values_lie_beyond_it(fit, counts):
    data, _, sd = drawn(fit.plot(counts))
    assert data.get_array().max() > data.norm.vmax and data.colorbar.extend == "max"
    assert sd.colorbar.extend == "neither"
