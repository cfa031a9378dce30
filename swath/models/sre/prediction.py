"""Pointwise summaries and joint draws of `SREModel`, streamed over blocks of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from swath.data.rows import Rows
from swath.results.predictive import gaussian_summary, mixture_moments
from swath.solvers.cluster.context import map_blocks
from swath.solvers.sre import marginals
from swath.solvers.sre.data_model import DataModel
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.exponential import Gaussian
from swath.solvers.sre.problem import BasisDesign, row_blocks
from swath.solvers.sre.quantiles import node_moments, observation_summary
from swath.solvers.threads import map_threads

_VALUES_PER_BATCH = 4_000_000
_MIXED_DRAWS = 32


def _keys(rows: Rows, labelled: bool) -> np.ndarray:
    # Adding zero turns -0.0 into 0.0, whose bits differ.
    places = pd.DataFrame(rows.xy + 0.0, index=rows.frame.index)
    return pd.util.hash_pandas_object(places, index=labelled).to_numpy()


def observation_behind(rows: Rows, observed: Rows) -> np.ndarray:
    """For each row, the observation that shares its fine-scale term, or -1.

    That is the one at the same place with the same covariates. Where places repeat, the fit gave
    each repeat a term of its own, and the index label must match as well.
    """
    found = np.full(len(rows), -1)
    for labelled in (False, True):
        keys = pd.Index(_keys(observed, labelled))
        single = np.flatnonzero(~keys.duplicated(keep=False))
        if len(single) and (labelled or len(single) > 0.99 * len(keys)):
            match = keys[single].get_indexer(pd.Index(_keys(rows, labelled)))
            found = np.where(match >= 0, single[match], found)
        if len(single) == len(keys):
            break
    for ours, theirs in zip(rows.design.T, observed.design.T, strict=True):
        found[~np.isclose(ours, theirs[found], rtol=1e-9, atol=0)] = -1
    return found


@dataclass(frozen=True, eq=False)
class Predictor:
    """A posterior, and a function that gives the design of a run of the `count` rows.

    Pointwise summaries that need draws use `most_draws` of them.
    """

    family: DataModel
    draws: WeightDraws
    design: Callable[[slice], BasisDesign]
    count: int
    most_draws: int

    def summary(self, target: str, interval: float) -> dict[str, np.ndarray]:
        """Mean, sd and interval, with the parts of the mean if the target is latent."""
        # `design` refers to all the data, which a cluster's workers should not be sent.
        bare = replace(self, design=NotImplemented)
        summarise = bare._gaussian if isinstance(self.family, Gaussian) else bare._by_quantiles

        def one(block: BasisDesign) -> dict[str, np.ndarray]:
            result = summarise(block, target, interval)
            return result | bare._parts(block, result["mean"]) if target == "latent" else result

        blocks = map_blocks(one, row_blocks(self.count), build=self.design)
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def joint(self, target: str, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Batches of (draw, row) values."""
        blocks = [self.design(at) for at in row_blocks(self.count, 4096)]
        chosen = self.draws.spaced(count)
        for batch in row_blocks(count, max(4, min(250, _VALUES_PER_BATCH // self.count))):
            tasks = zip(blocks, [chosen[batch]] * len(blocks), rng.spawn(len(blocks)), strict=True)
            yield np.vstack(map_threads(lambda task: self._draw(target, *task), tasks)).T

    def _draw(
        self, target: str, block: BasisDesign, draws: WeightDraws, rng: np.random.Generator
    ) -> np.ndarray:
        noise, seed = rng.standard_normal((len(block), len(draws))), int(rng.integers(2**32))
        drawn = marginals.latent_draws(self.family, block, draws, noise, seed)
        rows = marginals.as_columns(block.rows)
        if target != "latent":
            drawn = self.family.process(rows, drawn)
        if target == "observation":
            drawn = self.family.simulate(rows, drawn, draws.values, rng)
        return drawn

    def _parts(self, block: BasisDesign, mean: np.ndarray) -> dict[str, np.ndarray]:
        trend = block.offset + block.covariates @ self.draws.mean[block.rank :]
        smooth = block.basis @ self.draws.mean[: block.rank]
        fine_scale = np.where(np.isnan(block.rows["own_response"]), 0.0, mean - trend - smooth)
        return {"trend": trend, "smooth": smooth, "fine_scale": fine_scale}

    def _gaussian(self, block: BasisDesign, target: str, interval: float) -> dict[str, np.ndarray]:
        typical = marginals.typical_values(self.family, self.draws)
        # The weights' spread is taken whole, and mixed over a few draws of the two variances.
        values = np.unique(self.draws.spaced(_MIXED_DRAWS).values, axis=1)
        values = values * (typical / np.sqrt(np.mean(values**2, axis=1) + 1e-300))[:, None]
        mean, spread = block.offset + block.dot(self.draws.mean), block.variance(self.draws.cov)
        mean, variance = mixture_moments(
            (1.0, *marginals.latent_moments(self.family, block.rows, mean, spread, each)[:2])
            for each in values.T
        )
        if target == "observation":
            variance = variance + self.family.variance(block.rows, mean, typical)
        return gaussian_summary(mean, variance, interval)

    def _by_quantiles(
        self, block: BasisDesign, target: str, interval: float
    ) -> dict[str, np.ndarray]:
        tails = special.ndtri([(1 - interval) / 2, (1 + interval) / 2])
        draws = self.draws.spaced(self.most_draws)
        latent = marginals.latent_quantiles(self.family, block, draws, tails)
        rows = marginals.as_columns(block.rows)
        if target == "observation":
            values = marginals.typical_values(self.family, self.draws)
            columns = observation_summary(self.family, rows, latent, values, tails)
        else:
            quantiles = latent if target == "latent" else self.family.process(rows, latent)
            mean, variance = node_moments(quantiles)
            columns = [mean, np.sqrt(variance), *quantiles[:, -2:].T.copy()]
        return dict(zip(("mean", "sd", "lower", "upper"), columns, strict=True))
