"""An "inla" fit that held many weights, against posteriors that are known exactly."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import swath
from swath.inference.laplace import integrate
from swath.inference.objective import Objective
from swath.inference.release import released
from swath.inference.weights import Surfaces, joint_mode

GROUPS = 60
LEVELS = np.linspace(-3, 3, 3001)


def fitted(observe):
    """The draws of `level` with the weights held, and the whole fit."""
    with pm.Model() as model:
        pm.Deterministic("scale", pm.math.ones(()))
        observe(pm.Normal("level"), pm.Normal("weights", shape=GROUPS))
    surfaces, rng = Surfaces(["weights"], np.eye(GROUPS), "scale", 1.0), np.random.default_rng(0)
    mode = joint_mode(Objective(model).holding(surfaces.variables), surfaces, 200, False)
    idata = integrate(mode.of_the_rest(), 600, 1, 200, rng, False)
    return idata["posterior"]["level"].values, released(idata, mode, rng, False)


def exact(log_likelihoods):
    """The mean and sd of `level`, and the log evidence, from each group's density at `LEVELS`."""
    density = log_likelihoods.sum(axis=0) + stats.norm.logpdf(LEVELS)
    chances = special.softmax(density)
    mean = chances @ LEVELS
    evidence = special.logsumexp(density) + np.log(LEVELS[1] - LEVELS[0])
    return mean, np.sqrt(chances @ (LEVELS - mean) ** 2), evidence


def test_a_mean_that_the_weights_could_explain_gets_its_whole_sd():
    y = np.random.default_rng(1).normal(0.5, 1.2, GROUPS)
    held, idata = fitted(lambda level, weights: pm.Normal("y", level + weights, 0.7, observed=y))
    mean, sd, evidence = exact(stats.norm.logpdf(y[:, None], LEVELS, np.hypot(1, 0.7)))
    level = idata["posterior"]["level"].values
    assert held.std() < 0.7 * sd
    assert level.std() == pytest.approx(sd, rel=0.2)
    assert level.mean() == pytest.approx(mean, abs=0.15 * sd)
    assert idata["marginals"]["sd"].item() == pytest.approx(level.std())
    assert idata.attrs["log_evidence"] == pytest.approx(evidence, abs=0.3)


def test_a_noise_that_the_weights_mode_understates_is_moved_back():
    y = np.random.default_rng(1).normal(size=(GROUPS, 6))
    y += np.random.default_rng(2).normal(size=(GROUPS, 1))
    held, idata = fitted(
        lambda level, weights: pm.Normal("y", weights[:, None], np.exp(level), observed=y)
    )
    densities = [
        stats.multivariate_normal.logpdf(y, np.zeros(6), 1 + np.exp(2 * level) * np.eye(6))
        for level in LEVELS
    ]
    mean, sd, _ = exact(np.transpose(densities))
    assert held.mean() < mean - 1.5 * sd
    assert idata["posterior"]["level"].values.mean() == pytest.approx(mean, abs=0.5 * sd)


def test_draws_of_the_weights_with_no_density_are_reported():
    def walled(level, weights):
        pm.Normal("y", level + weights, 0.7, observed=np.zeros(GROUPS))
        pm.Potential("wall", pm.math.switch(weights[0] < 1, 0.0, -np.inf))

    with pytest.warns(swath.ConvergenceWarning, match="not finite at some draws"):
        idata = fitted(walled)[1]
    assert idata["posterior"]["weights"][..., 0].max() < 1
