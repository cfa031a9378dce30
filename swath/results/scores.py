"""Proper scores for held-out observations, as in Heaton and others (2019)."""

from collections.abc import Mapping

import numpy as np
import scipy


def gaussian_crps(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of a Gaussian forecast."""
    sd = np.maximum(sd, 1e-150)
    z, normal = (y - mean) / sd, scipy.stats.norm
    return sd * (z * (2 * normal.cdf(z) - 1) + 2 * normal.pdf(z) - 1 / np.sqrt(np.pi))


def sample_crps(y: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """An unbiased estimate of CRPS, E|X - y| - E|X - X'| / 2, from draws along the first axis."""
    count = len(draws)
    rank_weights = (2 * np.arange(count) + 1 - count) / (count * (count - 1))
    return np.abs(draws - y).mean(axis=0) - rank_weights @ np.sort(draws, axis=0)


def score_table(
    y: np.ndarray, prediction: Mapping[str, np.ndarray], crps: np.ndarray, interval: float
) -> dict[str, float]:
    """Mean absolute error, RMSE, CRPS, interval score and coverage."""
    error = y - prediction["mean"]
    lower = prediction["lower"]
    upper = prediction["upper"]
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {
        "mae": float(np.abs(error).mean()),
        "rmse": float(np.sqrt((error**2).mean())),
        "crps": float(crps.mean()),
        "interval": float((upper - lower + 2 / (1 - interval) * miss).mean()),
        "coverage": float((miss == 0).mean()),
    }
