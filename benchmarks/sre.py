"""Time and memory of SREModel."""

import sys
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from common import growth, run_case, timed

import swath

sys.path.append(str(Path(__file__).resolve().parents[1] / "paper_replications"))
from sre_scene import Scene, field_diagnostics, field_scores


def report(figures: dict[str, object]) -> None:
    print(
        ", ".join(
            f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items()
        )
    )


def paper(method: str, covariance: str) -> None:
    """The paper's simulation: 20,000 counts, 29 functions, predictions at all 90,000 cells."""
    scene = Scene.calibrated()
    data = scene.draw(seed=1)
    priors = scene.truth() if method == "bhm" else False
    with timed(f"{method}, {covariance} K, with predictions"):
        model = scene.model(data, covariance=covariance, paper_priors=priors)
        fit = model.fit(method, random_seed=1, progressbar=False)
        prediction = fit.predict(target="latent")
    report(dict(fit.idata.attrs) | field_scores(prediction, data))
    if method == "bhm":
        report(field_diagnostics(fit, scene))
    with timed("quantiles of new counts at every cell"):
        fit.predict()


def simulate_counts(size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Scattered Poisson counts, and their latent field."""
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 1000, (size, 2))
    waves, phases = rng.normal(0, 0.01, (2, 20)), rng.uniform(0, 2 * np.pi, 20)
    field = 1 + sum(0.25 * np.sin(xy @ k + at) for k, at in zip(waves.T, phases, strict=True))
    field += 0.25 * rng.standard_normal(len(xy))
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "count": rng.poisson(np.exp(field))}), field


def defaults(method: str, size: int = 10_000) -> swath.Fit:
    """With nothing chosen but the family and the method."""
    data = simulate_counts(size)[0]
    with timed(method):
        model = swath.SREModel("count ~ x + y", data, coords=("x", "y"), family="poisson")
        fit = model.fit(method, random_seed=1, progressbar=False)
    report({"functions": model.basis.size} | dict(fit.idata.attrs))
    return fit


def against_nuts() -> None:
    """The default "bhm" beside `pm.sample` on the same model's `pymc_model`."""
    fit = defaults("bhm")
    with timed("pm.sample"):
        plain = pm.sample(
            500, tune=250, chains=2, cores=1, model=fit.model.pymc_model, random_seed=1, quiet=True
        )
    print(f"{plain['sample_stats']['diverging'].sum().item()} of its transitions diverged")
    for name in ("coefficients", "basis_sd", "basis_range", "fine_scale_sd", "basis_weights"):
        both = [idata["posterior"][name] for idata in (fit.idata, plain)]
        ours, theirs = map(np.log, both) if name == "basis_range" else both
        over = ("chain", "draw")
        apart = abs(ours.mean(over) - theirs.mean(over))
        error = np.hypot(*(each.std(over) / np.sqrt(az.ess(each)) for each in (ours, theirs)))
        ratio = ours.std(over) / theirs.std(over)
        print(
            f"{name}: means at most {(apart / theirs.std(over)).max():.2f} sds or "
            f"{(apart / error).max():.1f} Monte Carlo errors apart; "
            f"ratio of sds {ratio.min():.2f} to {ratio.max():.2f}"
        )


def days(method: str) -> None:
    """20,000 counts over ten days, under a drifting pattern, and a forecast of the next."""
    rng, day = np.random.default_rng(1), np.repeat(np.arange(11), 2000)
    x, y = rng.uniform(0, 10, (2, len(day)))
    field = 1 + np.sin(0.8 * x - 0.3 * day) * np.cos(0.6 * y) + rng.normal(0, 0.2, len(day))
    count = np.where(day < 10, rng.poisson(np.exp(field)), np.nan)
    data = pd.DataFrame({"x": x, "y": y, "day": day, "count": count, "field": field})
    for time in ("day", None):
        with timed(f"{method}, time={time}"):
            model = swath.SREModel(
                "count ~ 1", data, coords=("x", "y"), family="poisson", time=time
            )
            fit = model.fit(method, random_seed=1, progressbar=False)
            prediction = fit.predict(target="latent")
        figures = {"functions": model.basis.size, "converged": fit.converged}
        report(figures | field_scores(prediction, data))


def counts(method: str, size: int = 1_000_000) -> None:
    """Poisson counts and about 300 functions."""
    data, field = simulate_counts(size)
    with timed(method):
        model = swath.SREModel(
            "count ~ x + y", data, coords=("x", "y"), family="poisson", resolutions=(2, 5, 13)
        )
        fit = model.fit(method, random_seed=1, progressbar=False)
    with timed("the field at every row"):
        prediction = fit.predict(target="latent")
    inside = (prediction["lower"].values <= field) & (field <= prediction["upper"].values)
    sd = float(fit.idata["posterior"]["fine_scale_sd"].mean())
    figures = {"functions": model.basis.size, "fine_scale_sd": sd, "coverage": inside.mean()}
    report(dict(fit.idata.attrs) | figures)


if __name__ == "__main__":
    run_case(
        {
            "paper-ehm": partial(paper, "ehm", "unstructured"),
            "paper-inla": partial(paper, "inla", "structured"),
            "paper-bhm": partial(paper, "bhm", "unstructured"),
            "defaults-inla": partial(defaults, "inla"),
            "defaults-bhm": partial(defaults, "bhm"),
            "against-nuts": against_nuts,
            "days": partial(days, "ehm"),
            "scaling-bhm": partial(growth, partial(defaults, "bhm"), 1000, 10_000),
            "million-ehm": partial(counts, "ehm"),
            "million-inla": partial(counts, "inla"),
            "scaling": partial(growth, partial(counts, "ehm"), 2000, 50_000),
        }
    )
