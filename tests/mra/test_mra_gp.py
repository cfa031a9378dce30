import numpy as np
import pymc as pm
import pytensor
import pytest

import swath
from swath.custom_ops import mra as ops

cov = pm.gp.cov
RNG = np.random.default_rng(0)
N = 60
X = np.c_[RNG.uniform(size=(N, 2)), RNG.integers(3, size=N)]
XNEW = np.c_[RNG.uniform(size=(6, 2)), [0, 1, 2, 3, 3, 0.5]]
Y = np.sin(5 * X[:, 0]) + 0.3 * RNG.normal(size=N)
POINT = {"eta": 1.2, "ls": np.array([0.3, 0.5]), "sigma": 0.4, "level": 0.2}


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def build(kind=swath.gp.MRA, **settings):
    with pm.Model(coords={"row": range(N)}) as model:
        eta, sigma = pm.LogNormal("eta"), pm.LogNormal("sigma", -1)
        ls = pm.LogNormal("ls", -1, shape=2)
        space, time = {"active_dims": [0, 1]}, {"active_dims": [2]}
        kernel = (
            eta**2 * cov.Matern32(3, ls=ls, **space) * (cov.ExpQuad(3, ls=2, **time) + 0.5)
            + cov.Matern52(3, ls_inv=1 / ls[0], **space) * swath.gp.Same(3, **time) * 0.3
            + 0.1 * cov.Exponential(3, ls=ls[1], **space) * cov.Matern12(3, ls=3, **time)
        )
        gp = kind(mean_func=pm.gp.mean.Constant(pm.Normal("level")), cov_func=kernel, **settings)
        gp.marginal_likelihood("y", X=X, y=Y, sigma=sigma, jitter=1e-6, dims="row")
    return model, gp


def test_one_leaf_equals_pymc_marginal():
    results = []
    for model, gp in build(), build(pm.gp.Marginal):
        evaluate = model.compile_fn([model.logp(), model.dlogp()])
        moments = gp.predict(XNEW, POINT, pred_noise=True, model=model)
        variances = gp.predict(XNEW, POINT, diag=True, model=model)
        results.append([*evaluate(model.initial_point()), *moments, *variances])
    # PyMC adds 1e-12 to squared distances, which takes 1e-6 off an exponential's variance.
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def regression(locations=X[:, :2]):
    with pm.Model() as model:
        gp = swath.gp.MRA(cov_func=cov.Matern32(2, ls=pm.LogNormal("ls", -1, 0.5)), leaf_size=20)
        data = pm.Data("X", locations)
        gp.marginal_likelihood("y", data, Y, np.full(N, 0.3), covariates=X, coefficient_sd=2.0)
        pm.Deterministic("coefficients", gp.coefficient_mean)
    return model, gp


def test_value_gradient_and_coefficients_share_one_factorisation(monkeypatch):
    model, _ = regression()
    made, posterior = [], ops.Posterior
    monkeypatch.setattr(ops, "Posterior", lambda *args: made.append(posterior(*args)) or made[-1])
    outputs = [model.logp(), *model.replace_rvs_by_values([model["coefficients"]])]
    _, coefficients = model.compile_fn(outputs)({"ls_log__": -1.0})
    assert len(made) == 1 and not made[0].keep and "gradient" not in vars(made[0])
    np.testing.assert_array_equal(coefficients, made[0].coefficient_mean)
    model.compile_fn([*outputs, model.dlogp()])({"ls_log__": -1.0})
    assert len(made) == 2 and "gradient" in vars(made[1])


def test_a_failed_factorisation_is_minus_infinity():
    model, _ = regression()
    logp, slope = model.compile_fn([model.logp(), model.dlogp()])({"ls_log__": -700.0})
    assert logp == -np.inf and np.isfinite(slope).all()


def test_changing_the_locations_is_an_error():
    model, _ = regression()
    logp = model.compile_logp()
    pm.set_data({"X": X[:, 1:]}, model=model)
    with pytest.raises(ValueError, match="X has changed"):
        logp({"ls_log__": -1.0})


def test_conditional_draws_and_density_agree_with_predict():
    model, gp = build(leaf_size=20)
    mean, covariance = gp.predict(XNEW, POINT, pred_noise=True, model=model)
    with model:
        gp.conditional("new", XNEW, pred_noise=True)
    new = pm.do(model, POINT)["new"]
    draws = pm.draw(new, 800, random_seed=1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 0.2
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=0.25)
    expected = pm.logp(pm.MvNormal.dist(mean, covariance), draws[0]).eval()
    assert pm.logp(new, draws[0]).eval() == pytest.approx(expected, abs=1e-5)


def test_prior_predictive_draws_have_the_models_variance():
    model = pm.do(build(leaf_size=20)[0], POINT)
    draws = pm.sample_prior_predictive(1000, model=model, random_seed=2).prior_predictive["y"]
    assert draws.dims == ("chain", "draw", "row")
    assert float(draws.mean()) == pytest.approx(0.2, abs=0.2)
    assert float(draws.var()) == pytest.approx(1.5 * 1.2**2 + 0.4 + 0.4**2, rel=0.1)


def test_both_samplers_agree_with_quadrature_and_predict():
    model, gp = regression()
    logp = model.compile_logp()
    log_ls = np.linspace(-3, 1, 81)
    weights = np.exp([logp({"ls_log__": value}) for value in log_ls])
    expected = np.average(log_ls, weights=weights)
    sd = np.average((log_ls - expected) ** 2, weights=weights) ** 0.5
    settings = {"chains": 2, "cores": 2, "random_seed": 3, "progressbar": False}
    settings["compute_convergence_checks"] = False
    with model:
        with pytensor.config.change_flags(mode="NUMBA"):
            by_nutpie = pm.sample(300, tune=100, nuts_sampler="nutpie", **settings)
        spawned = pm.sample(300, tune=100, nuts_sampler="pymc", mp_ctx="spawn", **settings)
        gp.conditional("f", XNEW[:, :2], covariates=XNEW)
        thinned = by_nutpie.isel(draw=slice(10))
        draws = pm.sample_posterior_predictive(thinned, var_names=["y", "f"], progressbar=False)
    for idata in by_nutpie, spawned:
        assert float(np.log(idata.posterior["ls"]).mean()) == pytest.approx(expected, abs=0.4 * sd)
    assert draws.posterior_predictive["y"].shape == (2, 10, N)
    assert np.isfinite(draws.posterior_predictive["f"]).all()


def test_the_latent_prior_has_a_gradient_and_predicts_its_own_values():
    with pm.Model() as model:
        kernel = pm.LogNormal("eta") ** 2 * cov.Matern12(2, ls=pm.LogNormal("ls", -1))
        gp = swath.gp.MRA(mean_func=pm.gp.mean.Constant(1.0), cov_func=kernel, leaf_size=20)
        field = gp.prior("f", X[:, :2])
        pm.Poisson("counts", pm.math.exp(field), observed=np.arange(N) % 5)
        gp.conditional("again", X[:5, :2])
    variables = [model[name] for name in ("eta", "ls", "f_weights")]
    logp = model.logp([*variables, model["counts"]])
    inputs = [model.rvs_to_values[variable] for variable in variables]
    evaluate = pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)])

    def at(vector):
        return evaluate(vector[0], vector[1], vector[2:])

    start, direction = np.random.default_rng(4).normal(0, 0.5, (2, 2 + gp.solver.site_count))
    change = (at(start + 1e-6 * direction)[0] - at(start - 1e-6 * direction)[0]) / 2e-6
    assert np.hstack(at(start)[1:]) @ direction == pytest.approx(change, rel=1e-6)
    assert not np.isfinite(at(np.append([0, -800], start[2:]))[0])

    *values, at_data, again = pm.draw([*variables, field, model["again"]], random_seed=5)
    point = dict(zip(("eta", "ls", "f_weights"), values, strict=True))
    np.testing.assert_allclose(again, at_data[:5], atol=2e-3 * point["eta"])
    mean, _ = gp.predict(X[:, :2], point, diag=True, model=model)
    np.testing.assert_allclose(mean, at_data, atol=2e-3 * point["eta"])
    F, weights_cov = gp.sparse_basis(point, model=model)
    assert F.shape == (N, gp.solver.site_count) and F.nnz < 0.8 * np.prod(F.shape)
    np.testing.assert_allclose((F @ weights_cov @ F.T).diagonal(), point["eta"] ** 2, rtol=1e-6)


def test_lengths_on_the_sphere_are_kilometres_east_and_north():
    with pm.Model():
        gp = swath.gp.MRA(cov_func=cov.Matern12(2, ls=[100, 200]), geometry="sphere")
        gp.prior("f", [[179.5, 60], [-179.5, 60], [180, 59.5], [180, 60.5]])
        F, weights_cov = gp.sparse_basis()
    distances = -np.log((F @ weights_cov @ F.T).toarray())
    assert (distances[0, 1], distances[2, 3]) == pytest.approx((0.556, 0.556), abs=1e-3)


def test_time_is_inferred_from_the_covariance():
    assert build()[1].solver.partition.layout.time_dim == 2


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (cov.Cosine(2, ls=1), "cannot use Cosine"),
        (cov.Matern32(2, ls=1) + cov.WhiteNoise(1), "Put white noise in sigma"),
        (cov.Matern32(2, ls=1) ** 2, "cannot use Exponentiated"),
        (cov.Matern32(2, ls=1) * np.eye(2), "not an array"),
        (cov.Matern32(2, ls=[1, 2, 3]), "ls must be one length or 2"),
        (cov.Constant(1), "must depend on X"),
    ],
)
def test_other_covariances_are_refused_by_name(kernel, message):
    with pytest.raises(ValueError, match=message):
        swath.gp.MRA(cov_func=kernel)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.append(Y[1:], np.nan)}, "1 missing or infinite"),
        ({"y": Y[1:]}, "one value for each"),
        ({"sigma": np.ones(7)}, "sigma must be one number"),
        ({"sigma": -1.0}, "not negative"),
        ({"X": X[:, :1]}, "uses column 1"),
        ({"X": X * pm.Normal.dist()}, "must be known numbers"),
        ({"covariates": X}, "give coefficient_sd"),
        ({"covariates": X[1:], "coefficient_sd": 1}, "a row for each"),
        ({"covariates": X, "coefficient_sd": [1, 0, 1]}, "one positive number"),
    ],
)
def test_bad_data_is_named(change, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        gp = swath.gp.MRA(cov_func=cov.Matern32(2, ls=1))
        gp.marginal_likelihood("y", **{"X": X[:, :2], "y": Y, "sigma": 1.0, **change})


def test_bad_predictions_are_named():
    model, gp = regression()
    with model:
        with pytest.raises(ValueError, match="need 3 columns of covariates"):
            gp.predict(XNEW[:, :2], {"ls": 1})
        with pytest.raises(ValueError, match="needs sigma="):
            gp.conditional("f", XNEW[:, :2], pred_noise=True, covariates=XNEW)
        with pytest.raises(ValueError, match="point needs values for ls"):
            gp.predict(XNEW[:, :2], covariates=XNEW)
        with pytest.raises(ValueError, match="Call gp"):
            swath.gp.MRA(cov_func=gp.cov_func).predict(XNEW)


def test_a_guess_changes_the_parametrisation_but_not_the_model():
    # If the guess is the Gaussian data themselves, the weights keep their prior, and what is left
    # of the density is the marginal likelihood.
    sd = np.linspace(0.2, 0.6, N)

    def process():
        kernel = cov.Matern32(2, ls=pm.LogNormal("ls", -1))
        mean = pm.gp.mean.Constant(pm.Normal("level"))
        return swath.gp.MRA(mean_func=mean, cov_func=kernel, leaf_size=20)

    with pm.Model() as marginal:
        exact = process()
        exact.marginal_likelihood("y", X[:, :2], Y, sd)
    with pm.Model() as model:
        gp = process()
        field = gp.prior("f", X[:, :2], guess=Y, guess_sd=sd)
        pm.Normal("y", field, sd, observed=Y)
    rng = np.random.default_rng(6)
    parameters = {"ls_log__": -1.0, "level": 0.3}
    free = {"f_weights": rng.normal(size=gp.solver.site_count), "f_errors": rng.normal(size=N)}
    standard = sum(-0.5 * np.sum(z**2 + np.log(2 * np.pi)) for z in free.values())
    expected = marginal.compile_logp()(parameters) + standard
    assert model.compile_logp()(parameters | free) == pytest.approx(expected, abs=1e-8)

    (value,) = model.replace_rvs_by_values([field])
    cost = (value**2).sum()
    evaluate = model.compile_fn([value, cost, *pytensor.grad(cost, model.value_vars)])
    point = parameters | free
    direction = {v.name: rng.normal(size=np.shape(point[v.name])) for v in model.value_vars}
    ends = [evaluate({k: point[k] + h * direction[k] for k in point})[1] for h in (1e-5, -1e-5)]
    at_data, _, *gradient = evaluate(point)
    slope = sum(np.sum(g * d) for g, d in zip(gradient, direction.values(), strict=True))
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-5)

    named = {"ls": np.exp(-1.0), "level": 0.3}
    np.testing.assert_allclose(
        gp.predict(X[:, :2], named | free, diag=True, model=model)[0], at_data, atol=2e-3
    )
    centre = evaluate(parameters | {name: 0 * z for name, z in free.items()})[0]
    np.testing.assert_allclose(centre, exact.predict(X[:, :2], named, model=marginal)[0], atol=1e-6)
    with pm.Model(), pytest.raises(ValueError, match="guess_sd one positive"):
        process().prior("f", X[:, :2], guess=Y)
