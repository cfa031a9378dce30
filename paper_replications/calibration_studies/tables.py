"""The records of the fits, summed up. A fit that warned counts like any other."""

import numpy as np
import pandas as pd
from scipy import stats

from calibration_studies.ranks import detectable, uniformity_p_value

QUANTITY = ["model", "method", "quantity"]


def long_ranks(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each rank."""
    rows = [
        (fit.model, fit.method, quantity, fit.n, rank)
        for fit in fits.dropna(subset="ranks").itertuples()
        for quantity, rank in fit.ranks.items()
    ]
    return pd.DataFrame(rows, columns=[*QUANTITY, "n", "rank"])


def rank_table(fits: pd.DataFrame) -> pd.DataFrame:
    """The test of each quantity, with the sizes pooled. `p_adjusted` allows for all the tests."""
    table = (
        long_ranks(fits)
        .groupby(QUANTITY, sort=False)["rank"]
        .agg(
            replicates="size",
            mean_rank="mean",
            in_central_90=lambda ranks: np.mean(np.abs(ranks - 0.5) < 0.45),
            p=lambda ranks: uniformity_p_value(ranks.to_numpy()),
        )
    )
    return table.assign(p_adjusted=stats.false_discovery_control(table["p"])).reset_index()


def coverage_table(fits: pd.DataFrame) -> pd.DataFrame:
    """By size, and then over all sizes. Errors are over replicates, whose places are dependent.

    `coverage_gap` and `width_ratio` compare with the model's first method on the same data, which
    is far more precise.
    """
    keys = ["model", "replicate"]
    is_first = fits["method"] == fits.groupby("model")["method"].transform("first")
    first = fits.loc[is_first, [*keys, "coverage", "width"]]
    paired = fits.merge(first, "left", keys, suffixes=("", "_first"))
    paired["coverage_gap"] = paired["coverage"] - paired["coverage_first"]
    paired["width_ratio"] = paired["width"] / paired["width_first"]
    has_sizes = paired.groupby("model")["n"].transform("nunique") > 1
    paired = pd.concat([paired, paired[has_sizes].assign(n="all")])
    table = paired.groupby(["model", "method", "n"], sort=False).agg(
        replicates=("coverage", "count"),
        coverage=("coverage", "mean"),
        coverage_se=("coverage", "sem"),
        coverage_10th_percentile=("coverage", lambda values: values.quantile(0.1)),
        coverage_gap=("coverage_gap", "mean"),
        coverage_gap_se=("coverage_gap", "sem"),
        width=("width", "mean"),
        width_ratio=("width_ratio", "mean"),
        largest_width_ratio=("width_ratio", "max"),
    )
    return table.reset_index()


def fit_table(fits: pd.DataFrame) -> pd.DataFrame:
    """How the fits ended, and the least fault that so many ranks could reveal."""
    rows = []
    for (model, method), group in fits.groupby(["model", "method"], sort=False):
        row = {
            "model": model,
            "method": method,
            "fits": len(group),
            "failed": group["error"].count(),
            "rerun": (group["reruns"] > 0).sum(),
            "not_converged": group["converged"].eq(False).sum(),
            "warned": group["warnings"].map(bool).sum(),
            "least_ess": group["ess"].min(),
            "mean_seconds": group["seconds"].mean(),
        }
        if ranked := int(group["ranks"].count()):
            row |= {f"detectable_{fault}": size for fault, size in detectable(ranked).items()}
        rows.append(row)
    return pd.DataFrame(rows)
