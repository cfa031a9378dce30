"""Tables 2 and 3: convergence and cost of the plug-in fit and of full Bayes, as n grows.

The paper runs five chains of 15,000 and 40,000 draws. These are two chains of 1,000, so a scale
reduction factor no larger than the paper's is the claim. Its hours are on other hardware.
"""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from replication import Claim, Finding, Run, printed, stated
from scipy.linalg import eigvalsh
from sre_scene import Scene

import swath

# For "ehm" and then "bhm": the multivariate factor, and the largest single one, of the weights.
TABLE_2 = {
    5000: ((1.08, 1.028), (1.07, 1.021)),
    10_000: ((1.07, 1.028), (1.09, 1.016)),
    15_000: ((1.09, 1.027), (1.06, 1.018)),
    20_000: ((1.07, 1.027), (1.09, 1.014)),
}
# Hours for "ehm" and "bhm", and their ratio.
TABLE_3 = {
    5000: ("0.18", "3.95", "21.94"),
    20_000: ("0.64", "5.79", "9.04"),
    35_000: ("1.03", "7.61", "7.38"),
    50_000: ("1.49", "8.70", "5.83"),
}


def scale_reduction(draws: np.ndarray) -> dict[str, float]:
    """Brooks and Gelman's factors, for an array of (chain, draw, weight)."""
    chains, length = draws.shape[:2]
    within = np.mean([np.cov(chain.T) for chain in draws], axis=0)
    between = np.cov(draws.mean(axis=1).T)
    largest = eigvalsh(between, within)[-1], np.max(np.diag(between) / np.diag(within))
    factors = np.sqrt((length - 1) / length + (chains + 1) / chains * np.array(largest))
    return dict(zip(("MPSRF", "largest PSRF"), factors, strict=True))


def weights(model: swath.SREModel, method: str, quick: bool) -> np.ndarray:
    """Two chains. A plug-in fit has one, so it is made twice."""
    options = {"draws": 100 if quick else 1000, "progressbar": False}
    if method == "bhm":
        return model.fit(method, random_seed=1, **options).idata["posterior/basis_weights"].values
    fits = [model.fit(method, random_seed=seed, **options) for seed in (1, 2)]
    return np.vstack([fit.idata["empirical_posterior/basis_weights"].values for fit in fits])


def measure(run: Run) -> Iterator[dict]:
    scene = Scene.calibrated()
    # Compile outside the timing.
    weights(scene.model(scene.draw(0, 1000).dropna(), covariance="unstructured"), "ehm", run.quick)
    for size in [2000] if run.quick else TABLE_3 | TABLE_2:
        data = scene.draw(1, size).dropna()
        # The Givens prior takes too long to compile for a quick run.
        for method in ("ehm",) if run.quick else ("ehm", "bhm"):
            priors = scene.truth() if method == "bhm" else False
            started = time.process_time()
            model = scene.model(data, covariance="unstructured", paper_priors=priors)
            draws = weights(model, method, run.quick)
            hours = (time.process_time() - started) / 3600
            yield {"n": size, "method": method, **scale_reduction(draws), "hours": hours}


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for size, rows in measured.groupby("n"):
        rows, hours = rows.set_index("method"), TABLE_3.get(size)
        for at, (method, row) in enumerate(rows.iterrows()):
            label = f"n = {size}, {method}"
            for which, name in enumerate(("MPSRF", "largest PSRF")):
                claim = stated(high=TABLE_2[size][at][which]) if size in TABLE_2 else Claim()
                yield Finding(f"{label}: {name} of the weights", row[name], claim=claim)
            if hours:
                yield Finding(f"{label}: CPU hours", row["hours"], claim=printed(hours[at]))
        if hours and len(rows) == 2:
            ratio = rows.loc["bhm", "hours"] / rows.loc["ehm", "hours"]
            yield Finding(f"n = {size}: time, bhm / ehm", ratio, claim=printed(hours[2]))
