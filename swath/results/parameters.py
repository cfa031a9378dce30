"""Parameter values from a posterior, chosen so that few solver passes are needed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr
from scipy import special

type Values = dict[str, np.ndarray]


def _flat(idata: xr.DataTree, names: Sequence[str]) -> tuple[np.ndarray, Callable[..., Values]]:
    """The variables as a (draw, value) matrix, and the function that names one of its rows."""
    arrays = [np.asarray(idata["posterior"][name]) for name in names]
    matrix = np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])
    ends = np.cumsum([array[0, 0].size for array in arrays])[:-1]

    def named(row: np.ndarray) -> Values:
        parts = zip(names, np.split(row, ends), arrays, strict=True)
        return {name: part.reshape(array.shape[2:]) for name, part, array in parts}

    return matrix, named


def cubature_values(idata: xr.DataTree, names: Sequence[str]) -> list[tuple[float, Values]]:
    """Weighted values of the parameters that stand in for their whole posterior.

    The 2d points of the spherical cubature rule have the mean and covariance of the d
    parameters' normal scores. Quantiles map them back, so none lies beyond a skewed posterior.
    """
    matrix, named = _flat(idata, names)
    varies = np.ptp(matrix, axis=0) > 0
    if not varies.any():
        return [(1.0, named(matrix[0]))]
    draws = matrix[:, varies]
    scores = special.ndtri((scipy.stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(scores.T)))
    # The symmetric root spreads a wide direction over several points, so none lies far out.
    steps = (axes * np.sqrt(np.maximum(variances, 0) * len(axes))) @ axes.T
    points = np.tile(matrix[0], (2 * len(steps), 1))
    levels = special.ndtr(np.vstack([steps, -steps]))
    points[:, varies] = np.transpose(list(map(np.quantile, draws.T, levels.T)))
    return [(1 / len(points), named(point)) for point in points]


def spaced[T](draws: T, count: int) -> T:
    """`count` evenly spaced draws, with repeats if there are fewer."""
    every: Any = draws
    return every[((np.arange(count) + 0.5) * len(every) / count).astype(int)]


def spaced_values(
    idata: xr.DataTree, names: Sequence[str], count: int, most: int, least: int = 1
) -> Iterator[tuple[int, Values]]:
    """From `least` to `most` evenly spaced posterior draws, with their shares of `count`."""
    matrix, named = _flat(idata, names)
    size = min(count, max(least, min(most, len(matrix))))
    shares = np.diff(np.linspace(0, count, size + 1).round().astype(int))
    for share, row in zip(shares, spaced(matrix, size), strict=True):
        yield int(share), named(row)


def map_draws(
    function: Callable[[Values], np.ndarray], idata: xr.DataTree, names: Sequence[str]
) -> np.ndarray:
    """`function` of every posterior draw, as (chain, draw, ...). A repeated draw is not redone."""
    matrix, named = _flat(idata, names)
    first = function(named(matrix[0]))
    results = np.empty((len(matrix), *first.shape))
    results[0] = first
    for i in range(1, len(matrix)):
        repeated = np.array_equal(matrix[i], matrix[i - 1])
        results[i] = results[i - 1] if repeated else function(named(matrix[i]))
    return results.reshape(idata["posterior"].sizes["chain"], -1, *first.shape)
