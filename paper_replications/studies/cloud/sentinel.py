"""The cloud model on a whole Sentinel-2 scene: held-out scores, and where it misses.

A tenth of the 30 by 30 squares are held out as gaps, and a tenth of the other pixels at random.
The predictive check is printed.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from replication import QUIET, Finding, Run, data_path, logged

import swath


def climatology(train: np.ndarray, test: np.ndarray) -> dict[str, float]:
    """The scores of forecasting every pixel with the histogram of the training values."""
    values, counts = np.unique(train, return_counts=True)
    share = counts / counts.sum()
    distance = np.abs(values[:, None] - values) @ share
    error = test - train.mean()
    crps = np.interp(test, values, distance).mean() - share @ distance / 2
    return {"mae": np.abs(error).mean(), "rmse": np.sqrt(np.mean(error**2)), "crps": crps}


def measure(run: Run) -> Iterator[dict]:
    scene, side = xr.load_dataset(data_path("sentinel2_cloud.nc")), 30
    if run.quick:
        scene, side = scene.isel(y=slice(420, 720, 6), x=slice(420, 720, 6)), 5
    data = scene.to_dataframe().reset_index()
    rng, (row, column) = np.random.default_rng(0), np.indices(scene.clear.shape)
    data["square"] = (row // side * 1000 + column // side).ravel()
    # The rest of the tile lies outside the instrument's swath.
    data = data.dropna()
    squares = data.square.unique()
    in_gap = data.square.isin(squares[rng.random(len(squares)) < 0.1])
    scattered = ~in_gap & (rng.random(len(data)) < 0.1)
    train = data.assign(clear=data.clear.mask(in_gap | scattered))

    with logged("fit"):
        resolutions = 1 if run.quick else None
        model = swath.CloudModel("clear ~ 1", train, coords=("x", "y"), resolutions=resolutions)
        fit = model.fit("ehm", **QUIET)
    print(fit, flush=True)
    for name, test in (("scattered", data[scattered]), ("gaps", data[in_gap])):
        yield {"held out": name, "forecast": "model"} | fit.score(test)
        baseline = climatology(train.clear.dropna().values, test.clear.values)
        yield {"held out": name, "forecast": "histogram"} | baseline

    means = fit.aggregate(data[in_gap], by="square", target="observation", draws=200)
    truth = data[in_gap].groupby("square").clear.mean().values
    inside = (means.lower <= truth) & (truth <= means.upper)
    yield {"held out": "means over gaps", "forecast": "model", "coverage": float(inside.mean())}
    print(fit.predictive_check(data[scattered]).round(4).to_string())
    run.save(fit.plot_predictive_check(data[scattered]), "cloud-check", manual=True)


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for key, value in measured.set_index(["held out", "forecast"]).stack().dropna().items():
        yield Finding("{}, {}: {}".format(*key), value)
