"""`MRAModel`'s defaults on every real Gaussian data set, beside a stationary fit and GPBoost.

No published test split is read. Of each set's training rows, or a window of them, a fifth is hidden
in cloud-shaped gaps and 15% of the rest at random. Each contestant fits once and predicts both.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import contestants
import numpy as np
import pandas as pd
import xarray as xr
from common import data_path, load_table
from scipy.spatial import KDTree
from stacks import IN_TIME

import swath
from swath.cli.demo import elevation_model
from swath.data.times import time_values
from swath.geometry.space import diameter, embed
from swath.models.mra.defaults import SMALL_DATA_KERNEL, SPACE_KERNEL, TRACK_KERNEL
from swath.results.scores import gaussian_crps
from swath.results.validation import assign_folds

RESULTS = Path(__file__).with_name("results") / "defaults.csv"


def _table(name: str, response: str, chosen: str | None = None) -> Callable[[], pd.DataFrame]:
    def load() -> pd.DataFrame:
        table = load_table(name).rename(columns={response: "z", "date": "time", "step": "time"})
        return table.query(chosen) if chosen else table

    return load


def _grid(values: xr.DataArray) -> pd.DataFrame:
    return values.to_dataframe("z").reset_index()


def _file(name: str) -> xr.Dataset:
    return xr.load_dataset(data_path(name))


DATA: dict[str, Callable[[], pd.DataFrame]] = {
    "heaton": _table("heaton_satellite", "temp", "split == 'train'"),
    "heaton, simulated": _table("heaton_simulated", "temp", "split == 'train'"),
    "terrain": lambda: _grid(elevation_model()),
    "houses": _table("lucas_houses", "log_price", "split == 'train'"),
    "malvinas": _table("malvinas_sst", "residual"),
    "aerosol": _table("modis_aod", "aod"),
    "ozone": _table("toms_ozone", "ozone", "abs(lat) < 60"),
    "oisst": lambda: _grid(
        _file("original/oisst-avhrr-v02r01.20220913.nc")["sst"][0, 0, 440:600, 1140:1340].drop_vars(
            ["time", "zlev"]
        )
    ),
    "airs": _table("airs_co2", "co2"),
    "winds": _table("med_winds", "u", "source == 'ecmwf'"),
    "maharashtra": _table("maharashtra", "temp", "split == 'train'"),
    "alboran": lambda: _grid(_file("alboran_sst.nc")["sst"]),
    "landsat": lambda: _grid(_file("landsat_stack.nc")["site_a"][200:330]),
}


class Case:
    """A data set, with its hidden rows."""

    def __init__(self, name: str, rows: int, seed: int = 0) -> None:
        table = DATA[name]().dropna(subset="z")
        self.coords = ["lon", "lat"] if "lon" in table else ["x", "y"]
        self.time = "time" if "time" in table else None
        if self.time and table["time"].dtype.kind not in "iM":
            table = table.assign(time=pd.to_datetime(table["time"]))
        xy = table[self.coords].to_numpy(float)
        away = np.abs((xy - np.median(xy, axis=0)) / xy.std(axis=0)).max(axis=1)
        table = table[away <= np.quantile(away, min(rows / len(table), 1))].astype({"z": float})
        model, rng = self.model(table, kernel=SMALL_DATA_KERNEL), np.random.default_rng(seed)
        width = diameter(model.observed.xy, model.geometry) / 15
        in_gaps = assign_folds(model, "gap", 5, width, rng) == 0
        hidden = in_gaps | (rng.random(len(table)) < 0.15)
        self.train, self.test, self.in_gaps = table[~hidden], table[hidden], in_gaps[hidden]
        self.points = [
            embed(xy, model.geometry)
            for xy in (model.observed.xy[~hidden], model.observed.xy[hidden])
        ]

    def model(self, table: pd.DataFrame, **arguments: object) -> swath.MRAModel:
        return swath.MRAModel("z ~ 1", table, coords=self.coords, time=self.time, **arguments)

    def roughness_and_distance(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each hidden row, from the training rows at its time.

        Roughness is the nearest 50 rows' mean squared difference from their own nearest 4.
        """
        seen, new = self.points
        if self.time:
            apart = 10 * np.ptp(seen)
            days = (time_values(each, "time")[:, None] * apart for each in (self.train, self.test))
            seen, new = (np.hstack(pair) for pair in zip(self.points, days, strict=True))
        tree, z = KDTree(seen), self.train["z"].to_numpy()
        squares = (z - z[tree.query(seen, range(2, 6))[1]].mean(axis=1)) ** 2
        distance, nearest = tree.query(new, 50)
        return squares[nearest].mean(axis=1), distance[:, 0]


def by_swath(case: Case, **arguments: object) -> contestants.Prediction:
    fit = case.model(case.train, **arguments).fit("ehm", progressbar=False, random_seed=0)
    found = fit.predict(case.test)
    return found["mean"].values, found["sd"].values


def stationary(case: Case) -> contestants.Prediction:
    """No varying sds, skews or patterns, and one partition."""
    kernel = SPACE_KERNEL if len(case.train) >= 5000 else SMALL_DATA_KERNEL
    if case.time:
        kernel = IN_TIME if len(case.train) >= 20 * case.train["time"].nunique() else TRACK_KERNEL
    settings = {"anisotropic": kernel == SPACE_KERNEL, "skewed": False, "leaf_size": 128}
    return by_swath(case, kernel=kernel, **settings)


def by_gpboost(case: Case) -> contestants.Prediction:
    seen, new = case.points
    if case.time:
        days = [time_values(each, "time") for each in (case.train, case.test)]
        seen, new = (
            np.column_stack([t - days[0].min(), x]) for t, x in zip(days, case.points, strict=True)
        )
    model = contestants.vecchia(seen, bool(case.time))
    model.fit(y=case.train["z"].to_numpy(), X=np.ones((len(seen), 1)))
    found = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_var=True)
    return found["mu"], np.sqrt(found["var"])


CONTESTANTS = {"swath": by_swath, "stationary": stationary, "GPBoost": by_gpboost}


def scores(case: Case, contestant: str) -> dict[str, float]:
    start = time.process_time()
    mean, sd = CONTESTANTS[contestant](case)
    row, y = {"cpu_seconds": time.process_time() - start}, case.test["z"].to_numpy()
    crps, covers = gaussian_crps(y, mean, sd), pd.Series(np.abs(y - mean) < 1.96 * sd)
    row |= {"crps_random": crps[~case.in_gaps].mean(), "crps_gaps": crps[case.in_gaps].mean()}
    for name, values in zip(("roughness", "distance"), case.roughness_and_distance(), strict=True):
        shuffled = pd.Series(values).sample(frac=1, random_state=0)  # a grid has many ties
        fifths = pd.qcut(shuffled.rank(method="first"), 5, labels=False)
        row |= {f"{name}_{k + 1}": share for k, share in covers.groupby(fifths).mean().items()}
    return row


def report(table: pd.DataFrame) -> None:
    print(table.round(3).to_string())
    crps = np.sqrt(table["crps_random"] * table["crps_gaps"]).unstack("contestant")
    ratios = crps.rdiv(crps["swath"], axis=0).drop(columns="swath")
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    print("swath's CRPS as a share of each other's", ratios.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help=f"any of {', '.join(DATA)}; by default all")
    parser.add_argument("--only", nargs="+", choices=list(CONTESTANTS), default=list(CONTESTANTS))
    parser.add_argument("--rows", type=int, default=18_000, help="the size of the windows")
    parser.add_argument("--splits", type=int, default=1, help="how many to average over")
    options = parser.parse_args()
    warnings.simplefilter("ignore", swath.DataWarning)
    results = pd.read_csv(RESULTS, index_col=[0, 1]).T.to_dict() if RESULTS.exists() else {}
    for name in options.data or DATA:
        cases = [Case(name, options.rows, seed) for seed in range(options.splits)]
        for contestant in options.only:
            rows = [{"rows": len(case.train)} | scores(case, contestant) for case in cases]
            means = pd.DataFrame(rows).mean()
            results[name, contestant] = {"splits": options.splits} | means.to_dict()
            print(name, contestant, means.round(4).tolist(), flush=True)
            table = pd.DataFrame(results).T.rename_axis(["data", "contestant"])
            table.to_csv(RESULTS, float_format="%.5g")
    report(table)
