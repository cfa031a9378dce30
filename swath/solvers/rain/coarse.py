"""A few sites that stand for them all, where a precision need only be approximate."""

from typing import NamedTuple

import numpy as np

from swath.solvers.rain.sites import PROBIT, RATE

ROUNDING = 1e-12  # this share of the diagonal keeps an information matrix positive definite


def pool_sites(
    keys: np.ndarray, importance: np.ndarray, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """The middle site of each pool, and each site's pool. `keys` is (coordinate, site).

    Pools are halved by importance across their widest side, until there are about `least`.
    """
    count = len(importance)
    if count <= 2 * least:
        return np.arange(count), np.arange(count)
    keys = keys - keys.min(axis=1, keepdims=True)
    keys /= np.maximum(keys.max(axis=1, keepdims=True), 1e-300)

    def squares(pool: np.ndarray) -> np.ndarray:
        """Of each site's distance from the middle of its pool, by coordinate."""
        middles = np.array([np.bincount(pool, importance * key) for key in keys])
        return (keys - (middles / np.bincount(pool, importance))[:, pool]) ** 2

    pool = np.zeros(count, dtype=np.int64)
    for _ in range((least - 1).bit_length()):
        widest = np.argmax([np.bincount(pool, importance * row) for row in squares(pool)], axis=0)
        order = np.argsort(2 * pool + keys[widest[pool], np.arange(count)], kind="stable")
        totals = np.bincount(pool, importance)
        below = np.empty(count)
        below[order] = importance[order].cumsum() - importance[order] / 2
        halves = 2 * pool + (below > (totals.cumsum() - totals / 2)[pool])
        pool = np.cumsum(np.bincount(halves) > 0)[halves] - 1
    order = np.lexsort([squares(pool).sum(axis=0), pool])
    return order[np.unique(pool[order], return_index=True)[1]], pool


class CoarseSites(NamedTuple):
    """The knots' `basis` and the splines' `columns` at some `sites`.

    `fisher` (surface, surface, site) is the information of all that each site stands for.
    """

    sites: np.ndarray
    basis: np.ndarray
    columns: np.ndarray
    fisher: np.ndarray

    def _rows(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the weights in use multiply, in the rate and in the probit surface."""
        columns, used = self.columns.reshape(2, -1, len(self.sites)), active.reshape(2, -1)
        rate, probit = columns[RATE, used[RATE]], columns[PROBIT, used[PROBIT]]
        return np.concatenate([self.basis, rate], dtype=float), probit.astype(float)

    def information(self, active: np.ndarray) -> np.ndarray:
        """Among the knots and the slots. It is zero in slots that are not active."""
        (rate, probit), knots = self._rows(active), len(self.basis)
        used = np.concatenate([np.arange(knots), knots + np.flatnonzero(active)])
        first, second = used[: len(rate)], used[len(rate) :]
        out = np.zeros((knots + len(active),) * 2)
        out[second[:, None], first] = between = (probit * self.fisher[PROBIT, RATE]) @ rate.T
        out[first[:, None], second] = between.T
        for surface, rows, index in ((RATE, rate, first), (PROBIT, probit, second)):
            rows *= np.sqrt(self.fisher[surface, surface])
            out[index[:, None], index] = rows @ rows.T
        out.flat[:: len(out) + 1] *= 1 + ROUNDING
        return out

    def information_of(
        self, columns: np.ndarray, surface: int, active: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of more terms in a surface: with the knots and active slots, and among themselves."""
        rate, probit = self._rows(active)
        weighted = np.concatenate(
            [rate * self.fisher[surface, RATE], probit * self.fisher[surface, PROBIT]]
        )
        scaled = columns * np.sqrt(self.fisher[surface, surface])
        return weighted @ columns.T, scaled @ scaled.T
