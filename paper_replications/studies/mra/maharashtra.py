"""The paper's validation data, the two models fitted to them, and their scores."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from replication import LON_LAT, load_table

import swath

FORMULA = "temp ~ center(elevation) + C(land_cover) + satellite + C(date)"
TEST_DAY = "2012-05-21"


def load(quick: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training and test rows. For speed, a few pixels of the commonest land covers."""
    table = load_table("maharashtra")
    if quick:
        table = table[table.groupby(list(LON_LAT)).ngroup() % 200 == 0].query(
            "land_cover in (10, 12)"
        )
    return table.query("split == 'train'"), table.query("split == 'test'")


def papers_model(train: pd.DataFrame) -> swath.MRAModel:
    """Appendix B: N(0, 2²) on the log parameters, N(0, 100) on coefficients, noise sd 0.5."""
    priors = {name: pm.LogNormal.dist(0, 2) for name in ("field_sd", "range", "time_range")}
    return swath.MRAModel(
        FORMULA,
        train,
        coords=LON_LAT,
        time="date",
        kernel="matern32(space) * matern12(time)",
        noise_sd=0.5,
        priors=priors | {"coefficients": pm.Normal.dist(0, 10)},
    )


def default_model(train: pd.DataFrame) -> swath.MRAModel:
    return swath.MRAModel(FORMULA, train, coords=LON_LAT, time="date")


MODELS = {"paper's model": papers_model, "default model": default_model}


def scores(prediction: xr.Dataset, test: pd.DataFrame) -> dict[str, float]:
    error = prediction["mean"].values - test["temp"].to_numpy()
    inside = test["temp"].between(prediction["lower"].values, prediction["upper"].values)
    return {
        "MSPE": np.mean(error**2),
        "median squared error": np.median(error**2),
        "90% point of absolute errors": np.quantile(np.abs(error), 0.9),
        "lowest predicted less observed": error.min(),
        "highest predicted less observed": error.max(),
        "95% coverage": inside.mean(),
    }
