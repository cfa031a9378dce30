"""Each row's predictive distribution, one block of rows at a time.

A row that was observed has, besides its own data, "own_response", "own_size" and "own_weight"
from that observation, and "own_shift", by which its offset exceeds the observation's. Elsewhere
"own_response" is NaN. No summary depends on which other rows are in the block.
"""

import numpy as np
from scipy import special

from swath.solvers.families.data_model import DataModel
from swath.solvers.families.family import Rows, fine_scale_moments
from swath.solvers.families.quantiles import NODES, node_moments
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.problem import BasisDesign
from swath.solvers.threads import row_blocks

# A linear predictor with a larger sd than this may be too skewed to take for a Gaussian.
_WIDE = 0.25
_SEED = 2013


def own_rows(rows: Rows) -> dict[str, np.ndarray]:
    """The observations behind some rows, under the names that a family knows."""
    return {name: rows[f"own_{name}"] for name in ("response", "size", "weight")}


def as_columns(rows: Rows, which: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
    """Some rows, shaped to broadcast against (row, draw) arrays."""
    return {name: column[which, None] for name, column in rows.items()}


def typical_values(family: DataModel, draws: WeightDraws) -> np.ndarray:
    """The parameters at the posterior mean of the variances that they stand for."""
    power = np.array([each.power for each in family.parameters])
    return np.mean(draws.values ** power[:, None], axis=1) ** (1 / power)


def latent_draws(
    family: DataModel, block: BasisDesign, draws: WeightDraws, noise: np.ndarray, seed: int
) -> np.ndarray:
    """(row, draw) latent values. `noise` is standard normal: a vector serves every row alike."""
    rows, seen = as_columns(block.rows), ~np.isnan(block.rows["own_response"])
    mean = block.dot(draws.weights.T) + block.offset[:, None]
    latent = mean + np.sqrt(family.fine_scale_variance(rows, draws.values)) * noise
    if seen.any():
        shift = rows["own_shift"][seen]
        own = family.prepare(as_columns(own_rows(block.rows), seen))
        drawn = family.draw_latent(own, mean[seen] - shift, draws.values, seed, noise.ndim == 1)
        latent[seen] = drawn + shift
    return latent


def latent_moments(
    family: DataModel, rows: Rows, mean: np.ndarray, variance: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Four cumulants of each latent value, given the mean and variance of its linear predictor."""
    fine, seen = family.fine_scale_variance(rows, values), ~np.isnan(rows["own_response"])
    cumulants = np.array([mean, variance + fine, 0 * mean, 0 * mean])
    own = family.prepare({name: column[seen] for name, column in own_rows(rows).items()})
    fine, centre = family.fine_scale_variance(own, values), (mean - rows["own_shift"])[seen]
    if not fine.any():
        return cumulants

    def given_datum(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return fine_scale_moments(family.terms(own, at, values, False), fine)

    # The derivative in the predictor, times the prior variance, gives each cumulant from the last.
    shift, second = given_datum(centre)
    tilt = 0.25 / np.sqrt(second + 1e-12 * fine)
    above, below = (given_datum(centre + sign * tilt * fine)[1] for sign in (1, -1))
    third, fourth = (above - below) / (2 * tilt), (above + below - 2 * second) / tilt**2
    cumulants[:, seen] = [
        mean[seen] + shift + third / fine**2 * variance[seen] / 2,
        second + (second / fine) ** 2 * variance[seen],
        third,
        fourth,
    ]
    return cumulants


def latent_quantiles(
    family: DataModel, block: BasisDesign, draws: WeightDraws, tails: np.ndarray
) -> np.ndarray:
    """(row, node) quantiles of the latent value, at the normal scores `NODES` and then `tails`."""
    scores = np.concatenate([NODES, tails])
    mean, variance = block.offset + block.dot(draws.mean), block.variance(draws.cov)
    values = typical_values(family, draws)
    centre, second, third, fourth = latent_moments(family, block.rows, mean, variance, values)
    sd = np.sqrt(second) + 1e-60
    skew, excess, t = (third / sd**3)[:, None], (fourth / sd**4)[:, None], np.clip(scores, -4, 4)
    cornish_fisher = (
        skew * (t**2 - 1) / 6 + excess * (t**3 - 3 * t) / 24 - skew**2 * (2 * t**3 - 5 * t) / 36
    )
    quantiles = centre[:, None] + sd[:, None] * (scores + cornish_fisher)

    fine = family.fine_scale_variance({"weight": np.ones(1)}, draws.values)
    weight = block.rows["weight"]
    # Doubt about the fine-scale variance gives heavy tails, which only draws can show.
    unsure = np.std(fine) * weight > 0.3 * (variance + fine.mean() * weight)
    wide = np.flatnonzero((variance > _WIDE**2) | unsure | (np.abs(skew[:, 0]) > 0.6))
    for part in row_blocks(len(wide), 1024):
        at = wide[part]
        quantiles[at] = _quantiles_from_draws(family, block[at], draws, scores)
        unseen = at[np.isnan(block.rows["own_response"][at])]
        # The first two moments are known, and matching them joins the two kinds of row up.
        found, spread = node_moments(quantiles[unseen])
        scale = (sd[unseen] / np.sqrt(spread))[:, None]
        quantiles[unseen] = mean[unseen, None] + scale * (quantiles[unseen] - found[:, None])
    return quantiles


def _quantiles_from_draws(
    family: DataModel, block: BasisDesign, draws: WeightDraws, scores: np.ndarray
) -> np.ndarray:
    """Order statistics, continued as straight lines beyond the reach of the draws."""
    count = len(draws)
    known = special.ndtri((np.arange(count) + 0.5) / count)
    noise = np.random.default_rng(_SEED).permutation(known)
    ordered = np.sort(latent_draws(family, block, draws, noise, _SEED), axis=1)

    def at(points: np.ndarray) -> np.ndarray:
        place = np.interp(points, known, np.arange(count))
        below = np.minimum(place.astype(int), count - 2)
        return ordered[:, below] + (place - below) * (ordered[:, below + 1] - ordered[:, below])

    reach = known[-3]
    low, inner_low, inner_high, high = at(reach * np.array([-1, -0.4, 0.4, 1])).T
    beyond = np.outer(inner_low - low, np.minimum(scores + reach, 0))
    beyond += np.outer(high - inner_high, np.maximum(scores - reach, 0))
    return at(np.clip(scores, -reach, reach)) + beyond / (0.6 * reach)
