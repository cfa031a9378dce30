"""A file for each sensor, and vector files, at the command line."""

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

import swath


def test_a_file_for_each_sensor(swath_command, scene):
    coarse = scene.coarsen(lon=4, lat=4).mean()
    (coarse + 2).to_netcdf("microwave.nc")
    line = 'fit infrared=scene.nc microwave.nc --formula "temp ~ 1" --method ehm --out out.nc'
    done = swath_command(f"{line} --save fit.nc --plot map.png -q")
    assert done.status == 0, done.err
    fit = swath.load("fit.nc")
    assert (fit.model.reference, fit.model.footprint) == ("infrared", "cell")
    assert abs(fit.summary().loc["additive_bias[microwave]", "mean"] - 2) < 0.05
    with xr.open_dataset("out.nc") as filled:
        assert abs(filled["mean"] - scene).max() < 0.6

    boxes = [shapely.box(174, 42, 178, 46), shapely.box(-179, 41, -175, 44)]
    gpd.GeoDataFrame({"name": ["a", "b"]}, geometry=boxes, crs=4326).to_crs(3832).to_file("in.gpkg")
    done = swath_command("predict fit.nc in.gpkg --target process --out means.gpkg -q")
    assert done.status == 0, done.err
    means = swath.read("means.gpkg")
    assert list(means["name"]) == ["a", "b"]
    np.testing.assert_allclose(means["mean"], fit.aggregate(scene, by=boxes)["mean"], atol=0.05)


def test_a_vector_file_as_data(swath_command, scene):
    cells = scene.coarsen(lon=4, lat=4).mean().to_dataframe().reset_index()
    discs = shapely.buffer(shapely.points(cells["lon"] - 100, cells["lat"]), 0.8)
    gpd.GeoDataFrame(cells[["Temp"]], geometry=discs, crs=4326).to_file("areas.shp")
    options = "--method ehm --noise-sd 0.01 --set footprint_nodes=4 --out fitted.geojson -q"
    done = swath_command(f'fit areas.shp --formula "temp ~ 1" {options}')
    assert done.status == 0, done.err
    fitted = swath.read("fitted.geojson")
    assert (fitted.geom_type == "Polygon").all()
    np.testing.assert_allclose(fitted["mean"], cells["Temp"], atol=0.02)

    done = swath_command('fit scene.nc other=scene.csv --formula "temp ~ 1" --model tree')
    assert "takes one file of data" in done.err
