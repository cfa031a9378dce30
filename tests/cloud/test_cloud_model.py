import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cloud_reference import QUIET, TRUTH, simulate
from scipy import special, stats

import swath
from swath.inference.objective import interpreted_mode

XY = {"coords": ("x", "y")}


@pytest.fixture(scope="module")
def scene():
    return simulate(80, 100)


@pytest.fixture(scope="module")
def gappy(scene):
    hole = (abs(scene.x - 0.6) < 0.1) & (abs(scene.y - 0.5) < 0.1)
    return scene.assign(q=scene.q.where(~hole))


@pytest.fixture(scope="module")
def fit(gappy):
    options = {"resolutions": 2, "extra_basis": "glint", "coarse_covariates": True}
    return swath.CloudModel("q ~ y", gappy, **XY, **options).fit("ehm", draws=1000, **QUIET)


def test_the_data_model_is_recovered(fit):
    assert fit.converged
    estimates = fit.summary()["mean"]
    # About three standard errors each.
    for name, error in zip(TRUTH, (0.02, 0.025, 0.5, 0.035), strict=True):
        assert estimates[name] == pytest.approx(TRUTH[name], abs=error)
    assert (len(fit.model.coefficient_names), fit.model.basis.size) == (2 + 16, 36 + 1)


def test_maps_come_on_the_grid_and_follow_the_truth(fit, scene, gappy):
    process, latent = fit.predict(target="process"), fit.predict(target="latent")
    assert process["mean"].dims == ("y", "x")
    assert 0.92 < ((process.lower < scene.p) & (scene.p < process.upper)).mean() < 0.98
    xr.testing.assert_allclose(latent["mean"], latent.trend + latent.smooth + latent.fine_scale)
    assert np.abs(latent.fine_scale.values[gappy.q.isnull()]).max() < 1e-6
    assert np.all(process.p_cloudy.values[gappy.q == 1] == 0)
    unsure = ~gappy.q.isin([0, 1]).values
    chance, cloudy = process.p_cloudy.values[unsure], scene.cloudy.values[unsure]
    for part in (chance < 0.5, chance >= 0.5):
        assert cloudy[part].mean() == pytest.approx(chance[part].mean(), abs=0.03)


@pytest.mark.parametrize("side", [2, 5, 10])
def test_block_fractions_are_calibrated_and_beat_the_threshold(fit, scene, side):
    blocks, truth = fit.cloud_fraction(block=side), scene.cloudy.coarsen(x=side, y=side).mean()
    xr.testing.assert_allclose(blocks.coords.to_dataset(), truth.coords.to_dataset())
    truth = truth.values
    assert abs((blocks["mean"] - truth).mean()) < 0.008
    assert ((blocks.lower <= truth + 1e-9) & (truth - 1e-9 <= blocks.upper)).mean() > 0.92
    assert ((blocks["mean"] - truth) ** 2).mean() < ((blocks.thresholded - truth) ** 2).mean() / 2


def test_blocks_tables_and_regions_agree(fit, gappy):
    blocks = fit.cloud_fraction(block=30)
    assert blocks["count"].values[[0, -1], [0, -1]].tolist() == [900, 200]
    table = gappy.to_dataframe().reset_index().sample(frac=1, random_state=0)
    table["part"] = np.where((table.x < 0.3) & (table.y > 0.63), "corner", "rest")
    corner = fit.cloud_fraction(table, by="part").sel(part="corner")
    assert corner["mean"].item() == pytest.approx(blocks["mean"][0, 0].item())
    assert corner.thresholded.item() == pytest.approx((gappy.q[:30, :30] <= 0.95).mean().item())
    from_table, from_grid = fit.cloud_fraction(table, block=20), fit.cloud_fraction(block=20)
    np.testing.assert_allclose(from_table["mean"], from_grid["mean"].sortby("y"))
    mean_p = fit.predict(target="process")["mean"][:30, :30].mean().item()
    averaged = fit.aggregate(table, by="part", draws=100).sel(part="corner")
    assert averaged["mean"].item() == pytest.approx(mean_p, abs=0.005)


@pytest.mark.filterwarnings("error::swath.DataWarning")
def test_regions_in_gaps_warn_only_if_pixels_are_coherent(fit):
    fit.cloud_fraction(block=10)
    scene = simulate(40, 40)
    scene["q"][:] = np.kron(simulate(10, 10).q, np.ones((4, 4)))
    scene["q"][:10, :10] = np.nan
    with pytest.warns(swath.DataWarning, match="blurs the field.*field='mra'"):
        patchy = swath.CloudModel("q ~ 1", scene, **XY, resolutions=1).fit(draws=400, **QUIET)
    patchy.cloud_fraction()
    with pytest.warns(swath.DataWarning, match="4 regions that are mostly without data"):
        patchy.cloud_fraction(block=5)
    with pytest.warns(swath.DataWarning, match="too narrow.*correlation 0.[5-9]"):
        patchy.aggregate(by=scene.q.isnull(), draws=10)


def test_the_pymc_model_names_the_coarse_covariates(fit):
    assert list(fit.model.pymc_model.coords["coefficient"]) == fit.model.coefficient_names


def test_held_out_values_are_not_used_to_predict_themselves(fit, scene, gappy):
    test = scene.assign(q=scene.q.where(gappy.q.isnull()))
    flipped = test.assign(q=1 - test.q)
    xr.testing.assert_identical(fit.predict(test), fit.predict(flipped))
    assert fit.score(test)["crps"] < fit.score(flipped)["crps"]


def test_known_parameters_give_the_optimal_estimate(fit):
    known = {name: x.values[0, 0] for name, x in fit.idata["posterior"].data_vars.items()}
    known = {name: x for name, x in known.items() if name != "basis_weights"}
    blocks = fit.cloud_fraction(block=10, known=known)
    np.testing.assert_allclose(blocks.optimal, blocks["mean"], atol=0.01)
    wrong = fit.cloud_fraction(block=10, known=known | {"clear_beta": 0.05})
    assert (wrong.optimal - wrong["mean"]).mean() > 0.02


def test_the_check_passes_the_model_and_exposes_a_plateau(fit, scene):
    table = fit.predictive_check()
    assert table.observed.iloc[0] == np.mean(fit.model.observed.y == 0)
    assert np.abs((table.observed - table["mean"]) / table.sd).max() < 4
    plateau = scene.assign(q=scene.q.where(scene.x < 0.7, 0.35))
    worst = fit.predictive_check(plateau).query("observed > 10 * upper")
    assert worst["to"].tolist() == pytest.approx([0.35])
    with pytest.raises(ValueError, match="percentages"):
        fit.predictive_check(scene.assign(q=100 * scene.q))
    assert len(fit.plot_predictive_check().axes[0].patches) == 22
    assert sum(bool(axes.get_title()) for axes in fit.plot_clear_sky().axes) == 9
    plt.close("all")


def test_a_saved_fit_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.cloud_fraction(block=5), fit.cloud_fraction(block=5))
    xr.testing.assert_allclose(loaded.predict(target="process"), fit.predict(target="process"))


@pytest.mark.filterwarnings("ignore::swath.ConvergenceWarning")
def test_many_coefficients_warn_that_they_inflate_the_fine_scale_sd():
    priors = TRUTH | {"basis_sd": 0.0, "basis_range": 0.3}
    model = swath.CloudModel(
        "q ~ poly(x, 4) * poly(y, 2)", simulate(50, 60), **XY, resolutions=(1,), priors=priors
    )
    with pytest.warns(swath.DataWarning, match="15 coefficients push it up"):
        model.fit("inla", draws=50, **QUIET)


def test_free_alpha_is_recovered_by_inla():
    scene = simulate(70, 80, clear_alpha=3.0)
    model = swath.CloudModel("q ~ 1", scene, **XY, resolutions=1, free_alpha=True)
    fit = model.fit("inla", draws=300, **QUIET)
    table = fit.summary()
    for name, value in (TRUTH | {"clear_alpha": 3.0, "cloudy_alpha": 1.0}).items():
        assert abs(table["mean"][name] - value) < 4 * table.sd[name] < 1.1 * value
    assert table.lower["clear_alpha"] > 1
    assert np.isfinite(az.loo(fit.compute_log_likelihood()).elpd)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_pymc_model_has_the_solvers_likelihood(link):
    model = swath.CloudModel("q ~ 1", simulate(10, 12), **XY, resolutions=1, link=link)
    pymc, names = (
        model.pymc_model,
        [each.name for each in model._hierarchy.field.problem.family.parameters],
    )
    wanted = [pymc[name] for name in ("basis_weights", "coefficients", *names)]
    outputs = [pymc.observedlogp, *pymc.replace_rvs_by_values(wanted)]
    function = pymc.compile_fn(outputs, inputs=pymc.value_vars, mode=interpreted_mode())
    logp, weights, coefficients, *values = function(pymc.initial_point())
    expected = model._hierarchy.field.problem.log_likelihood(
        np.append(weights, coefficients), np.array(values)
    )[0]
    assert logp == pytest.approx(expected)


def test_under_the_probit_the_fine_scale_sd_keeps_its_prior(scene, fit, tmp_path):
    model = swath.CloudModel("q ~ glint", scene, **XY, resolutions=1, link="probit")
    model.fit(draws=400, **QUIET).save(tmp_path / "fit.nc")
    probit = swath.load(tmp_path / "fit.nc")
    sds = probit.idata["fine_scale"]["sd"]
    np.testing.assert_allclose(sds, stats.halfnorm.ppf(sds["quantile"], scale=1 / 1.7), atol=0.06)
    ours, logit = probit.predict(target="process"), fit.predict(target="process")
    assert np.abs(ours["mean"] - logit["mean"]).mean() < 0.04
    assert 0.92 < ((ours.lower < scene.p) & (scene.p < ours.upper)).mean() < 0.98


def test_a_known_field_fixes_the_fine_scale_sd():
    """The quantiles are those of the exact posterior, by quadrature."""
    scene, noise = simulate(30, 40), np.linspace(-6, 6, 61)
    scene["smooth"] = 2 * np.sin(5 * scene.x) * np.cos(3 * scene.y) - 0.5 + scene.glint
    scene["q"] = 1.0 - scene.cloudy
    priors = TRUTH | {"coefficients": [1.0], "basis_sd": 0.0}
    with pytest.warns(swath.DataWarning, match="only ever 0 or 1"):
        model = swath.CloudModel("q ~ 0 + smooth", scene, **XY, basis=["glint"], priors=priors)
    found = model.fit(draws=400, **QUIET).idata["fine_scale"]["sd"]
    signed = ((2 * scene.q - 1) * scene.smooth).values.reshape(-1, 1)
    sds, masses = np.linspace(0, 3, 150), stats.norm.pdf(noise)
    log_density = [np.log(special.expit(signed + sd * noise) @ masses).sum() for sd in sds]
    mass = special.softmax(log_density - sds**2 / 2)
    expected = np.interp(found["quantile"], np.cumsum(mass) - mass / 2, sds)
    assert np.abs(found - expected).mean() < 0.03


def test_the_papers_unstructured_covariance_on_the_sphere():
    scene = simulate(30, 40)
    table = scene.to_dataframe().reset_index()
    table = table.assign(lon=(table.x * 10 + 355) % 360 - 180, lat=10 * table.y)
    model = swath.CloudModel(
        "q ~ lat", table, coords=("lon", "lat"), resolutions=1, covariance="unstructured"
    )
    prediction = model.fit("ehm", draws=300, **QUIET).predict(target="process")
    assert np.corrcoef(prediction["mean"], table.p)[0, 1] > 0.7


@pytest.mark.parametrize(
    ("change", "message"),
    [(xr.ones_like, "all clear"), (xr.zeros_like, "all cloudy"), (np.round, "only ever 0 or 1")],
)
def test_degenerate_scenes_warn_and_fit(change, message):
    scene = simulate(20, 20)
    scene["q"] = change(scene.q)
    with pytest.warns(swath.DataWarning, match=message):
        model = swath.CloudModel("q ~ 1", scene, **XY, resolutions=1)
    fit = model.fit("ehm", draws=400, **QUIET)
    assert fit.cloud_fraction()["mean"].item() == pytest.approx(1 - scene.q.mean().item())
    clear = fit.predict(target="process")["mean"].mean().item()
    assert clear == pytest.approx(scene.q.mean().item(), abs=0.02)


@pytest.mark.parametrize(
    ("scale", "options", "message"),
    [
        (100, {}, "percentages: divide the column by 100"),
        (1, {"priors": {"p_one": 1.0}}, "below 1"),
        (1, {"resolutions": 1, "coarse_covariates": True}, "two or more"),
        (1, {"extra_basis": ["haze"]}, "haze"),
    ],
)
def test_bad_models_are_refused(scene, scale, options, message):
    with pytest.raises(ValueError, match=message):
        swath.CloudModel("q ~ 1", scene.assign(q=scale * scene.q), **XY, **options)


SCATTERED = pd.DataFrame(np.random.default_rng(0).random((50, 3)), columns=["x", "y", "glint"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 0}, "whole number"),
        ({"block": 2, "by": "glint"}, "not both"),
        ({"threshold": 16}, r"\[0, 1\]"),
        ({"draws": 10}, "at least 40"),
        ({"new": SCATTERED, "block": 2}, "regular grid"),
        ({"known": {"p_zero": 0.5}}, "lacks"),
    ],
)
def test_bad_fractions_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.cloud_fraction(**options)
