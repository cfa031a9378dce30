"""Change of support, section 6: a region's share of cloudy pixels."""

import numpy as np
from scipy import sparse

from swath.models.cloud.prediction import DRAWN_ROWS, Scene
from swath.solvers.cloud.pixels import pixels_at
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.problem import row_blocks
from swath.solvers.threads import map_threads

# Four twenty-fifths must reach 0.16, however the sum rounds.
_ROUNDING = 1e-9


def fraction_summary(
    posterior: WeightDraws,
    scene: Scene,
    averaging: sparse.csr_array,
    interval: float,
    threshold: float,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The predictive distribution of equation (12) for each row of `averaging` (region, pixel).

    The mean is equation (20), averaged over the weights and not over drawn states.
    """
    own, count = scene.confidence, len(posterior)
    settled = averaging @ (own == 0).astype(float)
    # A reading of exactly 0 or 1 gives the state away, so only the other pixels are drawn.
    unsure = np.flatnonzero((own != 0) & (own != 1))
    shares = averaging[:, unsure]
    result = {name: settled.copy() for name in ("mean", "sd", "lower", "upper")}
    result["sd"][:] = 0.0
    result["p_exceed"] = (settled >= threshold - _ROUNDING).astype(float)
    # These order statistics hold a further draw with at least the stated probability.
    outer = max(int((count + 1) * (1 - interval) / 2 + _ROUNDING), 1) - 1

    def fill(task: tuple[np.ndarray, np.random.Generator]) -> None:
        regions, rng = task
        entries = shares[regions].tocoo()
        mean, draws = settled[regions], np.tile(settled[regions, None], count)
        for part in row_blocks(entries.nnz, DRAWN_ROWS):
            size = part.stop - part.start
            cells = (entries.row[part], np.arange(size))
            weights = sparse.csr_array((entries.data[part], cells), (len(regions), size))
            total, states = np.zeros(size), []
            for pixels in pixels_at(posterior, scene.design(unsure[entries.col[part]])):
                p_cloudy = pixels.p_cloudy()
                total += p_cloudy.sum(axis=0)
                states.append(rng.random(p_cloudy.shape) < p_cloudy)
            mean += weights @ total / count
            draws += weights @ np.ascontiguousarray(np.vstack(states).T)
        draws.sort()
        result["mean"][regions], result["sd"][regions] = mean, draws.std(axis=1, ddof=1)
        result["lower"][regions], result["upper"][regions] = draws[:, outer], draws[:, -1 - outer]
        result["p_exceed"][regions] = np.mean(draws >= threshold - _ROUNDING, axis=1)

    drawn = np.flatnonzero(np.diff(shares.indptr))
    batch = shares.indptr[drawn] // (DRAWN_ROWS * 3 // 4)
    groups = np.split(drawn, np.flatnonzero(np.diff(batch)) + 1) if len(drawn) else []
    map_threads(fill, zip(groups, rng.spawn(len(groups)), strict=True))
    return {name: values.round(12).clip(0, 1) for name, values in result.items()}


def cutoff_estimate(
    confidence: np.ndarray, averaging: sparse.csr_array, cutoff: float
) -> np.ndarray:
    """Equation (13), over the pixels that have a value; NaN in a region with none."""
    cloudy, seen = (averaging @ x.astype(float) for x in (confidence <= cutoff, confidence >= 0))
    return np.divide(cloudy, seen, out=np.full(len(seen), np.nan), where=seen > 0)
