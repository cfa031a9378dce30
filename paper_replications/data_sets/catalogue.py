"""Each data set: the file that the scripts read, what it is made from, and whom to credit."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from data_sets import convert, sources
from data_sets.download import Original
from swath.data.atomic import atomic_path


@dataclass(frozen=True)
class DataSet:
    """With no `convert`, the data set is its one original, as published."""

    name: str
    originals: tuple[Original, ...]
    convert: Callable[..., pd.DataFrame | xr.Dataset] | None
    credit: str
    ending: str = ".csv.gz"

    def path(self, folder: Path) -> Path:
        if self.convert is None:
            return self.originals[0].path(folder)
        return folder / f"{self.name}{self.ending}"

    def is_in(self, folder: Path) -> bool:
        """Whether the data set is there. The hashes of any originals beside it are checked."""
        for original in self.originals:
            original.is_in(folder)
        return self.path(folder).exists()

    def make(self, folder: Path) -> None:
        """Download the originals that the folder lacks, and write the tidy file."""
        paths = [original.fetch(folder) for original in self.originals]
        if self.convert is None:
            return
        tidy = self.convert(*paths)
        # A half-written file would pass for a finished one on the next run.
        with atomic_path(self.path(folder)) as draft:
            if isinstance(tidy, xr.Dataset):
                tidy.to_netcdf(draft, encoding={name: {"zlib": True} for name in tidy})
            else:
                tidy.to_csv(draft, index=False, float_format="%.9g", compression="gzip")


_FRK = "through the FRK package of Zammit-Mangion and Sainsbury-Dale"

DATA_SETS = (
    DataSet(
        "heaton_satellite",
        (sources.HEATON_SATELLITE,),
        convert.heaton,
        "Heaton and others (2019); NASA MODIS",
    ),
    DataSet(
        "heaton_simulated", (sources.HEATON_SIMULATED,), convert.heaton, "Heaton and others (2019)"
    ),
    DataSet(
        "maharashtra",
        (sources.MAHARASHTRA_TRAIN, sources.MAHARASHTRA_TEST, sources.MAHARASHTRA_RUN),
        convert.maharashtra,
        "Villandré, Plante, Duchesne and Brown; NASA MODIS and ASTER",
    ),
    DataSet("airs_co2", (sources.AIRS,), convert.airs_co2, f"NASA AIRS, {_FRK}"),
    DataSet("toms_ozone", (sources.TOMS,), convert.toms_ozone, "NASA TOMS"),
    DataSet("modis_aod", (sources.MODIS_AEROSOL,), convert.modis_aod, "NASA MODIS"),
    DataSet(
        "county_homicides",
        (sources.COUNTIES,),
        convert.county_homicides,
        "Messner and others; the GeoDa Center",
    ),
    DataSet(
        "modis_cloud_binary",
        (sources.MODIS_CLOUD,),
        convert.modis_cloud_binary,
        f"NASA MODIS, {_FRK}",
    ),
    DataSet(
        "modis_cloud_splits",
        (sources.MODIS_CLOUD,),
        convert.modis_cloud_splits,
        f"NASA MODIS, {_FRK}",
    ),
    DataSet(
        "modis_water_vapour",
        (sources.WATER_VAPOUR,),
        convert.modis_water_vapour,
        "Gyger and others; NASA MODIS",
    ),
    DataSet("pcod", (sources.COD,), convert.pcod, "Fisheries and Oceans Canada, through sdmTMB"),
    DataSet("med_winds", (sources.WINDS,), convert.med_winds, "Wikle, Zammit-Mangion and Cressie"),
    DataSet(
        "lucas_houses",
        (sources.HOUSES_TRAIN, sources.HOUSES_INTERPOLATION, sources.HOUSES_EXTRAPOLATION),
        convert.lucas_houses,
        "Rambelli and Sigrist; Lucas County, Ohio",
    ),
    DataSet(
        "malvinas_sst",
        (sources.MALVINAS,),
        convert.malvinas_sst,
        "Cressie, Sainsbury-Dale and Zammit-Mangion",
    ),
    DataSet(
        "alboran_sst",
        (sources.ALBORAN,),
        convert.alboran_sst,
        "GHER, University of Liège; Copernicus Marine",
        ending=".nc",
    ),
    DataSet(
        "landsat_stack",
        (sources.LANDSAT_A, sources.LANDSAT_B),
        convert.landsat_stack,
        "The authors of STFIT; USGS and NASA Landsat",
        ending=".nc",
    ),
    DataSet(
        "landsat_cases",
        (sources.LANDSAT_A, sources.LANDSAT_B),
        convert.landsat_cases,
        "The authors of STFIT",
    ),
    DataSet(
        "sentinel2_cloud",
        (sources.SENTINEL_CLOUD, sources.SENTINEL_CLASSES),
        convert.sentinel2_cloud,
        "Copernicus Sentinel-2 (2022)",
        ending=".nc",
    ),
    DataSet("imerg_rain", (sources.IMERG,), convert.imerg_rain, "NASA GPM IMERG"),
    DataSet("oisst", (sources.OISST,), None, "NOAA"),
)
