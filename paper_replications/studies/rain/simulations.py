"""Table 1: MARS with 30 knots against predictive processes with 30, 60 and 90.

The paper does not print its constants, so these are chosen here, and only its orderings are
judged. A response Y enters RainModel as the rain rate exp(Y): every reading is wet, which leaves
the spline and the process. Errors are over the held-out tenths.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
from replication import Finding, Run, other_data, ratio_of_means, stated

import swath

INPUTS = ["x1", "x2", "x3", "x4"]
MARS = "MARS with 30 knots"
MODELS = {
    MARS: {"knots": 30},
    **{f"process with {knots} knots": {"knots": knots, "max_terms": 0} for knots in (30, 60, 90)},
}
TABLE_1 = {
    ("A", "absolute bias"): ("0.099", "0.104", "0.107", "0.112"),
    ("A", "90% width"): ("0.570", "0.626", "0.603", "0.603"),
    ("A", "90% coverage"): ("0.921", "0.915", "0.910", "0.906"),
    ("B", "absolute bias"): ("0.048", "0.271", "0.195", "0.137"),
    ("B", "90% width"): ("0.539", "1.937", "1.536", "1.374"),
    ("B", "90% coverage"): ("0.962", "0.935", "0.938", "0.945"),
}
SPLITS = 5


def simulation_a(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mean 1 and covariance 0.12² I + x' Ω x, with Ω = (I + 11') / 2."""
    slopes = rng.multivariate_normal(np.zeros(4), (np.eye(4) + 1) / 2, method="cholesky")
    return 1 + x @ slopes + rng.normal(0, 0.12, len(x))


def simulation_b(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Every β is 1. There is no noise."""
    x1, x2, x3, x4 = x.T
    smooth = 1 + x1**5 + np.log1p(x2**2) + x3 * np.sin(np.pi * x1**2) + (x3 - 0.75) ** 2 * x4
    return smooth + (x4 < 0.5) * (x4 - 0.2) ** 2 * np.exp(x2 + 3)


def simulate(name: str, points: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.random((points, 4))
    response = {"A": simulation_a, "B": simulation_b}[name](x, rng)
    return pd.DataFrame(x, columns=INPUTS).assign(rain=np.exp(response))


def held_out_scores(name: str, split: int, label: str, quick: bool) -> dict[str, float]:
    data = simulate(name, 300 if quick else 1000)
    is_test = data.index % 10 == split
    # The default bound on the spline's weights is meant for log rain, not for these functions.
    priors = {"probit_slope": 0, "rate_spline_sigma": pm.LogNormal.dist(1, 2)}
    model = swath.RainModel(
        "rain ~ 1", data[~is_test], coords=INPUTS, priors=priors, **MODELS[label]
    )
    length = {"tune": 300, "draws": 500, "max_draws": 8000}
    if (name, label) == ("B", MARS):
        length["max_draws"] = 500  # with no noise to blur its modes, each chain keeps to its own
    length = {"tune": 20, "draws": 20} if quick else length
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", swath.ConvergenceWarning)  # counted in the table
        fit = model.fit(**length, random_seed=split, progressbar=False)
    test = data[is_test]
    truth, reading = np.log(test["rain"].to_numpy()), fit.predict(test, interval=0.9)
    lower, upper = np.log(reading["wet_lower"].values), np.log(reading["wet_upper"].values)
    return {
        "absolute bias": np.abs(fit.predict(test, target="latent")["mean"].values - truth).mean(),
        "90% width": np.mean(upper - lower),
        "90% coverage": np.mean((lower <= truth) & (truth <= upper)),
        "converged": float(fit.converged),
        "draws": fit.idata.attrs["draws_made"],
    }


def measure(run: Run) -> Iterator[dict]:
    for split in range(1 if run.quick else SPLITS):
        for name in "AB":
            for label in list(MODELS)[: 2 if run.quick else None]:
                scores = held_out_scores(name, split, label, run.quick)
                yield {"simulation": name, "split": split, "model": label} | scores


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for (name, score), figures in TABLE_1.items():
        rows = measured[measured["simulation"] == name]
        by_model = rows.pivot(index="split", columns="model", values=score).dropna()
        for label, figure in zip(MODELS, figures, strict=True):
            if label in by_model:
                values, claim = by_model[label], other_data(figure)
                yield Finding(f"{name}: {score}, {label}", values.mean(), values.sem(), claim)
        for label in by_model.columns.drop(MARS) if score != "90% coverage" else ():
            ratio = ratio_of_means(by_model[MARS], by_model[label])
            yield Finding(f"{name}: {score}, MARS / {label}", *ratio, stated(high=1))
    converged = measured.groupby(["simulation", "model"])["converged"].mean()
    for (name, label), share in converged.items():
        yield Finding(f"{name}: share of fits converged, {label}", share)
