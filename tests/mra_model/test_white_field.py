import numpy as np
import pandas as pd
import pymc as pm
import pytest

import swath

pytestmark = pytest.mark.filterwarnings("error::swath.DataWarning")


def fit(field_sd, **arguments):
    """A smooth field under noise of sd 1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((150, 2)), columns=["x", "y"])
    data["z"] = rng.normal(field_sd * np.sin(5 * data["x"]) * np.cos(4 * data["y"]))
    model = swath.MRAModel("z ~ 1", data, coords=("x", "y"), **arguments)
    return model.fit("ehm", progressbar=False)


def test_noise_that_is_taken_for_a_field_gets_a_warning():
    with pytest.warns(swath.DataWarning, match="cannot tell it from noise"):
        assert fit(0.0).summary().loc["noise_sd", "mean"] < 0.5


@pytest.mark.parametrize(
    "cure", [{"noise_sd": 1.0}, {"priors": {"noise_sd": pm.LogNormal.dist(0, 0.3)}}]
)
def test_the_warning_s_cures_work(cure):
    assert fit(0.0, **cure).summary().loc["field_sd", "mean"] < 0.5


def test_a_field_that_neighbours_share_gets_none():
    assert fit(3.0).summary().loc["noise_sd", "mean"] == pytest.approx(1, abs=0.3)
