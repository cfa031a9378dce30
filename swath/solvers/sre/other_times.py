"""The weights at times with no data, from those at the times that have some.

Each weight is an autoregression, so this forecasts beyond the last time and bridges between two.
"""

from dataclasses import replace

import numpy as np

from swath.solvers.sre.covariance import StructuredCovariance, correlation
from swath.solvers.sre.draws import WeightDraws


def at_further_times(
    draws: WeightDraws,
    covariance: StructuredCovariance,
    known: int,
    parameters: np.ndarray,
    rng: np.random.Generator,
) -> WeightDraws:
    """Draws at all the times of `covariance`, from draws at the first `known` of them.

    `parameters` is (draw, resolution, 3): the sd, the range and the time range.
    """
    count, functions, times = len(draws), covariance.basis.size, len(covariance.times)
    given, coefficients = np.split(draws.weights, [functions * known], axis=1)
    means = np.pad(given.reshape(count, functions, known), [(0, 0), (0, 0), (0, times - known)])
    numbers = np.arange(functions * times).reshape(functions, times)
    innovations = np.zeros_like(means)
    spread = np.zeros((numbers.size + coefficients.shape[1],) * 2)
    for number, (at, distances, _) in enumerate(covariance.levels):
        block = np.zeros((len(at) * (times - known),) * 2)
        settings, setting_of = np.unique(parameters[:, number], axis=0, return_inverse=True)
        for setting, (sd, length, duration) in enumerate(settings):
            # The last rows of a Cholesky factor give those variables given the first.
            root = np.linalg.cholesky(correlation(covariance.lags, duration))
            gain = np.linalg.solve(root[:known, :known].T, root[known:, :known].T)
            in_space, in_time = correlation(distances, length), sd * root[known:, known:]
            alike = np.flatnonzero(setting_of == setting)[:, None]
            means[alike, at, known:] = means[alike, at, :known] @ gain
            noise = rng.standard_normal((len(alike), len(at), times - known))
            innovations[alike, at, known:] = np.linalg.cholesky(in_space) @ noise @ in_time.T
            block += np.kron(in_space, in_time @ in_time.T * len(alike) / count)
        new = numbers[at, known:].ravel()
        spread[np.ix_(new, new)] = block

    # The moments take the innovations exactly, and stay as they were at the known times.
    expected = WeightDraws.of(np.hstack([means.reshape(count, -1), coefficients]), draws.values)
    mean, cov = expected.mean, expected.cov + spread
    old = np.append(numbers[:, :known], np.arange(numbers.size, len(mean)))
    mean[old], cov[np.ix_(old, old)] = draws.mean, draws.cov
    weights = np.hstack([(means + innovations).reshape(count, -1), coefficients])
    return replace(draws, weights=weights, mean=mean, cov=cov)
