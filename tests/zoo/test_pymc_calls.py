"""PyMC's own calls, on every model: they are right, or say what they give."""

import os
import pickle
import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import swath
from swath.inference.objective import Objective, interpreted_mode
from swath.models.rain import fitting as rain_fitting
from swath.solvers.predictive_process import distances

pytestmark = pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
QUIET = {"progressbar": False}
UNCOMPILED = {"compile_kwargs": {"mode": interpreted_mode()}, **QUIET}


def scene():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 150))
    field = np.sin(5 * x) + np.cos(4 * y)
    data = pd.DataFrame({"x": x, "y": y, "sensor": rng.choice(["a", "b"], 150)})
    data["temp"] = field + rng.normal(0, 0.3, 150)
    data["count"] = rng.poisson(np.exp(2 + field / 2))
    clear = rng.random(150) < 1 / (1 + np.exp(-3 * field))
    data["clear"] = np.abs(clear - rng.beta(1, 5, 150) * (rng.random(150) < 0.5))
    data["rain"] = np.exp(data["temp"]) * (field + rng.normal(size=150) > -0.8)
    data.loc[:4, ["temp", "count", "clear", "rain"]] = np.nan
    return data


DATA = scene()
# Each model with its arguments, and a parameter for added terms to bear on.
MODELS = {
    "mra": (swath.MRAModel, "temp ~ x", {}, "range"),
    "counts": (swath.MRAModel, "count ~ x", {"family": "poisson"}, "range"),
    "sre": (swath.SREModel, "count ~ x", {"family": "poisson", "resolutions": 1}, "fine_scale_sd"),
    "gaussian": (swath.SREModel, "temp ~ x", {"resolutions": 1}, "residual_sd"),
    "cloud": (swath.CloudModel, "clear ~ x", {"resolutions": 1}, "p_one"),
    "mask": (swath.CloudModel, "clear ~ x", {"field": "mra", "readings": "learned"}, "range"),
    "tree": (swath.TreeModel, "temp ~ x", {}, "noise_sd"),
    "rain": (
        swath.RainModel,
        "rain ~ 1",
        {"sensor": "sensor", "knots": 6, "max_terms": 3},
        "range",
    ),
    "showers": (swath.RainModel, "rain ~ 1", {"sensor": "sensor", "field": "mra"}, "range_1"),
}
INTEGRATED = ("mra", "counts", "mask", "gaussian", "tree", "showers")
METHODS = ("ehm", "inla", "bhm")
FITS = [(name, m) for name in MODELS for m in METHODS if (name, m) != ("rain", "inla")]
every_model = pytest.mark.parametrize("name", MODELS)


def make(name, **more):
    kind, formula, arguments, _ = MODELS[name]
    return kind(formula, DATA, coords=("x", "y"), **arguments | more)


def quick_fit(model, method="ehm"):
    options = {"ehm": {}, "inla": {"draws": 40}, "bhm": {"draws": 10, "tune": 30}}[method]
    if model.name == "rain" and model.field == "mars":
        options = {"draws": 20, "tune": 200}
    elif method == "ehm" and "draws" in model._fitting.OPTIONS["ehm"]:
        options = {"draws": 50}
    return model.fit(method, random_seed=1, **QUIET, **options)


@cache
def fitted(name, method="ehm"):
    return quick_fit(make(name), method)


@pytest.mark.parametrize(("name", "method"), FITS)
def test_a_fit_holds_every_free_variable_at_the_value_that_it_reports(name, method):
    fit = fitted(name, method)
    model, posterior = fit.model.pymc_model, fit.idata.posterior.to_dataset()
    free = posterior[[rv.name for rv in model.free_RVs]]
    shared = [each.name for each in model.deterministics if each.name in posterior]
    if shared:
        again = pm.compute_deterministics(free, var_names=shared, model=model, **UNCOMPILED)
        for each in shared:
            assert_allclose(again[each], posterior[each], atol=1e-9)
    prior = pm.stats.compute_log_prior(fit.idata.copy(), model=model, **UNCOMPILED).log_prior
    assert all(np.isfinite(values).all() for values in prior.data_vars.values())


@pytest.mark.parametrize(("name", "method"), [f for f in FITS if f[0] not in INTEGRATED])
def test_pymcs_replicates_and_likelihood_follow_the_data(name, method):
    fit = fitted(name, method)
    model, response, y = fit.model.pymc_model, fit.model.response, fit.model.observed.y
    repeated = fit.idata.posterior.to_dataset().isel(draw=np.zeros(20, dtype=int))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        drawn = pm.sample_posterior_predictive(
            repeated.assign_coords(draw=range(20)), model, random_seed=1, **UNCOMPILED
        )
        theirs = pm.compute_log_likelihood(fit.idata.copy(), model=model, **UNCOMPILED)
    replicates = drawn.posterior_predictive[response].mean(("chain", "draw"))
    assert stats.spearmanr(replicates, y).statistic > 0.45
    assert replicates.mean() == pytest.approx(y.mean(), rel=0.35)
    theirs = theirs.log_likelihood[response]
    assert theirs.dims == ("chain", "draw", "obs")
    if name != "rain" and method != "ehm":
        assert_allclose(theirs, fit.compute_log_likelihood().log_likelihood[response], atol=1e-5)


@pytest.mark.parametrize("name", INTEGRATED)
def test_an_integrated_field_is_named_with_the_call_to_use(name):
    fit = fitted(name)
    model = fit.model.pymc_model
    with pytest.warns(
        UserWarning, match=r"integrates out.*fit.sample_posterior_predictive\(\)"
    ) as notices:
        pm.sample_posterior_predictive(fit.idata, model, **UNCOMPILED)
    assert notices.pop(UserWarning).filename == __file__
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pm.sample_prior_predictive(2, model, compile_kwargs=UNCOMPILED["compile_kwargs"])
        idata = pm.compute_log_likelihood(fit.idata.copy(), model=model, **UNCOMPILED)
    said = [str(each.message) for each in caught if "integrates out" in str(each.message)]
    is_joint = "obs" not in idata.log_likelihood[fit.model.response].dims
    assert ["call fit.compute_log_likelihood()" in text for text in said] == [True] * is_joint


def test_a_variable_too_large_to_keep_is_named_with_the_call_to_use(monkeypatch):
    monkeypatch.setattr(rain_fitting, "_MOST_KEPT_RATES", 100)
    fit = quick_fit(make("rain"))
    with fit.model.pymc_model:
        with pytest.warns(UserWarning, match="lack 'log_rate'.*fit.sample_posterior_predictive"):
            pm.sample_posterior_predictive(fit.idata, **UNCOMPILED)
        with pytest.raises(ValueError, match=r"lack 'log_rate'.*fit.compute_log_likelihood"):
            pm.compute_log_likelihood(fit.idata, **UNCOMPILED)


def free_draws(fit):
    """A fit's draws as a sampler that knew only `pymc_model` would return them."""
    names = [rv.name for rv in fit.model.pymc_model.free_RVs]
    return xr.DataTree.from_dict({"posterior": fit.idata.posterior.to_dataset()[names]})


@every_model
def test_draws_of_the_free_variables_are_enough_to_predict(name):
    ours = fitted(name, "bhm")
    draws = free_draws(ours)
    fit = swath.Fit(ours.model, draws)
    assert draws.identical(free_draws(ours))
    assert type(fit) is type(ours)
    assert set(fit.summary().index) == set(ours.summary().index)
    seen, expected = (each.predict(target="latent") for each in (fit, ours))
    assert np.sqrt(np.mean(((seen["mean"] - expected["mean"]) / expected["sd"]) ** 2)) < 0.6
    assert np.median(seen["sd"] / expected["sd"]) == pytest.approx(1, abs=0.3)


@every_model
def test_a_fit_from_pm_sample_predicts_scores_and_saves(name, tmp_path):
    model = fitted(name).model
    options = {"chains": 1, "random_seed": 1, "compute_convergence_checks": False}
    steps = {"nuts_sampler": "pymc", "nuts": {"max_treedepth": 3, "early_max_treedepth": 3}}
    with pytensor.config.change_flags(mode=interpreted_mode()):  # for the trace's own function
        idata = pm.sample(6, tune=6, model=model.pymc_model, **options, **steps, **UNCOMPILED)
    with pytest.warns(swath.ConvergenceWarning, match="effective sample size"):
        fit = swath.Fit(model, idata)
    assert (fit.method, fit.converged) == ("bhm", False)
    assert np.isfinite(fit.score(DATA[:20])["crps"])
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(swath.load(tmp_path / "fit.nc").predict(), fit.predict())


@pytest.mark.parametrize("name", ["counts", "mask"])
def test_the_compiled_density_of_a_long_run_is_the_interpreted_one(name):
    short = Objective(fitted(name).model.pymc_model)
    long = short.compiled()
    assert_allclose(*(np.hstack(each.value_and_gradient(short.start)) for each in (short, long)))


def constant_draws(fit, count):
    first = free_draws(fit).posterior.to_dataset().isel(chain=[0], draw=np.zeros(count, dtype=int))
    return swath.Fit(
        fit.model, xr.DataTree.from_dict({"posterior": first.assign_coords(draw=range(count))})
    )


def assert_draws_follow(draws, prior_cov, basis, noise, residual):
    """Against the dense posterior of u ~ N(0, prior_cov), given residual ~ N(basis u, noise)."""
    gain = prior_cov @ basis.T @ np.linalg.inv(basis @ prior_cov @ basis.T + np.diag(noise))
    root = np.linalg.cholesky(prior_cov - gain @ basis @ prior_cov)
    standard = np.linalg.solve(root, (draws - gain @ residual).T)
    limit = 6 / np.sqrt(len(draws))
    assert_allclose(standard.mean(axis=1), 0, atol=limit)
    assert_allclose(np.cov(standard), np.eye(len(root)), atol=1.5 * limit)


def test_integrated_basis_weights_are_drawn_from_their_exact_posterior():
    ours = fitted("gaussian")
    posterior = constant_draws(ours, 800).idata.posterior.to_dataset().isel(chain=0)
    rows, point = ours.model.observed, ours.idata.posterior.to_dataset().isel(chain=0, draw=0)
    assert_draws_follow(
        posterior["basis_weights"].values,
        point["basis_covariance"].values,
        ours.model.basis.evaluate(rows.xy).toarray(),
        np.full(len(rows), point["residual_sd"].item() ** 2),
        rows.y - rows.design @ point["coefficients"].values,
    )


def test_the_process_at_the_knots_is_drawn_from_its_exact_posterior():
    ours = fitted("rain")
    posterior = constant_draws(ours, 800).idata.posterior.to_dataset().isel(chain=0)
    network, point = ours.model._hierarchy.network, posterior.isel(draw=0)
    variance = point["process_sd"].item() ** 2
    among, cross = (
        variance * np.exp(-distances(places, network.knots, "plane") / point["range"].item())
        for places in (network.knots, network.xy)
    )
    basis = cross @ np.linalg.inv(among)
    residual = (point["log_rate"] - point["rate_spline"]).values - network.centre
    noise = variance - np.sum(basis * cross, axis=1)
    assert_draws_follow(posterior["knot_values"].values, among, basis, noise, residual)


def test_draws_that_are_not_the_models_are_refused():
    fit = fitted("tree", "bhm")
    draws, other = free_draws(fit), free_draws(fit)
    other["observed_data"] = fit.idata.observed_data.to_dataset() + 1
    for model, idata, message in [
        (fit.model.pymc_model, draws, "one of swath's models"),
        (fit.model, draws.posterior.to_dataset(), "DataTree with a posterior"),
        (fit.model, free_draws(fitted("tree")), "at least 4 draws"),
        (fitted("mra").model, draws, "lacks 'field_sd'"),
        (fit.model, other, "other data"),
    ]:
        with pytest.raises(ValueError, match=message):
            swath.Fit(model, idata)


def pinned(name):
    """A model with an added observation that holds one parameter at 0.7."""
    model = make(name)
    with model.pymc_model as inside:
        pm.Normal("extra", inside[MODELS[name][3]], 0.002, observed=0.7)
    return model


@pytest.mark.parametrize(("name", "method"), [f for f in FITS if f[0] != "rain" and f[1] != "bhm"])
def test_an_added_term_is_honoured(name, method):
    posterior = quick_fit(pinned(name), method).idata.posterior
    assert posterior[MODELS[name][3]].mean() == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("name", ["sre", "gaussian", "cloud", "rain"])
def test_a_term_that_a_sampler_cannot_take_is_refused_by_name(name):
    model = make(name)
    with model.pymc_model as inside:
        pm.Potential("shrink", -(inside["range" if name == "rain" else "coefficients"].sum() ** 2))
    for method in model.methods:
        with pytest.raises(ValueError, match=r"cannot honour 'shrink'.*swath.Fit"):
            model.fit(method)


@every_model
def test_an_added_deterministic_is_in_the_fit(name):
    model, parameter = make(name), MODELS[name][3]
    with model.pymc_model as inside:
        pm.Deterministic("twice", 2 * inside[parameter])
    posterior = quick_fit(model).idata.posterior
    assert_allclose(posterior["twice"], 2 * posterior[parameter])


def test_an_added_term_is_never_dropped_in_silence(tmp_path):
    model = pinned("tree")
    with pytest.raises(ValueError, match=r"with_data.*would drop 'extra'"):
        model.with_data(DATA)
    with pytest.raises(ValueError, match=r"cross_validate.*would drop 'extra'"):
        swath.cross_validate(model)
    quick_fit(model).save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc").model
    with pytest.raises(ValueError, match="had 'extra' added"):
        quick_fit(loaded)
    with loaded.pymc_model as inside:
        pm.Normal("extra", inside["noise_sd"], 0.002, observed=0.7)
    assert quick_fit(loaded).idata.posterior["noise_sd"].item() == pytest.approx(0.7, abs=0.02)


@every_model
def test_models_and_fits_pickle(name):
    fit = fitted(name)
    again = pickle.loads(pickle.dumps(fit))
    assert type(again) is type(fit)
    xr.testing.assert_identical(again.predict(), fit.predict())
    xr.testing.assert_equal(quick_fit(again.model).predict(), fit.predict())


def test_priors_that_are_code_and_added_terms_reach_another_process():
    models = [
        pinned("sre"),
        pinned("mra"),
        make("tree", priors={"noise_sd": lambda name: pm.Normal(name, 0.7, 0.002, initval=0.7)}),
    ]
    with models[1].pymc_model as inside:
        inside.add_coord("gauge", ["a", "b"])
        scale = pm.HalfNormal("scale", pm.Data("width", np.ones(2)), dims="gauge")
        pm.Potential("tie", -((scale - pm.Deterministic("half", inside["range"] / 2)) ** 2))
    program = """
import pickle, sys
for model, name in zip(pickle.load(sys.stdin.buffer), ["fine_scale_sd", "range", "noise_sd"]):
    print(model.pymc_model.compile_logp(mode='FAST_COMPILE')(model.pymc_model.initial_point()))
    print(model.fit("ehm", progressbar=False).idata.posterior[name].item())
"""
    command = [sys.executable, "-c", program]
    printed = subprocess.check_output(command, input=pickle.dumps(models), env=os.environ)
    densities, estimates = np.array(printed.split(), dtype=float).reshape(3, 2).T
    assert_allclose(estimates, 0.7, atol=0.02)
    here = [model.pymc_model for model in models]
    assert_allclose(
        densities, [m.compile_logp(mode="FAST_COMPILE")(m.initial_point()) for m in here]
    )


@every_model
def test_a_notebook_sees_the_model_and_the_fit(name):
    fit = fitted(name, "bhm")
    assert "<th>Observations</th>" in fit.model._repr_html_()
    assert ">145<" in fit.model._repr_html_()
    shown = fit._repr_html_()
    assert "NOT CONVERGED" in shown
    assert all(f"<th>{label}</th>" in shown for label in fit.summary().index)


def test_a_formula_is_shown_as_text_and_not_as_markup():
    model = swath.TreeModel("temp ~ I(x<0.5)", DATA, coords=("x", "y"))
    assert "I(x&lt;0.5)" in model._repr_html_()


@every_model
def test_single_precision_in_pytensor_changes_no_fit(name):
    with pytensor.config.change_flags(floatX="float32"):
        seen = quick_fit(make(name)).predict()
        assert pytensor.config.floatX == "float32"
    xr.testing.assert_allclose(seen, fitted(name).predict())


@pytest.mark.parametrize("name", ["mra", "sre", "cloud", "tree"])
def test_the_search_can_start_where_the_user_says(name):
    model, parameter = make(name), MODELS[name][3]
    start = {"level_sd": 0.5} if name == "tree" else {parameter: 0.4}
    short, whole = (model.fit("ehm", start=start, max_iterations=n, **QUIET) for n in (1, 500))
    default = model.fit("ehm", max_iterations=1, **QUIET)
    assert not short.summary()["mean"].equals(default.summary()["mean"])
    estimate = fitted(name).idata.posterior[parameter].item()
    assert whole.idata.posterior[parameter].item() == pytest.approx(estimate, rel=0.15)
    with pytest.raises(ValueError, match=r"start= names.*nothing"):
        model.fit("ehm", start={"nothing": 1.0}, **QUIET)
