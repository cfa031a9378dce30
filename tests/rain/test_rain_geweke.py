"""The joint-distribution test of Geweke (2004), on every move of the rain sampler.

Alternately simulating readings and updating the parameters must leave the prior unchanged.
SWATH_GEWEKE_ITERATIONS makes the run longer, and so the test sharper.
"""

import os

import numpy as np
import pytest
from scipy import special, stats

from swath.inference.rain import scale_moves, spline_moves
from swath.inference.rain.chain import RainChain
from swath.inference.rain.problem import RainProblem
from swath.inference.rain.sampling import warm_up
from swath.solvers.mars.prior import draw_table, term_prior
from swath.solvers.mars.terms import evaluate
from swath.solvers.predictive_process import distances
from swath.solvers.rain.scalar_priors import fixed, tabulate

ITERATIONS = int(os.environ.get("SWATH_GEWEKE_ITERATIONS", 8000))
XY = np.array([[0.0, 0], [0, 2], [1, 1], [2, 0], [2, 3], [3, 1]])
KNOTS = np.array([[0.5, 0.5], [2.5, 2.0], [0.5, 2.5]])
SITE, SENSOR = np.array([0, 0, 1, 2, 2, 3, 4, 4, 5]), np.array([0, 1, 0, 0, 1, 1, 0, 1, 0])
MEANS = np.array([-0.3, 0.8, 0, 1, -0.1, 0.3, 1.1, 0.0])
SDS = np.array([0.3, 0.5, 0, 0, 0.3, 0.5, 0.3, 0.3])
RANGES, RANGE_PRIOR = np.array([0.7, 1.5, 3.0, 6.0]), np.array([0.1, 0.2, 0.4, 0.3])
TERMS, CENTRE = term_prior(XY, 1.5, 3), 0.4
TREND = np.array([[-0.5, 0.3, 0.0, -0.2, 0.5, -0.1]])
AMONG, ACROSS = distances(KNOTS, KNOTS, "plane"), distances(KNOTS, XY, "plane")


def draw_state(rng):
    scalars, index = rng.normal(MEANS, SDS), rng.choice(4, p=RANGE_PRIOR)
    sds = rng.lognormal(-0.2, 0.3, 2)
    root = np.linalg.cholesky(np.exp(-AMONG / RANGES[index]))
    return {
        "scalars": scalars,
        "range_index": index,
        "weight_sds": sds,
        "knot_values": np.exp(scalars[0]) * root @ rng.standard_normal(3),
        "trend_weights": rng.normal(0, sds)[:, None],
        "tables": np.array([draw_table(TERMS, sd, rng) for sd in sds]),
    }


def splines(state):
    return evaluate(state["tables"], XY) + state["trend_weights"] @ TREND


def draw_readings(state, rng):
    """Equation (4.1), written out."""
    scalars, length = state["scalars"], RANGES[state["range_index"]]
    cross = np.exp(-ACROSS / length)
    weights = np.linalg.solve(np.exp(-AMONG / length), cross)
    rate, bias = splines(state)
    rate = rate + state["knot_values"] @ weights
    rate += rng.normal(0, np.exp(scalars[0]) * np.sqrt(1 - (weights * cross).sum(axis=0)))
    wet = rng.random(len(SITE)) < special.ndtr(bias + scalars[1] * rate)[SITE]
    additive, gain, log_noise = scalars[2:].reshape(2, 3)[SENSOR].T
    amounts = rng.normal(additive + gain * (CENTRE + rate[SITE]), np.exp(log_noise))
    return np.where(wet, amounts, -np.inf)


def statistics(state, log_rain):
    tables, scalars = state["tables"], state["scalars"]
    surfaces, wet = splines(state), log_rain > -np.inf
    standard = (scalars - MEANS)[SDS > 0] / SDS[SDS > 0]
    amounts = np.where(wet, log_rain, 0)
    return np.hstack(
        [
            *(standard, standard**2, np.log(state["weight_sds"]), state["range_index"]),
            *(np.abs(state["knot_values"]), state["knot_values"][0] * state["knot_values"][2]),
            *((tables[..., 1] != 0).sum(axis=1), (tables[..., 4] != 0).sum(axis=1)),
            *(tables[..., 2].sum(axis=1), np.abs(surfaces).mean(axis=1), wet.mean()),
            np.abs(state["trend_weights"][:, 0]),
            # Untamed, this product has a kurtosis over 100, and one excursion decides its mean.
            np.arcsinh(amounts @ surfaces[0, SITE]),
            (wet - 0.5) @ surfaces[1, SITE],
        ]
    )


def make_chain(rng):
    state = draw_state(rng)
    problem = RainProblem(
        *(SITE, SENSOR, draw_readings(state, rng), CENTRE, XY.T.copy(), TREND, XY.T),
        *(AMONG, ACROSS, "matern12", TERMS),
        ranges=RANGES,
        range_log_prior=np.log(RANGE_PRIOR),
        scalar_priors=[
            tabulate(stats.norm(mean, sd).logpdf, mean) if sd else fixed(mean)
            for mean, sd in zip(MEANS, SDS, strict=True)
        ],
        weight_priors=[tabulate(stats.norm(-0.2, 0.3).logpdf, 0.0)] * 2,
    )
    return RainChain(problem, state, rng)


def test_the_sampler_leaves_the_joint_distribution_invariant(monkeypatch):
    monkeypatch.setattr(spline_moves, "CANDIDATES_TO_A_TRY", 40)
    monkeypatch.setattr(scale_moves, "RANGE_STEPS", (-2, -1, 1, 2))
    rng = np.random.default_rng(1)
    chain = make_chain(rng)
    problem = chain.problem
    list(warm_up(chain, 100, jumps=12, seen=[]))
    successive, independent, state = [], [], chain.state()
    for _ in range(ITERATIONS):
        log_rain = draw_readings(state, rng)
        vars(problem)["readings"] = problem.gather(log_rain)
        chain.here = chain.evaluate(chain.here.values)
        chain.iterate(jumps=12)
        state = chain.state()
        successive.append(statistics(state, log_rain))
    for _ in range(ITERATIONS // 3):
        state = draw_state(rng)
        independent.append(statistics(state, draw_readings(state, rng)))

    batches = np.mean(np.split(np.array(successive), 40), axis=1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / 40 + np.var(independent, 0) / len(independent))
    z = (batches.mean(axis=0) - np.mean(independent, axis=0)) / error
    print(f"{len(z)} statistics, largest |z| {np.abs(z).max():.2f}")
    # The largest of 32 t statistics on 39 degrees of freedom passes 5.5 once in 10,000 runs.
    assert np.abs(z).max() < 5.5
    assert np.all(error < 0.069 * np.std(independent, axis=0))
    assert min(chain.tally[1].min(), chain.reselections[1].min()) > ITERATIONS / 20


@pytest.mark.parametrize("move", ["move_process_sd", "move_probit_scale", "move_range"])
def test_a_rescaling_is_reversible_and_states_its_jacobian(move, monkeypatch):
    """The joint test is too short to notice one factor missing from these."""
    chain, proposals = make_chain(np.random.default_rng(2)), []
    monkeypatch.setattr(scale_moves, "_try", lambda *arguments: proposals.append(arguments))
    list(warm_up(chain, 1, jumps=0, seen=[]))
    start, proposals[:] = chain.here.values, []
    free = np.concatenate([SDS > 0, np.ones(len(KNOTS), dtype=bool), chain.active])

    def propose(values, step):
        monkeypatch.setattr(scale_moves, "_any_step", lambda chain: step)
        monkeypatch.setattr(scale_moves, "RANGE_STEPS", [2 if step < 0 else -2])
        chain.range_index = 3 if move == "move_range" and step > 0 else 1
        chain.here = chain.here._replace(values=values)
        getattr(scale_moves, move)(chain)
        _, moved, _, log_jacobian = proposals.pop()
        return moved, log_jacobian

    moved, log_jacobian = propose(start, -0.3)
    np.testing.assert_allclose(propose(moved, 0.3)[0], start)
    nudged = [propose(start + h, -0.3)[0] for h in 1e-7 * np.eye(len(start))[free]]
    jacobian = (np.array(nudged) - moved)[:, free] / 1e-7
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
