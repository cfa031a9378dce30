import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sre_reference import collapsed, fitted, model_of, scene

import swath
from swath.inference.objective import Objective, interpreted_mode
from swath.models.priors import prior_parameters
from swath.solvers.families.exponential import Poisson

PRIORS = {
    "coefficients": pm.Normal.dist(0, 1),
    "basis_sd": pm.LogNormal.dist(0.3, 0.5),
    "fine_scale_sd": pm.LogNormal.dist(-0.7, 0.4),
}
COUNTS = np.array([0, 0, 0, 0, 0, 0, 1, 4, 2, 0, 7, 3.0])
WEST = np.arange(12) < 6


def two_regions(**arguments):
    """Two basis functions, one of them over nothing but zeros: a far from Gaussian posterior."""
    data = pd.DataFrame({"a": np.arange(12.0), "b": 0.0, "z": COUNTS, "west": WEST, "east": ~WEST})
    return model_of(data, "poisson", "z ~ 1", basis=["west", "east"], **arguments)


def log_likelihood(west, east, fine_scale_sd):
    nodes, masses = np.polynomial.hermite_e.hermegauss(30)
    total = 0.0
    for mean, counts in ((west, COUNTS[WEST]), (east, COUNTS[~WEST])):
        latent = mean[:, None] + np.outer(fine_scale_sd, nodes)
        for count, repeats in zip(*np.unique(counts, return_counts=True), strict=True):
            total += repeats * np.log(np.exp(count * latent - np.exp(latent)) @ masses + 1e-300)
    return total


def assert_follows(draws, reference, weights):
    """Mean and mean deviation agree with the weighted reference, within Monte Carlo error."""
    mean = weights @ reference
    sd = np.sqrt(weights @ (reference - mean) ** 2)
    assert abs(np.mean(draws) - mean) < 0.15 * sd
    assert np.average(np.abs(np.ravel(draws) - mean)) == pytest.approx(
        weights @ np.abs(reference - mean), rel=0.12
    )


def test_the_empirical_predictive_draws_are_exact_where_a_gaussian_is_not():
    priors = {"coefficients": 0.0, "basis_sd": 3.0, "fine_scale_sd": 0.5}
    fit = fitted(two_regions(priors=priors), draws=8000)
    assert fit.idata.attrs["sampler"] == "exact"
    draws = fit.idata["empirical_posterior"]["basis_weights"].values[0, :, 0]
    grid = np.linspace(-16, 4, 2001)
    weights = special.softmax(log_likelihood(grid, 0 * grid, 0 * grid + 0.5) - grid**2 / 18)
    assert_follows(draws, grid, weights)
    assert stats.skew(draws) < -0.5
    rate = fit.predict(pd.DataFrame({"a": [0.5], "b": 0, "west": 1, "east": 0}), target="process")
    assert rate["mean"].item() == pytest.approx(weights @ np.exp(grid + 0.125), rel=0.12)


@pytest.mark.parametrize("method", ["inla", "bhm"])
def test_the_posterior_is_that_of_weighted_draws_from_the_prior(method):
    rng, size = np.random.default_rng(0), 150_000
    level, sd, fine = (
        rng.normal(size=size),
        rng.lognormal(0.3, 0.5, size),
        rng.lognormal(-0.7, 0.4, size),
    )
    west, east = sd * rng.normal(size=(2, size))
    weights = special.softmax(log_likelihood(level + west, level + east, fine))

    options = {"draws": 3500} if method == "inla" else {"draws": 4000, "tune": 100}
    idata = fitted(two_regions(priors=PRIORS), method, **options).idata
    posterior = idata["posterior"]
    if method == "bhm":  # both kinds of move were made
        assert 0 < np.mean(idata["sample_stats"]["n_steps"] > 0) < 0.2
    assert_follows(posterior["coefficients"].values, level, weights)
    assert_follows(posterior["basis_weights"].values[..., 0], west, weights)
    assert_follows(np.log(posterior["basis_sd"].values), np.log(sd), weights)
    assert_follows(np.log(posterior["fine_scale_sd"].values), np.log(fine), weights)


@pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
def test_bhm_with_the_givens_prior_recovers_the_field():
    data = scene("poisson", 2000)
    basis = swath.bisquare_basis(data[["a", "b"]], (2, 3), margin=False)
    model = model_of(data, "poisson", basis=basis, covariance="unstructured")
    fit = fitted(model, "bhm", draws=100, tune=70, chains=1)
    assert np.linalg.eigvalsh(fit.idata["posterior"]["basis_covariance"]).min() > 0
    field = fit.predict(target="latent")
    assert (
        np.mean((field["lower"] < data["latent"].values) & (data["latent"].values < field["upper"]))
        > 0.88
    )
    with pytest.raises(ValueError, match="'ehm' or 'bhm'"):
        model.fit("inla")


@pytest.mark.parametrize("centre", [True, {"coefficients": [0.5, 0.4], "fine_scale_sd": 0.25}])
def test_the_papers_priors_are_those_of_appendix_d(centre, tmp_path):
    data = scene("poisson", 300)
    fitted(model_of(data, "poisson", resolutions=(1,), paper_priors=centre)).save(tmp_path / "a.nc")
    model = swath.load(tmp_path / "a.nc").model
    assert (model.covariance, model.paper_priors) == ("unstructured", centre)
    if centre is True:
        first = fitted(model_of(data, "poisson", resolutions=(1,))).idata["posterior"]
        centre = {name: first[name].values[0, 0] for name in ("coefficients", "fine_scale_sd")}

    x, beta = np.c_[np.ones(300), data["x"]], np.zeros(2)
    for _ in range(20):
        cov = np.linalg.inv(x.T * np.exp(x @ beta) @ x)
        beta += cov @ x.T @ (data["z"] - np.exp(x @ beta))
    priors = model._hierarchy.field.chosen_priors
    mean, sd = prior_parameters(priors["coefficients"])
    assert_allclose([mean, sd], [centre["coefficients"], np.sqrt(3 * np.diag(cov))], rtol=5e-3)
    assert_allclose(prior_parameters(priors["fine_scale_sd"]), [0, 10 * centre["fine_scale_sd"]])
    assert isinstance(priors["basis_covariance"].owner.op, swath.GivensCovariance)


def test_the_pymc_model_has_the_density_of_the_hierarchy():
    model = two_regions(priors=PRIORS)
    objective = Objective(model.pymc_model, jacobian=False)
    point = objective.start + np.random.default_rng(0).normal(0, 0.5, len(objective.start))
    found, v = objective.value_and_variables(point)
    mean = v["coefficients"] + np.where(WEST, *v["basis_weights"])
    expected = collapsed(
        Poisson, model._hierarchy.field.problem.design.rows, mean, [v["fine_scale_sd"]]
    ).sum()
    expected += stats.norm.logpdf(v["basis_weights"], 0, v["basis_sd"]).sum()
    expected += stats.norm.logpdf(v["coefficients"]).sum()
    expected += stats.lognorm.logpdf(v["basis_sd"], 0.5, scale=np.exp(0.3)).sum()
    expected += stats.lognorm.logpdf(v["fine_scale_sd"], 0.4, scale=np.exp(-0.7))
    assert found == pytest.approx(expected, abs=1e-4)

    # The whitening's Jacobian, by differences of the map itself.
    def natural(point):
        v = objective.value_and_variables(point)[1]
        return np.r_[v["weights"], v["basis_sd"], v["fine_scale_sd"]]

    jacobian = [(natural(point + h) - natural(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    with_jacobian = Objective(model.pymc_model).value_and_variables(point)[0]
    assert with_jacobian - found == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_the_gaussian_pymc_model_has_the_dense_likelihood():
    data = scene("gaussian", 40).assign(error=np.linspace(0.1, 0.5, 40))
    priors = {"coefficients": [0.5, 0.4], "basis_sd": 0.5, "basis_range": 1e-3}
    model = model_of(data, "gaussian", noise_sd="error", priors=priors)
    found = model.pymc_model.compile_logp([model.pymc_model["z"]], mode=interpreted_mode())(
        {"coefficients_standardised": np.zeros(2), "fine_scale_sd_log__": np.log(0.3)}
    )
    s = model.basis.evaluate(data[["a", "b"]]).toarray()
    cov = 0.25 * s @ s.T + np.diag(0.09 + data["error"] ** 2)
    assert_allclose(found, stats.multivariate_normal.logpdf(data["z"], 0.5 + 0.4 * data["x"], cov))


@pytest.mark.filterwarnings("ignore")
def test_pymc_samples_the_model_and_its_prior():
    model = two_regions(priors=PRIORS)
    with pytensor.config.change_flags(mode=interpreted_mode()):
        settings = {"nuts_sampler": "pymc", "random_seed": 1, "progressbar": False}
        idata = pm.sample(60, tune=60, chains=1, model=model.pymc_model, **settings)
    west, east = idata["posterior"]["basis_weights"].mean(("chain", "draw")).values
    assert east - west > 1.5
    prior = fitted(model).sample_prior_predictive(400)
    assert prior["prior"]["coefficients"].std() == pytest.approx(1, abs=0.2)
    assert prior["prior_predictive"]["z"].shape == (1, 400, 12)
