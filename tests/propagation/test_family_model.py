"""`MRAModel(family=)`, as a user meets it."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

import swath
from swath.inference.objective import interpreted_mode
from swath.solvers.propagation import stand_ins

QUIET = {"random_seed": 1, "progressbar": False}
XY = {"coords": ("x", "y")}
TRAIN, SIZE = 300, 1000


def tweedie(mean, rng, dispersion=1.5, power=1.5):
    events = rng.poisson(mean ** (2 - power) / dispersion / (2 - power))
    return rng.gamma(
        events * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    )


# The arguments, the process from the latent value and the exposure, and data from the process.
FAMILIES = {
    "poisson": ({"exposure": "e"}, lambda f, e: e * np.exp(f), lambda m, e, r: r.poisson(m)),
    "negative_binomial": (
        {},
        lambda f, e: 5 * np.exp(f),
        lambda m, e, r: r.poisson(r.gamma(6, m / 6)),
    ),
    "bernoulli": ({}, lambda f, e: special.expit(3 * f), lambda m, e, r: r.binomial(1, m)),
    "binomial": (
        {"exposure": "e", "link": "probit"},
        lambda f, e: e * special.ndtr(f),
        lambda m, e, r: r.binomial(e, m / e),
    ),
    "gamma": ({"exposure": "e"}, lambda f, e: np.exp(f), lambda m, e, r: r.gamma(2 * e, m / 2 / e)),
    "student_t": ({}, lambda f, e: 280 + f, lambda m, e, r: m + 0.3 * r.standard_t(4, len(m))),
    "lognormal": (
        {},
        lambda f, e: np.exp(f + 0.18),
        lambda m, e, r: m * r.lognormal(-0.18, 0.6, len(m)),
    ),
    "tweedie": ({"exposure": "e"}, lambda f, e: e * np.exp(f) / 4, lambda m, e, r: tweedie(m, r)),
    "gaussian": ({"exposure": "e"}, lambda f, e: f, lambda m, e, r: r.normal(m, 1 / np.sqrt(e))),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


@cache
def scene(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((SIZE, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(0.6 * np.exp(-cdist(data, data) / 0.3))
    data["w"], data["e"] = rng.normal(size=SIZE), rng.integers(2, 12, SIZE)
    latent = root @ rng.normal(size=SIZE) + 0.3 * data["w"].to_numpy()
    _, process, observe = FAMILIES[family]
    data["truth"] = process(latent, data["e"].to_numpy())
    data["z"] = observe(data["truth"].to_numpy(), data["e"].to_numpy(), rng).astype(float)
    return data


def make(family, rows=TRAIN, **more):
    arguments = FAMILIES[family][0] | XY | more
    return swath.MRAModel("z ~ w", scene(family)[:rows], family=family, **arguments)


@cache
def fitted(family):
    return make(family).fit("ehm", **QUIET)


TRUE = {
    "negative_binomial": {"shape": 6.0},
    "bernoulli": {"field_sd": 3 * 0.6**0.5},
    "gamma": {"shape": 2.0},
    "student_t": {"noise_sd": 0.3, "nu": 4.0},
    "lognormal": {"noise_sd": 0.6},
    "tweedie": {"dispersion": 1.5, "power": 1.5},
    "gaussian": {"noise_sd": 1.0},
}


@every_family
def test_intervals_hold_at_the_true_parameters_and_estimates_predict_as_well(family):
    # One free parameter is needed, so the range gets a prior that pins it.
    known = {"field_sd": 0.6**0.5, "range": pm.LogNormal.dist(np.log(0.3), 0.01)}
    ideal = make(family, priors=known | TRUE.get(family, {})).fit("ehm", **QUIET)
    fit, test = fitted(family), scene(family)[TRAIN:]
    process, truth = ideal.predict(test, target="process"), test["truth"].to_numpy()
    assert 0.86 < np.mean((process["lower"] <= truth) & (truth <= process["upper"])) < 1
    best, scores = ideal.score(test), fit.score(test)
    assert best["coverage"] > 0.91
    assert fit.converged
    assert scores["crps"] < 1.06 * best["crps"]


@every_family
@pytest.mark.parametrize("target", ["latent", "process", "observation"])
def test_draws_and_regional_means_agree_with_the_summary(family, target):
    fit, new = fitted(family), scene(family)[TRAIN : TRAIN + 12]
    summary, draws = fit.predict(new, target=target), fit.draws(new, 4000, target=target)
    errors = (draws.mean("draw") - summary["mean"]) / summary["sd"]
    assert np.abs(errors).max() < 4.5 / np.sqrt(4000)
    assert ((draws >= summary["lower"]) & (draws <= summary["upper"])).mean() > 0.94
    region = fit.aggregate(new, target=target, draws=4000)
    assert region["mean"].item() == pytest.approx(
        summary["mean"].mean().item(), abs=4.5 * region["sd"].item() / np.sqrt(4000)
    )


@every_family
def test_a_saved_fit_predicts_the_same(family, tmp_path):
    fit, new = fitted(family), scene(family)[-20:]
    fit.save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    assert (loaded.model.family, loaded.model.link) == (fit.model.family, fit.model.link)
    xr.testing.assert_allclose(loaded.predict(new), fit.predict(new), rtol=1e-10)


@pytest.mark.parametrize("family", ["negative_binomial", "bernoulli", "student_t", "tweedie"])
def test_the_models_gradient_agrees_with_differences(family):
    model, mode = make(family, 120, leaf_size=40).pymc_model, {"mode": interpreted_mode()}
    point, logp = model.initial_point(), model.compile_logp(**mode)
    differences = [
        (logp(point | {key: value + 1e-4}) - logp(point | {key: value - 1e-4})) / 2e-4
        for key, value in point.items()
    ]
    np.testing.assert_allclose(model.compile_dlogp(**mode)(point), differences, 1e-3, 1e-3)


def test_a_family_is_the_block_with_pymcs_own_distribution():
    data, mode = scene("poisson")[:80], {"mode": interpreted_mode()}
    priors = {"coefficients": pm.Normal.dist(0, 2), "field_sd": 0.7, "range": 0.3}
    zoo = make("poisson", 80, priors=priors).pymc_model
    with pm.Model() as own:
        swath.gp.MRA(cov_func=0.49 * pm.gp.cov.Matern12(2, ls=0.3)).marginal_likelihood(
            "z",
            X=data[["x", "y"]].to_numpy(),
            y=data["z"].to_numpy(),
            likelihood=lambda f: pm.Poisson.dist(data["e"].to_numpy() * pm.math.exp(f)),
            covariates=np.column_stack([np.ones(80), data["w"]]),
            coefficient_sd=2.0,
        )
    assert zoo.compile_logp(**mode)({}) == pytest.approx(own.compile_logp(**mode)({}), abs=1e-4)


def test_a_lognormal_fit_is_the_gaussian_fit_of_the_logs():
    data, new = scene("lognormal")[:TRAIN], scene("lognormal")[-20:]
    same = {"leaf_size": 128, "prediction_knots": 0}  # the defaults differ between families
    logs = swath.MRAModel("log(z) ~ w", data, **XY, **same).fit("ehm", **QUIET).predict(new)
    own = make("lognormal", **same).fit("ehm", **QUIET).predict(new)
    np.testing.assert_allclose(own["upper"], np.exp(logs["upper"]), rtol=0.01)
    np.testing.assert_allclose(own["mean"], np.exp(logs["mean"] + logs["sd"] ** 2 / 2), rtol=0.01)


@pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
def test_inla_and_nuts_agree_and_a_seed_gives_one_answer():
    model = make("poisson", 60)
    fits = [model.fit("bhm", draws=150, tune=50, threads=count, **QUIET) for count in (1, 2)]
    xr.testing.assert_equal(*(fit.idata.posterior.to_dataset() for fit in fits))
    inla = model.fit("inla", **QUIET)
    ours, theirs = (np.log(fit.idata.posterior["range"].values) for fit in (inla, fits[0]))
    assert ours.mean() == pytest.approx(theirs.mean(), abs=0.6 * ours.std())
    xr.testing.assert_equal(inla.predict(), model.fit("inla", **QUIET).predict())
    assert inla.compute_log_likelihood().log_likelihood["z"].shape == (1, 512, 60)


def test_draws_from_another_sampler_predict_without_the_fits_stand_ins():
    fit = make("bernoulli", 100).fit("inla", draws=200, **QUIET)
    posterior = fit.idata.posterior.to_dataset()[["field_sd", "range"]]
    with warnings.catch_warnings(action="ignore", category=swath.ConvergenceWarning):
        adopted = swath.Fit(fit.model, xr.DataTree.from_dict({"posterior": posterior}))
    xr.testing.assert_allclose(adopted.predict()["mean"], fit.predict()["mean"], atol=0.005)


def test_counts_in_space_and_time_on_the_sphere_with_shifts_and_folds():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lon": rng.uniform(175, 185, 450), "lat": rng.uniform(50, 56, 450)})
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(3, size=450), "D")
    rate = np.exp(2 + np.sin(data["lon"] / 2 + data["date"].dt.day / 3) + np.cos(data["lat"]))
    data["n"] = rng.poisson(rate)
    arguments = {"time": "date", "kernel": "matern32(space) * matern12(time)", "shifts": 2}
    model = swath.MRAModel("n ~ 1", data, coords=("lon", "lat"), family="poisson", **arguments)
    fit = model.fit("ehm", **QUIET)
    assert np.corrcoef(fit.predict(target="process")["mean"], rate)[0, 1] > 0.97
    later = data[:10].assign(date=pd.Timestamp("2020-01-05"))
    summary, draws = fit.predict(later, "latent"), fit.draws(later, 1000, target="latent")
    assert np.abs((draws.mean("draw") - summary["mean"]) / summary["sd"]).max() < 0.15
    folds = swath.cross_validate(model, folds=2, scheme="random", **QUIET)
    assert folds["converged"].all()
    assert folds["rmse"].mean() < 0.6 * data["n"].std()


def test_one_gross_outlier_is_named_and_student_t_withstands_it():
    rng = np.random.default_rng(0)
    clean = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"])
    truth = np.sin(5 * clean["x"]) * np.cos(4 * clean["y"])
    clean["z"] = truth + rng.normal(0, 0.1, 400)
    spoilt = clean.assign(z=clean["z"].mask(clean.index == 77, 1e4))

    def error(data, family):
        fit = swath.MRAModel("z ~ 1", data, family=family, **XY).fit("ehm", **QUIET)
        return np.sqrt(np.mean((fit.predict(target="process")["mean"].values - truth) ** 2))

    with pytest.warns(swath.DataWarning, match=r"1 of 400 rows \(first: 77\).*student_t"):
        error(spoilt, "gaussian")
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert error(spoilt, "student_t") < 1.1 * error(clean, "gaussian")


@pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
def test_many_outliers_are_named_too():
    data = scene("gaussian")[:150].copy()
    data.loc[:11, "z"] = 1000 + data["w"]
    with pytest.warns(swath.DataWarning, match="gross outliers, in 12 of 150"):
        swath.MRAModel("z ~ 1", data, **XY).fit("ehm", **QUIET)


@pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
def test_doubt_about_the_scale_of_a_binary_field_does_not_blur_its_chances():
    rng, (x, y) = np.random.default_rng(0), np.indices((12, 12)).reshape(2, -1)
    z = np.sin(x / 2.5) + np.cos(y / 2) + 0.2 * rng.normal(size=144) > 0
    data = pd.DataFrame({"x": x, "y": y, "z": z})
    fit = swath.MRAModel("z ~ 1", data, family="bernoulli", **XY).fit("inla", draws=64, **QUIET)
    drawn = fit.draws(draws=10_000, target="process").mean("draw")
    assert np.abs(fit.predict(target="process")["mean"] - drawn).max() < 0.035


def test_sparse_counts_warn_that_their_means_are_overstated():
    data = scene("poisson")[:150].assign(z=0.0)
    data.loc[3, "z"] = 40
    with pytest.warns(swath.DataWarning, match="overstates the data's total"):
        swath.MRAModel("z ~ 1", data, family="poisson", **XY).fit("ehm", **QUIET)
    with warnings.catch_warnings(action="error", category=swath.DataWarning):
        make("poisson", 150).fit("ehm", **QUIET)


def test_a_fit_whose_stand_ins_do_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(stand_ins, "MOST_PASSES", 1)
    monkeypatch.setattr(stand_ins, "UNSETTLED", 0.0)
    monkeypatch.setattr(stand_ins.Approximation, "mismatch", 1.0)
    with pytest.warns(swath.ConvergenceWarning, match="expectation propagation did not settle"):
        fit = make("bernoulli", 60).fit("ehm", max_iterations=3, **QUIET)
    assert not fit.converged


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("poisson", {"family": "poison"}, "family must be one of"),
        ("poisson", {"link": "probit"}, "takes link 'log'"),
        ("poisson", {"noise_sd": 1.0}, "has no noise_sd"),
        ("poisson", {"family": "bernoulli"}, "above the number of trials"),
        ("poisson", {"family": "bernoulli", "exposure": "e"}, "one trial"),
        ("gamma", {"family": "poisson"}, "not a whole number"),
        ("tweedie", {"family": "lognormal"}, "zero or negative.*tweedie"),
        ("gaussian", {"family": "tweedie"}, "Amounts start at 0"),
        ("tweedie", {"priors": {"power": 2.5}}, "between 1 and 2"),
        ("poisson", {"priors": {"noise_sd": 1.0}}, "parameters are"),
    ],
)
def test_bad_input_is_refused(family, arguments, message):
    with pytest.raises(ValueError, match=message):
        swath.MRAModel("z ~ 1", scene(family)[:100], **XY, **{"family": family} | arguments)


def test_sre_points_to_the_mra_for_the_families_that_it_lacks():
    with pytest.raises(ValueError, match=r"Use MRAModel\(family='tweedie'\)"):
        swath.SREModel("z ~ 1", scene("tweedie"), family="tweedie", **XY)


def test_far_apart_patches_of_nearly_one_state_settle_in_a_few_passes(caplog):
    rng, square = np.random.default_rng(0), np.indices((20, 20)).reshape(2, -1).T
    data = pd.DataFrame(np.vstack([at + square for at in rng.uniform(0, 1500, (6, 2))]))
    data["z"] = rng.binomial(1, special.expit(np.repeat([-6, -2, 0, 3, -4, -1], 400)))
    data.columns, wide = ["x", "y", "z"], {"coefficients": pm.Normal.dist(0, 50)}
    model = swath.MRAModel("z ~ 1", data, family="bernoulli", priors=wide, **XY).pymc_model
    with caplog.at_level("DEBUG", "swath.solvers.propagation"):
        model.compile_logp(mode=interpreted_mode())(model.initial_point())
    assert 1 < len(caplog.records) < 15
