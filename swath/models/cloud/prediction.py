"""Predictions for single pixels, streamed so that draws times pixels is never held."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy import sparse
from scipy.special import expit

from swath.data.rows import Rows
from swath.models.cloud.fraction import fraction_summary
from swath.models.cloud.hierarchy import CloudHierarchy
from swath.models.coherence import Coherence
from swath.models.sre.basis import warn_beyond_basis
from swath.models.sre.posterior import read_draws
from swath.models.sre.prediction import (
    field_coherence,
    observation_behind,
    pointwise_log_likelihood,
)
from swath.results.parameters import spaced
from swath.results.predictive import Summary, draws_summary
from swath.solvers.cloud.family import CloudFamily, CloudParameters, prepare
from swath.solvers.cloud.pixels import DRAWN_ROWS, Scene, pixels_at
from swath.solvers.cloud.reading import beta_curves, reading_summary
from swath.solvers.cloud.tilted import FIELDS, WIDEST, tilted_summary
from swath.solvers.cluster.context import map_blocks
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.problem import BasisDesign
from swath.solvers.threads import map_threads, row_blocks

_STREAMED_ROWS = 65_536
# A linear predictor known this well is Gaussian for every purpose of a map.
_GAUSSIAN_SD = 0.3
_DRAWS_PER_MAP, _FEWEST_DRAWS, _MOST_DRAWS = 2e8, 200, 1000


@dataclass(frozen=True, eq=False)
class CloudPredictor:
    hierarchy: CloudHierarchy
    idata: xr.DataTree

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        return pixel_maps(self.posterior, self.scene(rows), target, interval, rng)

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        return pixel_draws(self.posterior, self.scene(rows), target, count, rng)

    def log_likelihood(self) -> np.ndarray:
        return pointwise_log_likelihood(self.hierarchy.field, self.idata)

    def new_readings(self, rows: Rows, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """Readings of new hidden states, in batches (draw, pixel)."""
        scene = self.scene(rows, own_values=False)
        return pixel_draws(self.posterior, scene, "observation", count, rng)

    def own_values(self, rows: Rows) -> np.ndarray:
        """What the model saw at each row's place, or NaN."""
        behind = observation_behind(rows, self.hierarchy.observed)
        return np.where(behind < 0, np.nan, self.hierarchy.observed.y[behind])

    def fractions(
        self,
        rows: Rows,
        averaging: sparse.csr_array,
        count: int,
        interval: float,
        threshold: float,
        rng: Generator,
    ) -> Summary:
        """The predictive distribution of each region's cloudy share."""
        posterior = spaced(self.posterior, count)
        return fraction_summary(posterior, self.scene(rows), averaging, interval, threshold, rng)

    @property
    def coherence(self) -> Coherence:
        return field_coherence(self.hierarchy, self.idata, "field='mra'")

    @cached_property
    def posterior(self) -> WeightDraws:
        """The weights and all seven `CloudParameters`, draw by draw."""
        family = self.hierarchy.mask.family
        draws = read_draws(self.hierarchy.field, self.idata, family.parameters)
        values = [np.broadcast_to(x, len(draws)) for x in family.complete(draws.values)]
        return replace(draws, values=np.array(values))

    def scene(self, rows: Rows, own_values: bool = True) -> Scene:
        """Rows as pixels. A pixel's own value is the one that the model saw there, if any."""
        field = self.hierarchy.field
        warn_beyond_basis(field.basis, field.covered, rows)
        own = self.own_values(rows) if own_values else np.full(len(rows), np.nan)

        def design(at: slice | np.ndarray) -> BasisDesign:
            return replace(field.design_at(rows[at]), rows={"response": own[at]})

        return Scene(own, design)


def pixel_maps(
    posterior: WeightDraws, scene: Scene, target: str, interval: float, rng: Generator
) -> Summary:
    """The target's mean, sd and interval, `p_cloudy`, and on the link scale its three parts."""
    size = len(scene.confidence)
    names = (*FIELDS, "trend", "smooth", "fine_scale")
    maps = {name: np.empty(size) for name in names}
    mean, estimates = posterior.mean, posterior.values[:, 0]
    plug_in = not np.ptp(posterior.values, axis=1).any()
    count = int(np.clip(_DRAWS_PER_MAP / size, _FEWEST_DRAWS, _MOST_DRAWS))
    thinned = spaced(posterior, count)

    def compute(task: tuple[BasisDesign, Generator]) -> Summary:
        design, rng = task
        out = {name: np.zeros(len(design)) for name in names}
        r = design.rank
        out["smooth"][:] = design.basis @ mean[:r]
        out["trend"][:] = design.offset + design.covariates @ mean[r:]
        left = np.arange(len(design))
        if plug_in and estimates[0] < WIDEST - _GAUSSIAN_SD:
            variance = design.variance(posterior.cov)
            left = np.flatnonzero(variance > _GAUSSIAN_SD**2)
            exact = _by_quadrature(
                estimates,
                design.rows["response"],
                out["trend"] + out["smooth"],
                np.minimum(variance, _GAUSSIAN_SD**2),
                interval,
            )
            for name, values in exact.items():
                out[name][:] = values
        for part in row_blocks(len(left), min(DRAWN_ROWS, 2_000_000 // count)):
            drawn = _by_draws(thinned, design[left[part]], target, interval, rng)
            for name, values in drawn.items():
                out[name][left[part]] = values
        return out

    def store(task: tuple[slice, Generator], out: Summary) -> None:
        for name, values in out.items():
            maps[name][task[0]] = values

    blocks = row_blocks(size, _STREAMED_ROWS)
    tasks = list(zip(blocks, rng.spawn(len(blocks)), strict=True))
    map_blocks(compute, tasks, lambda task: (scene.design(task[0]), task[1]), store)

    result = {name: maps[name] for name in ("sd", "lower", "upper")}
    if target == "latent":
        parts = {name: maps[name] for name in ("trend", "smooth", "fine_scale")}
        result = {"mean": maps["trend"] + maps["smooth"] + maps["fine_scale"], **result, **parts}
    elif target == "process":
        ends = {name: expit(maps[name]) for name in ("lower", "upper")}
        result = {"mean": maps["p_mean"], "sd": maps["p_sd"], **ends}
    else:
        curves = beta_curves(spaced(posterior, 100).values.T)
        result = reading_summary(maps["p_cloudy"], curves, interval)
    return result | {"p_cloudy": maps["p_cloudy"]}


def _by_quadrature(
    values: np.ndarray, own: np.ndarray, mean: np.ndarray, variance: np.ndarray, interval: float
) -> Summary:
    """Takes each pixel's own value out of its linear predictor, and puts it back exactly."""
    known, rows = CloudParameters(*values), prepare(own)
    terms = CloudFamily().terms(rows, mean, values, False)
    slope, curvature = (np.where(np.isnan(own), 0, x) for x in (terms.slope, terms.curvature))
    without = variance / (1 - variance * curvature)
    sd = np.sqrt(np.maximum(without + known.fine_scale_sd**2, 1e-24))
    summary = tilted_summary(mean - without * slope, sd, known.evidence(rows), (1 - interval) / 2)
    named = dict(zip(FIELDS, summary, strict=True))
    shift = named["mean"] - mean + without * slope
    return named | {"fine_scale": shift * (known.fine_scale_sd / sd) ** 2}


def _by_draws(
    posterior: WeightDraws, design: BasisDesign, target: str, interval: float, rng: Generator
) -> Summary:
    totals, draws = np.zeros((2, len(design))), []
    for pixels in pixels_at(posterior, design):
        totals += [each.sum(axis=0) for each in pixels.p_cloudy_and_fine_scale()]
        if target != "observation":
            draws.append(pixels.draw_logit(rng))
    result = dict(zip(("p_cloudy", "fine_scale"), totals / len(posterior), strict=True))
    if draws:
        # Sorting each pixel's draws side by side is much faster than selecting across rows.
        logits = np.sort(np.ascontiguousarray(np.vstack(draws).T)).T
        result |= draws_summary(logits, interval)
        p = expit(logits)
        result |= {"p_mean": p.mean(axis=0), "p_sd": p.std(axis=0, ddof=1)}
    return result


def pixel_draws(
    posterior: WeightDraws, scene: Scene, target: str, count: int, rng: Generator
) -> Iterator[np.ndarray]:
    """Joint draws of the target, in batches (draw, pixel)."""
    size, thinned = len(scene.confidence), spaced(posterior, count)
    designs = map_threads(scene.design, row_blocks(size, 16_384))

    def draw(task: tuple[WeightDraws, BasisDesign, Generator]) -> np.ndarray:
        some, design, rng = task
        if target == "observation":
            return np.vstack([pixels.draw_reading(rng) for pixels in pixels_at(some, design)])
        logits = np.vstack([pixels.draw_logit(rng) for pixels in pixels_at(some, design)])
        return logits if target == "latent" else expit(logits)

    for batch in row_blocks(count, max(1, 10_000_000 // size)):
        tasks = zip([thinned[batch]] * len(designs), designs, rng.spawn(len(designs)), strict=True)
        yield np.hstack(map_threads(draw, tasks))
