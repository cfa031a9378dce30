"""The cloud model on a simulated MODIS granule of 2,748,620 pixels."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import growth, run_case, timed

import swath

sys.path.append(str(Path(__file__).resolve().parents[1] / "paper_replications"))
from cloud_scenes import DATA_MODEL, FINE_SCALE_SD, draw_scene, draw_weights, pixel_centres

SHAPE = (2030, 1354)
PAPERS = {"extra_basis": ["glint"], "coarse_covariates": True}
QUIET = {"random_seed": 1, "progressbar": False}


def simulate_granule(seed: int = 0) -> tuple[xr.Dataset, swath.Basis]:
    """A scene with a strip of sun glint, and the paper's 12 + 34 + 102 bisquare functions."""
    rng, xy = np.random.default_rng(seed), pixel_centres(SHAPE)
    coarse = pixel_centres((30, 20)) / [19, 29] * xy[-1]
    basis = swath.bisquare_basis(coarse, [4], margin=False)
    for cells, count in ((5, 34), (10, 102)):
        level = swath.bisquare_basis(coarse, [cells])
        distance = np.linalg.norm(level.centres - xy[-1] / 2, axis=1)
        basis += level.select(np.sort(np.argsort(distance, kind="stable")[:count]))
    basis = basis.standardised(xy[::7])
    weights = draw_weights(basis, np.array([0.3, 0.2, 0.1]), rng)
    smooth = np.concatenate([basis.evaluate(part) @ weights for part in np.array_split(xy, 40)])
    glint, lat = np.abs(xy[:, 0] - 500 - 0.1 * xy[:, 1]) < 80, 20 + 25 * xy[:, 1] / SHAPE[0]
    scene = draw_scene((smooth - 1.8 + 0.03 * (lat - 32.5) + 0.5 * glint).reshape(SHAPE), rng)
    extras = {"glint": glint.astype(float), "lat": lat}
    return scene.assign({k: (("y", "x"), v.reshape(SHAPE)) for k, v in extras.items()}), basis


def granule(method: str, covariance: str | None, rows: int | None = None) -> None:
    """The fit, every map, and the 5 x 5 cloud fractions. With no `covariance`, on the MRA."""
    scene, basis = simulate_granule()
    scene = scene.isel(y=slice(rows))
    formula, options = "clear ~ lat + glint", {"field": "mra"}
    if covariance is not None:
        formula, options = "clear ~ lat", PAPERS | {"basis": basis, "covariance": covariance}
    with timed("total"):
        with timed("fit"):
            model = swath.CloudModel(formula, scene, coords=("x", "y"), **options)
            fit = model.fit(method, **QUIET)
        with timed("maps"):
            process, latent = fit.predict(target="process"), fit.predict(target="latent")
        with timed("cloud fractions"):
            blocks = fit.cloud_fraction(block=5)

    size = "" if covariance is None else f"r = {model.basis.size}, "
    print(f"{scene.clear.size:,} pixels, {size}{len(model.coefficient_names)} covariates")
    print(f"converged: {fit.converged}")
    print("maps:", *process, "and on the link scale", *latent)
    table = fit.summary()[["mean"]]
    print(table.assign(truth=pd.Series(DATA_MODEL | {"fine_scale_sd": FINE_SCALE_SD})).round(4))
    inside = (process.lower < scene.p) & (scene.p < process.upper)
    print(f"coverage of the clear-sky probability: {inside.mean():.4f}")
    truth = scene.cloudy.coarsen(x=5, y=5, boundary="pad").mean().values
    for name in ("mean", "thresholded"):
        error = blocks[name].values - truth
        print(f"{name}: bias {error.mean():.5f}, MSE {np.mean(error**2):.6f}")


def fine_scale_on_granules(count: int = 8) -> None:
    """How the estimate of the fine-scale sd, and with it the coverage of p, vary by scene."""
    rows = []
    for seed in range(count):
        scene, basis = simulate_granule(seed)
        model = swath.CloudModel("clear ~ lat", scene, coords=("x", "y"), basis=basis, **PAPERS)
        fit, some = model.fit("ehm", **QUIET), scene.thin(3)
        process = fit.predict(some, target="process")
        lower, upper = fit.idata["fine_scale"]["sd"].interp(quantile=[0.025, 0.975]).values
        inside = ((process.lower < some.p) & (some.p < process.upper)).mean().item()
        rows.append((fit.summary()["mean"]["fine_scale_sd"], lower, upper, inside))
        print("estimate {:.2f}, in ({:.2f}, {:.2f}); coverage {:.3f}".format(*rows[-1]), flush=True)
    table = pd.DataFrame(rows, columns=["estimate", "lower", "upper", "coverage"])
    print(table.agg(["mean", "sem", "std"]).round(3))


def simple_scene(count: int) -> xr.Dataset:
    shape = (round(count**0.5),) * 2
    x, y = (pixel_centres(shape) / shape[0]).T
    logit = 2 * np.sin(5 * x) * np.cos(4 * y) - 1
    return draw_scene(logit.reshape(shape), np.random.default_rng(0))


def defaults(method: str) -> None:
    """10,000 pixels, with nothing chosen but the method."""
    scene = simple_scene(10_000)
    with timed(method):
        fit = swath.CloudModel("clear ~ y", scene, coords=("x", "y")).fit(method, **QUIET)
    print(fit)


def fit_and_predict(count: int) -> None:
    model = swath.CloudModel("clear ~ y", simple_scene(count), coords=("x", "y"), resolutions=3)
    fit = model.fit("ehm", draws=400, **QUIET)
    fit.predict(target="process")
    fit.cloud_fraction(block=5)


if __name__ == "__main__":
    run_case(
        {
            "defaults-inla": partial(defaults, "inla"),
            "defaults-bhm": partial(defaults, "bhm"),
            "granules": fine_scale_on_granules,
            "granule": partial(granule, "ehm", "structured"),
            "granule-unstructured": partial(granule, "ehm", "unstructured"),
            "granule-inla": partial(granule, "inla", "structured"),
            "granule-mra": partial(granule, "ehm", None),
            "strip-mra": partial(granule, "ehm", None, 100),
            "scaling": partial(growth, fit_and_predict, 900, 100_000),
        }
    )
