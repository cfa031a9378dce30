"""`CloudModel(field="mra")`: against an exact latent process, and as a user meets it."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cloud_reference import QUIET, TRUTH, simulate
from numpy.testing import assert_allclose
from scipy import ndimage, stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import swath
from swath.inference.objective import interpreted_mode

MRA = {"coords": ("x", "y"), "field": "mra"}
FEW = pd.DataFrame(
    {
        "x": np.tile(np.arange(4.0), 3),
        "y": np.repeat(np.arange(3.0), 4),
        "q": [0, 0.1, 0.6, 1, 0, np.nan, np.nan, 0.95, 0.4, np.nan, 0.8, 1],
    }
)
KNOWN = TRUTH | {"field_sd": 3.0, "range": 3.0, "coefficients": [0.4]}


@pytest.fixture(scope="module")
def exact():
    """Weighted draws of the logits and states of `FEW`, by importance sampling from the prior."""
    rng, xy, q = np.random.default_rng(0), FEW[["x", "y"]], FEW.q.to_numpy()
    logit = rng.multivariate_normal(np.full(12, 0.4), 9 * np.exp(-cdist(xy, xy) / 3), 600_000)
    cloudy = np.select([np.isnan(q), q == 0, q == 1], [1, 0.8, 0], 0.2 * stats.beta.pdf(q, 1, 3))
    clear = np.select([np.isnan(q), q == 0, q == 1], [1, 0, 0.6], 0.4 * stats.beta.pdf(q, 1, 0.4))
    likelihood = cloudy * expit(-logit) + clear * expit(logit)
    states = rng.random(logit.shape) < cloudy * expit(-logit) / likelihood
    return likelihood.prod(axis=1), logit, states


def moments(values, weight):
    mean = np.average(values, axis=0, weights=weight)
    return mean, np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weight))


def test_maps_and_fractions_agree_with_an_exact_process(exact):
    weight, logit, cloudy = exact
    fit = swath.CloudModel("q ~ 1", FEW, **MRA, priors=KNOWN).fit("ehm", **QUIET)
    for target, values, error in (("latent", logit, 0.15), ("process", expit(logit), 0.02)):
        got = fit.predict(target=target)
        assert_allclose([got["mean"], got["sd"]], moments(values, weight), atol=error)
        assert_allclose(got.p_cloudy, moments(cloudy, weight)[0], atol=0.02)
        inside = (got.lower.values < values) & (values < got.upper.values)
        assert_allclose(moments(inside, weight)[0], 0.95, atol=0.015)

    gap = FEW.q.isna().to_numpy()
    got = fit.cloud_fraction(by=gap, draws=4000, threshold=0.5)
    shares = np.column_stack([cloudy[:, ~gap].mean(axis=1), cloudy[:, gap].mean(axis=1)])
    assert_allclose([got["mean"], got["sd"]], moments(shares, weight), atol=0.015)
    assert_allclose(got.p_exceed, moments(shares >= 0.5, weight)[0], atol=0.04)
    drawn, expected = fit.draws(draws=4000, target="observation"), fit.predict()
    assert_allclose(drawn.mean("draw"), expected["mean"], atol=0.03)


def test_the_evidence_is_that_of_an_exact_process(exact):
    model = swath.CloudModel("q ~ 1", FEW, **MRA, priors=KNOWN).pymc_model
    evidence = model.compile_logp(mode=interpreted_mode())({})
    assert evidence == pytest.approx(np.log(exact[0].mean()), abs=0.05)


@pytest.mark.parametrize(
    "options", [{"free_alpha": True}, {"priors": {"midpoint": pm.Beta.dist(4, 4)}}]
)
def test_gradients_agree_with_differences(options):
    model = swath.CloudModel("q ~ x", simulate(12, 15), **MRA, **options).pymc_model
    logp = model.compile_logp(mode=interpreted_mode())
    point = {name: x + 0.2 for name, x in model.initial_point().items()}
    differences = [
        (logp(point | {name: x + 1e-4}) - logp(point | {name: x - 1e-4})) / 2e-4
        for name, x in point.items()
    ]
    gradient = model.compile_dlogp(mode=interpreted_mode())(point)
    assert_allclose(gradient, differences, rtol=2e-3, atol=2e-3)


@pytest.fixture(scope="module")
def scene():
    """Coherent clouds, whose mask has a plateau, with a fifth of its 5 x 5 squares hidden."""
    rng, shape = np.random.default_rng(0), (50, 60)
    field = sum(s * ndimage.gaussian_filter(rng.normal(size=shape), s) for s in (1, 2, 4))
    clear = rng.random(shape) < expit(12 * field)
    q = np.where(clear, rng.choice([0.9, 1, 1], shape), rng.choice([0, 0.1, 0.35, 0.35], shape))
    hidden = np.kron(rng.random((10, 12)) < 0.2, np.ones((5, 5), dtype=bool))
    variables = {"q": np.where(hidden, np.nan, q), "all": q, "cloudy": ~clear}
    coords = {"y": np.arange(50.0), "x": np.arange(60.0)}
    return xr.Dataset({name: (("y", "x"), x) for name, x in variables.items()}, coords)


@pytest.fixture(scope="module")
def fit(scene):
    return swath.CloudModel("q ~ 1", scene, **MRA).fit(**QUIET)


@pytest.mark.filterwarnings("error::swath.DataWarning")
def test_fractions_in_gaps_are_honest(fit, scene):
    assert (fit.converged, fit.model.readings) == (True, "learned")
    assert fit.summary()["mean"]["steepness"] > 2
    blocks, truth = fit.cloud_fraction(block=5), scene.cloudy.coarsen(x=5, y=5).mean()
    hidden = blocks.thresholded.isnull().values
    inside = ((blocks.lower <= truth + 1e-9) & (truth - 1e-9 <= blocks.upper)).values
    assert inside[hidden].mean() > 0.8
    error = (blocks["mean"] - truth).values
    assert 0.6 < np.sqrt(np.sum(error[hidden] ** 2) / np.sum(blocks.sd.values[hidden] ** 2)) < 1.5
    assert np.abs(error[~hidden]).mean() < 0.02
    means = fit.aggregate(by=scene.q.isnull(), draws=50)
    assert means["mean"][1] == pytest.approx(1 - truth.values[hidden].mean(), abs=0.1)


def test_maps_checks_and_scores(fit, scene):
    latent = fit.predict(target="latent")
    xr.testing.assert_allclose(latent["mean"], latent.trend + latent.smooth + latent.fine_scale)
    assert np.all(latent.p_cloudy.values[scene.q == 1] == 0)
    assert np.all(latent.p_cloudy.values[scene.q == 0] == 1)
    table = fit.predictive_check()
    assert_allclose(table["mean"], table.observed, atol=0.02)
    test = scene.assign(q=scene["all"].where(scene.q.isnull()))
    xr.testing.assert_identical(fit.predict(test), fit.predict(test.assign(q=1 - test.q)))
    scores = fit.score(test)
    assert scores["rmse"] < 0.9 * scene["all"].std() and scores["coverage"] > 0.93
    assert sum(bool(axes.get_title()) for axes in fit.plot_clear_sky().axes) == 9
    plt.close("all")


def test_known_parameters_give_the_optimal_estimate(fit):
    known = {name: x.values[0, 0] for name, x in fit.idata["posterior"].data_vars.items()}
    blocks = fit.cloud_fraction(block=10, known=known, draws=40)
    assert_allclose(blocks.optimal, blocks["mean"], atol=0.01)
    with pytest.raises(ValueError, match=r"lacks.*field_sd"):
        fit.cloud_fraction(known={"range": 3.0}, draws=40)


def test_saved_and_pickled_fits_give_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    expected = fit.cloud_fraction(block=5, draws=40)
    for again in (swath.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_allclose(again.cloud_fraction(block=5, draws=40), expected)
        xr.testing.assert_allclose(again.predict(target="process"), fit.predict(target="process"))


def test_inla_recovers_the_beta_mixture_on_the_sphere():
    table = simulate(25, 30).to_dataframe().reset_index()
    table = table.assign(lon=(table.x * 10 + 355) % 360 - 180, lat=10 * table.y)
    model = swath.CloudModel("q ~ 1", table, coords=("lon", "lat"), field="mra", shifts=2)
    fit = model.fit("inla", draws=100, **QUIET)
    summary = fit.summary()
    for name, value in TRUTH.items():
        assert abs(summary["mean"][name] - value) < 4 * summary.sd[name] < 2 * value
    got = fit.cloud_fraction(draws=100).squeeze()
    assert abs(got["mean"] - table.cloudy.mean()) < 4 * got.sd < 0.08
    assert np.corrcoef(fit.predict(target="process")["mean"], table.p)[0, 1] > 0.7
    assert np.isfinite(az.loo(fit.compute_log_likelihood()).elpd)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_binary_mask_is_a_bernoulli_model(scene, link):
    binary = scene.assign(q=scene.q.round()).isel(x=slice(20), y=slice(20))
    priors = {"field_sd": 5.0, "range": 6.0, "coefficients": [0.0]}
    ours = swath.CloudModel("q ~ 1", binary, **MRA, priors=priors, link=link).fit(**QUIET)
    options = {"coords": ("x", "y"), "family": "bernoulli", "link": link, "priors": priors}
    theirs = swath.MRAModel("q ~ 1", binary, **options).fit("ehm", **QUIET).predict()
    gaps = binary.q.isnull().values
    assert_allclose(
        1 - ours.predict().p_cloudy.values[gaps], theirs["mean"].values[gaps], atol=2e-3
    )
    drawn = ours.draws(draws=400, target="process").mean("draw").values[gaps]
    assert np.abs(drawn - theirs["mean"].values[gaps]).mean() < 0.03


def test_a_cold_start_with_covariates_takes_few_passes(caplog):
    known = TRUTH | {"field_sd": 2.0, "range": 3.0}
    with caplog.at_level("DEBUG", "swath.solvers.propagation"):
        swath.CloudModel("q ~ y + glint", simulate(60, 80), **MRA, priors=known).fit(**QUIET)
    assert 0 < len(caplog.records) < 10


def test_a_kernel_may_name_a_column():
    kernel, known = (
        "matern12(space) + same(strip)",
        {"field_sd_1": 1, "range_1": 3, "field_sd_2": 2},
    )
    data = FEW.assign(q=FEW.q.round(), strip=FEW.x)
    fit = swath.CloudModel("q ~ 1", data, **MRA, kernel=kernel, priors=known).fit(**QUIET)
    new = pd.DataFrame({"x": 1.5, "y": 0.5, "strip": [0.0, 3.0]})
    assert -np.diff(fit.predict(new).p_cloudy) > 0.3


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_scene_in_one_state_warns_and_fits(value):
    scene = xr.full_like(simulate(10, 10).q, value).to_dataset()
    with pytest.warns(swath.DataWarning, match="The scene is all"):
        fit = swath.CloudModel("q ~ 1", scene, **MRA).fit(**QUIET)
    assert fit.cloud_fraction()["mean"].item() == 1 - value
    assert np.all(fit.draws(draws=3, target="observation") == value)


def test_cross_validation_keeps_the_field(scene):
    model = swath.CloudModel(
        "q ~ 1", scene.isel(x=slice(20), y=slice(20)), **MRA, knots=8, link="probit"
    )
    assert model.with_data(scene)._arguments() == model._arguments()
    assert model.with_data(scene).link == "probit"
    scores = swath.cross_validate(model, folds=2, **QUIET)
    assert np.all(scores["rmse"] < 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "log"}, "'logit' or 'probit'"),
        ({"field": "frk"}, "'sre' or 'mra'"),
        ({"resolutions": 2, "extra_basis": "x"}, "resolutions.*extra_basis.*field='sre'"),
        ({"covariance": "unstructured"}, "covariance"),
        ({"field": "sre", "knots": 5, "readings": "learned"}, "knots.*readings.*field='mra'"),
        ({"priors": {"fine_scale_sd": 1.0}}, "fine_scale_sd"),
        ({"readings": "histogram"}, "'beta' or 'learned'"),
        ({"readings": "learned", "free_alpha": True}, "free_alpha"),
        ({"readings": "learned", "priors": {"p_one": 0.5}}, "p_one"),
        ({"priors": {"midpoint": 1.0}}, "below 1"),
    ],
)
def test_arguments_that_do_not_apply_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        swath.CloudModel("q ~ 1", FEW, **MRA | options)
