import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tree_reference import dense_covariance, derivative

from swath.distributions.tree_normal import TreeNormal
from swath.geometry.nested.rectilinear import global_grid
from swath.solvers.tree.prior import STRUCTURES, tree_prior

GRID = global_grid((3, 2), (2,))
CELLS = np.array([0, 6, 7, 7, 11, 20, 29])
VALUES = np.random.default_rng(0).normal(size=(2, 7))


def covariance(level_sd, sigma, structure="homogeneous"):
    tree = dense_covariance(tree_prior(GRID, structure), np.square(level_sd))
    return tree[np.ix_(CELLS, CELLS)] + np.diag(np.square(sigma) * np.ones(7))


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("errors", [1, 7])
def test_density_and_gradient(structure, errors):
    def dense(x):
        return stats.multivariate_normal(cov=covariance(x[1:3], x[3:], structure)).logpdf(
            VALUES[0] - x[0]
        )

    x = pt.vector()
    sigma = x[3:] if errors > 1 else x[3]
    tree = {"grid": GRID, "cells": CELLS, "structure": structure}
    logp = pm.logp(TreeNormal.dist(x[0], level_sd=x[1:3], sigma=sigma, **tree), VALUES[0])
    point = np.linspace(0.5, 1.5, 3 + errors)
    value, gradient = pytensor.function([x], [logp, pt.grad(logp, x)], mode="FAST_COMPILE")(point)
    assert_allclose(value, dense(point), rtol=1e-10)
    assert_allclose(gradient, derivative(dense, point), rtol=1e-8, atol=1e-8)


def test_replicates_have_a_density_each():
    tree = TreeNormal.dist(grid=GRID, cells=CELLS, level_sd=2.0, sigma=0.5, size=2)
    expected = stats.multivariate_normal(cov=covariance([2.0, 2.0], 0.5)).logpdf(VALUES)
    assert_allclose(pm.logp(tree, VALUES).eval(mode="FAST_COMPILE"), expected)


def test_draws_follow_the_density():
    tree = TreeNormal.dist(5.0, grid=GRID, cells=CELLS, level_sd=[1, 2], sigma=0.5, size=4000)
    draws = pm.draw(tree, random_seed=1, mode="FAST_COMPILE")
    white = np.linalg.solve(np.linalg.cholesky(covariance([1.0, 2.0], 0.5)), (draws - 5).T)
    assert_allclose(white @ white.T / 4000, np.eye(7), atol=0.12)


def test_dims_and_the_default_cells():
    with pm.Model(coords={"day": range(3), "cell": range(24)}) as model:
        TreeNormal("field", mu=2.0, grid=GRID, level_sd=1.0, sigma=0.1, dims=("day", "cell"))
    assert_allclose(model.initial_point()["field"], np.full((3, 24), 2.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level_sd": [1, 2, 3]}, "level_sd has 3 values"),
        ({"sigma": 0.0}, "sigma must be positive"),
        ({"cells": [30]}, "from 0 to 29"),
        ({"grid": (4, 4)}, "nested grid"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        TreeNormal.dist(**{"grid": GRID, "level_sd": 1.0, "sigma": 1.0} | change)
