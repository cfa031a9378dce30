"""Adaptive quadrature of any likelihood against a Gaussian, for many rows at once.

Each row's line is cut into panels, with a Clenshaw-Curtis rule on each. A panel is halved until a
polynomial fits it, and the outermost gain a neighbour while mass may lie
beyond. That finds a likelihood far sharper than the Gaussian, one far out in its tail, an edge, a
kink, and the two modes that an outlier makes. The rule includes a panel's ends, so that a peak
cannot hide beside a join.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from swath.solvers.propagation.likelihood import Tilt

type LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the row of each panel, and the field as (node, panel), to log likelihoods of that shape."""

# In sds of the Gaussian.
_FIRST_EDGES = np.array([-7.5, -3.0, 0.0, 3.0, 7.5])
# On the last terms of a panel's series, relative to the row's mass. The error is far smaller.
_TOLERANCE = 3e-7
_LOG_NEGLIGIBLE = -23.0
_MOST_ROUNDS = 60
_MOST_PANELS_IN_A_ROW = 64


# The rule integrates the Chebyshev series through its nodes. Panels here are [0, 1].
_NODES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 16))
_WEIGHTS = 1 / (1 - np.arange(0.0, 17, 2) ** 2) @ _TO_SERIES[::2]


@dataclass(frozen=True, eq=False)
class Tilted:
    """The product of each row's likelihood and Gaussian, as weights at values of the field.

    `field` and `weights` are (node, panel), and `rows` says whose each panel is. A row's weights
    sum to 1. A node of no weight has been moved to where the likelihood is finite.
    """

    rows: np.ndarray
    field: np.ndarray
    weights: np.ndarray
    tilt: Tilt

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Each row's mean of a function, from its values at `field`."""
        return np.bincount(self.rows, (self.weights * values).sum(axis=0), len(self.tilt.value))


def integrate(log_density: LogDensity, mean: np.ndarray, variance: np.ndarray) -> Tilted:
    """The tilted distributions of the rows. A likelihood that is nowhere above 0 gives NaN."""
    count, sd = len(mean), np.sqrt(variance)
    rows = np.repeat(np.arange(count), len(_FIRST_EDGES) - 1)
    low, high = np.tile(_FIRST_EDGES[:-1], count), np.tile(_FIRST_EDGES[1:], count)
    reach = np.tile(_FIRST_EDGES[[0, -1], None], count)
    log_finished, finished = np.full(count, -np.inf), []
    for turn in range(_MOST_ROUNDS):
        z = low + (high - low) * _NODES[:, None]
        logs = np.fmax(log_density(rows, mean[rows] + sd[rows] * z), -np.inf) - z * z / 2
        top = np.maximum(log_finished, -1e300)
        np.maximum.at(top, rows, logs.max(axis=0))
        total = np.exp(log_finished - top)
        heights = np.exp(logs - top[rows]) * (high - low)
        mass = _WEIGHTS @ heights
        whole = total + np.bincount(rows, mass, count)

        halve = np.abs(_TO_SERIES[-3:] @ heights).sum(axis=0) > _TOLERANCE * whole[rows]
        halve &= (np.bincount(rows)[rows] < _MOST_PANELS_IN_A_ROW) & (turn < _MOST_ROUNDS - 1)
        done = ~halve
        log_finished = top + np.log(total + np.bincount(rows[done], mass[done], count))
        finished.append((rows[done], z[:, done], heights[:, done], top[rows[done]]))

        middle = (low[halve] + high[halve]) / 2
        panels = [(rows[halve], low[halve], middle), (rows[halve], middle, high[halve])]
        least = top + np.log(whole) + _LOG_NEGLIGIBLE
        for side, (edge, end, inside) in enumerate([(low, 0, 1), (high, -1, -2)]):
            at = np.flatnonzero(edge == reach[side, rows])
            own, last = rows[at], edge[at]
            # A likelihood that is still rising may have a peak beyond, taken to be of height 1.
            likelihood = logs[end, at] + last**2 / 2
            rising = likelihood > logs[inside, at] + z[inside, at] ** 2 / 2
            possible = np.where(rising, np.maximum(likelihood, 0.0), likelihood) - last**2 / 2
            more = (possible > least[own]) | (whole[own] == 0)
            own, last = own[more], last[more]
            reach[side, own] = 2 * last
            panels.append((own, np.minimum(last, 2 * last), np.maximum(last, 2 * last)))
        rows, low, high = map(np.concatenate, zip(*panels, strict=True))
        if not len(rows):
            break

    rows, z, heights, tops = (np.concatenate(part, axis=-1) for part in zip(*finished, strict=True))
    weights = _WEIGHTS[:, None] * heights * np.exp(tops - log_finished[rows])
    shift = np.bincount(rows, (weights * z).sum(axis=0), count)
    spread = np.bincount(rows, (weights * (z - shift[rows]) ** 2).sum(axis=0), count)
    value = log_finished - np.log(2 * np.pi) / 2
    field = mean[rows] + sd[rows] * np.where(weights > 1e-100, z, shift[rows])
    return Tilted(rows, field, weights, Tilt(value, shift / sd, (1 - spread) / variance))
