"""The collapsed fit against plain NUTS on a model with one fine-scale term per pixel."""

import numpy as np
import pymc as pm
from cloud_reference import QUIET, simulate
from scipy.special import expit

import swath


def test_predictions_match_the_uncollapsed_model():
    table = simulate(15, 20).to_dataframe().reset_index()
    table.loc[table.x.between(0.4, 0.6), "q"] = np.nan
    xy, q = table[["x", "y"]].to_numpy(), table.q.to_numpy()
    basis = swath.bisquare_basis(xy, [2], margin=False, standardise=True).evaluate(xy).toarray()
    priors = {"coefficients": pm.Normal.dist(0, 2), "basis_sd": pm.LogNormal.dist(-0.5, 0.5)}
    priors["fine_scale_sd"] = pm.LogNormal.dist(0.3, 0.2)
    model = swath.CloudModel("q ~ 1", table, coords=("x", "y"), basis=basis, priors=priors)
    fit = model.fit("bhm", draws=1200, tune=150, **QUIET)

    between = (q > 0) & (q < 1)
    rest, missing = 1 - np.where(between, q, 0.5), np.isnan(q)
    with pm.Model():
        weights = pm.LogNormal("basis_sd", -0.5, 0.5) * pm.Normal("z", shape=4)
        fine = pm.LogNormal("fine_scale_sd", 0.3, 0.2) * pm.Normal("e", shape=len(q))
        logit = pm.Deterministic("logit", pm.Normal("level", 0, 2) + basis @ weights + fine)
        p_zero, p_one = pm.Uniform("p_zero"), pm.Uniform("p_one")
        b0, b1 = pm.LogNormal("cloudy_beta", np.log(3)), pm.LogNormal("clear_beta", -np.log(3))
        g0 = missing + (q == 0) * p_zero + between * (1 - p_zero) * b0 * rest ** (b0 - 1)
        g1 = missing + (q == 1) * p_one + between * (1 - p_one) * b1 * rest ** (b1 - 1)
        cloudy, clear = g0 * pm.math.sigmoid(-logit), g1 * pm.math.sigmoid(logit)
        pm.Potential("likelihood", pm.math.log(cloudy + clear).sum())
        pm.Deterministic("p_cloudy", cloudy / (cloudy + clear))
        plain = pm.sample(3000, tune=500, chains=2, cores=1, target_accept=0.9, **QUIET).posterior

    for name in ("fine_scale_sd", "p_zero", "p_one", "cloudy_beta", "clear_beta"):
        ours, theirs = fit.idata["posterior"][name].values, plain[name].values
        assert abs(ours.mean() - theirs.mean()) < 0.2 * theirs.std()
        assert abs(ours.std() / theirs.std() - 1) < 0.2

    p, p_cloudy = expit(np.vstack(plain["logit"].values)), np.vstack(plain["p_cloudy"].values)
    ours = fit.predict(target="process")
    expected = [p.mean(0), p.std(0), *np.quantile(p, [0.025, 0.975], axis=0), p_cloudy.mean(0)]
    for name, values in zip(("mean", "sd", "lower", "upper", "p_cloudy"), expected, strict=True):
        assert np.abs(ours[name] - values).mean() < (0.02 if name in ("lower", "upper") else 0.008)

    fractions = np.mean(np.random.default_rng(0).random(p.shape) < p_cloudy, axis=1)
    whole = fit.cloud_fraction(draws=2400)
    assert abs(whole["mean"].item() - fractions.mean()) < 0.15 * fractions.std()
    assert abs(whole["sd"].item() / fractions.std() - 1) < 0.1
