"""Small simulated files in the layout of the real ones, so that a quick run needs no download."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter


def write_stand_ins(folder: Path) -> None:
    """One for each data set that a notebook reads."""
    rng = np.random.default_rng(0)
    _sea_temperature(rng).to_netcdf(folder / "alboran_sst.nc")
    _counties(rng).to_csv(folder / "county_homicides.csv.gz", index=False)
    _cloud_image(rng).to_csv(folder / "modis_cloud_splits.csv.gz", index=False)


def _fields(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Of unit variance, and smooth along the last two axes."""
    values = gaussian_filter(rng.normal(size=shape), 2, axes=(-2, -1))
    return values / values.std()


def _sea_temperature(rng: np.random.Generator) -> xr.Dataset:
    coords = {
        "time": pd.date_range("2017-05-14", "2017-05-24").drop("2017-05-22"),
        "lat": np.linspace(34, 38, 21),
        "lon": np.linspace(-6, 0, 31),
    }
    shape = [len(axis) for axis in coords.values()]
    weather = 0.3 * _fields(rng, *shape) + rng.normal(0, 0.1, shape)
    sst = xr.DataArray(18 + _fields(rng, *shape[1:]) + weather, coords)
    sea = sst["lat"] > 34.5 + 0.05 * (sst["lon"] + 6)
    cloudy = _fields(rng, *shape) > 0.5
    return xr.Dataset({"sst": sst.where(~cloudy).where(sea), "sea": sea.astype(float)})


def _counties(rng: np.random.Generator) -> pd.DataFrame:
    lon, lat = np.meshgrid(np.linspace(-120, -70, 20), np.linspace(28, 48, 15))
    deprivation = rng.normal(size=lon.shape)
    person_years = rng.lognormal(11.5, 1, lon.shape).round()
    rate = 6e-5 * np.exp(0.4 * deprivation + 0.5 * _fields(rng, *lon.shape))
    columns = {
        "lon": lon,
        "lat": lat,
        "state": np.where(lon < -95, "West", "East"),
        "homicides": rng.poisson(rate * person_years),
        "person_years": person_years,
        "deprivation": deprivation,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _cloud_image(rng: np.random.Generator) -> pd.DataFrame:
    y, x = np.mgrid[0:25, 0:35]
    columns = {
        "x": x,
        "y": y,
        "cloud": (_fields(rng, *x.shape) > rng.normal(0, 0.3, x.shape)).astype(int),
        "split_random": rng.choice(["train", "test"], x.shape),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
