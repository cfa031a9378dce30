"""`swath demo`: hide patches of a real elevation model, fill them, and score the result."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import cbook
from scipy.ndimage import gaussian_filter

import swath
from swath.cli.commands import print_table
from swath.cli.options import RunOptions
from swath.cli.outputs import check_plot_ending, save_figure
from swath.cli.terminal import say
from swath.data.atomic import check_writable
from swath.data.grid import flatten

_CLOUD_COVER = 0.15
# The heights are given in whole metres.
_ROUNDING_SD = 12**-0.5


def elevation_model() -> xr.DataArray:
    """The USGS elevation model of the Jacksboro fault, Tennessee, that Matplotlib ships."""
    sample: Any = cbook.get_sample_data("jacksboro_fault_dem.npz")
    height = sample["elevation"].astype(float)
    rows, columns = np.arange(height.shape[0]) + 0.5, np.arange(height.shape[1]) + 0.5
    coords = {
        "lat": max(sample["ymin"], sample["ymax"]) - rows * sample["dy"],
        "lon": sample["xmin"] + columns * sample["dx"],
    }
    return xr.DataArray(height, coords, name="elevation", attrs={"units": "m"})


def clouds(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A mask of ragged patches: the peaks of a random field with several scales."""
    field = sum(
        width**1.6 * gaussian_filter(rng.normal(size=shape), width) for width in (1.5, 3.0, 7.0)
    )
    return np.asarray(field > np.quantile(field, 1 - _CLOUD_COVER))


def run_demo(out: Path, run: RunOptions) -> None:
    """Fit by "ehm" and "inla", print their scores on the hidden cells, and draw the map."""
    check_writable(out)
    check_plot_ending(out)
    seed = run.seed or 0
    truth = elevation_model()
    hidden = clouds(truth.shape, np.random.default_rng(seed))
    say(f"Hiding {hidden.sum():,} of {truth.size:,} cells of a real elevation model", run.quiet)
    model = swath.MRAModel(
        "elevation ~ 1",
        truth.where(~hidden),
        coords=("lon", "lat"),
        kernel="matern32(space)",
        noise_sd=_ROUNDING_SD,
    )
    test, scores = flatten(truth)[0][hidden.ravel()], {}
    for method, options in (("ehm", {}), ("inla", {"draws": 64})):
        say(f"Fitting by {method}", run.quiet)
        fit = model.fit(
            method, random_seed=seed, threads=run.threads, progressbar=not run.quiet, **options
        )
        scores[method] = {**fit.score(test), "seconds": fit.idata.attrs["seconds"]}
    save_figure(fit.plot(), out, run.quiet)
    print(f"{fit}\n\nScores on the hidden cells, in metres; coverage is of 95% intervals:")
    print_table(pd.DataFrame.from_dict(scores, orient="index"))
    print("The range is in kilometres. With this many cells the parameters are all but known,")
    print("so plugging them in (ehm) loses next to nothing against integrating over them (inla).")
