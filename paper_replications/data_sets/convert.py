"""From the published files to tidy tables and grids.

Values are rounded as in the files that the published results of swath were measured on.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
import xarray as xr

import swath

_SINUSOIDAL_RADIUS = 6371007.181
_SENTINEL_PIXEL = 60.0
_LANDSAT_SIDE = 31
# The STFIT paper's test images by season, and those of site B whose gaps it lays over them. As in
# its authors' scripts, they count from 1 among the images since 2000.
_STFIT_TARGETS = {
    "site_a": [
        [13, 101, 267, 432, 485],
        [21, 110, 192, 280, 493],
        [33, 121, 295, 458, 563],
        [95, 128, 222, 261],
    ],
    "site_b": [
        [145, 387, 481, 581, 587],
        [198, 276, 444, 493, 549],
        [82, 202, 293, 505, 557],
        [132, 261, 265, 615, 657],
    ],
}
_STFIT_MASKS = [68, 209, 352, 605, 624, 74, 156, 263, 273, 499, 184, 369, 508, 517, 565]


def _r_object(path: Path) -> Any:
    """The one object in an R data file."""
    with warnings.catch_warnings():
        # R's spatial classes have no Python twin; their plain slots are all that is needed.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        (value,) = rdata.read_rda(path).values()
    return value


def _columns(frame: pd.DataFrame, **sources: str) -> pd.DataFrame:
    """The named columns under new names, with rows numbered from 0."""
    return pd.DataFrame({name: frame[source].to_numpy() for name, source in sources.items()})


def heaton(path: Path) -> pd.DataFrame:
    cells = _r_object(path).dropna(subset="TrueTemp")
    table = _columns(cells, lon="Lon", lat="Lat", temp="TrueTemp")
    return table.assign(split=np.where(cells["MaskTemp"].isna(), "test", "train"))


def _maharashtra_rows(points: Any, temp: pd.Series, split: str) -> pd.DataFrame:
    east, north = np.asarray(points.sp.coords).T / _SINUSOIDAL_RADIUS
    covers = points.data.filter(like="landCover")
    codes = covers.columns.str.removeprefix("landCover").astype(int)
    return pd.DataFrame(
        {
            "lon": np.degrees(east / np.cos(north)).round(6),
            "lat": np.degrees(north).round(6),
            "date": pd.to_datetime(points.endTime, unit="s").strftime("%Y-%m-%d"),
            "temp": temp.to_numpy().round(4),
            # The class with no indicator column gets the code 0.
            "land_cover": covers.to_numpy(dtype=int) @ codes.to_numpy(),
            "elevation": points.data["elevation"].to_numpy(),
            "satellite": np.where(points.data["Aqua"] == 1, "Aqua", "Terra"),
            "split": split,
        }
    )


def maharashtra(train_path: Path, test_path: Path, run_path: Path) -> pd.DataFrame:
    train, test = _r_object(train_path), _r_object(test_path)
    # The test temperatures are not published, but the saved run has predictions and their errors.
    moments = _r_object(run_path)["predMoments"]
    parts = [
        _maharashtra_rows(train, train.data["y"], "train"),
        _maharashtra_rows(test, moments["Mean"] - moments["SDdifferences"], "test"),
    ]
    return pd.concat(parts, ignore_index=True)


def airs_co2(path: Path) -> pd.DataFrame:
    soundings = _r_object(path)
    soundings["date"] = pd.to_datetime(soundings[["year", "month", "day"]])
    return _columns(soundings, lon="lon", lat="lat", date="date", co2="co2avgret", co2_sd="co2std")


def toms_ozone(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, names=["lon", "lat", "ozone"], usecols=[0, 1, 3])
    return table.assign(ozone=table["ozone"].where(table["ozone"] != 0))


def modis_aod(path: Path) -> pd.DataFrame:
    depth = "Optical_Depth_Land_And_Ocean"
    pixels = swath.read(path, columns=depth).dropna()
    return _columns(pixels, lon="Longitude", lat="Latitude", aod=depth).astype(float).round(4)


def _box_centre(polygons: list[list[np.ndarray]]) -> np.ndarray:
    corners = np.concatenate([ring for polygon in polygons for ring in polygon])
    return (corners.min(axis=0) + corners.max(axis=0)) / 2


def county_homicides(path: Path) -> pd.DataFrame:
    counties = _r_object(path)
    lon, lat = np.array([_box_centre(shape) for shape in counties["geometry"]]).T
    table = {
        "lon": lon,
        "lat": lat,
        "state": counties["STATE_NAME"],
        # The published counts are yearly means over three years.
        "homicides": (3 * counties["HC90"]).round(),
        "person_years": 3 * counties["PO90"],
        "deprivation": counties["RD90"],
    }
    return pd.DataFrame(table).round(4)


def modis_cloud_binary(path: Path) -> pd.DataFrame:
    return _columns(_r_object(path), x="x", y="y", cloud="z", radiance="z_unthresholded")


def _r_sample(size: int, count: int, seed: int) -> list[int]:
    """What R's `set.seed(seed); sample(size, count)` picks, counted from 0, for size to 65,536."""
    states = [seed]
    for _ in range(675):
        states.append((69069 * states[-1] + 1) % 2**32)
    twister = np.random.MT19937()
    key = np.array(states[-624:], dtype=np.uint32)
    twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    left, picked = list(range(size)), []
    while len(picked) < count:
        bits = (len(left) - 1).bit_length()
        # R builds a number from the top halves of its draws, and rejects one that is too large.
        index = (int(twister.random_raw(1 + bits // 16)[-1]) >> 16) % 2**bits
        if index < len(left):
            picked.append(left[index])
            left[index] = left[-1]
            left.pop()
    return picked


def modis_cloud_splits(path: Path) -> pd.DataFrame:
    table = modis_cloud_binary(path).drop(columns="radiance")
    chosen = table.index.isin(_r_sample(len(table), 6000, seed=1))
    in_block = table["x"].between(90, 119) & table["y"].between(64, 93)
    return table.assign(
        split_random=np.where(chosen, "train", "test"),
        split_block=np.where(in_block, "test", "train"),
    )


def modis_water_vapour(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, sep=" ", skiprows=1, names=["vapour", "x", "y"])
    return table[["x", "y", "vapour"]].round(3)


def pcod(path: Path) -> pd.DataFrame:
    table = _r_object(path)[["year", "X", "Y", "lon", "lat", "depth", "density"]]
    return table.map(lambda value: float(f"{value:.8g}")).astype({"year": int})


def med_winds(path: Path) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        objects = rdata.read_rda(path)
    analysis, passes, parts = objects["Edat"], objects["Sdat"], []
    for step, places in enumerate(passes["Sxylocs"]):
        u, v, pressure = (
            analysis[name].iloc[:, step].array for name in ("EUdat", "EVdat", "EPdat")
        )
        grid = analysis["ECMWFxylocs"]
        parts.append(grid.assign(step=step, source="ecmwf", u=u, v=v, pressure=pressure))
        if len(places):
            track = pd.DataFrame(np.asarray(places), columns=["lon", "lat"])
            u, v = (passes[name][step] for name in ("SUdat", "SVdat"))
            parts.append(track.assign(step=step, source="scatterometer", u=u, v=v))
    table = pd.concat(parts, ignore_index=True)
    measured = table.select_dtypes(float).map(lambda value: float(f"{value:.7g}"))
    return table.assign(**measured)


def lucas_houses(train: Path, interpolation: Path, extrapolation: Path) -> pd.DataFrame:
    paths = {"train": train, "interpolation": interpolation, "extrapolation": extrapolation}
    sales = pd.concat(pd.read_csv(path).assign(split=split) for split, path in paths.items())
    # The coordinates are projected, despite their names, and are given in tens of kilometres.
    table = _columns(sales, x="long", y="lat") * 10_000
    others = ["log_price", *sales.loc[:, "age":"ages_sq"], "split"]
    return table.join(sales[others].reset_index(drop=True))


def malvinas_sst(path: Path) -> pd.DataFrame:
    table = _columns(pd.read_csv(path), lon="lon", lat="lat", sst="sst", residual="Z")
    return table.map(lambda value: float(f"{value:.7g}"))


def alboran_sst(path: Path) -> xr.Dataset:
    return xr.load_dataset(path).rename(SST="sst", mask="sea").drop_encoding()


def _landsat_site(path: Path) -> xr.DataArray:
    images = _r_object(path)
    year, day = (images[name].astype(int).astype(str) for name in ("year", "doy"))
    time = pd.to_datetime(year + " " + day, format="%Y %j")
    pixels = images.filter(like="pixel").to_numpy(dtype="float32", na_value=np.nan)
    coords = {"time": time.to_numpy(), "y": range(_LANDSAT_SIDE), "x": range(_LANDSAT_SIDE)}
    return xr.DataArray(pixels.reshape(-1, _LANDSAT_SIDE, _LANDSAT_SIDE), coords)


def landsat_stack(site_a: Path, site_b: Path) -> xr.Dataset:
    return xr.Dataset({"site_a": _landsat_site(site_a), "site_b": _landsat_site(site_b)})


def landsat_cases(site_a: Path, site_b: Path) -> pd.DataFrame:
    """Each case hides, in one image of a site, the pixels that another image of site B lacks."""
    stack = landsat_stack(site_a, site_b)
    dates = stack.indexes["time"]
    since_2000 = np.flatnonzero(dates.year >= 2000)
    gaps = stack["site_b"].isnull().sum(["y", "x"]).to_numpy()
    cases = [
        (site, target, dates[target].date(), mask, gaps[mask])
        for site, seasons in _STFIT_TARGETS.items()
        for target in since_2000[np.concatenate(seasons) - 1]
        for mask in since_2000[np.array(_STFIT_MASKS) - 1]
    ]
    columns = ["site", "target_index", "target_date", "mask_index", "hidden"]
    return pd.DataFrame(cases, columns=columns)


def imerg_rain(path: Path) -> pd.DataFrame:
    sensors = {"microwave": "HQprecipitation", "infrared": "IRprecipitation"}
    cells = swath.read(path, columns=list(sensors.values()))
    cells = cells.query("-80 < lon < -70 and 20 < lat < 30").astype(float).round(2)
    wide = _columns(cells, lon="lon", lat="lat", **sensors)
    return wide.melt(["lon", "lat"], var_name="sensor", value_name="rain")


def sentinel2_cloud(cloud_path: Path, classes_path: Path) -> xr.Dataset:
    cloud, classes = swath.read(cloud_path), swath.read(classes_path)
    clear = (1 - cloud["band_1"].astype(float) / 100).where(classes["band_1"] != 0)
    rows, columns = cloud["y"].nunique(), cloud["x"].nunique()
    # Metres from the tile's south-west corner; the first row is the northernmost.
    coords = {
        "y": ("y", _SENTINEL_PIXEL * (np.arange(rows)[::-1] + 0.5), {"units": "m"}),
        "x": ("x", _SENTINEL_PIXEL * (np.arange(columns) + 0.5), {"units": "m"}),
    }
    about = {"long_name": "confidence that the pixel is clear"}
    return xr.Dataset(
        {"clear": (("y", "x"), clear.to_numpy().reshape(rows, columns), about)}, coords
    )
