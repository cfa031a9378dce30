"""Metropolis moves of the rain model's scales, along ridges that Hamiltonian moves cross slowly."""

import math
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from swath.solvers.rain.scalar_priors import look_up
from swath.solvers.rain.sites import LOG_NOISE, LOG_SD, MULTIPLICATIVE, PER_SENSOR, SLOPE

RANGE_STEPS = (-14, -8, -4, -2, -1, 1, 2, 4, 8, 14)
# Only two readings at one site tell noise from fine-scale variance. Without them the process's
# scales need more moves in an iteration, and yet more if a spline can stand in for the process.
LONE_MOVES, LONE_MOVES_BESIDE_SPLINES = 3, 8


def move_scales(chain: Any) -> None:
    """An iteration's worth of the moves below."""
    problem, moves = chain.problem, 1
    if problem.readings.counts.max() == 1:
        moves = LONE_MOVES_BESIDE_SPLINES if problem.term_prior.max_terms else LONE_MOVES
    # Kriging at a range that is not kept costs as much as dozens of likelihoods.
    range_moves = moves if problem.ranges_kept >= len(problem.ranges) else 1
    move_weight_sds(chain)
    for turn in range(moves):
        if turn < range_moves and chain.rng.random() < 0.5:
            move_range(chain)
        else:
            move_process_sd(chain)
    move_probit_scale(chain)


def move_weight_sds(chain: Any) -> None:
    """Random-walk steps for the prior sd of each spline's weights. They need no data."""
    here, rng = chain.here, chain.rng
    weights = here.values[chain.first :].reshape(2, -1)
    counts, squares = chain.active.reshape(2, -1).sum(axis=1), (weights**2).sum(axis=1)
    before = chain.weight_sds**-2
    for surface, prior in enumerate(chain.problem.weight_priors):
        if prior.scale == 0:
            continue
        count, x, current = counts[surface], math.log(chain.weight_sds[surface]), -math.inf
        for step in (0.0, *rng.normal(0, 2 / math.sqrt(2 * count + prior.scale**-2), 4)):
            y = x + step
            target = look_up(*prior, y)[0] - count * y - squares[surface] * math.exp(-2 * y) / 2
            if target - current > -rng.standard_exponential():
                x, current = y, target
        chain.weight_sds[surface] = math.exp(x)
    change = chain.weight_sds**-2 - before
    here.gradient[chain.first :] -= (weights * change[:, None]).ravel()
    chain.here = here._replace(log_density=here.log_density - change @ squares / 2)


def move_range(chain: Any) -> None:
    """Step the range, keeping the roughness of the process between the knots."""
    problem, values = chain.problem, chain.here.values.copy()
    steps = [step for step in RANGE_STEPS if abs(step) <= max(4, problem.ranges_kept / 3)]
    index = chain.range_index + steps[chain.rng.integers(len(steps))]
    if 0 <= index < len(problem.ranges):
        if problem.scalar_priors[LOG_SD].scale:
            roughness = problem.log_roughness
            values[LOG_SD] += roughness[chain.range_index] - roughness[index]
        _try(chain, values, index, _carry_weights(chain, values, index))


def move_process_sd(chain: Any) -> None:
    """Trade the process's fine-scale variance with the sensors' noise.

    A lone sensor sees little but the sum of those two variances. Either may be a tiny share of
    it, so the step is in the logit of the process's largest share of any sensor's sum.
    """
    problem, values = chain.problem, chain.here.values.copy()
    if problem.scalar_priors[LOG_SD].scale == 0:
        return
    every_noise = range(LOG_NOISE, chain.knots.start, PER_SENSOR)
    noises = np.array([k for k in every_noise if problem.scalar_priors[k].scale], dtype=int)
    fine = np.exp(2 * values[LOG_SD]) * problem.kriging(chain.range_index).residual.mean()
    odds = fine * values[noises - LOG_NOISE + MULTIPLICATIVE] ** 2 * np.exp(-2 * values[noises])
    share, step = 1 - 1 / (1 + odds.max(initial=0.0)), 8 * _any_step(chain)
    log_rest = -np.log1p(share * np.expm1(step))  # the change in log(1 - share)
    log_left = np.log1p(-odds * np.expm1(step + log_rest))
    values[LOG_SD] += (step + log_rest) / 2
    values[noises] += log_left / 2
    if np.isfinite(values).all():
        carried = _carry_weights(chain, values, chain.range_index)
        _try(chain, values, chain.range_index, log_rest - log_left.sum() + carried)


def move_probit_scale(chain: Any) -> None:
    """Rescale the probit's slope and spline together.

    Where the rate all but decides whether it rains, the data hardly notice.
    """
    step, values = _any_step(chain), chain.here.values.copy()
    of_probit = np.zeros(len(values), dtype=bool)
    of_probit[SLOPE] = of_probit[-chain.slots :] = True
    scaled = of_probit & chain.free
    values[scaled] *= math.exp(step)
    _try(chain, values, chain.range_index, scaled.sum() * step)


def _carry_weights(chain: Any, values: np.ndarray, range_index: int) -> float:
    """Adapt the weights in `values` to a new process, and return the log Jacobian.

    Let P be their posterior precision halfway, and D the change in their prior precision. The new
    weights solve (P + D / 4) w' = (P - D / 4) w, which the reverse move undoes. What the data fix
    stays, and what they leave free scales with its prior sd.
    """
    start = chain.knots.start
    free = np.flatnonzero(chain.free[start:])
    old = chain.prior_precision(chain.here.values[LOG_SD], chain.range_index)
    change = (chain.prior_precision(values[LOG_SD], range_index) - old)[free][:, free]
    information = (chain.information_at(chain.range_index) + chain.information_at(range_index)) / 2
    middle = (information[start:, start:] + old)[free][:, free] + change / 2
    after, shift, after_failed = dposv(middle + change / 4, change @ values[start + free] / 2)
    before, before_failed = dpotrf(middle - change / 4)
    if before_failed or after_failed:
        return -math.inf
    values[start + free] -= shift
    return 2 * np.log(before.diagonal() / after.diagonal()).sum()


def _any_step(chain: Any) -> float:
    """On the log scale, and of a random size, since a ridge may be short or long."""
    return chain.rng.normal() * 10 ** chain.rng.uniform(-1.5, -0.3)


def _try(chain: Any, values: np.ndarray, range_index: int, log_jacobian: float) -> None:
    there = chain.evaluate(values, range_index)
    log_ratio = there.log_density - chain.here.log_density + log_jacobian
    if log_ratio > -chain.rng.standard_exponential():
        chain.here, chain.range_index = there, range_index
