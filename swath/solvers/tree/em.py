"""Maximum likelihood for a tree by the EM algorithm (section 3.3)."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from swath.solvers.tree.observations import Observations, Parameters
from swath.solvers.tree.prior import TreePrior

# Refitting the trend takes a sweep per coefficient, so it is not done at every step.
_STEPS_PER_TREND = 10
# No variance falls below this share of its starting value.
_FLOOR = 1e-12
# Rounding can stop a line search early; this many standard errors from the maximum will do.
_NEAR_ENOUGH = 0.05


class TreeEstimate(NamedTuple):
    """Where the search ended, and the log likelihood at its start and after each step."""

    parameters: Parameters
    history: list[float]
    em_steps: int
    converged: bool


def maximum_likelihood(
    prior: TreePrior,
    data: Observations,
    start: Parameters,
    *,
    estimate_noise: bool,
    em_steps: int = 20,
    newton_steps: int = 300,
    tolerance: float = 1e-4,
) -> TreeEstimate:
    """Take EM steps, then quasi-Newton steps if the likelihood is still rising.

    EM is safe from any start, but crawls where most cells are empty or a variance tends to zero.
    Both kinds of step raise the likelihood. The search has converged when its slope in each log
    variance, and in the trend per standard error, is below `tolerance`, and no variance near zero
    would gain by rising.
    """
    parameters, history, data = start, [], data.by_cell()
    levels = prior.grid.levels
    for step in range(em_steps + 1):
        if step % _STEPS_PER_TREND == 0:
            root = data.trend_root(prior, parameters)
        value, slope, score = _evaluate(prior, data, parameters, root, estimate_noise)
        history.append(value)
        if np.abs(slope).max() < tolerance:
            errors = _mean_errors(prior, data, parameters)
            if np.max(slope[:levels] * errors / parameters.level_variance) < tolerance:
                return TreeEstimate(parameters, history, step, True)
        if step == em_steps:
            break
        if step % _STEPS_PER_TREND == 0 and root.size:
            fitted = parameters.coefficients + root @ slope[levels + 1 :]
            parameters = parameters._replace(coefficients=fitted)
            _, slope, score = _evaluate(prior, data, parameters, root, estimate_noise)
        parameters = Parameters(
            np.maximum(
                prior.maximise(parameters.level_variance, score), _FLOOR * start.level_variance
            ),
            parameters.noise_variance * (1 + 2 * slope[levels] / len(data.cells)),
            parameters.coefficients,
        )
    if not newton_steps:
        return TreeEstimate(parameters, history, em_steps, False)
    parameters, converged = _finish(
        prior, data, parameters, root, estimate_noise, newton_steps, tolerance, history
    )
    return TreeEstimate(parameters, history, em_steps, converged)


def _evaluate(
    prior: TreePrior,
    data: Observations,
    parameters: Parameters,
    root: np.ndarray,
    estimate_noise: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log likelihood, its slopes, and the smoother's `score` for the M-step.

    The slopes are in the log of each level's variance, then in that of the noise, and then in the
    coefficients whitened by `root`.
    """
    posterior = data.condition(prior, parameters)
    by_level, by_value, by_noise = posterior.gradient()
    noise_slope = np.sum(by_noise * data.relative) * parameters.noise_variance * estimate_noise
    slopes = [by_level * parameters.level_variance, [noise_slope], -(by_value @ data.design) @ root]
    return posterior.log_likelihood, np.concatenate(slopes), posterior.score


def _mean_errors(prior: TreePrior, data: Observations, parameters: Parameters) -> np.ndarray:
    """At each level, about the error variance of the mean of an observed cell's data."""
    noise = np.median(data.noise(parameters))
    return noise * np.minimum(np.divide(prior.grid.sizes, len(data.cells)), 1)


def _finish(
    prior: TreePrior,
    data: Observations,
    start: Parameters,
    root: np.ndarray,
    estimate_noise: bool,
    steps: int,
    tolerance: float,
    history: list[float],
) -> tuple[Parameters, bool]:
    """The quasi-Newton search, which adds to `history`: where it ended, and if it converged."""
    count, size = prior.grid.levels + 1, len(data.cells)
    first = np.append(start.level_variance, start.noise_variance)
    # The data see a level's variance plus the error of its cells' means, so the search is in the
    # log of that sum. In the log of the variance alone, every slope vanishes near zero, and a long
    # step that lands there never comes back.
    error = np.append(_mean_errors(prior, data, start), 0)
    # Rough standard errors of those logs put every direction on one scale.
    freedom = np.minimum(np.append(prior.freedom, np.inf), size)
    scale = np.sqrt(2 / freedom)
    origin, free = history[-1], np.full(root.shape[1], np.inf)
    lowest = np.log((_FLOOR * first + error) / (first + error)) / scale
    bounds = optimize.Bounds(np.append(lowest, -free), np.append(-np.log(_FLOOR) / scale, free))

    def variances(point: np.ndarray) -> np.ndarray:
        return np.maximum((first + error) * np.exp(point[:count] * scale) - error, _FLOOR * first)

    def at(point: np.ndarray) -> Parameters:
        found = variances(point)
        return Parameters(found[:-1], found[-1], start.coefficients + root @ point[count:])

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope, _ = _evaluate(prior, data, at(point), root, estimate_noise)
        slope[:count] *= scale * (1 + error / variances(point))
        return origin - value, -slope

    def record(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(origin - intermediate_result.fun)

    point, reached = np.zeros(count + len(free)), 0.0
    # A slope of s per standard error promises a gain of s² / 2. Once that is lost in the rounding
    # of a sum over all the rows, line searches only wander, and the more rows the longer.
    rounding = np.finfo(float).eps * size**1.5
    flat = max(tolerance * scale.min(), min(np.sqrt(2 * rounding), _NEAR_ENOUGH / 10))
    options = {"maxcor": 30, "ftol": 1e-11, "gtol": flat}
    # On a ridge, as between levels that sparse data confound, the search's memory of the curvature
    # can stall it. So it starts afresh for as long as that gains.
    while True:
        best = optimize.minimize(
            loss,
            point,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=record,
            options=options | {"maxiter": steps},
        )
        gain, point, reached, steps = reached - best.fun, best.x, best.fun, steps - best.nit
        if not (steps > 0 and gain > 1e-6):
            break
    uphill = np.maximum(point - best.jac, bounds.lb) - point
    return at(point), bool(np.abs(uphill).max() < _NEAR_ENOUGH)
