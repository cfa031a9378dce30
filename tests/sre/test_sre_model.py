import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse
from sre_reference import fitted, model_of, scene

import swath

CASES = {
    "gaussian": {"noise_sd": 0.2},
    "poisson": {},
    "negative_binomial": {},
    "gamma": {},
    "binomial": {"exposure": 10},
    "bernoulli": {"link": "probit"},
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    data = scene(request.param, 900)
    gappy = data.assign(z=data["z"].mask(data.index >= 600))
    return data, fitted(model_of(gappy, request.param, **CASES[request.param]))


@pytest.fixture(scope="module")
def counts():
    data = scene("poisson").assign(people=np.linspace(1, 30, 500))
    data["z"] = np.random.default_rng(1).poisson(data["people"] * np.exp(data["latent"]))
    return data, fitted(model_of(data, "poisson", exposure="people"))


def test_held_out_scores_beat_the_trend_and_intervals_hold(case):
    data, fit = case
    test = data[600:]
    scores = fit.score(test)
    trend = np.polyval(np.polyfit(test["x"], test["z"], 1), test["x"])
    assert scores["rmse"] < np.std(test["z"] - trend)
    assert scores["coverage"] > 0.91


def test_pointwise_summaries_agree_with_joint_draws(case):
    data, fit = case
    new = data[580:620]
    for target in ("latent", "process", "observation"):
        found, draws = fit.predict(new, target, 0.9), fit.draws(new, 10_000, target=target).values
        sd = found["sd"].values
        assert np.max(np.abs(found["mean"].values - draws.mean(axis=0)) / sd) < 0.13
        assert_allclose(sd, draws.std(axis=0), rtol=0.15)
        for bound, level in (("lower", 0.05), ("upper", 0.95)):
            assert np.all(np.mean(draws < found[bound].values, axis=0) < level + 0.025)
            assert np.all(np.mean(draws <= found[bound].values, axis=0) > level - 0.025)


def test_a_saved_fit_predicts_alike_in_any_row_order(case, tmp_path):
    data, fit = case
    fit.save(tmp_path / "fit.nc")
    shuffled = data.sample(200, random_state=0)
    again = swath.load(tmp_path / "fit.nc").predict(shuffled)
    xr.testing.assert_allclose(again, fit.predict().sel(row=shuffled.index.values), rtol=1e-4)


def test_the_parts_add_up_and_only_observed_rows_have_a_fine_scale_mean(case):
    field = case[1].predict(target="latent")
    assert_allclose(
        field["trend"] + field["smooth"] + field["fine_scale"], field["mean"], atol=1e-6
    )
    assert np.all(field["fine_scale"][600:] == 0) and np.all(field["fine_scale"][:600] != 0)


def test_counts_with_exposure_give_rates_and_regional_means(counts):
    data, fit = counts
    assert fit.summary()["mean"]["coefficients[x]"] == pytest.approx(0.4, abs=0.05)
    rate = fit.predict(data.assign(people=1.0), "process")
    assert_allclose(rate["mean"] * data["people"].values, fit.predict(target="process")["mean"])
    truth = np.exp(data["latent"].values)
    assert 0.92 < np.mean((rate["lower"] < truth) & (truth < rate["upper"])) < 0.98

    regions = data.assign(people=1.0, west=data["a"] < 5)
    means = fit.aggregate(regions, by="west")
    expected = pd.Series(truth).groupby(regions["west"]).mean().values
    assert np.all(np.abs(means["mean"] - expected) < 3.5 * means["sd"])
    assert np.all(means["sd"] < 0.05 * expected)


def test_a_prediction_never_reads_the_new_response(counts):
    data, fit = counts
    xr.testing.assert_equal(fit.predict(data[:9]), fit.predict(data[:9].assign(z=1000)))


def test_leave_one_out_likelihoods_are_log_probabilities(counts):
    values = counts[1].compute_log_likelihood()["log_likelihood"]["z"]
    assert values.shape == (1, 1000, 500)
    assert -5 < values.mean() < values.max() < 0


@pytest.mark.filterwarnings("error::swath.DataWarning")
def test_places_beyond_the_basis_warn_until_they_are_gaps_of_the_data(counts):
    data, fit = counts
    new = pd.DataFrame({"a": [5.0, 10.5, 30.0, 9.0], "b": 5.0, "x": 0.0, "people": 1.0})
    with pytest.warns(swath.DataWarning, match=r"25% of these rows, such as \(30, 5\), lie beyond"):
        fit.predict(new)
    fit.predict(new.drop(2))
    model = model_of(pd.concat([data, new], ignore_index=True), "poisson", exposure="people")
    sd = fitted(model).predict(new, "latent")["sd"].values
    assert sd[2] > 1.2 * sd[0]


def test_a_basis_object_is_standardised_when_asked():
    data = scene("poisson", 80)
    basis = swath.bisquare_basis(data[["a", "b"]], 1)
    model = model_of(data, "poisson", basis=basis, standardise=True)
    for each in (model, model.with_data(data[:40])):
        matrix = each.basis.evaluate(data[["a", "b"]]).toarray()
        assert_allclose([matrix.mean(axis=0), matrix.std(axis=0) - 1], 0, atol=1e-9)


@pytest.mark.filterwarnings("ignore::swath.DataWarning")
@pytest.mark.parametrize("wrap", [np.array, sparse.coo_array, pd.DataFrame])
def test_a_basis_matrix_has_rows_for_gaps_that_lack_a_covariate(wrap):
    data, matrix = scene("poisson", 30), np.random.default_rng(0).random((30, 3))
    data.loc[4, ["z", "x"]] = np.nan
    model = model_of(data, "poisson", basis=wrap(matrix))
    assert_allclose(
        model._hierarchy.field.problem.design.basis.toarray(), np.delete(matrix, 4, axis=0)
    )


def test_a_constant_offset_may_be_negative():
    model = model_of(scene("poisson", 30), "poisson", offset=-2, exposure=3)
    assert_allclose(model._hierarchy.field.problem.design.offset, np.log(3) - 2)


def test_repeated_places_keep_their_own_fine_scale_terms():
    data = scene("poisson", 100)
    twice = pd.concat([data, data.assign(z=data["z"] + 3)], ignore_index=True)
    fit = fitted(model_of(twice, "poisson"))
    fine = fit.predict(target="latent")["fine_scale"].values
    assert np.all(fine[100:] > fine[:100])
    assert not fit.predict(data.set_axis(data.index + 500), "latent")["fine_scale"].any()


def test_the_units_of_the_data_do_not_matter():
    data = scene("gaussian", 300)
    scaled = data.assign(a=data["a"] * 1e4 + 5e6, b=data["b"] * 1e4, x=data["x"] * 1e-5 + 3)
    scaled["z"] = data["z"] * 1e-6 + 4e-4
    plain, other = (fitted(model_of(each, "gaussian")).predict() for each in (data, scaled))
    assert_allclose((other["mean"] - 4e-4) * 1e6, plain["mean"], atol=2e-3)
    assert_allclose(other["sd"] * 1e6, plain["sd"], rtol=2e-3)


def test_the_semivariogram_tells_noise_from_fine_scale_variation():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0, 10, (2, 6000))
    ripples = 0.8 * np.sin(4 * a) * np.sin(4 * b)
    data = pd.DataFrame({"a": a, "b": b, "z": ripples + rng.normal(0, 0.3, 6000)})
    found = fitted(model_of(data, "gaussian", "z ~ 1")).summary()["mean"]
    assert found["noise_sd"] == pytest.approx(0.3, abs=0.06)
    assert found["fine_scale_sd"] == pytest.approx(0.4, abs=0.06)


def test_known_weights_offsets_and_sizes_are_used():
    rng, data = np.random.default_rng(2), scene("gamma", 1500)
    data = data.assign(v=rng.choice([0.2, 4], 1500), m=rng.integers(1, 20, 1500), o=data["x"])
    latent = data["o"] + np.sqrt(data["v"]) * rng.normal(0, 0.3, 1500)
    data["z"] = rng.gamma(2 * data["m"], np.exp(latent) / (2 * data["m"]))
    fit = fitted(model_of(data, "gamma", exposure="m", offset="o", fine_scale_weights="v"))
    found = fit.summary()["mean"]
    assert_allclose(found[["fine_scale_sd", "shape"]], [0.3, 2], rtol=0.15)
    assert found["coefficients[x]"] == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("basis", ["wavelet", "sparse"])
def test_other_bases_fit_without_a_trend(basis):
    data = scene("poisson", 300)
    if basis == "sparse":
        basis = sparse.csr_array(pd.get_dummies(data["a"] // 2 * 10 + data["b"] // 4) * 1.0)
    fit = fitted(model_of(data, "poisson", "z ~ 0", basis=basis))
    smooth = fit.predict(target="latent")["smooth"]
    assert np.corrcoef(smooth, np.sin(0.5 * data["a"]) * np.cos(0.4 * data["b"]))[0, 1] > 0.7


@pytest.mark.parametrize("method", ["ehm", "inla"])
def test_a_region_of_zeros_fits(method):
    data = scene("poisson", 400)
    west = (data["a"] < 5).values
    fit = fitted(model_of(data.assign(z=data["z"] * ~west), "poisson"), method)
    rate = fit.predict(target="process")["mean"].values
    assert fit.converged and rate[data["a"] < 3].mean() < 0.05
    assert rate[~west].mean() == pytest.approx(data["z"][~west].mean(), rel=0.1)


@pytest.mark.parametrize("rule", ["x > 0", "a > 5"])
def test_separated_binary_data_fit(rule):
    data = scene("bernoulli", 400)
    data["z"] = data.eval(rule)
    fit = fitted(model_of(data, "bernoulli"))
    probability = fit.predict(target="process")["mean"].values
    assert fit.converged and np.mean((probability > 0.5) == data["z"]) > 0.97


def test_nothing_but_zeros_warns_and_fits():
    with pytest.warns(swath.DataWarning, match="every row"):
        model = model_of(scene("poisson", 200).assign(z=0), "poisson", "z ~ 1")
    assert fitted(model).predict(target="process")["mean"].max() < 0.05


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("gamma", 0.0, "zero or negative in 2 of 50 rows .first: 7, 9.*NaN"),
        ("poisson", -1.0, "negative in 2 of 50 rows .first: 7, 9.*NaN"),
        ("negative_binomial", 0.5, "not a whole number in 2 of 50 rows .first: 7, 9.*exposure="),
        ("bernoulli", 2.0, "above the number of trials in 2 of 50 rows .first: 7, 9.*exposure="),
    ],
)
def test_a_value_outside_the_support_is_refused(family, value, message):
    data = scene(family, 50)
    data.loc[[7, 9], "z"] = value
    with pytest.raises(ValueError, match=message):
        model_of(data, family)


def test_the_zero_in_modis_aod_is_refused(data_dir):
    data = pd.read_csv(data_dir / "modis_aod.csv.gz")
    with pytest.raises(ValueError, match="zero or negative in 1 of 7,468 rows"):
        swath.SREModel("aod ~ 1", data, coords=("lon", "lat"), family="gamma")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "beta"}, "family must be one of"),
        ({"link": "probit"}, "takes link"),
        ({"covariance": "full"}, "'structured' or 'unstructured'"),
        ({"offset": np.inf}, "offset must be a number"),
        ({"paper_priors": True, "covariance": "structured"}, "unstructured K"),
        ({"paper_priors": "yes"}, "True, False, or values"),
        ({"paper_priors": {"basis_sd": 1.0}}, "paper_priors= names 'basis_sd'"),
        ({"paper_priors": {"coefficients": [1.0]}}, r"shape \(2,\)"),
        ({"noise_sd": 1.0}, "has no noise_sd"),
        ({"exposure": "x"}, "exposure 'x' is missing, infinite or not positive"),
        ({"family": "gamma", "exposure": "absent"}, "no column 'absent'"),
        ({"family": "bernoulli", "exposure": 3}, "one trial"),
        ({"priors": {"shape": 1.0}}, "parameters are"),
        ({"priors": {"fine_scale_sd": -1.0}}, "must be positive"),
        ({"priors": {"basis_range": 0.0}}, "must be positive"),
        ({"priors": {"coefficients": pm.Laplace.dist(0, 1)}}, "must be pm.Normal"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted(model_of(scene("poisson", 50), **{"family": "poisson"} | arguments))
