"""Simulated group effects and varying coefficients, against the exact process.

swath estimates every parameter, by "ehm" at its default settings. The exact process is given the
true ones. Each figure is swath's RMSE over the exact process's.
"""

import time

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import swath

ROWS, HELD_OUT, NOISE_SD, GROUP_SD, SLOPE_SD = 3000, 600, 0.3, 0.7, 0.7
CASES = {
    "100 scattered levels": {"levels": 100},
    "1,000 scattered levels": {"levels": 1000},
    "1,000 stations": {"levels": 1000, "stations": True},
    "A varying coefficient": {"varying": True},
}


def ratios(levels: int = 0, stations: bool = False, varying: bool = False) -> dict[str, float]:
    rng, n = np.random.default_rng(0), ROWS + HELD_OUT
    group, w = rng.integers(levels or 1, size=n), rng.normal(size=n)
    xy = rng.uniform(size=(n, 2))[group if stations else slice(None)]
    distance = cdist(xy, xy)

    def draw(covariance: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(covariance + 1e-9 * np.eye(n)) @ rng.normal(size=n)

    field_cov, loading = np.exp(-distance / 0.2), w if varying else np.ones(n)
    if varying:
        part_cov = SLOPE_SD**2 * np.exp(-distance / 0.3)
        part = draw(part_cov)
    else:
        part_cov = GROUP_SD**2 * (group[:, None] == group)
        part = GROUP_SD * rng.normal(size=levels)[group]
    process = draw(field_cov) + loading * part
    data = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "w": w, "group": group})
    data["z"] = process + NOISE_SD * rng.normal(size=n)

    # The exact process, like the model, does not know the intercept or the mean slope.
    part_cov += 100 * varying
    total = 100 + field_cov + part_cov * np.outer(loading, loading)
    seen = cho_factor(total[:ROWS, :ROWS] + NOISE_SD**2 * np.eye(ROWS))
    weights = cho_solve(seen, data["z"][:ROWS])

    started = time.process_time()
    formula = "z ~ w" if varying else "z ~ (1|group)"
    kernel = "matern12(space)" + " + matern12(space) * linear(w)" * varying
    model = swath.MRAModel(formula, data[:ROWS], coords=("x", "y"), kernel=kernel)
    fit = model.fit("ehm", progressbar=False, threads=1)
    seconds = time.process_time() - started
    at = np.arange(ROWS, n) if varying else np.unique(group[:ROWS], return_index=True)[1]
    found = fit.varying_coefficient(new=data[ROWS:]) if varying else fit.group_effects()
    exact_part = part_cov[at, :ROWS] @ (loading[:ROWS] * weights)
    predicted = fit.predict(data[ROWS:], "process")["mean"].values

    def ratio(ours: np.ndarray, exact: np.ndarray, truth: np.ndarray) -> float:
        return float(np.linalg.norm(ours - truth) / np.linalg.norm(exact - truth))

    return {
        "predictions": ratio(predicted, total[ROWS:, :ROWS] @ weights, process[ROWS:]),
        "effects or slopes": ratio(found["mean"].values, exact_part, part[at]),
        "their coverage": float(np.mean((found["lower"] < part[at]) & (part[at] < found["upper"]))),
        "CPU seconds": seconds,
    }


if __name__ == "__main__":
    table = pd.DataFrame({name: ratios(**case) for name, case in CASES.items()})
    print(table.T.round(3).to_string())
