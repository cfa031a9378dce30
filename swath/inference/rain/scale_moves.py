"""Metropolis moves of the rain model's scales, along ridges that Hamiltonian moves cross slowly."""

import math
from typing import Any

import numpy as np

from swath.solvers.rain.scalar_priors import look_up
from swath.solvers.rain.sites import LOG_NOISE, LOG_SD, MULTIPLICATIVE, PER_SENSOR, SLOPE

RANGE_STEPS = (-6, -4, -2, -1, 1, 2, 4, 6)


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
    """Step the range, keeping the process at the knots and its roughness between them."""
    problem, values = chain.problem, chain.here.values.copy()
    index = chain.range_index + RANGE_STEPS[chain.rng.integers(len(RANGE_STEPS))]
    if 0 <= index < len(problem.ranges):
        if problem.scalar_priors[LOG_SD].scale:
            roughness = problem.log_roughness
            values[LOG_SD] += roughness[chain.range_index] - roughness[index]
        _try(chain, values, index, 0.0)


def move_process_sd(chain: Any) -> None:
    """Rescale the whole process, and trade its fine-scale variance with the sensors' noise.

    A lone sensor sees little but the sum of those two variances.
    """
    problem, values = chain.problem, chain.here.values.copy()
    if problem.scalar_priors[LOG_SD].scale == 0:
        return
    step = _any_step(chain)
    residual = problem.kriging(chain.range_index).residual.mean()
    gained = residual * np.exp(2 * values[LOG_SD]) * math.expm1(2 * step)
    values[LOG_SD] += step
    values[chain.knots] *= math.exp(step)
    log_jacobian = len(values[chain.knots]) * step
    for noise in range(LOG_NOISE, chain.knots.start, PER_SENSOR):
        if problem.scalar_priors[noise].scale:
            gain = values[noise - LOG_NOISE + MULTIPLICATIVE]
            left = 1 - gain**2 * gained * np.exp(-2 * values[noise])
            if not left > 0:
                return
            values[noise] += math.log(left) / 2
            log_jacobian -= math.log(left)
    _try(chain, values, chain.range_index, log_jacobian)


def move_probit_scale(chain: Any) -> None:
    """Rescale the probit's slope and spline together.

    Where the rate all but decides whether it rains, the data hardly notice.
    """
    if chain.problem.scalar_priors[SLOPE].scale == 0:
        return
    step, values = _any_step(chain), chain.here.values.copy()
    values[SLOPE] *= math.exp(step)
    values[-chain.slots :] *= math.exp(step)
    _try(chain, values, chain.range_index, (1 + chain.active[-chain.slots :].sum()) * step)


def _any_step(chain: Any) -> float:
    """On the log scale, and of a random size, since a ridge may be short or long."""
    return chain.rng.normal() * 10 ** chain.rng.uniform(-1.5, -0.3)


def _try(chain: Any, values: np.ndarray, range_index: int, log_jacobian: float) -> None:
    there = chain.evaluate(values, range_index=range_index)
    log_ratio = there.log_density - chain.here.log_density + log_jacobian
    if log_ratio > -chain.rng.standard_exponential():
        chain.here, chain.range_index = there, range_index
