"""Change of support, section 6: a region's share of cloudy pixels."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from swath.results.predictive import Summary
from swath.solvers.cloud.pixels import DRAWN_ROWS, Scene, pixels_at
from swath.solvers.cloud.sky import Sky
from swath.solvers.threads import map_threads, row_blocks

# Four twenty-fifths must reach 0.16, however the sum rounds.
_ROUNDING = 1e-9


class _Fractions:
    """The predictive distribution of equation (12), filled in a few regions at a time.

    `settled` is each region's share of pixels that are surely cloudy. It is the whole answer for a
    region with no pixel in doubt, which is never drawn.
    """

    def __init__(self, settled: np.ndarray, interval: float, threshold: float) -> None:
        self.interval, self.threshold = interval, threshold - _ROUNDING
        self.values = {name: settled.copy() for name in ("mean", "sd", "lower", "upper")}
        self.values["sd"][:] = 0.0
        self.values["p_exceed"] = (settled >= self.threshold).astype(float)

    def record(self, regions: np.ndarray, mean: np.ndarray, draws: np.ndarray) -> None:
        """`draws` is (region, draw), and gets sorted."""
        # These order statistics hold a further draw with at least the stated probability.
        outer = max(int((draws.shape[1] + 1) * (1 - self.interval) / 2 + _ROUNDING), 1) - 1
        draws.sort()
        values = self.values
        values["mean"][regions], values["sd"][regions] = mean, draws.std(axis=1, ddof=1)
        values["lower"][regions], values["upper"][regions] = draws[:, outer], draws[:, -1 - outer]
        values["p_exceed"][regions] = np.mean(draws >= self.threshold, axis=1)

    def summary(self) -> Summary:
        return {name: values.round(12).clip(0, 1) for name, values in self.values.items()}


def drawn_fractions(
    p_cloudy: np.ndarray,
    unsure: np.ndarray,
    states: Iterable[np.ndarray],
    averaging: sparse.csr_array,
    interval: float,
    threshold: float,
) -> Summary:
    """From joint draws of whether the `unsure` pixels are cloudy, in batches (draw, pixel)."""
    settled = averaging @ np.where(unsure, 0.0, p_cloudy.round())
    shares = averaging[:, np.flatnonzero(unsure)]
    fractions = _Fractions(settled, interval, threshold)
    regions = np.flatnonzero(np.diff(shares.indptr))
    shares = shares[regions]
    draws = np.column_stack([shares @ draw for batch in states for draw in batch])
    draws += settled[regions, None]
    fractions.record(regions, settled[regions] + shares @ p_cloudy[unsure], draws)
    return fractions.summary()


def fraction_summary(
    sky: Sky,
    scene: Scene,
    averaging: sparse.csr_array,
    interval: float,
    threshold: float,
    rng: np.random.Generator,
) -> Summary:
    """For each row of `averaging` (region, pixel), where pixels are independent given weights.

    The mean is equation (20), averaged over the weights and not over drawn states.
    """
    own, count = scene.confidence, len(sky)
    settled = averaging @ (own == 0).astype(float)
    # A reading of exactly 0 or 1 gives the state away, so only the other pixels are drawn.
    unsure = np.flatnonzero((own != 0) & (own != 1))
    shares = averaging[:, unsure]
    fractions = _Fractions(settled, interval, threshold)

    def fill(task: tuple[np.ndarray, np.random.Generator]) -> None:
        regions, rng = task
        entries = shares[regions].tocoo()
        mean, draws = settled[regions], np.tile(settled[regions, None], count)
        for part in row_blocks(entries.nnz, DRAWN_ROWS):
            size = part.stop - part.start
            cells = (entries.row[part], np.arange(size))
            weights = sparse.csr_array((entries.data[part], cells), (len(regions), size))
            total, states = np.zeros(size), []
            for pixels in pixels_at(sky, scene.design(unsure[entries.col[part]])):
                p_cloudy = pixels.p_cloudy()
                total += p_cloudy.sum(axis=0)
                states.append(rng.random(p_cloudy.shape) < p_cloudy)
            mean += weights @ total / count
            draws += weights @ np.ascontiguousarray(np.vstack(states).T)
        fractions.record(regions, mean, draws)

    drawn = np.flatnonzero(np.diff(shares.indptr))
    batch = shares.indptr[drawn] // (DRAWN_ROWS * 3 // 4)
    groups = np.split(drawn, np.flatnonzero(np.diff(batch)) + 1) if len(drawn) else []
    map_threads(fill, zip(groups, rng.spawn(len(groups)), strict=True))
    return fractions.summary()


def cutoff_estimate(
    confidence: np.ndarray, averaging: sparse.csr_array, cutoff: float
) -> np.ndarray:
    """Equation (13), over the pixels that have a value; NaN in a region with none."""
    cloudy, seen = (averaging @ x.astype(float) for x in (confidence <= cutoff, confidence >= 0))
    return np.divide(cloudy, seen, out=np.full(len(seen), np.nan), where=seen > 0)
