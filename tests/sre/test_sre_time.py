"""`SREModel(time=)`: against dense kriging, and as a user meets it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from sre_reference import fitted, model_of, scene

import swath
from swath.inference.objective import Objective
from swath.solvers.sre.covariance import StructuredCovariance

KNOWN = {"basis_sd": [0.7, 0.4], "basis_range": [4.0, 2.0], "time_range": [6.0, 1.5]}
# Four times with data; one between them, one after and one before.
TIMES = [0.0, 1.0, 2.5, 4.0, 1.7, 5.0, -1.0]


def covariance_of(basis, data):
    s, lag = basis.evaluate(data[["a", "b"]]).toarray(), cdist(data[["t"]], data[["t"]])
    total = 0.0
    for level, (sd, length, duration) in enumerate(zip(*KNOWN.values(), strict=True)):
        at = basis.resolution == level
        space = np.exp(-cdist(basis.centres[at], basis.centres[at]) / length)
        total += sd**2 * s[:, at] @ space @ s[:, at].T * np.exp(-lag / duration)
    return total


@pytest.mark.filterwarnings("ignore::swath.DataWarning")
def test_smoothing_and_forecasts_are_dense_kriging():
    places = scene("gaussian", 30)
    data = pd.concat(
        [places.assign(t=t, z=places["z"] + np.sin(t)) for t in TIMES], ignore_index=True
    )
    basis, seen = swath.bisquare_basis(data[["a", "b"]], (2, 3), margin=False), slice(120)
    priors = KNOWN | {"fine_scale_sd": 0.3}
    model = model_of(
        data[seen], "gaussian", "z ~ 0", basis=basis, time="t", noise_sd=0.2, priors=priors
    )
    fit = fitted(model, draws=4000)

    cov = covariance_of(basis, data) + 0.09 * np.eye(len(data))
    gain = cov[:, seen] @ np.linalg.inv(cov[seen, seen] + 0.04 * np.eye(120))
    mean, cov = gain @ data["z"][seen], cov - gain @ cov[seen]
    # New labels: the place and time alone find a row's own observation.
    found = fit.predict(data.set_axis(data.index + 500), "process")
    assert_allclose(found["mean"][seen], mean[seen], atol=1e-5)
    assert_allclose(found["mean"], mean, atol=0.01)
    assert_allclose(found["sd"] ** 2, np.diag(cov), rtol=0.01)
    drawn = fit.draws(data[::7], 4000).values
    assert_allclose(drawn.mean(axis=0), mean[::7], atol=0.06)
    assert_allclose(np.cov(drawn.T), cov[::7, ::7], atol=0.07)


def test_the_covariances_gradient_is_that_of_differences():
    rng = np.random.default_rng(0)
    xy = rng.random((20, 2))
    mixed = swath.custom_basis(rng.random((20, 3)), xy, resolution=[0, 1, 0])
    structure = StructuredCovariance(swath.bisquare_basis(xy, 1) + mixed, np.array(TIMES[:3]))
    point, cotangent = rng.uniform(0.5, 2, (3, 3)), rng.normal(size=(structure.size,) * 2)
    steps = 1e-6 * np.eye(9).reshape(9, 3, 3)
    changes = [structure.matrix(*point + h) - structure.matrix(*point - h) for h in steps]
    expected = [np.vdot(change, cotangent) / 2e-6 for change in changes]
    assert_allclose(structure.pullback(*point, cotangent).ravel(), expected, atol=1e-6)


@pytest.fixture(scope="module")
def days():
    """Counts under a pattern that drifts east, with the last of six days unobserved."""
    rng, data = np.random.default_rng(0), scene("poisson", 1200)
    day = np.arange(1200) // 200
    data["latent"] = 2 + np.sin(0.5 * data["a"] - 0.4 * day) + rng.normal(0, 0.2, 1200)
    data["z"] = np.where(day < 5, rng.poisson(np.exp(data["latent"])), np.nan)
    return data.assign(date=pd.Timestamp("2020-02-27") + pd.to_timedelta(day, "D"))


@pytest.mark.parametrize("method", ["ehm", "inla"])
def test_counts_are_followed_through_dates_and_forecast(days, method, tmp_path):
    basis = swath.bisquare_basis(days[["a", "b"]], (4,), margin=False)
    fit = fitted(model_of(days, "poisson", "z ~ 1", basis=basis, time="date"), method, draws=400)
    assert fit.converged and fit.summary()["mean"]["time_range[0]"] > 2
    found = fit.predict(target="latent")
    error, sd = found["mean"].values - days["latent"].values, found["sd"].values
    assert error[:1000].std() < 0.25 and error[1000:].std() < 0.45
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.92
    assert sd[1000:].mean() > 1.5 * sd[:1000].mean()
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(swath.load(tmp_path / "fit.nc").predict(target="latent"), found)
    with pytest.raises(ValueError, match="dates"):
        fit.predict(days.assign(date=3.0))
    with pytest.raises(ValueError, match="fewer new times"):
        fit.predict(days.assign(date=pd.date_range("2021", periods=1200)))


def test_a_new_day_draws_a_new_level():
    data, levels = scene("gaussian", 240).assign(t=np.arange(240) % 4), np.array([0.0, 3, -2, 1])
    data["z"] = levels[data["t"]] + np.random.default_rng(0).normal(0, 0.01, 240)
    priors = {"basis_sd": 0, "fine_scale_sd": 0, "noise_sd": 0.01}
    fit = fitted(model_of(data, "gaussian", "z ~ C(t)", resolutions=(1,), time="t", priors=priors))
    new = data[:4].assign(t=[1, 4, 4, 5])
    found, drawn = fit.predict(new, "process"), fit.draws(new, 1000).values
    assert_allclose(found["mean"], [3, 0.5, 0.5, 0.5], atol=0.01)
    upper = stats.t.ppf(0.975, 3, 0.5, levels.std(ddof=1) * np.sqrt(1.25))
    assert_allclose(found["upper"], [3, upper, upper, upper], atol=0.02)
    assert_allclose(np.corrcoef(drawn[:, 1:].T)[0], [1, 1, 0], atol=0.12)


def test_the_pymc_model_has_a_weight_for_each_function_and_time(days):
    model = model_of(days[::10], "gaussian", "z ~ 1", resolutions=1, time="date")
    objective = Objective(model.pymc_model)
    at = objective.labels.index("time_range_log__[0]")
    step = 1e-5 * np.eye(len(objective.start))[at]
    up, down = (objective.value_and_gradient(objective.start + h)[0] for h in (step, -step))
    assert objective.value_and_gradient(objective.start)[1][at] == pytest.approx(
        (up - down) / 2e-5, rel=1e-5
    )
    assert len(model.pymc_model.coords["basis"]) == 5 * model.basis.size


def test_the_default_basis_shrinks_as_the_times_grow(days):
    sizes = [
        swath.SREModel("z ~ 1", days[:rows], coords=("a", "b"), time="date").basis.size
        for rows in (400, 1000)
    ]
    assert sizes[0] > 100 and 5 * sizes[1] <= 600


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": "unstructured"}, "time= takes neither"),
        ({"paper_priors": True}, "time= takes neither"),
        ({"standardise": True}, "standardised"),
        ({"time": "x"}, "Round the times"),
        ({"time": "once"}, "the same 'once'"),
        ({"time": 3}, "name of a column"),
    ],
)
def test_what_time_cannot_take_is_refused(days, arguments, message):
    with pytest.raises(ValueError, match=message):
        model_of(days.assign(once=1), "poisson", **{"time": "date"} | arguments)
