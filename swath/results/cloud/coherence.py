"""Whether neighbouring pixels are more alike than the model allows, which matters in gaps."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from swath.errors import DataWarning, warn
from swath.geometry.space import embed
from swath.results.cloud.prediction import Scene, pixel_maps
from swath.solvers.sre.draws import WeightDraws

_PAIRS = 2000
_HARMLESS = 0.1


def _neighbour_correlation(model: Any, posterior: WeightDraws, pairs: int) -> float:
    """Between the residuals, around the smooth field, of observed pixels and their neighbours."""
    rng, points = np.random.default_rng(0), embed(model.observed.xy, model.geometry)
    chosen = rng.choice(len(points), pairs, replace=False)
    nearest = KDTree(points, balanced_tree=False).query(points[chosen], 2)[1]
    neighbour = np.where(nearest[:, 0] == chosen, nearest[:, 1], nearest[:, 0])
    rows = model.observed[np.concatenate([chosen, neighbour])]
    scene = model.scene(rows, own_values=False)
    residual = rows.y - pixel_maps(posterior, scene, "observation", 0.95, rng)["mean"]
    return float(np.corrcoef(residual.reshape(2, -1))[0, 1])


def warn_of_coherent_gaps(
    model: Any, posterior: WeightDraws, scene: Scene, averaging: sparse.csr_array
) -> None:
    """Warn if some regions are mostly unobserved and the pixels are plainly not independent."""
    unobserved = averaging @ np.isnan(scene.confidence).astype(float)
    gaps = np.count_nonzero((unobserved > 0.5) & (np.diff(averaging.indptr) > 1))
    pairs = min(_PAIRS, len(model.observed))
    least = max(_HARMLESS, 5 / np.sqrt(pairs))
    if not gaps or least >= 1 or np.ptp(model.observed.y) == 0:
        return
    if (correlation := _neighbour_correlation(model, posterior, pairs)) > least:
        warn(
            f"The intervals of {gaps:,} regions that are mostly without data are too narrow: the "
            "model takes pixels to be independent around its smooth field, but the residuals of "
            f"neighbours have correlation {correlation:.2f}. More resolutions= lessen that.",
            DataWarning,
        )
