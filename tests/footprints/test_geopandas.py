"""GeoDataFrames as data, as new places and as regions, and their files."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import swath
from swath.results.regions import regions_of

FIXED = {"range": 300.0, "noise_sd": 0.1}


@pytest.fixture(scope="module")
def grid():
    lon, lat = np.arange(0.5, 10), np.arange(50.5, 70)
    z = np.sin(lon / 2) + np.cos(lat / 3)[:, None]
    return xr.Dataset({"z": (("lat", "lon"), z)}, {"lon": lon, "lat": lat})


@pytest.fixture(scope="module")
def fit(grid):
    model = swath.MRAModel("z ~ 1", grid, coords=("lon", "lat"), priors=FIXED)
    return model.fit("ehm", progressbar=False, random_seed=0)


@pytest.fixture
def districts():
    boxes = [shapely.box(0.25, 50, 3, 70), shapely.box(4, 55, 4.5, 55.5)]
    index = pd.Index(["long", "small"], name="district")
    return gpd.GeoDataFrame({"people": [3, 4]}, index, geometry=boxes, crs=4326)


@pytest.mark.parametrize("crs", [4326, 3035])
def test_polygons_weigh_cells_by_the_true_area_inside(fit, grid, districts, crs):
    regions = regions_of(fit.model, grid, districts.segmentize(0.1).to_crs(crs), None)
    lon, lat = regions.rows.xy.T
    band = np.sin(np.radians(lat + 0.5)) - np.sin(np.radians(lat - 0.5))
    expected = band * np.clip(np.minimum(lon + 0.5, 3) - np.maximum(lon - 0.5, 0.25), 0, 1)
    np.testing.assert_allclose(regions.averaging.toarray()[0], expected / expected.sum(), atol=1e-6)


def test_a_projection_that_stretches_areas_is_undone(grid, districts):
    x, y = np.arange(0, 1e6, 1e5), np.arange(6.2e6, 1.15e7, 1e5)
    z = np.random.default_rng(0).normal(size=(len(y), len(x)))
    mercator = xr.Dataset({"z": (("y", "x"), z, {"crs": "EPSG:3857"})}, {"x": x, "y": y})
    model = swath.MRAModel("z ~ 1", mercator, coords=("x", "y"))
    regions = regions_of(model, None, districts[:1], None)
    sine = np.tanh(regions.rows.xy[:, 1] / 6378137)
    expected = np.sin(np.radians([50, 70])).mean()
    assert (regions.averaging @ sine)[0] == pytest.approx(expected, abs=3e-4)


def test_aggregate_gives_the_polygons_back_with_results(fit, grid, districts):
    districts.loc["abroad"] = 5, shapely.box(100, 0, 101, 1)
    districts.loc["border"] = 6, shapely.box(9, 60, 11, 61)
    with pytest.warns(swath.DataWarning) as caught:
        result = fit.aggregate(grid, by=districts.set_crs(4326), threshold=0.0)
    assert "abroad) hold none" in str(caught[0].message)
    assert "border) reach beyond" in str(caught[1].message)
    assert isinstance(result, gpd.GeoDataFrame)
    assert result.crs == 4326
    assert list(result["count"]) == [60, 1, 0, 1]
    assert np.isnan(result.loc["abroad", "mean"])
    cell = fit.predict(grid, "process").sel(lon=4.5, lat=55.5)
    assert result.loc["small", "mean"] == pytest.approx(cell["mean"].item(), abs=0.02)
    assert result.loc["small", "sd"] == pytest.approx(cell["sd"].item(), rel=0.15)


def test_bad_regions_are_refused(fit, grid, districts):
    bow = shapely.Polygon([(0, 50), (1, 51), (1, 50), (0, 51)])
    for by, message in (
        ([bow], "crosses itself"),
        ([shapely.Polygon()], "empty"),
        ([shapely.Point(1, 55)], "is a point"),
        (list(districts.to_crs(3035).geometry), "not in degrees"),
        ([shapely.box(100, 0, 101, 1)], "No polygon of by= holds"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.aggregate(grid, by=by)


def test_points_in_any_crs_are_the_same_data_and_the_same_places(fit, grid, tmp_path):
    table = grid.to_dataframe().reset_index()
    points = gpd.points_from_xy(table["lon"], table["lat"], crs=4326)
    frame = gpd.GeoDataFrame(table[["z"]], geometry=points).to_crs(3035)
    expected = fit.predict(table)["mean"].values
    np.testing.assert_allclose(fit.predict(frame)["mean"], expected, atol=1e-6)
    on_sphere = swath.SREModel("z ~ 1", frame, coords=("lon", "lat"))
    np.testing.assert_allclose(on_sphere.observed.xy, table[["lon", "lat"]], atol=1e-7)

    priors = FIXED | {"range": 3e5}
    flat = swath.MRAModel("z ~ 1", frame, coords=("x", "y"), priors=priors)
    flat.fit("ehm", progressbar=False).save(tmp_path / "fit.nc")
    loaded = swath.load(tmp_path / "fit.nc")
    assert loaded.model.layout.georeference.crs == 3035
    stale = frame.assign(x=frame.geometry.x, y=frame.geometry.y).to_crs(32632)
    for new in (stale, stale.assign(x=stale.geometry.x, y=stale.geometry.y), table):
        np.testing.assert_allclose(loaded.predict(new)["mean"], loaded.predict()["mean"], atol=1e-5)


def test_a_model_of_points_says_so_when_given_polygons(grid):
    table = grid.to_dataframe().reset_index()
    discs = shapely.buffer(shapely.points(table["lon"], table["lat"]), 0.3)
    with pytest.warns(swath.DataWarning, match="as a point at its centroid"):
        swath.SREModel("z ~ 1", gpd.GeoDataFrame(table[["z"]], geometry=discs), coords=("x", "y"))


@pytest.mark.parametrize("ending", ["geojson", "gpkg", "shp"])
def test_vector_files_round_trip(fit, districts, tmp_path, ending):
    path = tmp_path / f"result.{ending}"
    swath.write(districts.to_crs(3035), path)
    back = swath.read(path)
    assert list(back["district"]) == ["long", "small"]
    assert back.crs == (4326 if ending == "geojson" else 3035)
    np.testing.assert_allclose(back.to_crs(4326).bounds, districts.bounds, atol=1e-6)

    prediction = fit.predict()
    swath.write(prediction, path)
    back = swath.read(path, columns="mean")
    np.testing.assert_allclose(back["mean"], prediction["mean"].values.ravel(), atol=1e-10)
    assert back.crs == 4326
    assert tuple(back.total_bounds) == (0.5, 50.5, 9.5, 69.5)
    assert not list(tmp_path.glob(".partial*"))

    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(ValueError, match="Cannot read"):
        swath.read(path)


@pytest.mark.parametrize("ending", ["csv", "parquet", "nc"])
def test_other_formats_hold_polygons_as_text(districts, tmp_path, ending):
    swath.write(districts, tmp_path / f"result.{ending}")
    back = shapely.from_wkt(swath.read(tmp_path / f"result.{ending}")["geometry"])
    assert shapely.equals(np.asarray(back), districts.geometry.to_numpy()).all()


def test_a_geopackage_of_several_layers_needs_a_choice(districts, tmp_path):
    for layer in ("one", "two"):
        districts.assign(people=len(layer) * (layer == "two")).to_file(
            tmp_path / "a.gpkg", layer=layer
        )
    with pytest.raises(ValueError, match=r"'one', 'two'\. Choose one with group="):
        swath.read(tmp_path / "a.gpkg")
    assert list(swath.read(tmp_path / "a.gpkg", group="two")["people"]) == [3, 3]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # GDAL's own
@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"Feature", "id": 2', '"feature", "id": 2', "feature 2 lacks"),
        ("[3, 4]", '["3", 4]', "geometry of its feature 2"),
        ("Bern", "Zürich", "not UTF-8"),
    ],
)
def test_a_flawed_geojson_feature_is_refused_and_not_lost(tmp_path, right, wrong, message):
    text = """{"type": "FeatureCollection", "features": [
        {"type": "Feature", "id": 1, "properties": {"name": "Bern"}, "geometry": null},
        {"type": "Feature", "id": 2, "geometry": {"type": "Point", "coordinates": [3, 4]}}]}"""
    path = tmp_path / "places.geojson"
    path.write_text(text)
    assert list(swath.read(path).geometry) == [None, shapely.Point(3, 4)]
    path.write_text(text.replace(right, wrong), encoding="cp1252")
    with pytest.raises(ValueError, match=message):
        swath.read(path)
