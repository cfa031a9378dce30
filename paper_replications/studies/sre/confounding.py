"""Section 2.2: what a covariate that the basis can mimic does to its coefficient and to the field.

The paper argues that plugging the coefficients in mitigates this, and measures nothing.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from replication import QUIET, Finding, Run
from sre_scene import FINE_SCALE_SD, Scene

import swath

DATA_SETS, ROWS, EFFECT = 8, 2000, 0.3
# The share of the covariate's variance that lies in the basis, and its weights' correlation with
# the field's.
COVARIATES = {"rough": (0.0, 0.0), "smooth": (0.999, 0.0), "smooth, like the field": (0.999, 0.7)}


def simulate(scene: Scene, share: float, correlation: float, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    at = rng.choice(len(scene.xy), ROWS, replace=False)
    weights = np.linalg.cholesky(scene.cov) @ rng.standard_normal((len(scene.cov), 2))
    smooth, other = (scene.matrix[at] @ weights).T
    pattern = correlation * smooth + np.sqrt(1 - correlation**2) * other
    w = np.sqrt(share) * pattern + np.sqrt(1 - share) * rng.standard_normal(ROWS)
    field = 2 + EFFECT * w + smooth + FINE_SCALE_SD * rng.standard_normal(ROWS)
    columns = {"w": w, "smooth": smooth, "field": field, "count": rng.poisson(np.exp(field))}
    return pd.DataFrame(scene.xy[at], columns=["s1", "s2"]).assign(**columns)


def scores(fit: swath.Fit, data: pd.DataFrame) -> dict[str, float]:
    """The smooth part is taken about its own mean, which no method can tell from the intercept."""
    effect, field = fit.summary().loc["coefficients[w]"], fit.predict(target="latent")
    group = "empirical_posterior" if fit.method == "ehm" else "posterior"
    matrix = fit.model.basis.evaluate(fit.model.observed.xy).toarray()
    smooth = fit.idata[group]["basis_weights"].values[0] @ (matrix - matrix.mean(axis=0)).T
    lower, upper = np.quantile(smooth, [0.025, 0.975], axis=0)
    true_smooth, true_field = (data["smooth"] - data["smooth"].mean()).values, data["field"].values
    inside = (field["lower"].values < true_field) & (true_field < field["upper"].values)
    found = {
        "error": effect["mean"] - EFFECT,
        "coverage of the smooth part": np.mean((lower < true_smooth) & (true_smooth < upper)),
        "coverage of the field": inside.mean(),
    }
    if fit.method == "inla":
        found["posterior sd"] = effect["sd"]
        found["coverage of the effect"] = float(effect["lower"] < EFFECT < effect["upper"])
    return found


def measure(run: Run) -> Iterator[dict]:
    scene = Scene.calibrated()
    options = {"coords": ("s1", "s2"), "family": "poisson", "basis": scene.basis}
    for name in ["rough"] if run.quick else COVARIATES:
        for seed in range(1 if run.quick else DATA_SETS):
            data = simulate(scene, *COVARIATES[name], seed)
            model = swath.SREModel("count ~ w", data, **options)
            for method in ("ehm",) if run.quick else ("ehm", "inla"):
                fit = model.fit(method, draws=500, **QUIET)
                yield {"covariate": name, "fit": method} | scores(fit, data)
            with warnings.catch_warnings():  # it is meant to miss the field, and needs no draws
                warnings.simplefilter("ignore")
                glm = swath.SREModel("count ~ w", data, **options, priors={"basis_sd": 0})
                effect = glm.fit("ehm", draws=10, **QUIET).summary()["mean"]["coefficients[w]"]
            yield {"covariate": name, "fit": "non-spatial", "error": effect - EFFECT}


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for (covariate, fit), rows in measured.groupby(["covariate", "fit"], sort=False):
        label = f"{covariate}, {fit}"
        yield Finding(f"{label}: RMSE of the effect", np.sqrt(np.mean(rows["error"] ** 2)))
        scored = rows.drop(columns=["covariate", "fit"]).rename(columns={"error": "bias"})
        for name, values in scored.dropna(axis=1).items():
            yield Finding(f"{label}: {name}", values.mean(), values.sem())
