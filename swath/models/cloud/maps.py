"""Maps and joint draws of single pixels, streamed so that draws times pixels is never held."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.random import Generator

from swath.results.parameters import spaced
from swath.results.predictive import Summary, draws_summary
from swath.solvers.cloud.family import CloudFamily, prepare
from swath.solvers.cloud.interpolated import by_table
from swath.solvers.cloud.links import Link
from swath.solvers.cloud.pixels import DRAWN_ROWS, Scene, pixels_at
from swath.solvers.cloud.reading import beta_curves, reading_summary
from swath.solvers.cloud.sky import Moments, Sky
from swath.solvers.cloud.tilted import FIELDS, WIDEST, mix_summaries, tilted_summary
from swath.solvers.cluster.context import map_blocks
from swath.solvers.sre.problem import BasisDesign
from swath.solvers.threads import map_threads, row_blocks

_STREAMED_ROWS = 65_536
# A linear predictor known this well is Gaussian for every purpose of a map.
_GAUSSIAN_SD = 0.3
_DRAWS_PER_MAP, _FEWEST_DRAWS, _MOST_DRAWS = 2e8, 200, 1000
# The last is what averaging over the fine-scale sd adds to the linear predictor's mean.
_COMPUTED = (*FIELDS, "fine_scale", "moved")
_PARTS = ("trend", "smooth", "fine_scale")


def pixel_maps(sky: Sky, scene: Scene, target: str, interval: float, rng: Generator) -> Summary:
    """The target's mean, sd and interval, `p_cloudy`, and on the link scale its three parts."""
    size, mean, moments = len(scene.confidence), sky.draws.mean, sky.moments
    maps = {name: np.empty(size) for name in (*FIELDS, *_PARTS)}
    count = int(np.clip(_DRAWS_PER_MAP / size, _FEWEST_DRAWS, _MOST_DRAWS))
    thinned, link, steepening = spaced(sky, count), sky.link, sky.steepening
    widest = (_GAUSSIAN_SD * link.unit) ** 2

    def compute(task: tuple[BasisDesign, Generator]) -> Summary:
        design, rng = task
        out = {name: np.zeros(len(design)) for name in _COMPUTED}
        trend = design.offset + design.covariates @ mean[design.rank :]
        linear, left = trend + design.basis @ mean[: design.rank], np.arange(len(design))
        if moments is not None and moments.sds.max() < WIDEST - _GAUSSIAN_SD:
            variance, own = design.variance(moments.cov), design.rows["response"]
            left = np.flatnonzero(variance > widest)
            out = _by_quadrature(moments, link, own, linear, np.minimum(variance, widest), interval)
        for part in row_blocks(len(left), min(DRAWN_ROWS, 2_000_000 // count)):
            drawn = _by_draws(thinned, design[left[part]], target, interval, rng)
            for name, values in drawn.items():
                out[name][left[part]] = values
        out["trend"] = steepening * trend
        out["smooth"] = linear + out.pop("moved") - out["trend"]
        return out

    def store(task: tuple[slice, Generator], out: Summary) -> None:
        for name, values in out.items():
            maps[name][task[0]] = values

    blocks = row_blocks(size, _STREAMED_ROWS)
    tasks = list(zip(blocks, rng.spawn(len(blocks)), strict=True))
    map_blocks(compute, tasks, lambda task: (scene.design(task[0]), task[1]), store)

    if target == "latent":
        result = {"mean": maps["trend"] + maps["smooth"] + maps["fine_scale"]}
        result |= {name: maps[name] for name in ("sd", "lower", "upper", *_PARTS)}
    elif target == "process":
        ends = {name: link.chance(maps[name]) for name in ("lower", "upper")}
        result = {"mean": maps["p_mean"], "sd": maps["p_sd"], **ends}
    else:
        curves = beta_curves(spaced(sky.draws, 100).values.T)
        result = reading_summary(maps["p_cloudy"], curves, interval)
    return result | {"p_cloudy": maps["p_cloudy"]}


def _by_quadrature(
    moments: Moments,
    link: Link,
    own: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    interval: float,
) -> Summary:
    """Takes each pixel's own value out of its linear predictor, and puts it back exactly."""
    known, rows = moments.known, prepare(own)
    terms = CloudFamily(link=link).terms(rows, mean, np.array(known), False)
    slope, curvature = (np.where(np.isnan(own), 0, x) for x in (terms.slope, terms.curvature))
    variance = variance / (1 - variance * curvature)
    pixels = mean - variance * slope, np.sqrt(variance), known.evidence(rows)
    summarise = partial(_over_the_sds, moments, link, (1 - interval) / 2)
    found = by_table(summarise, *pixels) if len(moments.sds) > 1 else summarise(*pixels)
    return dict(zip(_COMPUTED, found, strict=True))


def _over_the_sds(
    moments: Moments,
    link: Link,
    tail: float,
    mean: np.ndarray,
    spread: np.ndarray,
    evidence: np.ndarray,
) -> np.ndarray:
    """The `_COMPUTED` rows, for linear predictors that are N(mean, spread²) without own values."""
    summaries, fine_scale, moved = [], np.zeros(len(mean)), np.zeros(len(mean))
    for fine_sd, mass in zip(moments.sds.tolist(), moments.masses, strict=True):
        centre, rise = link.matching(mean, moments.known.fine_scale_sd, fine_sd)
        sd = np.maximum(np.hypot(rise * spread, fine_sd), 1e-12)
        summaries.append(tilted_summary(centre, sd, evidence, tail, link.is_probit))
        fine_scale += mass * (summaries[-1][0] - centre) * (fine_sd / sd) ** 2
        moved += mass * (centre - mean)
    return np.vstack([mix_summaries(moments.masses, np.array(summaries), tail), fine_scale, moved])


def _by_draws(
    sky: Sky, design: BasisDesign, target: str, interval: float, rng: Generator
) -> Summary:
    totals, draws = np.zeros((3, len(design))), []
    for pixels in pixels_at(sky, design):
        carried = pixels if target == "observation" else pixels.under_carried_sd()
        found = *carried.p_cloudy_and_fine_scale(), carried.mean - pixels.mean
        totals += [each.sum(axis=0) for each in found]
        if target != "observation":
            draws.append(carried.draw_latent(rng))
    result = dict(zip(("p_cloudy", "fine_scale", "moved"), totals / len(sky), strict=True))
    if draws:
        # Sorting each pixel's draws side by side is much faster than selecting across rows.
        latent = np.sort(np.ascontiguousarray(np.vstack(draws).T)).T
        result |= draws_summary(latent, interval)
        p = sky.link.chance(latent)
        result |= {"p_mean": p.mean(axis=0), "p_sd": p.std(axis=0, ddof=1)}
    return result


def pixel_draws(
    sky: Sky, scene: Scene, target: str, count: int, rng: Generator
) -> Iterator[np.ndarray]:
    """Joint draws of the target, in batches (draw, pixel)."""
    size, thinned = len(scene.confidence), spaced(sky, count)
    designs = map_threads(scene.design, row_blocks(size))

    def draw(task: tuple[Sky, BasisDesign, Generator]) -> np.ndarray:
        some, design, rng = task
        runs = pixels_at(some, design)
        if target == "observation":
            return np.vstack([pixels.draw_reading(rng) for pixels in runs])
        latent = np.vstack([pixels.under_carried_sd().draw_latent(rng) for pixels in runs])
        return latent if target == "latent" else sky.link.chance(latent)

    for batch in row_blocks(count, max(1, 10_000_000 // size)):
        tasks = zip([thinned[batch]] * len(designs), designs, rng.spawn(len(designs)), strict=True)
        yield np.hstack(map_threads(draw, tasks))
