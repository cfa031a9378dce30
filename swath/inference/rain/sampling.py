"""Running rain chains: full Bayes, and the plug-in fit.

Both return dictionaries of arrays with leading axes (chain, draw), under the names of
`RainChain.state`, with the statistics `lp`, `acceptance`, `step_size`, `jump_rates` and
`reselection_rates`.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri

from swath.inference.progress import progress
from swath.inference.rain.chain import RainChain
from swath.inference.rain.metric import FisherWindow
from swath.inference.rain.problem import RainProblem
from swath.solvers.mars.prior import empty_table, structure_log_prior
from swath.solvers.mars.terms import WEIGHT, count_terms
from swath.solvers.rain.scalar_priors import fixed, look_up
from swath.solvers.rain.sites import LOG_SD, PER_SENSOR, PROBIT
from swath.solvers.threads import map_threads, row_blocks

type Trace = dict[str, np.ndarray]

SECONDS_BETWEEN_REPORTS = 0.4
LEAST_REPLICATES, OBSERVE_EVERY = 8, 4
LEARN_EVERY = 125  # kept draws, or an eighth of `draws` if that is more
PLUG_IN_SETTLING, PLUG_IN_AVERAGING = 60, 200


def first_state(problem: RainProblem, rng: np.random.Generator) -> dict[str, Any]:
    """Flat surfaces, and scalars scattered about rough estimates."""
    wet = problem.log_rain > -np.inf
    log_spread = np.log(max(problem.log_rain[wet].std(), 0.1))
    guesses = [log_spread, 1.0]  # in the order of `scalars`
    for sensor in range((len(problem.scalar_priors) - 2) // PER_SENSOR):
        level = problem.log_rain[wet & (problem.sensor == sensor)].mean()
        guesses += [level - problem.centre, 1.0, log_spread - 0.5]
    guesses += [1.0, 1.0]  # the log sds of the two splines' weights
    priors = [*problem.scalar_priors, *problem.weight_priors]
    low, high = np.transpose([prior.quantile(np.array([0.01, 0.99])) for prior in priors])
    values = np.clip(rng.normal(guesses, 0.2), low, high)
    tables = np.array([empty_table(problem.term_prior)] * 2)
    tables[PROBIT, 0, WEIGHT] = ndtri((wet.sum() + 0.5) / (len(wet) + 1))
    odds = np.exp(problem.range_log_prior - problem.range_log_prior.max())
    return {
        "scalars": values[:-2],
        "weight_sds": np.exp(values[-2:]),
        "knot_values": np.zeros(len(problem.among_knots)),
        "trend_weights": np.zeros((2, len(problem.trend))),
        "tables": tables,
        "range_index": rng.choice(len(odds), p=odds / odds.sum()),
    }


def warm_up(
    chain: RainChain, iterations: int, jumps: int, seen: list[np.ndarray]
) -> Iterator[None]:
    """Learn the metric and the guides over growing windows, and the step size.

    This yields after each iteration, and adds its tables to `seen`.
    """
    due, last = 0, int(0.9 * iterations)
    for iteration in range(max(iterations, 1)):
        if iteration < 100 or iteration % OBSERVE_EVERY == 0:
            chain.observe()
        seen.append(chain.state()["tables"])
        if iteration == due:
            while chain.window.count < LEAST_REPLICATES:
                chain.observe()
            chain.adopt()
            chain.learn(np.array(seen))
            if iteration < iterations / 2:
                chain.window = FisherWindow(chain.problem)
            due = int(1.3 * iteration) + 2
            # The last window ends in time for the step size to settle on it.
            nearly_the_last = 1.15 * due > last
            if nearly_the_last and iteration < last:
                due = last
        # Terms born before the process has found the data would only have to die again.
        chain.iterate(jumps if iteration >= min(20, iterations // 4) else 0, iteration)
        yield
    chain.tally[:] = chain.reselections[:] = 0


def record(
    chain: RainChain, trace: Trace, draws: int, thin: int, jumps: int, score: bool = False
) -> Iterator[None]:
    """Fill `trace` with draws, yielding after each iteration."""
    for draw in range(draws):
        acceptance = 0.0
        for _ in range(thin):
            acceptance += chain.iterate(jumps) / thin
            yield
        if jumps and chain.problem.term_prior.max_terms and draw % OBSERVE_EVERY == 0:
            chain.observe()
        state = chain.state()
        state["reselection_rates"] = chain.reselections[1] / np.maximum(chain.reselections[0], 1)
        state["lp"] = chain.here.log_density + _other_log_priors(chain, state)
        state["jump_rates"] = chain.tally[1] / np.maximum(chain.tally[0], 1)
        state.update(acceptance=acceptance, step_size=chain.step_size)
        if score:
            state["evidence"] = state["lp"] + _laplace_correction(chain, state)
        for name, value in state.items():
            if draw == 0:
                trace[name] = np.empty((draws, *np.shape(value)), np.asarray(value).dtype)
            trace[name][draw] = value


def _other_log_priors(chain: RainChain, state: dict[str, Any]) -> float:
    """What `RainChain.evaluate` leaves out."""
    problem, total = chain.problem, 0.0
    parts = zip(state["tables"], state["weight_sds"], problem.weight_priors, strict=True)
    for table, sd, prior in parts:
        total += structure_log_prior(problem.term_prior, table) + look_up(*prior, np.log(sd))[0]
        total -= (count_terms(table) + 1 + len(problem.trend)) * np.log(np.sqrt(2 * np.pi) * sd)
    return total


def _laplace_correction(chain: RainChain, state: dict[str, Any]) -> float:
    """From a draw's log density to that of its sets of terms, by one Newton step."""
    root = chain.root(chain.here.values[LOG_SD])
    triangle = root[root.any(axis=1)]
    climb = np.sum((chain.here.gradient @ root) ** 2) / 2
    volume = np.log(np.sqrt(2 * np.pi) * triangle.diagonal()).sum()
    return float(climb + volume + gammaln(count_terms(state["tables"]) + 1).sum())


def _drive(runs: list[Iterator[None]], advance: Callable[..., None]) -> None:
    """Exhaust the runs on threads, in short spells so that Ctrl-C is answered at once."""

    def spell(run: Iterator[None]) -> int:
        steps, deadline = 0, time.monotonic() + SECONDS_BETWEEN_REPORTS
        for _ in run:
            steps += 1
            if time.monotonic() > deadline:
                break
        return steps

    while runs:
        done = map_threads(spell, runs)
        advance(sum(done))
        runs = [run for run, steps in zip(runs, done, strict=True) if steps]


def _stack(traces: list[Trace]) -> Trace:
    return {name: np.stack([trace.pop(name) for trace in traces]) for name in list(traces[0])}


def _joined(earlier: Trace, later: Trace) -> Trace:
    return {name: np.concatenate([earlier[name], later[name]], axis=1) for name in earlier}


def _tuned_chains(
    problem: RainProblem, chains: int, tune: int, jumps: int, rng: np.random.Generator, bar: bool
) -> tuple[list[RainChain], np.ndarray]:
    """Tuned chains, and the tables of terms that they have seen, which is all that they share."""
    running = [RainChain(problem, first_state(problem, each), each) for each in rng.spawn(chains)]
    seen: list[list[np.ndarray]] = [[] for _ in running]
    with progress("Tuning", chains * tune, bar) as advance:
        runs = [warm_up(chain, tune, jumps, own) for chain, own in zip(running, seen, strict=True)]
        _drive(runs, advance)
    tables = np.array([own[tune // 4 :] for own in seen])
    for chain in running:
        chain.learn(tables)
    return running, tables


def _continue(
    running: list[RainChain],
    draws: int,
    thin: int,
    jumps: int,
    advance: Callable[..., None],
    score: bool = False,
) -> Trace:
    traces: list[Trace] = [{} for _ in running]
    pairs = zip(running, traces, strict=True)
    _drive([record(chain, trace, draws, thin, jumps, score) for chain, trace in pairs], advance)
    return _stack(traces)


def sample(
    problem: RainProblem,
    *,
    draws: int,
    max_draws: int,
    tune: int,
    chains: int,
    thin: int,
    jumps: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> Iterator[tuple[Trace, int]]:
    """Draws from the whole posterior, and how many each chain has made.

    The run pauses at 1, 1.5, 2, 3, 4, 6 ... times `draws`, up to `max_draws`. Whenever it holds
    twice `draws` it drops every other one. The guides go on learning from all the draws, ever more
    rarely and by ever less, which leaves the limit the posterior.
    """
    running, early = _tuned_chains(problem, chains, tune, jumps, rng, progressbar)
    trace: Trace = {}
    made, spacing, count = 0, 1, min(draws, max_draws)
    while count:
        label = "Sampling on, to converge" if made else "Sampling"
        with progress(label, chains * count * spacing * thin, progressbar) as advance:
            for part in row_blocks(count, max(LEARN_EVERY, draws // 8)):
                if trace and problem.term_prior.max_terms:
                    for chain in running:
                        chain.adopt()
                        chain.learn(np.concatenate([early, trace["tables"]], axis=1))
                added = _continue(running, part.stop - part.start, spacing * thin, jumps, advance)
                trace = _joined(trace, added) if trace else added
        made += count * spacing
        if trace["lp"].shape[1] >= 2 * draws:
            trace = {name: values[:, 1::2] for name, values in trace.items()}
            spacing *= 2
        count = min((draws + 1) // 2, (max_draws - made) // spacing)
        yield trace, made


def _with_fixed_terms(
    problem: RainProblem, state: dict[str, Any], draws: int, rng: np.random.Generator, bar: bool
) -> Trace:
    chain = RainChain(problem, state, rng)
    trace: Trace = {}
    with progress("Sampling with fixed terms", PLUG_IN_SETTLING + draws, bar) as advance:
        _drive([warm_up(chain, PLUG_IN_SETTLING, 0, [])], advance)
        _drive([record(chain, trace, draws, 1, 0)], advance)
    return trace


def plug_in(
    problem: RainProblem,
    *,
    draws: int,
    tune: int,
    jumps: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> Trace:
    """Draws of the spline weights and the process, with all else fixed at estimates.

    Two chains search, and the terms with the highest Laplace evidence are kept. The estimates
    are the parameters' posterior means given those terms, on the scales that are sampled.
    """
    scored = max(tune // 4, 1)
    running, _ = _tuned_chains(problem, 2, tune - scored, jumps, rng, progressbar)
    with progress("Searching", 2 * scored, progressbar) as advance:
        search = _continue(running, scored, 1, jumps, advance, score=True)
    best = np.unravel_index(search["evidence"].argmax(), search["evidence"].shape)
    state = {name: values[best] for name, values in search.items()}
    given = _with_fixed_terms(problem, state, PLUG_IN_AVERAGING, rng, progressbar)

    index, roughness = int(np.median(given["range_index"])), problem.log_roughness
    scalars = given["scalars"].mean(axis=0)
    if problem.scalar_priors[LOG_SD].scale:
        scalars[LOG_SD] += roughness[given["range_index"]].mean() - roughness[index]
    log_sds = np.log(given["weight_sds"]).mean(axis=0)
    known = replace(
        problem,
        ranges=problem.ranges[[index]],
        range_log_prior=np.zeros(1),
        scalar_priors=list(map(fixed, scalars)),
        weight_priors=list(map(fixed, log_sds)),
    )
    state.update(scalars=scalars, weight_sds=np.exp(log_sds), range_index=0)
    trace = _with_fixed_terms(known, state, draws, rng, progressbar)
    trace["range_index"][:] = index
    return _stack([trace])
