"""Stacks of images and long records, filled by `MRAModel(time=)` with its defaults and "ehm".

Each time is that of building the model, fitting it and predicting the hidden values.
"""

import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import data_path, load_table, run_case, timed
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import swath

LON_LAT = ("lon", "lat")
IN_TIME = "matern12(space) + matern32(space) * same(time) + matern12(space) * matern12(time)"


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def filled(train: pd.DataFrame, test: pd.DataFrame, formula: str, **model: object) -> pd.DataFrame:
    """The test rows, with each one's `error` and whether its interval `covers` it."""
    start, busy = time.perf_counter(), time.process_time()
    fit = swath.MRAModel(formula, train, **model).fit("ehm", progressbar=False)
    found, y = fit.predict(test), test[fit.model.response].to_numpy()
    seconds, busy = time.perf_counter() - start, time.process_time() - busy
    covers = (found["lower"].values <= y) & (y <= found["upper"].values)
    result = test.assign(error=found["mean"].values - y, covers=covers)
    print(
        f"  {len(train):,} values, {fit.model.patterns} patterns: "
        f"{seconds:.0f} s ({busy:.0f} s CPU), "
        f"{fit.idata.attrs['evaluations']} passes, converged {fit.converged}, "
        f"RMSE {rmse(result['error']):.3f}, coverage {covers.mean():.3f}",
        flush=True,
    )
    return result


def maharashtra() -> None:
    """Two fifths of a clear day hidden in large patches, and then the authors' own split."""
    table = load_table("maharashtra")
    train, formula = (
        table.query("split == 'train'"),
        "temp ~ center(elevation) + C(land_cover) + C(date)",
    )
    for seed, date in enumerate(("2012-05-24", "2012-05-18")):
        kilometres = ((train[list(LON_LAT)] - train[list(LON_LAT)].min()) * 110).astype(int)
        noise = np.random.default_rng(seed).normal(size=kilometres.max() + 1)
        height = gaussian_filter(noise, 9)[tuple(kilometres.to_numpy().T)]
        is_today = (train["date"] == date).to_numpy()
        hidden = is_today & (height > np.quantile(height[is_today], 0.6))
        seen, test = train[~hidden], train[hidden]
        anomalies = seen["temp"] - seen.groupby("date")["temp"].transform("mean")
        others = seen["date"] != date
        usual = anomalies[others].groupby([seen["lon"], seen["lat"]]).mean().rename("usual")
        left = train.join(usual, on=list(LON_LAT)).eval("temp - usual")
        baseline = rmse(left[hidden] - left[is_today & ~hidden].mean())
        print(f"{date}, {test['satellite'].max()}: mean anomalies have RMSE {baseline:.3f}")
        filled(seen, test, formula, coords=LON_LAT, time="date")
    print("The authors' split")
    filled(train, table.query("split == 'test'"), formula, coords=LON_LAT, time="date")


def _landsat(site: str, fits: int) -> None:
    stack, cases = xr.load_dataset(data_path("landsat_stack.nc")), load_table("landsat_cases")
    cases = cases[cases["site"] == site]
    # Each fit hides one case of every target, and takes the masks in turn.
    number = cases.groupby("target_index").cumcount() - cases.groupby("target_index").ngroup()
    turn, scored = number % cases.groupby("target_index")["site"].transform("size"), []
    for each in np.linspace(0, turn.max(), fits, endpoint=False).astype(int):
        own, hidden = cases[turn == each], xr.zeros_like(stack[site], dtype=bool)
        hidden.values[own["target_index"]] = stack["site_b"].isnull().values[own["mask_index"]]
        table = xr.Dataset({"z": stack[site], "hidden": hidden}).isel(time=slice(330, None))
        table = table.to_dataframe().dropna().reset_index()
        result = filled(
            table[~table["hidden"]], table[table["hidden"]], "z ~ 1", coords=("x", "y"), time="time"
        )
        by_date = result.groupby("time").agg(swath=("error", rmse), coverage=("covers", "mean"))
        scored.append(
            own.assign(time=stack["time"].values[own["target_index"]]).join(by_date, on="time")
        )
    # STFIT's score on each case is there only if it was added from its authors' results.
    means = pd.concat(scored).filter(["swath", "rmse_stfit", "coverage"])
    print(f"{site}, {len(means)} cases:", means.mean().round(3).to_dict())


def landsat(fits: int = 2) -> None:
    """Some of the STFIT paper's cases at each site; `fits=15` takes them all."""
    for site in ("site_a", "site_b"):
        _landsat(site, fits)


def alboran() -> None:
    """The three clearest days, under the clouds of the three cloudiest but one."""
    sea = xr.load_dataset(data_path("alboran_sst.nc"))
    order = np.argsort(-sea["sst"].count(LON_LAT).values)
    hidden = xr.zeros_like(sea["sst"], dtype=bool)
    hidden.values[order[:3]] = sea["sst"].isnull().values[order[-4:-1]]
    table = sea[["sst"]].assign(hidden=hidden).to_dataframe().dropna().reset_index()
    train, test = table[~table["hidden"]], table[table["hidden"]]
    print("The defaults")
    filled(train, test, "sst ~ 1", coords=LON_LAT, time="time")
    print("A kernel in space and time")
    filled(train, test, "sst ~ 1", coords=LON_LAT, time="time", kernel=IN_TIME, knots=24)
    try:
        import pydineof
    except ImportError:
        print("For DINEOF, install the benchmarks extra.")
        return
    with timed("DINEOF"):
        found = pydineof.run_2D(sea["sst"].where(~hidden), mask=sea["sea"], nev=3, ncv=9, seed=0)
    print(f"  RMSE {rmse((found - sea['sst']).where(hidden).values):.3f}")


def simulated_year(side: int, days: int, seed: int = 0) -> tuple[xr.DataArray, xr.DataArray]:
    """Four patterns whose loadings have a season and persist, daily weather, and half cloud."""
    rng = np.random.default_rng(seed)

    def field(*widths: float) -> np.ndarray:
        parts = [gaussian_filter(rng.normal(size=(side, side)), w, mode="wrap") for w in widths]
        return sum((part - part.mean()) / part.std() for part in parts) / np.sqrt(len(widths))

    patterns = np.array([field(0, 2, 12) for _ in range(4)])
    season = np.cos(2 * np.pi * np.arange(days) / 365.25)
    loadings = gaussian_filter(rng.normal(size=(days, 4)), (2, 0)) * 2 + np.outer(
        season, [1, 1, 0, 0]
    )
    truth = np.tensordot(loadings + np.array([2, 0, 0, 0]), patterns, 1) + 8 * season[:, None, None]
    truth += [0.7 * field(1.5, 8) + 0.2 * rng.normal(size=(side, side)) for _ in range(days)]
    cloudy = np.array([field(2, 10, 20) > rng.normal(0, 0.7) for _ in range(days)])
    coords = {"time": pd.date_range("2024-01-01", periods=days), "y": range(side), "x": range(side)}
    truth = xr.DataArray(truth.astype("float32"), coords, name="z")
    return truth, truth.where(~cloudy)


def year() -> None:
    """365 simulated images of 200 x 200 pixels, with every gap filled."""
    truth, seen = simulated_year(200, 365)
    with timed("Building"):
        model = swath.MRAModel("z ~ 1", seen, coords=("x", "y"), time="time")
    with timed("Fitting"):
        fit = model.fit("ehm", progressbar=False)
    with timed("Filling"):
        found = fit.predict()
    errors = (found["mean"] - truth).where(seen.isnull())
    covers = (abs(errors) < 1.96 * found["sd"]).sum() / errors.count()
    print(fit, f"{fit.idata.attrs['evaluations']} passes", sep="\n")
    print(f"RMSE {rmse(errors.values):.3f} and coverage {float(covers):.3f} in the gaps")


def smoothed(
    y: np.ndarray, lasting: np.ndarray, passing: np.ndarray, r: float, noise: float
) -> np.ndarray:
    """The exact mean of a lasting field plus an autoregressive one, by Kalman's smoother."""
    p, zeros = len(lasting), np.zeros_like(lasting)
    keep, H = np.repeat([1.0, r], p), np.hstack([np.eye(p)] * 2)
    mean, cov, steps = np.zeros(2 * p), np.block([[lasting, zeros], [zeros, passing]]), []
    for values in y:
        seen = np.isfinite(values)
        across = H[seen] @ cov
        S = across @ H[seen].T + noise**2 * np.eye(seen.sum())
        weighted, gain = (
            np.linalg.solve(S, values[seen] - H[seen] @ mean),
            np.linalg.solve(S, across),
        )
        steps.append((H @ mean, H @ cov, H[seen].T @ weighted, seen, gain))
        mean, cov = (
            keep * (mean + across.T @ weighted),
            np.outer(keep, keep) * (cov - across.T @ gain),
        )
        cov = (cov + cov.T) / 2
        cov[p:, p:] += (1 - r**2) * passing
    back, means = np.zeros(2 * p), []
    for predicted, spread, pull, seen, gain in reversed(steps):
        back = keep * back
        back = pull + back - H[seen].T @ (gain @ back)
        means.append(predicted + spread @ back)
    return np.array(means[::-1])


def stations(count: int = 130, days: int = 1500) -> None:
    """A simulated network, with single days and whole months missing at each station."""
    rng, r, noise = np.random.default_rng(0), np.exp(-1 / 4), 0.3
    xy = rng.uniform(0, 100, (count, 2))
    lasting, passing = 4 * np.exp(-cdist(xy, xy) / 20), np.exp(-cdist(xy, xy) / 40)
    weather = rng.multivariate_normal(np.zeros(count), passing, days)
    for day in range(1, days):
        weather[day] = r * weather[day - 1] + np.sqrt(1 - r**2) * weather[day]
    y = (
        rng.multivariate_normal(np.zeros(count), lasting)
        + weather
        + rng.normal(0, noise, weather.shape)
    )
    months = np.repeat(rng.random((days // 30, count)) < 0.1, 30, axis=0)
    hidden = months | (rng.random(y.shape) < 0.1)
    exact = (smoothed(np.where(hidden, np.nan, y), lasting, passing, r, noise) - y)[hidden]
    print(f"The exact process at the true parameters has RMSE {rmse(exact):.4f}")
    day, station = np.indices(y.shape).reshape(2, -1)
    table = pd.DataFrame({"x": xy[station, 0], "y": xy[station, 1], "day": day, "z": y.ravel()})
    result = filled(
        table[~hidden.ravel()], table[hidden.ravel()], "z ~ 1", coords=("x", "y"), time="day"
    )
    print(f"Ratio of the RMSEs: {rmse(result['error']) / rmse(exact):.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", swath.DataWarning)
    run_case({f.__name__: f for f in (maharashtra, landsat, alboran, year, stations)})
