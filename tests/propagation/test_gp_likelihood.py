"""`gp.MRA.marginal_likelihood(likelihood=)`, and what a user's own model needs around it."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from scipy import special, stats
from scipy.spatial.distance import cdist

import swath
from swath.inference.objective import interpreted_mode
from swath.solvers.propagation import stand_ins

MODE = {"mode": interpreted_mode()}
exp = pm.math.exp

# Each is a function of the field and of one positive parameter.
LIKELIHOODS = {
    "poisson": lambda f, a: pm.Poisson.dist(a * np.linspace(1, 9, f.type.shape[0]) * exp(f)),
    "negative binomial": lambda f, a: pm.NegativeBinomial.dist(mu=3 * exp(f), alpha=4 * a),
    "bernoulli": lambda f, a: pm.Bernoulli.dist(logit_p=2 * a * f),
    "gamma": lambda f, a: pm.Gamma.dist(5 * a, 5 * a / exp(f)),
    "student-t": lambda f, a: pm.StudentT.dist(3, mu=f, sigma=0.3 * a),
    "zero-inflated": lambda f, a: pm.ZeroInflatedPoisson.dist(0.8 * a / (0.2 + a), 2 * exp(f)),
    "ordered": lambda f, a: pm.OrderedLogistic.dist(eta=f, cutpoints=pt.stack([-a, a])),
    "truncated": lambda f, a: pm.TruncatedNormal.dist(f, 0.5 * a, lower=-1),
    "censored": lambda f, a: pm.Censored.dist(pm.Normal.dist(f, 0.5 * a), lower=0, upper=None),
}


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def simulate(name, size, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((size, 2))
    K = np.exp(-cdist(X, X) / 0.4)
    field = pt.as_tensor(np.linalg.cholesky(K) @ rng.normal(size=size))
    y = pm.draw(LIKELIHOODS[name](field, 1.0), random_seed=rng, **MODE).astype(float)
    return X, K, y


def build(name, X, y, **settings):
    with pm.Model() as model:
        eta, ls, a = (pm.LogNormal(each, np.log(m), 0.5) for each, m in MEDIANS.items())
        level = pm.Normal("level")
        cov = eta**2 * pm.gp.cov.Matern12(2, ls=ls)
        gp = swath.gp.MRA(mean_func=pm.gp.mean.Constant(level), cov_func=cov, **settings)
        gp.marginal_likelihood("y", X=X, y=y, likelihood=lambda f: LIKELIHOODS[name](f, a))
    return model, gp


MEDIANS = {"eta": 1.0, "ls": 0.4, "a": 1.0}
TRUTH = MEDIANS | {"level": 0.0}
POINT = {f"{name}_log__": np.log(value) for name, value in MEDIANS.items()} | {"level": 0.0}


def as_posterior(values):
    variables = {name: (("chain", "draw"), [[value]]) for name, value in values.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, {"chain": [0], "draw": [0]})})


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_evidence_field_and_leave_one_out_agree_with_importance_sampling(name):
    X, K, y = simulate(name, 7)
    model, gp = build(name, X, y)
    mean, cov = gp.predict(X, TRUTH, model=model)

    # Any wide proposal gives the exact answer; this one only makes it precise.
    proposal = stats.multivariate_normal(mean, 1.5 * cov + 0.05 * K)
    z = special.ndtri(stats.qmc.Sobol(7, rng=0).random_base2(14))
    fields = mean + z @ np.linalg.cholesky(proposal.cov).T
    vector = pt.tensor(shape=(7,))
    logp = pm.logp(LIKELIHOODS[name](vector, 1.0), y)
    terms = vectorize_graph(logp, {vector: pt.as_tensor(fields)}).eval(**MODE)
    logs = terms.sum(axis=1) + stats.multivariate_normal(cov=K).logpdf(fields)
    logs -= proposal.logpdf(fields)
    weights = special.softmax(logs)
    exact_mean = weights @ fields
    exact_sd = np.sqrt(weights @ (fields - exact_mean) ** 2)

    evidence = model.compile_logp(vars=[model["y"]], **MODE)(POINT)
    assert evidence == pytest.approx(special.logsumexp(logs) - np.log(len(logs)), abs=0.03)
    np.testing.assert_allclose((mean - exact_mean) / exact_sd, 0, atol=0.05)
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), exact_sd, rtol=0.08)
    if name in ("bernoulli", "ordered"):  # bounded likelihoods, whose reciprocals have a variance
        idata = pm.compute_log_likelihood(
            as_posterior(TRUTH), model=model, progressbar=False, compile_kwargs=MODE
        )
        exact = -np.log(weights @ np.exp(-terms))
        np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], exact, atol=0.03)


@pytest.mark.parametrize(
    "name", ["poisson", "bernoulli", "student-t", "zero-inflated", "ordered", "truncated"]
)
def test_the_gradient_agrees_with_differences(name):
    X, _, y = simulate(name, 70)
    if name == "student-t":  # these rows ask for negative variances
        y[:4] += [2.0, -3.0, 5.0, 1e4]
    model, _ = build(name, X, y, leaf_size=20, knots=5)
    logp, gradient = model.compile_logp(**MODE), model.compile_dlogp(**MODE)(POINT)
    differences = [
        (logp(POINT | {key: value + 1e-3}) - logp(POINT | {key: value - 1e-3})) / 2e-3
        for key, value in POINT.items()
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-3)


def test_the_gradient_follows_an_edge_that_a_parameter_moves():
    # With one row the evidence is known: a Gaussian's mass within `a` of the datum, over 2a.
    with pm.Model() as model:
        a = pm.HalfFlat("a", default_transform=None)
        swath.gp.MRA(cov_func=pm.gp.cov.Matern12(2, ls=1.0)).marginal_likelihood(
            "y", X=[[0.0, 0.0]], y=[0.4], likelihood=lambda f: pm.Uniform.dist(f - a, f + a)
        )
    mass = stats.norm.cdf(1.1) - stats.norm.cdf(-0.3)
    exact = (stats.norm.pdf(1.1) + stats.norm.pdf(-0.3)) / mass - 1 / 0.7
    assert model.compile_dlogp(**MODE)({"a": 0.7}) == pytest.approx(exact, rel=2e-3)


def test_a_density_does_not_depend_on_what_was_evaluated_before():
    X, _, y = simulate("student-t", 40)
    model, _ = build("student-t", X, y)
    logp = model.compile_logp(**MODE)
    first = logp(POINT)
    logp(POINT | {"level": 3.0})
    assert logp(POINT) == first


def test_a_normal_likelihood_is_the_gaussian_model():
    X, _, y = simulate("student-t", 90)
    design, results = np.column_stack([np.ones(90), X[:, 0]]), []
    for noise in ({"sigma": 0.05}, {"likelihood": lambda f: pm.Normal.dist(f, 0.05)}):
        with pm.Model() as model:
            gp = swath.gp.MRA(cov_func=pm.gp.cov.Matern32(2, ls=0.3), leaf_size=30)
            gp.marginal_likelihood("y", X=X, y=y, covariates=design, coefficient_sd=2.0, **noise)
            moments = gp.predict(X[:5] + 0.01, diag=True, covariates=design[:5])
        logp = model.compile_logp(**MODE)({})
        results.append(np.hstack([logp, *moments, gp.coefficient_mean.eval(**MODE)]))
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_prior_and_conditional_draws():
    X, _, y = simulate("negative binomial", 30)
    model, gp = build("negative binomial", X, y)
    idata = as_posterior(TRUTH).isel(draw=[0] * 150)
    with model:
        gp.conditional("f", X[:3])
        mean, variance = gp.predict(X[:3], TRUTH, diag=True)
        draws = pm.sample_posterior_predictive(
            idata, var_names=["f", "y"], random_seed=1, progressbar=False, compile_kwargs=MODE
        )["posterior_predictive"]
    error = (draws["f"].mean(("chain", "draw")) - mean) / np.sqrt(variance / 150)
    assert np.abs(error).max() < 4.5
    assert np.array_equal(draws["y"], draws["y"].round())
    assert draws["y"].mean() == pytest.approx(3 * np.exp(0.5), rel=0.35)


def test_an_approximation_that_does_not_settle_says_so(monkeypatch):
    X, _, y = simulate("bernoulli", 60)
    model, _ = build("bernoulli", X, y)
    monkeypatch.setattr(stand_ins, "MOST_PASSES", 1)
    with pytest.warns(swath.ConvergenceWarning, match="did not settle"):
        model.compile_logp(**MODE)(POINT)


def test_the_likelihood_survives_pickling():
    X, _, y = simulate("gamma", 20)
    model, _ = build("gamma", X, y)
    logp = model.logp()
    copy, inputs = cloudpickle.loads(cloudpickle.dumps((logp, model.value_vars)))
    again = copy.eval({each: POINT[each.name] for each in inputs}, **MODE)
    assert again == pytest.approx(model.compile_logp(**MODE)(POINT), rel=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either sigma"),
        ({"sigma": 1.0, "likelihood": lambda f: pm.Normal.dist(f)}, "either sigma"),
        ({"likelihood": "poisson"}, "function of the field"),
        ({"likelihood": pm.Poisson}, "function of the field"),
        ({"likelihood": lambda f: pm.Poisson.dist(3.0)}, "uses the field"),
        ({"likelihood": lambda f: exp(f)}, "not a number"),
        ({"likelihood": lambda f: pm.Poisson("z", exp(f))}, r"with \.dist"),
        ({"likelihood": lambda f: pm.Normal.dist(f - f.mean())}, "each row alone"),
        ({"likelihood": lambda f: pm.Normal.dist(f[::-1])}, "each row alone"),
        ({"likelihood": lambda f: pm.Normal.dist(f[:3])}, "one value for each"),
        ({"likelihood": lambda f: pm.Bernoulli.dist(logit_p=f)}, "cannot produce 3 .* 2"),
    ],
)
def test_bad_likelihoods_are_refused(arguments, message):
    X = np.random.default_rng(0).random((5, 2))
    with pm.Model(), pytest.raises(ValueError, match=message):
        gp = swath.gp.MRA(cov_func=pm.gp.cov.Matern12(2, ls=0.3))
        gp.marginal_likelihood("y", X=X, y=np.arange(5.0), **arguments)


def gaussian_case():
    X, K, y = simulate("student-t", 40)
    return X, K, y, np.column_stack([np.ones(40), X[:, 0] + 3])


def test_leave_one_out_terms_of_gaussian_data_are_the_dense_ones():
    X, K, y, _ = gaussian_case()
    with pm.Model() as model:
        gp = swath.gp.MRA(cov_func=pm.gp.cov.Matern12(2, ls=0.4))
        observed = gp.marginal_likelihood("y", X=X, y=pm.Data("data", y), sigma=pm.HalfNormal("s"))
        idata = pm.compute_log_likelihood(as_posterior({"s": 0.3}), progressbar=False)
    cov = K + 0.09 * np.eye(40)
    Q = np.linalg.inv(cov)
    exact = stats.norm.logpdf(Q @ y / np.diag(Q), 0, np.diag(Q) ** -0.5)
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], exact, rtol=1e-8)
    joint = stats.multivariate_normal(cov=cov).logpdf(y)
    assert model.point_logps({"s_log__": np.log(0.3)}, 6)["y"] == pytest.approx(joint)
    assert float(pm.logp(observed, y).eval({model["s"]: 0.3}, **MODE)) == pytest.approx(joint)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(
    "noise", [{"sigma": 0.3}, {"likelihood": lambda f: pm.Normal.dist(f, 0.3)}]
)
def test_a_random_coefficient_sd_matches_dense_algebra(shape, noise):
    X, K, y, design = gaussian_case()
    with pm.Model() as model:
        sd = pm.HalfFlat("sd", shape=shape, default_transform=None)
        gp = swath.gp.MRA(cov_func=pm.gp.cov.Matern12(2, ls=0.4))
        gp.marginal_likelihood("y", X=X, y=y + 5, covariates=design, coefficient_sd=sd, **noise)

    def dense(sd):
        cov = K + 0.09 * np.eye(40) + (design * sd**2) @ design.T
        return stats.multivariate_normal(cov=cov).logpdf(y + 5)

    value = np.array([2.0, 0.3]) if shape else np.array(0.7)
    steps = 1e-5 * np.eye(value.size)
    slopes = [(dense(value + step) - dense(value - step)) / 2e-5 for step in steps]
    assert model.compile_logp(**MODE)({"sd": value}) == pytest.approx(dense(value), rel=1e-7)
    np.testing.assert_allclose(model.compile_dlogp(**MODE)({"sd": value}), slopes, rtol=1e-4)


def test_negative_active_dims_count_from_the_end():
    rng = np.random.default_rng(0)
    X, y, cov = rng.random((30, 3)), rng.normal(size=30), pm.gp.cov
    kernel = cov.Matern32(3, ls=0.3, active_dims=[0, -2]) * cov.Matern12(
        3, ls=0.1, active_dims=[-1]
    )
    values = []
    for process in (swath.gp.MRA, pm.gp.Marginal):
        with pm.Model() as model:
            process(cov_func=kernel).marginal_likelihood("y", X=X, y=y, sigma=0.2, jitter=0.0)
        values.append(model.compile_logp(**MODE)({}))
    assert values[0] == pytest.approx(values[1], rel=1e-6)
    with pm.Model(), pytest.raises(ValueError, match="negative active_dims"):
        swath.gp.MRA(cov_func=kernel).marginal_likelihood("y", X=np.c_[X, y], y=y, sigma=0.2)
