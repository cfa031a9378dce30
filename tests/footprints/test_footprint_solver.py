"""Rows that are averages, against dense algebra on their nodes."""

import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.spatial.distance import cdist

from swath.geometry.footprints import Shapes
from swath.geometry.layout import PartitionLayout
from swath.geometry.space import embed
from swath.solvers.mra import blocks
from swath.solvers.mra.averages import NewRows
from swath.solvers.mra.field import PriorField
from swath.solvers.mra.kernel import Factor, Kernel, Term
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver


def mixed_rows(rng, geometry, points=150, areas=12, nodes=16):
    """Points, and discs, boxes and triangles that overlap, in a square of side 10."""
    xy = rng.uniform(0, 10, (points + 3 * areas, 2)) + np.array([175, 50]) * (geometry == "sphere")
    discs, boxes, triangles = np.split(xy[points:], 3)
    values = [None] * points + [rng.uniform(1, 4) * scale(geometry) for _ in discs]
    values += [shapely.box(x - 1, y - 2, x + 1, y + 2) for x, y in boxes]
    values += [shapely.Polygon(at + np.array([[-2, -1], [3, -1], [-1, 2]])) for at in triangles]
    mix = rng.permutation(len(xy))
    shapes = Shapes.read([values[i] for i in mix], xy[mix], geometry)
    return xy[mix], shapes.footprints(xy[mix], geometry, nodes)


def scale(geometry):
    return 90.0 if geometry == "sphere" else 1.0


def two_scales(geometry):
    factors = [Factor(kind, (0, 1), size * scale(geometry)) for kind, size in SCALES]
    return Kernel([Term(1.5, factors[:1]), Term(0.4, factors[1:])])


SCALES = ("matern12", 3.0), ("matern32", 0.8)


def dense(geometry, a, b):
    distance = cdist(embed(a.places, geometry), embed(b.places, geometry)) / scale(geometry)
    short = np.sqrt(3) * distance / 0.8
    among_nodes = 1.5 * np.exp(-distance / 3) + 0.4 * (1 + short) * np.exp(-short)
    return a.averaging @ among_nodes @ b.averaging.T


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "SUBTREE_ROWS", (200, 200))


@pytest.mark.parametrize("geometry", ["plane", "sphere"])
@pytest.mark.parametrize(
    "settings",
    [{"leaf_size": 5000}, {"leaf_size": 60, "knots": 400, "neighbours": "all"}],
    ids=["one leaf", "every node a knot"],
)
def test_an_exact_partition_is_dense_quadrature(geometry, settings):
    rng = np.random.default_rng(0)
    xy, footprints = mixed_rows(rng, geometry, points=100, areas=5)
    new, new_footprints = mixed_rows(rng, geometry, points=10, areas=3)
    design, new_design = rng.normal(size=(len(xy), 2)), rng.normal(size=(len(new), 2))
    noise = rng.uniform(0.05, 0.2, len(xy))
    K = dense(geometry, footprints, footprints) + design @ design.T + np.diag(noise)
    y = np.linalg.cholesky(K) @ rng.normal(size=len(xy))
    solver = MRASolver(xy, PartitionLayout(geometry=geometry, **settings), design, 1.0, footprints)
    posterior = Posterior(solver, two_scales(geometry), y, noise)

    exact = stats.multivariate_normal(cov=K).logpdf(y)
    assert posterior.log_likelihood == pytest.approx(exact, abs=1e-4)
    Q = np.linalg.inv(K)
    expected = y - Q @ y / np.diag(Q), 1 / np.diag(Q)
    np.testing.assert_allclose(posterior.leave_one_out(), expected, atol=1e-5)
    np.testing.assert_allclose(posterior.gradient.response, -Q @ y, atol=1e-4)
    if "knots" not in settings:  # new points in different leaves share only the knots
        cross = dense(geometry, new_footprints, footprints) + new_design @ design.T
        prior = dense(geometry, new_footprints, new_footprints) + new_design @ new_design.T
        rows, cov = (
            NewRows.locate(solver, new, new_design, new_footprints),
            prior - cross @ Q @ cross.T,
        )
        np.testing.assert_allclose(
            rows.moments(posterior), (cross @ Q @ y, np.diag(cov)), atol=1e-6
        )
        np.testing.assert_allclose(rows.covariance(posterior), cov, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_default_partition_is_close_to_dense_quadrature(seed):
    rng = np.random.default_rng(seed)
    xy, footprints = mixed_rows(rng, "plane", points=300)
    new, new_footprints = mixed_rows(rng, "plane", points=50, areas=5)
    K = dense("plane", footprints, footprints) + 0.05 * np.eye(len(xy))
    y = np.linalg.cholesky(K) @ rng.normal(size=len(xy))
    solver = MRASolver(xy, footprints=footprints)
    posterior = Posterior(solver, two_scales("plane"), y, 0.05)
    exact = stats.multivariate_normal(cov=K).logpdf(y)
    assert posterior.log_likelihood == pytest.approx(exact, abs=3)

    cross = dense("plane", new_footprints, footprints)
    gain = np.linalg.solve(K, cross.T).T
    sd = np.sqrt(np.diag(dense("plane", new_footprints, new_footprints) - gain @ cross.T))
    mean, variance = NewRows.locate(solver, new, None, new_footprints).moments(posterior)
    assert np.sqrt(np.mean(((mean - gain @ y) / sd) ** 2)) < 0.15
    assert np.abs(np.sqrt(variance) / sd - 1).mean() < 0.05


@pytest.fixture
def approximate():
    rng = np.random.default_rng(1)
    xy, footprints = mixed_rows(rng, "plane")
    design = rng.normal(size=(len(xy), 1))
    solver = MRASolver(xy, PartitionLayout(knots=5, leaf_size=30), design, 1.0, footprints)
    assert len(solver.levels) > 2
    return solver, NewRows.locate(solver, xy, design, footprints), rng.normal(size=len(xy))


def test_the_gradient_matches_differences(approximate):
    solver, _, y = approximate
    kernel, noise = two_scales("plane"), np.full(len(y), 0.1)
    gradient = Posterior(solver, kernel, y, noise).gradient
    for direction in np.random.default_rng(0).normal(size=(4, 6 + len(y))):
        up, down = (
            Posterior(
                solver, kernel.with_parameters(kernel.parameters + step[:6]), y, noise + step[6:]
            ).log_likelihood
            for step in (1e-5 * direction, -1e-5 * direction)
        )
        slope = np.append(gradient.kernel, gradient.noise_variance) @ direction
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-4)


def test_a_row_is_the_average_of_the_field_even_across_cuts(approximate):
    """Predictions at its nodes must give the posterior that the likelihood implies for the row."""
    solver, rows, y = approximate
    posterior = Posterior(solver, two_scales("plane"), y, 0.1)
    alone, spread = posterior.leave_one_out()
    share = 1 - 0.1 / spread
    areas = rows.footprints.counts > 1
    mean, variance = rows.moments(posterior)
    np.testing.assert_allclose(mean, alone + share * (y - alone), atol=1e-4)
    np.testing.assert_allclose(variance, 0.1 * share, atol=1e-6)
    np.testing.assert_allclose(np.diag(rows.covariance(posterior)), variance, atol=1e-8)

    sharp = Posterior(solver, two_scales("plane"), mean, np.where(areas, 1e-7, 0.1))
    draws = rows.draw(sharp, 20, np.random.default_rng(0))
    assert np.abs(draws - mean)[:, areas].max() < 0.005


def test_the_prior_basis_has_the_same_averages(approximate):
    solver, rows, _ = approximate
    weights = np.random.default_rng(0).normal(size=solver.site_count)
    field = PriorField(solver, two_scales("plane"), weights)
    mean, variance = rows.moments(field)
    np.testing.assert_allclose(mean, field.at_data, atol=2e-3)
    assert variance.max() < 1e-6


def test_a_multiplier_scales_the_whole_footprint():
    rng = np.random.default_rng(2)
    xy, footprints = mixed_rows(rng, "plane", points=40, areas=3)
    X, y = np.column_stack([xy, rng.uniform(0.5, 2, len(xy))]), rng.normal(size=len(xy))
    kernel = Kernel([Term(each.variance, each.factors, 2) for each in two_scales("plane").terms])
    layout = PartitionLayout(400, 60, neighbours="all", space_dims=(0, 1))
    posterior = Posterior(
        MRASolver(X, layout, footprints=footprints, kernel=kernel), kernel, y, 0.3
    )
    K = np.outer(X[:, 2], X[:, 2]) * dense("plane", footprints, footprints) + 0.3 * np.eye(len(y))
    exact = stats.multivariate_normal(cov=K).logpdf(y)
    assert posterior.log_likelihood == pytest.approx(exact, abs=1e-4)
