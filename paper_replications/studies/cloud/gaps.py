"""Intervals for the cloudy share of hidden squares, on two real masks, under `field="mra"`.

A tenth of the squares are hidden. A pixel counts as truly cloudy if its confidence of clear sky is
at most a half. A square that is wholly clear or cloudy is easy to cover, so the partly cloudy ones
are also counted alone. The paper's field is set beside it on the smaller mask. To save time on
Sentinel-2, the parameters are estimated from the middle of the part, and then fixed.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from replication import QUIET, Finding, Run, data_path, load_table, logged

import swath

MODELS = {"paper's field": {}, "mra": {"field": "mra"}}
SENTINEL_PART = {"y": slice(600, 1200), "x": slice(390, 990)}
MIDDLE_SIDE = 150


def masks(quick: bool) -> Iterator[tuple[str, np.ndarray, int]]:
    """Each image's name, its confidences of clear sky, and the side of its squares."""
    modis = 1.0 - load_table("modis_cloud_binary").pivot(index="y", columns="x", values="cloud")
    if quick:
        yield "MODIS", modis.to_numpy()[:50, :60], 5
        return
    yield "MODIS", modis.to_numpy(), 10
    scene = xr.load_dataset(data_path("sentinel2_cloud.nc"))
    yield "Sentinel-2", scene.clear.isel(SENTINEL_PART).values, 30


def hide_squares(image: np.ndarray, side: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The pixels to fit, with gaps; and those that are hidden, with their `square`."""
    row, column = np.indices(image.shape).reshape(2, -1)
    square = row // side * 1000 + column // side
    data = pd.DataFrame({"x": column, "y": row, "clear": image.ravel(), "square": square}).dropna()
    squares = data.square.unique()
    chosen = np.random.default_rng(0).choice(squares, len(squares) // 10, replace=False)
    hidden = data.square.isin(chosen)
    return data.assign(clear=data.clear.mask(hidden)), data[hidden]


def scores(fit: swath.Fit, test: pd.DataFrame) -> dict[str, float]:
    got, cloudy = fit.cloud_fraction(test, by="square").to_dataframe(), test.clear <= 0.5
    truth = cloudy.groupby(test.square).mean()
    inside = truth.between(got.lower - 1e-9, got.upper + 1e-9)
    partly = truth.between(0, 1, inclusive="neither")
    return {
        "squares": len(truth),
        "partly cloudy": partly.sum(),
        "coverage": inside.mean(),
        "coverage of the partly cloudy": inside[partly].mean(),
        "width": (got.upper - got.lower).mean(),
        "rmse": np.sqrt(np.mean((got["mean"] - truth) ** 2)),
        "brier": np.mean((fit.predict(test).p_cloudy.values - cloudy) ** 2),
        "crps of readings": fit.score(test)["crps"],
        "converged": float(fit.converged),
    }


def middle_estimates(train: pd.DataFrame) -> dict[str, float]:
    xy = train[["x", "y"]]
    middle = train[((xy - xy.max() / 2).abs() < MIDDLE_SIDE / 2).all(axis=1)]
    fit = swath.CloudModel("clear ~ 1", middle, coords=("x", "y"), field="mra").fit(**QUIET)
    print(fit, flush=True)
    return fit.summary()["mean"].drop("coefficients[Intercept]").to_dict()


def measure(run: Run) -> Iterator[dict]:
    for name, image, side in masks(run.quick):
        train, test = hide_squares(image, side)
        for label in MODELS if name == "MODIS" and not run.quick else ["mra"]:
            with logged(f"{name}, {label}"), warnings.catch_warnings():
                warnings.simplefilter("ignore", swath.DataWarning)  # the paper's field gives them
                options = MODELS[label] | {"coords": ("x", "y")}
                priors = None if name == "MODIS" else middle_estimates(train)
                model = swath.CloudModel("clear ~ 1", train, priors=priors, **options)
                fit = model.fit("ehm", **QUIET)
                print(fit, flush=True)
                yield {"mask": name, "model": label} | scores(fit, test)


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for key, value in measured.set_index(["mask", "model"]).stack().items():
        yield Finding("{}, {}: {}".format(*key), value)
