"""MARS in a user's own model, against the prior and against exact enumeration."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import swath
from swath.distributions.mars import MARS
from swath.distributions.mars_step import ReversibleJump
from swath.solvers.mars import guide as guides
from swath.solvers.mars.prior import structure_log_prior, term_prior
from swath.solvers.mars.proposals import NO_MOVE, propose
from swath.solvers.mars.subsets import choose_subset

PYTHON = {"mode": "FAST_COMPILE"}


def run_step(model, draws, seed, jumps=6):
    step = ReversibleJump([model["f_terms"]], model=model, jumps=jumps)
    step.setup_chain(np.random.default_rng(seed), 30, draws)
    point = {"f_terms": np.zeros(model["f_terms"].type.shape)}
    tables = []
    for iteration in range(draws + 30):
        if iteration == 30:
            step.stop_tuning()
        point, _ = step.step(point)
        tables.append(point["f_terms"])
    return np.array(tables[30:])


def assert_mean(series, expected):
    """Within 5.5 standard errors by 25 batch means, which chance passes once in 80,000."""
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(series, 25)])
    error = batches.std(axis=0, ddof=1) / 5
    assert np.all(np.abs(batches.mean(axis=0) - expected) <= 5.5 * error + 2e-3)
    assert np.all(error < 0.05 * np.maximum(1, np.abs(expected)))


def all_terms(X):
    """Every term, as a row of six numbers, with its prior probability."""
    inputs = X.shape[1]
    kinds = inputs * (inputs + 3) / 2
    hinges = [
        ((j, sign, knot), 1 / (2 * len(np.unique(X[:, j]))))
        for j in range(inputs)
        for sign in (-1, 1)
        for knot in np.unique(X[:, j])
    ]
    single = [((*a, 0, 0, 0), p / kinds) for a, p in hinges]
    pairs = [((*a, *b), p * q / kinds) for a, p in hinges for b, q in hinges if a[0] <= b[0]]
    return single + pairs


def column(term, X):
    unit = np.ptp(X, axis=0)
    hinges = [(int(j), sign, knot) for j, sign, knot in (term[:3], term[3:6]) if sign]
    return np.prod([np.maximum(s * (X[:, j] - t), 0) / unit[j] for j, s, t in hinges], axis=0)


@pytest.mark.parametrize("source", ["step", "draw"])
def test_without_a_likelihood_the_prior_comes_back(source):
    X = np.column_stack([[0.0, 1, 2, 7, 7, 7], [5.0, 5, 5, 15, 25, 25]])
    settings = {"sigma": 2.0, "mean_terms": 3, "max_terms": 4}
    if source == "draw":
        tables = pm.draw(MARS.dist(X, **settings), 5000, random_seed=1, **PYTHON)
    else:
        with pm.Model() as model:
            MARS("f", X, **settings)
        tables = run_step(model, 3000, seed=1)
    counts = (tables[:, :, 1] != 0).sum(axis=1)
    poisson = stats.poisson.pmf(range(5), 3) / stats.poisson.cdf(4, 3)
    assert_mean(counts[:, None] == np.arange(5), poisson)
    terms = tables[tables[:, :, 1] != 0]
    second = terms[:, 4] != 0
    assert_mean(second, 3 / 5)
    assert_mean(second & (terms[:, 0] != terms[:, 3]), 1 / 5)
    assert_mean(terms[:, 1] > 0, 1 / 2)
    assert_mean(terms[terms[:, 0] == 0, 2:3] == [0, 1, 2, 7], 1 / 4)
    assert_mean(terms[second & (terms[:, 3] == 1), 5:6] == [5, 15, 25], 1 / 3)
    assert_mean(np.abs(tables[:, 0, 6]), 2 * np.sqrt(2 / np.pi))


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_the_step_returns_the_enumerated_posterior(family):
    X = np.repeat([0.0, 1, 4], 6)[:, None]
    sigma, most = 2.0, 2
    y = np.array([1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0])
    normal = stats.qmc.MultivariateNormalQMC(np.zeros(most + 1), rng=0).random(4096).T
    weights, counts, means = [], [], []
    for count in range(most + 1):
        for chosen in itertools.product(all_terms(X), repeat=count):
            P = sigma * np.column_stack([np.ones(len(X))] + [column(t, X) for t, _ in chosen])
            if family == "normal":
                cov = P @ P.T + 0.3**2 * np.eye(len(X))
                solved = np.linalg.solve(cov, y)
                evidence = np.exp(-(y @ solved + np.linalg.slogdet(cov)[1]) / 2)
                mean = (P @ P.T @ solved)[::6]
            else:
                f = P[::6] @ normal[: count + 1]
                like = np.exp(y.reshape(3, 6).sum(1) @ f + 6 * special.log_expit(-f).sum(0))
                evidence, mean = like.mean(), f @ like / like.sum()
            prior = stats.poisson.pmf(count, 1) * np.prod([p for _, p in chosen])
            weights.append(prior * evidence)
            counts.append(count)
            means.append(mean)
    weights = np.array(weights) / np.sum(weights)
    with pm.Model() as model:
        # The six readings at each place enter by their sum.
        f, sums = (
            MARS("f", X[::6], sigma=sigma, mean_terms=1, max_terms=most),
            y.reshape(3, 6).sum(1),
        )
        if family == "normal":
            pm.Normal("y", f, 0.3 / np.sqrt(6), observed=sums / 6)
        else:
            pm.Potential("y", (sums * f - 6 * pm.math.log1pexp(f)).sum())
    tables = run_step(model, 2500, seed=2)
    sampled = (tables[:, :, 1] != 0).sum(axis=1)
    assert_mean(sampled[:, None] == np.arange(most + 1), np.bincount(counts, weights))
    assert_mean(MARS.surface(tables, X[::6]), weights @ means)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_guided_proposals_of_any_order_keep_the_prior(order, monkeypatch):
    """The guide knows only two terms, and proposes them far more often than the prior would."""
    X, rng = np.column_stack([np.arange(6.0), [0, 0, 0, 0, 1, 2]]), np.random.default_rng(order)
    prior, width = term_prior(X, 1.5, 2, order), 3 * max(order, 2)
    known = np.zeros((3, width + 1))
    known[1, :3], known[2, : 3 * order] = [1, 1, 0], [0, -1, 4, 0, 1, 1, 1, 1, 2][: 3 * order]
    monkeypatch.setattr(guides, "REACH", 0.2)
    guide = guides.make_guide(prior, known)
    terms, active, kept = np.zeros((3, width)), np.zeros(3, dtype=bool), []
    for step, threshold in enumerate(-rng.standard_exponential(40_000)):
        move, old, new, log_odds = propose(prior, guide, 1.0, terms, active, rng)
        if move != NO_MOVE and log_odds > threshold:
            active = (active | (np.arange(3) == new)) & (np.arange(3) != old)
        if step % 5 == 0:
            kept.append(terms[active])
    counts, hinges = (
        np.array([len(k) for k in kept]),
        np.concatenate(kept).reshape(-1, width // 3, 3),
    )
    assert_mean(counts[:, None] == np.arange(3), np.array([1, 1.5, 1.125]) / 3.625)
    kinds = [(a, b) for a in range(order + 1) for b in range(order + 1 - a) if a + b]
    used = np.stack([((hinges[..., 1] != 0) & (hinges[..., 0] == j)).sum(1) for j in (0, 1)], 1)
    assert_mean((used[:, None] == kinds).all(axis=2), 1 / len(kinds))
    assert_mean(hinges[:, 0, 1] > 0, 1 / 2)
    assert_mean(hinges[hinges[:, 0, 0] == 0, 0, 2:] == np.arange(6), 1 / 6)
    table = np.zeros_like(known)
    table[1] = known[2]
    expected = 1.5 / 3.625 / len(kinds) / np.prod([12, 12, 6][:order])
    assert structure_log_prior(prior, table) == pytest.approx(np.log(expected))


def test_the_walk_among_candidates_returns_the_enumerated_posterior():
    rng = np.random.default_rng(0)
    P = rng.normal(size=(8, 5)) + rng.normal(size=(8, 1))
    G, b, log_odds = P.T @ P + np.eye(5), P.T @ rng.normal(size=8), rng.normal(0.5, 0.7, 5)
    subsets = [list(s) for k in range(4) for s in itertools.combinations(range(5), k)]
    chances, means = [], np.zeros((len(subsets), 5))
    for mean, s in zip(means, subsets, strict=True):
        mean[s] = np.linalg.solve(G[s][:, s], b[s])
        evidence = np.exp(b @ mean / 2) / np.sqrt(np.linalg.det(G[s][:, s]))
        chances.append(evidence * np.exp(log_odds[s].sum()) * special.factorial(5 - len(s)))
    chances, inside, draws = (
        np.array(chances) / sum(chances),
        np.zeros(5, bool),
        np.zeros((6000, 5)),
    )
    for draw in draws:
        order = np.argsort(~inside)
        given = G[order][:, order], b[order], log_odds[order]
        subset, weights = choose_subset(*given, int(inside.sum()), 3, rng)
        draw[order[subset]] = weights
        inside = draw != 0
    assert_mean(((draws != 0)[:, None] == (means != 0)).all(axis=2), chances)
    assert_mean(draws, chances @ means)


def test_logp_is_the_prior_written_out():
    X = np.column_stack([[0.0, 1, 2, 7], [5.0, 5, 15, 25]])
    table = np.zeros((4, 7))
    table[:3] = [[0, 0, 0, 0, 0, 0, 0.5], [1, -1, 15, 0, 0, 0, 0.1], [0, 1, 2, 1, 1, 5, -0.02]]
    logp = pm.logp(MARS.dist(X, sigma=2, max_terms=3), value := pm.pytensorf.pt.dmatrix())
    expected = np.log(stats.poisson.pmf(2, 4) / stats.poisson.cdf(3, 4) / (5 * 6) / (5 * 8 * 6))
    expected += stats.norm.logpdf(table[:3, 6], 0, [2, 2 / 20, 2 / 140]).sum()
    assert logp.eval({value: table}, **PYTHON) == pytest.approx(expected)
    table[1, 2] = 14
    assert logp.eval({value: table}, **PYTHON) == -np.inf


def test_plain_sample_assigns_the_step_and_the_trace_predicts():
    rng = np.random.default_rng(3)
    X, new = rng.uniform(0, 100, (2, 150, 2))

    def truth(X):
        return 3 + np.maximum(X[:, 0] - 40, 0) * np.maximum(70 - X[:, 1], 0) / 500

    with pm.Model():
        f = MARS("f", pm.Data("X", X))
        y = truth(X) + rng.normal(0, 0.1, 150)
        pm.Normal("y", f, pm.HalfNormal("noise"), observed=y)
        settings = {"tune": 150, "draws": 100, "chains": 2, "random_seed": 4}
        idata = pm.sample(cores=2, progressbar=False, compute_convergence_checks=False, **settings)
        pm.set_data({"X": new})
        forward = pm.sample_posterior_predictive(
            idata, var_names=["f"], progressbar=False, compile_kwargs=PYTHON
        )
    draws = MARS.surface(idata.posterior["f_terms"], new)
    np.testing.assert_allclose(forward.posterior_predictive["f"], draws)
    assert np.sqrt(np.mean((draws.mean(axis=(0, 1)) - truth(new)) ** 2)) < 0.06
    assert float(idata.posterior["noise"].mean()) == pytest.approx(0.1, abs=0.02)
    assert not np.array_equal(draws[0], draws[1])
    assert "tree_depth" in idata.sample_stats
    for move in ("birth", "death", "change"):
        assert 0 < float(idata.sample_stats[f"accept_{move}"][0, -1]) < 1


def test_a_seed_fixes_the_chain():
    with pm.Model() as model:
        pm.Potential("y", -((MARS("f", np.arange(9.0), sigma=1) - 1) ** 2).sum())
    settings = {"tune": 5, "draws": 5, "chains": 1, "compute_convergence_checks": False}
    settings |= {"model": model, "progressbar": False, "compile_kwargs": PYTHON}
    first, again, other = (
        pm.sample(random_seed=seed, **settings).posterior["f_terms"] for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": [1.0, np.nan]}, "missing or infinite"),
        ({"X": np.zeros((2, 2, 2))}, "row per point"),
        ({"sigma": -1}, "sigma must be"),
        ({"max_order": 0}, "max_order"),
        ({"max_terms": 2.5}, "max_terms"),
        ({"mean_terms": 0}, "mean_terms"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        MARS("f", **{"X": [1.0, 2.0], **arguments})


def test_a_gradient_method_says_what_to_use_instead():
    with pm.Model() as model:
        pm.Normal("y", MARS("f", [1.0, 2.0]), observed=[0.0, 1.0])
    with pytest.raises(TypeError, match=r"only pm\.sample can fit"):
        swath.ehm(model)


def test_a_surface_needs_the_inputs_it_was_fitted_to():
    with pytest.raises(ValueError, match="uses column 1"):
        MARS.surface([[1, 1, 0.5, 0, 0, 0, 2.0]], np.zeros((3, 1)))
