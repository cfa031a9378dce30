import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import swath
from swath.errors import DataWarning

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("error::swath.errors.DataWarning")

POLE = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +R=6371229"
GOES = "+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80"
# A CRS, a corner and a step in its own units, and units for the axes with their size in those.
CASES = [
    ("EPSG:32633", 5e5, 4e6, 30, "m", 1),
    ("EPSG:32733", 3e5, 8e6, 250, "km", 1000),
    ("EPSG:3413", -1e6, 5e5, 25000, "Kilometers", 1000),
    ("EPSG:3035", 4e6, 3e6, 1000, "1000 m", 1000),
    ("EPSG:2263", 1e6, 2e5, 100, "US survey foot", 1),
    ("EPSG:4326", 170, -10, 0.25, "degrees", 1),
    ("EPSG:4807", 0, 54.3, 0.1, "grad", 1),
    (POLE, -5, 2, 0.11, "degrees", 1),
    (GOES, 1e6, 3e6, 2004, "rad", 35786023),
]


def degrees(crs, x, y):
    return np.array(pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y))


def self_describing(crs, x, y):
    """Variables whose values are the true longitude and latitude of their cells."""
    return dict(zip(("east", "north"), degrees(crs, x, y), strict=True))


def assert_in_place(source):
    """Each band of an image holds the position that GDAL and PROJ give its pixels."""
    for number, band in enumerate(("east", "north")):
        name = f"netcdf:{source}:{band}" if source.suffix == ".nc" else source
        with rasterio.open(name) as image:
            values = image.read(image.descriptions.index(band) + 1 if name is source else 1)
            rows, columns = np.indices(values.shape).reshape(2, -1)
            found = degrees(image.crs.to_wkt(version="WKT2_2019"), *image.xy(rows, columns))
        np.testing.assert_allclose(found[number], values.ravel(), rtol=0, atol=1e-6)


def disturbed(data, rng, dims):
    """Cropped, thinned, flipped and transposed at random."""
    cuts = {dim: slice(rng.integers(4), -rng.integers(1, 4), rng.integers(1, 3)) for dim in dims}
    data = data.isel(cuts).isel({dim: slice(None, None, rng.choice([1, -1])) for dim in dims})
    return data.transpose(*rng.permutation(dims))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("crs", "left", "top", "step", "units", "size"), CASES)
def test_a_cf_grid_is_written_where_it_lies(tmp_path, crs, left, top, step, units, size, seed):
    rng = np.random.default_rng([seed, len(crs), int(step)])
    x, y = left + step * np.arange(14), top - step * np.arange(12)
    mapping = pyproj.CRS(crs).to_cf() | {"GeoTransform": "1 2 0 3 0 -4"}
    if seed and crs != "EPSG:4807":  # CF's parameters alone, which are in the units of the axes
        del mapping["crs_wkt"]
        mapping |= {
            k: mapping[k] / size for k in ("false_easting", "false_northing") if k in mapping
        }
    truth = self_describing(crs, *np.meshgrid(x, y))
    data = xr.Dataset(
        {name: (("y", "x"), values, {"grid_mapping": "own"}) for name, values in truth.items()},
        {"x": ("x", x / size, {"units": units}), "y": ("y", y / size, {"units": units})},
    )
    data["other"], data["own"] = ((), 0, pyproj.CRS(3857).to_cf()), ((), 0, mapping)
    data.to_netcdf(tmp_path / "in.nc")
    swath.write(swath.read(tmp_path / "in.nc"), tmp_path / "whole.tif")
    assert_in_place(tmp_path / "whole.tif")
    part = disturbed(xr.load_dataset(tmp_path / "in.nc", decode_coords="all"), rng, ["y", "x"])
    swath.write(part, tmp_path / "part.tif")
    swath.write(part.transpose("y", "x"), tmp_path / "part.nc")  # GDAL knows no other order
    assert_in_place(tmp_path / "part.tif")
    assert_in_place(tmp_path / "part.nc")


def save_image(path, crs, transform, bands):
    height, width = next(iter(bands.values())).shape
    profile = {"height": height, "width": width, "count": len(bands), "dtype": "float64"}
    with rasterio.open(path, "w", crs=crs, transform=transform, **profile) as image:
        image.write(np.stack(list(bands.values())))
        image.descriptions = list(bands)
    return path


@pytest.mark.parametrize("angle", [0, 25])
@pytest.mark.parametrize(("crs", "left", "top", "step"), [case[:4] for case in CASES])
def test_an_image_survives_cropping_and_rotation(tmp_path, crs, left, top, step, angle):
    transform = rasterio.Affine(step, 0, left, 0, -step, top) @ rasterio.Affine.rotation(angle)
    rows, columns = np.indices((12, 14)) + 0.5
    truth = self_describing(crs, *(transform @ (columns, rows)))
    frame = swath.read(save_image(tmp_path / "in.tif", crs, transform, truth))
    if pyproj.CRS(crs).is_geographic:
        np.testing.assert_allclose(frame[["lon", "lat"]], frame[["east", "north"]], atol=1e-7)
    swath.write(frame, tmp_path / "whole.nc")
    data = xr.load_dataset(tmp_path / "whole.nc")
    part = disturbed(data, np.random.default_rng(int(left) + angle + 10**7), data.east.dims)
    swath.write(part, tmp_path / "part.tif")
    assert_in_place(tmp_path / "part.tif")
    assert not list(tmp_path.glob(".partial*"))


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    rows, columns = np.indices((12, 14))
    z = np.sin(columns / 4) + np.cos(rows / 3) + np.random.default_rng(0).normal(0, 0.1, rows.shape)
    transform = rasterio.Affine(1000, 0, 7e5, 0, -1000, 4e6)
    return save_image(tmp_path_factory.mktemp("utm") / "z.tif", "EPSG:32633", transform, {"z": z})


@pytest.fixture(scope="module")
def utm(image, fit):
    """The CRS must outlast dropping rows, sorting them, saving and loading."""
    frame = swath.read(image)
    fit("z ~ x", frame[frame["z"] > -1][::-1]).save(image.with_name("fit.nc"))
    return swath.load(image.with_name("fit.nc"))


def test_places_without_a_crs_inherit_the_fits(utm, tmp_path):
    grid = xr.Dataset(coords={"x": 7e5 + 500 * np.arange(8), "y": 4e6 - 500 * np.arange(6)})
    streamed = utm.predict(grid, store=tmp_path / "a.zarr")
    table = utm.predict(grid.to_dataframe().reset_index())
    for result in (utm.predict(grid), table, streamed):
        swath.write(result, tmp_path / "a.tif")
        with rasterio.open(tmp_path / "a.tif") as written:
            assert (written.crs.to_epsg(), written.xy(0, 0)) == (32633, (7e5, 4e6))
    coarse = utm.predict(grid).coarsen(x=2, y=2).mean(keep_attrs=True)
    swath.write(coarse, tmp_path / "a.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:mean") as written:
        assert (written.crs.to_epsg(), written.xy(0, 0)) == (32633, (7e5 + 250, 4e6 - 250))


@pytest.mark.parametrize(
    ("crs", "names", "units", "size"),
    [
        (32634, "xy", "m", 1),
        (32633, "xy", "km", 1000),
        (None, "xy", "km", 1000),
        (4326, "xy", "degrees", 1),
        (None, ("lon", "lat"), "degrees", 1),
    ],
)
def test_places_in_another_crs_are_reprojected(utm, tmp_path, crs, names, units, size):
    own = crs or (32633 if units == "km" else 4326)
    move = pyproj.Transformer.from_crs(32633, own, always_xy=True).transform
    ends = move([7.02e5, 7.1e5], [3.99e6, 3.998e6])
    x, y = np.linspace(*ends[0], 4), np.linspace(*ends[1], 3)
    axes = {n: (n, v / size, {"units": units}) for n, v in zip(names[::-1], (y, x), strict=True)}
    grid = xr.Dataset(coords=axes | ({"ref": ((), 0, pyproj.CRS(crs).to_cf())} if crs else {}))
    east, north = move(*np.meshgrid(x, y), direction="INVERSE")
    expected = utm.predict(pd.DataFrame({"x": east.ravel(), "y": north.ravel()}))["mean"]
    for result in (utm.predict(grid), utm.predict(grid, store=tmp_path / "a.zarr")):
        np.testing.assert_allclose(result["mean"].values.ravel(), expected, atol=1e-6)
        swath.write(result, tmp_path / "a.tif")
        with rasterio.open(tmp_path / "a.tif") as written:
            assert written.crs.to_epsg() == own
            np.testing.assert_allclose(written.xy(2, 0), (x[0], y[0]))


def test_a_fit_in_degrees_predicts_onto_a_projected_image(image, fit):
    frame = swath.read(image)
    lon, lat = degrees(32633, frame["x"], frame["y"])
    result = fit("z ~ 1", pd.DataFrame({"lon": lon, "lat": lat, "z": frame["z"]}), ("lon", "lat"))
    on_image = result.predict(frame)
    assert on_image["mean"].dims == ("y", "x")
    np.testing.assert_allclose(on_image["mean"].values.ravel(), result.predict()["mean"], atol=1e-6)


@pytest.mark.parametrize("place", [(17.2, 36.1), (4e6, 7e5), (705, 3995)])
def test_places_far_outside_get_a_warning(utm, place):
    with pytest.warns(DataWarning, match="1 of 1 places lie far outside"):
        utm.predict(pd.DataFrame([place], columns=["x", "y"]))


def test_degrees_inside_a_polar_grid_get_a_warning(fit):
    table = pd.DataFrame(np.random.default_rng(0).normal(0, 1e6, (40, 3)), columns=list("xyz"))
    table["z"] = table["x"] + 0.1 * table["z"]
    with pytest.warns(DataWarning, match="look like degrees"):
        fit("z ~ 1", table).predict(pd.DataFrame({"x": [-45.0], "y": [80.0]}))


def test_rescaled_coordinates_lose_the_crs(image, tmp_path):
    frame = swath.read(image)
    with pytest.warns(DataWarning, match="has no CRS"):
        swath.write(frame.assign(x=frame["x"] / 1000, y=frame["y"] / 1000), tmp_path / "a.tif")


def test_an_old_sidecar_does_not_misplace_a_new_image(image, tmp_path):
    bands = {"z": np.ones((2, 2))}
    save_image(tmp_path / "a.tif", POLE, rasterio.Affine(1, 0, 0, 0, -1, 5), bands)
    swath.write(swath.read(image), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as written:
        assert written.crs.to_epsg() == 32633


def test_variables_in_different_projections_are_not_mixed(tmp_path):
    data = xr.Dataset(coords={"x": [1.0, 2], "y": [1.0, 2]})
    for name, code in (("a", 32633), ("b", 32634)):
        data[name] = (("y", "x"), np.ones((2, 2)), {"grid_mapping": f"crs_{name}"})
        data[f"crs_{name}"] = ((), 0, pyproj.CRS(code).to_cf())
    with pytest.raises(ValueError, match="different projections"):
        swath.write(data, tmp_path / "a.tif")
    with pytest.warns(DataWarning, match="not among the variables|has no CRS"):
        swath.write(data["a"], tmp_path / "a.tif")
    swath.write(data, tmp_path / "a.nc")
    swath.write(swath.read(tmp_path / "a.nc", columns="b"), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as written:
        assert written.crs.to_epsg() == 32634


def test_the_edge_of_the_sinusoidal_map():
    from swath.data.readers.raster import image_coordinates

    radius, step = 6371007.181, 463.0
    transform = (-np.pi * radius - 10.6 * step, step, 0, step, 0, -step)
    fields, _ = image_coordinates(pyproj.CRS(proj="sinu", R=radius), transform, (2, 12), "", "YX")
    lon = {field.name: field for field in fields}["lon"].load()[0]
    assert np.isnan(lon[:5]).all()
    np.testing.assert_allclose(
        lon[10:],
        np.degrees(np.array([-0.1, 0.9]) * step / radius) + np.array([180, -180]),
        atol=1e-6,
    )


def test_another_crs_is_refused_where_east_cannot_be_told(fit):
    z = np.arange(6) + np.random.default_rng(0).normal(0, 0.2, (5, 6))
    data = xr.Dataset({"z": (("a", "b"), z)}, {"a": np.arange(5), "b": np.arange(6)})
    result = fit("z ~ 1", data.assign_attrs(crs="EPSG:32633"), ("a", "b"))
    with pytest.raises(ValueError, match=r"zone 34N, but .* zone 33N"):
        result.predict(data.assign_attrs(crs="EPSG:32634"))


def test_a_crs_among_the_global_attributes(tmp_path):
    data = xr.Dataset({"z": (("y", "x"), np.ones((2, 2)))}, {"y": [1, 2], "x": [1, 2]})
    data.assign_attrs(crs="EPSG:32633").to_netcdf(tmp_path / "a.nc")
    swath.write(swath.read(tmp_path / "a.nc"), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as written:
        assert written.crs.to_epsg() == 32633


def test_the_command_line_reprojects(utm, tmp_path):
    from swath.cli.commands import run_predict
    from swath.cli.options import FileOptions, OutputOptions, RunOptions

    utm.save(tmp_path / "fit.nc")
    places = pd.DataFrame({"x": [7.03e5, 7.08e5], "y": [3.995e6, 3.991e6]})
    lon, lat = degrees(32633, places["x"], places["y"])
    swath.write(pd.DataFrame({"lon": lon, "lat": lat}), tmp_path / "new.csv")
    output, quiet = OutputOptions(out=tmp_path / "out.csv"), RunOptions(quiet=True)
    run_predict(tmp_path / "fit.nc", str(tmp_path / "new.csv"), output, False, FileOptions(), quiet)
    np.testing.assert_allclose(
        swath.read(tmp_path / "out.csv")["mean"], utm.predict(places)["mean"]
    )
