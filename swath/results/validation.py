"""Cross-validation with folds that resemble the gaps to be filled."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from swath.data.times import time_values
from swath.geometry.space import diameter, embed
from swath.inference.progress import progress
from swath.results.fittable import Fittable
from swath.solvers.cluster.context import current_cluster, use_client

SCHEMES = ("random", "block", "gap")


def _block_folds(
    points: np.ndarray, size: float, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Square blocks of side `size`, dealt out in a random order."""
    cells = np.floor((points - points.min(axis=0)) / size).astype(np.int64)
    block = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    return rng.permutation(block.max() + 1)[block] % folds


def _gap_folds(
    points: np.ndarray, times: np.ndarray, size: float, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Patches about `size` across with ragged, cloud-like edges, drawn anew at each time.

    A patch is the set of points nearest one seed, after a smooth random warp of the map.
    """
    fold = np.empty(len(points), dtype=int)
    points = (points - points.mean(axis=0)) / size
    dimensions = points.shape[1]
    for members in pd.Series(times).groupby(times).indices.values():
        warped = points[members]
        for wavelength in (2.0, 1.0, 0.5, 0.25):
            waves = rng.normal(size=(dimensions, 8)) * 2 * np.pi / wavelength / np.sqrt(2)
            phases = np.sin(points[members] @ waves + rng.uniform(0, 2 * np.pi, 8))
            warped += phases @ rng.normal(size=(8, dimensions)) * wavelength * 0.04
        order = rng.permutation(len(members))
        seeds = order[np.unique(np.floor(warped[order]), axis=0, return_index=True)[1]]
        patch = KDTree(warped[seeds]).query(warped)[1]
        fold[members] = (rng.permutation(len(seeds))[patch] + rng.integers(folds)) % folds
    return fold


def assign_folds(
    model: Fittable, scheme: str, folds: int, size: float | None, rng: np.random.Generator
) -> np.ndarray:
    """The fold of each observation."""
    observed = model.observed
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be 'random', 'block' or 'gap', not {scheme!r}.")
    if not 2 <= folds <= len(observed):
        raise ValueError(f"folds must be from 2 to the {len(observed):,} observations: {folds}.")
    if scheme == "random":
        return rng.permutation(len(observed)) % folds
    size = diameter(observed.xy, model.geometry) / 10 if size is None else size
    if not size > 0:
        raise ValueError(f"size must be a positive length, not {size}; or use scheme='random'.")
    points = embed(observed.xy, model.geometry)
    if model.geometry == "sphere":  # turn the region to face us, so that blocks are square on it
        centred = points - points.mean(axis=0)
        spread, axes = np.linalg.eigh(centred.T @ centred)
        is_flat = spread[0] < 0.05 * spread[1]
        points = centred @ (axes[:, 1:] if is_flat else axes)
    if scheme == "block":
        fold = _block_folds(points, size, folds, rng)
    else:
        times = time_values(observed.frame, model.time) if model.time else np.zeros(len(points))
        # Along an orbit every point has a time of its own, so group them into at most 50 spells.
        rank = np.unique(times, return_inverse=True)[1]
        fold = _gap_folds(points, rank * 50 // (rank.max() + 1), size, folds, rng)
    if len(np.unique(fold)) < folds:
        raise ValueError(f"Patches of size {size:g} fill fewer than {folds} folds. Lower size=.")
    return fold


def cross_validate(
    model: Fittable,
    method: str = "ehm",
    *,
    folds: int = 5,
    scheme: str = "gap",
    size: float | None = None,
    interval: float = 0.95,
    random_seed: Any = None,
    progressbar: bool = True,
    client: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Refit `model` without each fold in turn, and score it there: one row per fold.

    Parameters
    ----------
    model, method
        One of swath's models, and the method of each fit. A model with terms added to its
        `pymc_model` is refused, since each fold builds it again.
    folds
        How many parts the observations are split into.
    scheme
        "random" holds out single points, and tests short-range interpolation. "block" holds out
        squares, at all times. "gap" holds out cloud-shaped patches, different ones at each time.
    size
        The width of a block or patch (in kilometres on the sphere): by default a tenth of the
        region's diameter. Match it to the gaps that are to be filled.
    interval, random_seed, progressbar
        The intervals' probability, a seed for the folds and the fits, and whether to show progress.
    client
        A `dask.distributed.Client`, whose workers each take whole folds.
    **options
        Passed to `model.fit`.

    Returns
    -------
    A DataFrame with a row for each fold: the scores of `swath.Fit.score` (`mae`, `rmse`, `crps`,
    `interval` and `coverage`), the `count` of held-out rows, and whether the fit `converged`.
    """
    if not isinstance(model, Fittable):
        raise ValueError(f"Pass a model, such as fit.model, not a {type(model).__name__}.")
    model._require_no_terms("cross_validate")
    rng = np.random.default_rng(random_seed)
    fold = np.full(len(model.data), -1)
    fold[model.is_observed] = assign_folds(model, scheme, folds, size, rng)
    make = model._maker()
    data = model.data
    response = model.layout.formula.response_columns

    def score(job: tuple[int, np.random.Generator]) -> dict[str, Any]:
        number, stream = job
        held_out = fold == number
        # The held-out rows stay as gaps, so that arguments given per row still line up.
        hidden = {name: data[name].astype(float).mask(held_out) for name in response}
        fit = make(data.assign(**hidden)).fit(
            method, random_seed=stream, progressbar=False, **options
        )
        try:
            scores = fit.score(data[held_out], interval)
        except ValueError as error:
            raise ValueError(
                f"Fold {number} cannot be predicted from the others. {error}"
            ) from None
        return scores | {"count": int(held_out.sum()), "converged": fit.converged}

    # Each fold has its own random stream, so that they may run in any order.
    jobs, table = enumerate(rng.spawn(folds)), []
    with use_client(client), progress("Cross-validating", folds, progressbar) as tick:
        cluster = current_cluster()
        for row in cluster.stream(score, jobs, threaded=False) if cluster else map(score, jobs):
            table.append(row)
            tick()
    return pd.DataFrame(table).rename_axis("fold")
