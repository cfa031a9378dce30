import pickle

import numpy as np
import pytest
from mra_twin import condition, exact_covariance, implied_covariance, paper_covariance

from swath.geometry.layout import PartitionLayout
from swath.solvers.mra import blocks, extension
from swath.solvers.mra import solver as solver_module
from swath.solvers.mra.buffers import BufferPool
from swath.solvers.mra.field import PriorField, draw_prior, field_gradient
from swath.solvers.mra.kernel import ChartedKernel, Factor, Kernel, Term
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver
from swath.solvers.threads import limit_threads

N, NEW = 300, 40
SD = np.array([2.0, 3.0])
SPACE = (0, 1)


def every_kind(km=1.0):
    return Kernel(
        [
            Term(
                1.3, [Factor("matern32", SPACE, [0.3 * km, 0.2 * km]), Factor("matern12", (2,), 2)]
            ),
            Term(0.4, [Factor("matern52", SPACE, 0.1 * km), Factor("same", (2,))]),
            Term(0.3, [Factor("expquad", SPACE, 0.3 * km)]),
            Term(0.2),
        ]
    )


def one_term(kind, length, variance=1.0):
    return Kernel([Term(variance, [Factor(kind, SPACE, length)])])


def slopes(function, at, step=1e-5):
    steps = step * np.diag(at)
    return np.array([function(at + e) - function(at - e) for e in steps]) / (2 * step * at)


def divergence(exact, approximate, noise):
    """Kullback and Leibler's, in nats, between the two laws of all the data."""
    nugget = noise * np.eye(len(exact))
    ratio = np.linalg.solve(approximate + nugget, exact + nugget)
    return (np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1]) / 2


class Case:
    def __init__(self, times=3, clustered=False, **settings):
        rng = np.random.default_rng(0)
        X = np.c_[rng.uniform(size=(N + NEW, 2)), rng.integers(times, size=N + NEW)]
        X[4:N, :2] *= 0.2 if clustered else 1
        X[-5:] += [0.3, -0.4, 1.5]
        X[-6] = X[0]
        Z = rng.normal(size=(N + NEW, 2))
        self.X, self.Xnew, self.Z = X[:N], X[N:], Z
        self.kernel = every_kind(100.0 if "geometry" in settings else 1.0)
        self.y, self.noise = 3 + rng.normal(size=N), rng.uniform(0.05, 0.2, N)
        layout = PartitionLayout(**{"knots": 5, "leaf_size": 25, "time_dim": 2, **settings})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(blocks, "SUBTREE_ROWS", (50, 100))
            self.solver = MRASolver(self.X, layout, Z[:N], SD)
        self.sites = self.solver.locate(self.Xnew, Z[N:])
        self.field_cov = implied_covariance(self.solver.partition, self.kernel, self.Xnew)
        self.joint = self.field_cov + Z * SD**2 @ Z.T
        self.posterior = Posterior(self.solver, self.kernel, self.y, self.noise)


CASES = {
    "plane": {},
    "sphere": {"geometry": "sphere"},
    "many times": {"times": 40, "shift": 2},
    "paper": {"splits": (2, 1, 1), "knot_scheme": "cube", "knots": 8},
    "voids": {"clustered": True},
    "one leaf": {"leaf_size": N},
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(**CASES[request.param])


@pytest.fixture(scope="module")
def plane():
    return Case()


def test_likelihood_and_predictions_equal_the_dense_twin(case):
    log_likelihood, mean, cov = condition(case.joint, case.y, case.noise)
    assert case.posterior.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    np.testing.assert_allclose(case.posterior.predict(case.sites), [mean, np.diag(cov)], atol=1e-8)
    np.testing.assert_allclose(case.posterior.covariance(case.sites), cov, atol=1e-8)


def test_coefficients_equal_generalised_least_squares(case):
    Z = case.Z[:N]
    weighted = np.linalg.solve(case.field_cov[:N, :N] + np.diag(case.noise), Z).T
    cov = np.linalg.inv(weighted @ Z + np.diag(SD**-2))
    np.testing.assert_allclose(case.posterior.coefficient_cov, cov, atol=1e-10)
    np.testing.assert_allclose(case.posterior.coefficient_mean, cov @ weighted @ case.y, atol=1e-9)


def test_gradient_equals_the_dense_twins(case):
    precision = np.linalg.inv(case.joint[:N, :N] + np.diag(case.noise))
    scaled = precision @ case.y
    by_covariance = (np.outer(scaled, scaled) - precision) / 2
    gradient = case.posterior.gradient
    np.testing.assert_allclose(gradient.response, -scaled, atol=1e-8)
    np.testing.assert_allclose(gradient.noise_variance, np.diag(by_covariance), atol=1e-8)

    # A complex step differentiates the twin to rounding error.
    at = case.kernel.parameters
    direction = at * np.random.default_rng(1).normal(size=len(at))
    moved = case.kernel.with_parameters(at + 1e-20j * direction)
    change = implied_covariance(case.solver.partition, moved).imag / 1e-20
    assert gradient.kernel @ direction == pytest.approx(np.sum(by_covariance * change), abs=1e-8)


def test_leave_one_out_equals_refitting(plane):
    mean, variance = plane.posterior.leave_one_out()
    for row in (0, 17, N - 1):
        order = np.append(np.delete(np.arange(N), row), row)
        _, centre, spread = condition(
            plane.joint[np.ix_(order, order)], plane.y[order[:-1]], plane.noise[order[:-1]]
        )
        expected = centre.item(), spread.item() + plane.noise[row]
        assert (mean[row], variance[row]) == pytest.approx(expected, abs=1e-8)


def assert_drawn_from(draws, mean, cov, tolerances=(0.05, 0.067)):
    """The tolerances are in sds for the means, and in products of sds for the covariances."""
    sd = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < tolerances[0]
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < tolerances[1]


def test_draws_have_the_posterior_moments(case):
    _, mean, cov = condition(case.joint, case.y, case.noise)
    assert_drawn_from(case.posterior.draw(case.sites, 16_000, np.random.default_rng(2)), mean, cov)


def test_prior_draws_have_the_prior_covariance(plane):
    draws = draw_prior(plane.solver, plane.kernel, 16_000, np.random.default_rng(3))
    assert_drawn_from(draws, 0.0, plane.joint[:N, :N])


def test_a_crowded_leaf_is_drawn_in_pieces():
    rng = np.random.default_rng(4)
    solver = MRASolver(rng.uniform(size=(20, 2)))
    posterior = Posterior(solver, one_term("matern32", 0.2), rng.normal(size=20), 0.1)
    side = np.linspace(0, 1, 36)
    sites = solver.locate(np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2))
    assert len(sites.order) > 3 * extension.JOINTLY
    draws = posterior.draw(sites, 4000, rng)
    assert_drawn_from(draws, posterior.predict(sites)[0], posterior.covariance(sites), (0.1, 0.134))


@pytest.mark.parametrize("scheme", ["boundary", "random", "cube"])
def test_inheriting_every_knot_is_the_papers_definition(scheme):
    case = Case(knot_scheme=scheme, neighbours="all")
    joint = paper_covariance(case.solver.partition, case.kernel) + case.Z[:N] * SD**2 @ case.Z[:N].T
    expected = condition(joint, case.y, case.noise)[0]
    assert case.posterior.log_likelihood == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("kind", ["matern12", "matern32", "expquad"])
def test_more_knots_approach_the_exact_process(kind):
    X, kernel = np.random.default_rng(5).uniform(size=(400, 2)), one_term(kind, 0.2)
    divergences = []
    for knots in (2, 6, 20, 400):
        partition = MRASolver(X, PartitionLayout(knots, leaf_size=30)).partition
        exact = exact_covariance(kernel, partition.chart, X.T)
        divergences.append(divergence(exact, implied_covariance(partition, kernel), 0.01))
    assert np.all(np.diff(divergences) < 0)
    assert divergences[2] < 1 and divergences[3] < 1e-6


def test_threads_pickling_budget_and_stale_memory_change_nothing(plane, monkeypatch):
    def results(solver, **options):
        posterior = Posterior(solver, plane.kernel, plane.y, plane.noise, **options)
        draws = posterior.draw(plane.sites, 2, np.random.default_rng(0))
        parts = *posterior.gradient, *posterior.predict(plane.sites), *draws
        return np.concatenate([[posterior.log_likelihood], *parts])

    with limit_threads(1):
        expected = results(plane.solver)
    borrow = BufferPool.borrow
    monkeypatch.setattr(BufferPool, "borrow", lambda *args: borrow(*args) + np.nan)
    monkeypatch.setattr(solver_module, "TAPE_BUDGET", 0)
    copy = pickle.loads(pickle.dumps(plane.solver))
    del copy.kept_blocks
    assert all(block.children for block in copy.kept_blocks) and len(copy.levels) > 2
    with limit_threads(3):
        np.testing.assert_array_equal(results(copy, keep=False), expected)


def test_a_buffer_is_lent_again_only_when_its_views_are_gone():
    pool = BufferPool()
    view = pool.borrow(50_000)[10:]
    view[:] = 7.0
    pool.borrow(50_000)[:] = 0.0
    assert np.all(view == 7.0)
    del view
    assert pool.borrow(50_000)[10] == 7.0


@pytest.mark.parametrize("parameters", [(1, 0, 0), (np.inf, 1, 1), (np.nan, 1, 1), (-1, 1, 1)])
def test_impossible_parameters_give_minus_infinity(parameters):
    solver = MRASolver(np.random.default_rng(6).uniform(size=(200, 2)))
    kernel = one_term("matern32", 1.0).with_parameters(np.array(parameters))
    posterior = Posterior(solver, kernel, np.ones(200), 0.1)
    assert posterior.log_likelihood == -np.inf
    with pytest.raises(np.linalg.LinAlgError, match="cannot be factored"):
        posterior.leave_one_out()


def test_repeated_locations_without_noise_give_minus_infinity():
    posterior = Posterior(MRASolver(np.zeros((9, 2))), one_term("matern12", 1), np.arange(9), 0)
    assert posterior.log_likelihood == -np.inf


def awkward_locations():
    rng = np.random.default_rng(7)
    u = rng.uniform(size=(400, 2))
    return {
        "duplicates": u[rng.integers(25, size=400)],
        "one place": np.ones((400, 2)),
        "diagonal": u[:, [0, 0]],
        "level line": u * [1, 0],
        "near 1e7": u[:120] + 1e7,
        "one point": u[:1],
    }


@pytest.mark.parametrize("name", awkward_locations())
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_awkward_locations_are_close_to_exact_at_any_scale(name, scale):
    X, kernel = awkward_locations()[name], one_term("matern32", 0.2, scale**2)
    solver = MRASolver(X)
    exact, noise = exact_covariance(kernel, solver.partition.chart, X.T), (0.1 * scale) ** 2
    z = np.random.default_rng(8).normal(size=len(X))
    y = np.linalg.cholesky(exact + noise * np.eye(len(X))) @ z
    posterior = Posterior(solver, kernel, y, noise)
    implied = implied_covariance(solver.partition, kernel)
    assert posterior.log_likelihood == pytest.approx(condition(implied, y, noise)[0], abs=1e-6)
    assert divergence(exact, implied, noise) < 0.05
    assert np.isfinite(posterior.gradient.kernel).all()


def test_a_large_mean_and_confounded_covariates_keep_the_likelihood_smooth(plane):
    day = plane.X[:, 2]
    Z = np.c_[np.ones(N), day == 1, day != 1, 1e7 + plane.X[:, 0]]
    solver = MRASolver(plane.X, PartitionLayout(time_dim=2), Z, 1e4)

    def log_likelihood(parameters):
        kernel = plane.kernel.with_parameters(parameters)
        return Posterior(solver, kernel, 1e5 + plane.y, 0.1).log_likelihood

    gradient = Posterior(solver, plane.kernel, 1e5 + plane.y, 0.1).gradient.kernel
    np.testing.assert_allclose(gradient, slopes(log_likelihood, plane.kernel.parameters), atol=1e-3)


@pytest.mark.parametrize("kind", ["matern12", "matern32", "matern52", "expquad"])
def test_compiled_correlations_are_accurate_to_rounding(kind):
    points = np.c_[np.linspace(0, 9, 700) ** 2, np.zeros(700)]
    kernel, chart = one_term(kind, 1.5), MRASolver(points).partition.chart
    found = extension.covariance(ChartedKernel(kernel, chart), points.T, points.T)
    np.testing.assert_allclose(found, exact_covariance(kernel, chart, points.T), 1e-13, 1e-22)


def test_the_basis_equals_its_dense_twin(case):
    field = PriorField(case.solver, case.kernel, np.eye(case.solver.site_count))
    jitter = extension.JITTER * case.kernel.variance * np.eye(N)
    expected = case.field_cov[:N, :N] + jitter
    np.testing.assert_allclose(field.at_data @ field.at_data.T, expected, atol=1e-10)
    F, weights_cov = field.sparse_basis()
    np.testing.assert_allclose((F @ weights_cov @ F.T).toarray(), expected, atol=1e-6)


def test_the_basis_passes_a_gradient_check(case):
    rng = np.random.default_rng(9)
    (weights, direction), cotangent = rng.normal(size=(2, case.solver.site_count)), case.y

    def value(parameters, weights=weights):
        kernel = case.kernel.with_parameters(parameters)
        return PriorField(case.solver, kernel, weights).at_data @ cotangent

    field, at = PriorField(case.solver, case.kernel, weights), case.kernel.parameters
    by_kernel, by_weights = field_gradient(
        case.solver, case.kernel, weights, field.values, field.tape, cotangent
    )
    np.testing.assert_allclose(at * by_kernel, at * slopes(value, at), rtol=1e-5, atol=1e-4)
    assert by_weights @ direction == pytest.approx(value(at, direction), rel=1e-9)


def test_new_points_given_the_weights_complete_the_prior(plane):
    solver, kernel, sites = plane.solver, plane.kernel, plane.sites
    weights = np.random.default_rng(11).normal(size=solver.site_count)
    # These weights make the field the covariance of each place with one observation.
    first = PriorField(solver, kernel, np.eye(solver.site_count)).at_data[1]
    np.testing.assert_allclose(
        PriorField(solver, kernel, first).predict(sites)[0], plane.field_cov[1, N:], atol=1e-6
    )
    field = PriorField(solver, kernel, weights)
    (mean, variance), remainder = field.predict(sites), field.covariance(sites)
    np.testing.assert_allclose(variance, np.diag(remainder), atol=1e-12)
    draws = field.draw(sites, 16_000, np.random.default_rng(10))
    assert_drawn_from(draws, mean, remainder + extension.JITTER * kernel.variance * np.eye(NEW))
