"""The joint search for parameters and weights, on groups of rows with two sources of variance."""

import numpy as np
import pymc as pm
import pytest

from swath.inference.mode import bfgs_update
from swath.inference.objective import Objective
from swath.inference.weights import Surfaces, joint_mode

GROUPS, ROWS = 120, 200


def searched(true_scale, prior, seed=0):
    """The second source is too weak to see, but could not be much stronger."""
    rng = np.random.default_rng(seed)
    sds = np.hypot(np.exp(true_scale * rng.normal(size=GROUPS)), 0.03)
    squares = sds**2 * rng.chisquare(ROWS, GROUPS)
    with pm.Model() as model:
        level, scale = pm.Normal("level"), pm.Exponential("scale", initval=0.3)
        strong, weak = (pm.Normal(name, shape=GROUPS) for name in ("strong", "weak"))
        variance = np.exp(2 * (level + scale * strong)) + 0.03**2 * np.exp(2 * scale * weak)
        pm.Gamma("squares", ROWS / 2, 0.5 / variance, observed=squares)
    surfaces = Surfaces(["strong", "weak"], ROWS * np.eye(GROUPS), "scale", prior)
    return joint_mode(Objective(model).holding(surfaces.variables), surfaces, 200, False), sds


@pytest.mark.parametrize("true_scale", [0.2, 0.8])
def test_the_scale_is_recovered_and_the_draws_have_the_posteriors_spread(true_scale):
    mode, sds = searched(true_scale, pm.Exponential.dist(1.0))
    assert mode.problem is None
    assert mode.scale == pytest.approx(true_scale, rel=0.3)
    draws = mode.draws(200, np.random.default_rng(1))
    strong, weak = (draws["scale"][:, None] * draws[name] for name in ("strong", "weak"))
    drawn = np.log(np.hypot(np.exp(strong), 0.03 * np.exp(weak)))
    # A variance from ROWS rows gives its log sd to within 1 / sqrt(2 ROWS).
    assert np.median(drawn.std(axis=0)) == pytest.approx((2 * ROWS) ** -0.5, rel=0.4)
    assert np.corrcoef(drawn.mean(axis=0), np.log(sds))[0, 1] > 0.9


def test_a_scale_beyond_those_that_are_tried_is_reported():
    mode, _ = searched(0.8, pm.LogNormal.dist(np.log(50), 0.01))
    assert "did not settle" in mode.problem


def test_a_bfgs_update_is_the_textbook_product():
    rng = np.random.default_rng(0)
    root, step = rng.normal(size=(5, 5)), rng.normal(size=5)
    change = step + 0.3 * rng.normal(size=5)
    keep = np.eye(5) - np.outer(step, change) / (step @ change)
    expected = keep @ root @ root.T @ keep.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(bfgs_update(root @ root.T, step, change), expected)
