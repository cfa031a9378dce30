"""Tables 2 and 3 and Figures 5 to 7, on IMERG in place of TMI and AMSU.

1,500 of the 10,000 sites are held out, with both their readings. Errors are those of that choice.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from replication import (
    LON_LAT,
    QUIET,
    Claim,
    Finding,
    Run,
    load_table,
    logged,
    other_data,
    ratio_of_means,
    standard_error,
)
from scipy.spatial import KDTree

import swath

PARAMETERS = {
    "rate_spline_count": "21",
    "probit_spline_count": "8",
    "probit_slope": "1.392",
    "additive_bias[infrared]": "0.332",
    "multiplicative_bias[infrared]": "1.090",
}
TABLE_2 = {
    "microwave": ("1.039", "3.765", "0.892"),
    "infrared": ("1.697", "5.738", "0.893"),
    "both": ("1.357", "4.720", "0.893"),
}
WET_SCORES = ("absolute error", "90% width", "90% coverage")
SKILL = "Brier score's fall from a constant rate's"
GAIN = "Brier score's fall from the 60 nearest readings'"
MRA = "mra, ehm"
COLUMNS = ("fit", "quantity", "value", "error")
SENSORS = {"coords": LON_LAT, "sensor": "sensor", "reference": "microwave"}


def split(run: Run) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The readings at the training sites, and at the test sites."""
    data = load_table("imerg_rain")
    data["site"] = data.groupby(list(LON_LAT)).ngroup()
    is_test = data["site"].isin(
        np.random.default_rng(0).permutation(data["site"].nunique())[-1500:]
    )
    train, test = data[~is_test], data[is_test]
    if run.quick:
        train, test = train.sample(800, random_state=0), test.sample(400, random_state=0)
    return train, test


def nearest_share(train: pd.DataFrame, test: pd.DataFrame, count: int = 60) -> np.ndarray:
    """The wet share of the nearest readings."""
    nearest = KDTree(train[list(LON_LAT)]).query(test[list(LON_LAT)], count)[1]
    return (train["rain"].to_numpy() > 0)[nearest].mean(axis=1)


def brier_fall(p_rain: np.ndarray, baseline: np.ndarray, test: pd.DataFrame) -> tuple[float, float]:
    wet = test["rain"].to_numpy() > 0
    ratio, error = ratio_of_means((p_rain - wet) ** 2, (baseline - wet) ** 2, test["site"])
    return 1 - ratio, error


def brier_skill(p_rain: np.ndarray, train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float]:
    return brier_fall(p_rain, (train["rain"] > 0).mean(), test)


def scores(fit: swath.Fit, train: pd.DataFrame, test: pd.DataFrame) -> Iterator[tuple]:
    sets = fit.predict(test, interval=0.9).to_dataframe().set_axis(test.index)
    yield SKILL, *brier_skill(sets["p_rain"].to_numpy(), train, test)
    wet = test[["site", "sensor", "rain"]].join(sets).query("rain > 0")
    columns = (
        (wet["mean"] / wet["p_rain"] - wet["rain"]).abs(),
        wet["wet_upper"] - wet["wet_lower"],
        wet["rain"].between(wet["wet_lower"], wet["wet_upper"]),
    )
    for sensor in TABLE_2:
        chosen = (wet["sensor"] == sensor) | (sensor == "both")
        for name, values in zip(WET_SCORES, columns, strict=True):
            error = standard_error(values[chosen], wet["site"][chosen])
            yield f"{name} of positive rain, {sensor}", values[chosen].mean(), error
    inside = wet["rain"].between(wet["lower"], wet["upper"])
    name = "90% coverage of positive rain, not given that it rains"
    yield name, inside.mean(), standard_error(inside, wet["site"])
    yield "positive readings held out", len(wet), np.nan
    yield "converged", float(fit.converged), np.nan


def parameters(fit: swath.Fit) -> Iterator[tuple]:
    for name, row in fit.summary().loc[list(PARAMETERS)].iterrows():
        constant = name.endswith("_count")  # the paper counts it as a term
        yield name, row["mean"] + constant, row["sd"] / np.sqrt(row["ess"])
        yield f"R-hat of {name}", row["r_hat"], np.nan
    yield "draws in each chain", fit.idata.attrs["draws_made"], np.nan


def paper_field(run: Run, train: pd.DataFrame, test: pd.DataFrame) -> Iterator[tuple]:
    size, length = ({"knots": 20}, {"tune": 30, "draws": 30}) if run.quick else ({}, {})
    model = swath.RainModel("rain ~ lon + lat", train, **SENSORS, **size)
    for method in ("bhm",) if run.quick else ("ehm", "bhm"):
        with logged(method):
            fit = model.fit(method, **QUIET, **length)
        print(fit, flush=True)
        for row in (*scores(fit, train, test), *(parameters(fit) if method == "bhm" else ())):
            yield method, *row
    sites = pd.concat([train, test]).sort_index().drop_duplicates("site")
    run.save(fit.plot_maps(test if run.quick else sites), "rain_maps")


def mra_field(run: Run, train: pd.DataFrame, test: pd.DataFrame) -> Iterator[tuple]:
    """Beside the nearest readings of both sensors, and those of the row's own sensor alone."""
    with logged(MRA):
        fit = swath.RainModel("rain ~ 1", train, **SENSORS, field="mra").fit("ehm", **QUIET)
    print(fit, flush=True)
    for row in scores(fit, train, test):
        yield MRA, *row
    p_rain, own = fit.predict(test)["p_rain"].to_numpy(), np.empty(len(test))
    for sensor, readings in train.groupby("sensor"):
        chosen = (test["sensor"] == sensor).to_numpy()
        own[chosen] = nearest_share(readings, test[chosen], 4)
    yield MRA, GAIN, *brier_fall(p_rain, nearest_share(train, test), test)
    yield "the sensor's 4 nearest readings", SKILL, *brier_skill(own, train, test)
    sites = pd.concat([train, test]).drop_duplicates("site")
    run.save(fit.plot_maps(sites), "rain_maps_mra")


def measure(run: Run) -> Iterator[dict]:
    train, test = split(run)
    nearest = "60 nearest readings", SKILL, *brier_skill(nearest_share(train, test), train, test)
    for row in chain([nearest], paper_field(run, train, test), mra_field(run, train, test)):
        yield dict(zip(COLUMNS, row, strict=True))


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    published = PARAMETERS | {
        f"{name} of positive rain, {sensor}": figure
        for sensor, figures in TABLE_2.items()
        for name, figure in zip(WET_SCORES, figures, strict=True)
    }
    for fit, quantity, value, error in measured.itertuples(index=False):
        claim = other_data(published[quantity]) if quantity in published else Claim()
        yield Finding(f"{fit}: {quantity}", value, error, claim)
