import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc.distributions.shape_utils import change_dist_size
from scipy import sparse, stats

from swath.custom_ops.basis_product import BasisProduct
from swath.distributions.low_rank_normal import LowRankNormal
from swath.geometry.basis_matrix import BasisMatrix
from swath.solvers.woodbury import Woodbury

FAST = "FAST_COMPILE"


def problem(seed=0, n=12, r=4, rank=4):
    rng = np.random.default_rng(seed)
    basis = rng.normal(size=(n, r)) * (rng.random((n, r)) < 0.6)
    root = rng.normal(size=(r, rank))
    return rng.normal(size=n), basis, root @ root.T, rng.uniform(0.2, 1, n)


@given(seed=st.integers(0, 999), rank=st.integers(0, 4), equal=st.booleans(), dense=st.booleans())
def test_solver_equals_dense_algebra(seed, rank, equal, dense):
    y, basis, cov, var = problem(seed, rank=rank)
    var = var[0] if equal else var
    centred = BasisMatrix(sparse.csr_array(basis), basis.mean(axis=0))
    basis = centred.toarray()
    solved = Woodbury(y, basis if dense else centred, cov, var)
    whole = basis @ cov @ basis.T + var * np.eye(len(y))
    gain = cov @ basis.T @ np.linalg.inv(whole)
    assert solved.log_density == pytest.approx(stats.multivariate_normal(cov=whole).logpdf(y))
    np.testing.assert_allclose(solved.weights_mean, gain @ y, atol=1e-9)
    np.testing.assert_allclose(solved.weights_cov, cov - gain @ basis @ cov, atol=1e-9)
    np.testing.assert_allclose(solved.precision_diagonal, np.diag(np.linalg.inv(whole)))


@pytest.mark.parametrize("kind", ["symbolic", "dense", "sparse"])
@pytest.mark.parametrize("equal", [True, False])
def test_logp_and_gradients_equal_pymcs_dense_normal(kind, equal):
    y, basis, _, var = problem()
    inputs = [pt.vector(), pt.matrix(), pt.scalar() if equal else pt.vector(), pt.matrix()]
    mu, root, noise, symbolic = inputs
    ours = {"symbolic": symbolic, "dense": basis, "sparse": sparse.coo_matrix(basis)}[kind]
    cov = root @ root.T
    whole = symbolic @ cov @ symbolic.T + noise * pt.eye(len(y))
    wanted = inputs if kind == "symbolic" else inputs[:3]
    results = []
    for dist in (
        LowRankNormal.dist(mu, basis=ours, cov=cov, var=noise),
        pm.MvNormal.dist(mu, cov=whole),
    ):
        logp = pm.logp(dist, y)
        outputs = [logp, *pt.grad(logp, wanted)]
        function = pytensor.function(inputs, outputs, mode=FAST, on_unused_input="ignore")
        results.append(function(y[::-1], basis[:4, :3], var[0] if equal else var, basis))
    for got, expected in zip(*results, strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-9)


@pytest.mark.parametrize("wrap", [sparse.csr_array, pt.as_tensor])
def test_draws_and_batches(wrap):
    mu, basis, cov, var = problem(n=5, rank=2)
    whole = basis @ cov @ basis.T + np.diag(var)
    dist = LowRankNormal.dist(mu, basis=wrap(basis), cov=cov, var=var)
    draws = pm.draw(change_dist_size(dist, (40_000,)), random_seed=1, mode=FAST)
    white = np.linalg.solve(np.linalg.cholesky(whole), (draws - mu).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(white), np.eye(5), atol=0.04)
    np.testing.assert_allclose(
        pm.logp(dist, draws[:3]).eval(mode=FAST),
        stats.multivariate_normal(mu, whole).logpdf(draws[:3]),
    )


@pytest.mark.parametrize("shape", [(4,), (3, 4)])
def test_the_product_with_a_fixed_basis_has_its_gradient(shape):
    y, basis, _, _ = problem()
    centred, weights = BasisMatrix(sparse.csr_array(basis), basis[0]), pt.tensor(shape=shape)
    gradient = pt.grad(pt.sum(y * BasisProduct(centred)(weights)), weights)
    got = gradient.eval({weights: np.ones(shape)}, mode=FAST, on_unused_input="ignore")
    np.testing.assert_allclose(got, np.broadcast_to(y @ (basis - basis[0]), shape))


def test_in_a_model_with_dims():
    y, basis, cov, _ = problem()
    with pm.Model(coords={"site": range(12), "day": range(2)}) as model:
        var = pm.Normal("var", 1.0)
        shared = {"basis": sparse.csr_array(basis), "cov": cov, "var": var}
        LowRankNormal("y", **shared, observed=y, dims="site")
        LowRankNormal("free", 3.0, **shared, dims=("day", "site"))
        prior = pm.sample_prior_predictive(2, random_seed=3, compile_kwargs={"mode": FAST})
    assert prior["prior"]["free"].shape == (1, 2, 2, 12)
    model = cloudpickle.loads(cloudpickle.dumps(model))
    point = {"var": 1.0, "free": np.stack([y, -y]) + 3}
    logp = model.compile_logp(mode=FAST)
    each = stats.multivariate_normal(cov=basis @ cov @ basis.T + np.eye(12)).logpdf(y)
    assert logp(point) == pytest.approx(3 * each + stats.norm.logpdf(0))
    assert logp(point | {"var": -1.0}) == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov": np.eye(3)}, "cov has shape"),
        ({"cov": -np.eye(4)}, "semidefinite"),
        ({"var": np.ones(5)}, "var has 5"),
        ({"var": 0.0}, "positive"),
        ({"basis": np.ones(12)}, "points, functions"),
        ({"basis": np.full((12, 4), np.nan)}, "missing"),
    ],
)
def test_bad_arguments_are_named(change, message):
    _, basis, cov, var = problem()
    with pytest.raises(ValueError, match=message):
        LowRankNormal.dist(**{"basis": basis, "cov": cov, "var": var} | change)
