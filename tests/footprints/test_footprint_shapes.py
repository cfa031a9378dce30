"""The nodes of discs, polygons and cells, against integrals known in closed form."""

import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import cdist

from swath.data.cells import cell_corners
from swath.data.grid import flatten
from swath.geometry.footprints import Shapes
from swath.geometry.space import EARTH_RADIUS_KM, embed


def nodes_of(shape, at, geometry="plane", count=64):
    xy = np.array([at], dtype=float)
    found = Shapes.read([shape], xy, geometry).footprints(xy, geometry, count)
    return found.places, found.weights


@pytest.mark.parametrize(
    ("shape", "mean_distance"),
    [
        (2.0, 128 / (45 * np.pi)),
        (shapely.Point(0, 0).buffer(1, 64), 128 / (45 * np.pi)),
        (shapely.box(-0.5, -0.5, 0.5, 0.5), (2 + 2**0.5 + 5 * np.arcsinh(1)) / 15),
        (shapely.Polygon([(0, 0), (1, 0), (0.5, 0.75**0.5)]), 0.2 + 0.15 * np.log(3)),
    ],
)
@pytest.mark.parametrize(("count", "error"), [(16, 0.02), (64, 0.004), (256, 0.001)])
def test_mean_distances_are_right(shape, mean_distance, count, error):
    """They set a footprint's variance under the roughest kernel."""
    places, weights = nodes_of(shape, (0, 0), count=count)
    assert weights @ cdist(places, places) @ weights == pytest.approx(mean_distance, rel=error)


def test_holes_and_islands_have_their_own_moments():
    frame = shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 3, 3))
    places, weights = nodes_of(frame.union(shapely.box(8, 0, 10, 2)).wkt, (4, 2))
    np.testing.assert_allclose(weights @ places, [(12 * 2 + 4 * 9) / 16, (12 * 2 + 4) / 16])
    squares = 4 * 4**3 / 3 - 2 * (3**3 - 1) / 3 + 2 * (10**3 - 8**3) / 3
    assert weights @ places[:, 0] ** 2 == pytest.approx(squares / 16)


@pytest.mark.parametrize("centre", [(10, 20), (180, -40), (0, 89.5)])
def test_a_disc_on_the_sphere_is_a_cap(centre):
    places, weights = nodes_of(2000.0, centre, "sphere")
    height = (1 + np.cos(1000 / EARTH_RADIUS_KM)) / 2
    expected = height * embed(np.array(centre), "sphere")
    np.testing.assert_allclose(weights @ embed(places, "sphere"), expected, atol=0.01)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(170, 30, 190, 70),
        shapely.Polygon([(170, 30), (-170, 30), (-170, 70), (170, 70)]),
        shapely.MultiPolygon([shapely.box(170, 30, 180, 70), shapely.box(-180, 30, -170, 70)]),
    ],
)
def test_polygons_across_the_date_line_are_weighted_by_true_area(shape):
    places, weights = nodes_of(shape, (180, 50), "sphere")
    assert weights @ (places[:, 0] % 360) == pytest.approx(180)
    mean_sine = np.sin(np.radians([30, 70])).mean()
    assert weights @ np.sin(np.radians(places[:, 1])) == pytest.approx(mean_sine, rel=3e-4)


@pytest.mark.parametrize(
    ("shape", "geometry", "message"),
    [
        (shapely.Polygon(), "plane", "empty polygon in 1 of 2 rows"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "plane", "crosses itself.*make_valid"),
        (shapely.LineString([(0, 0), (1, 1)]), "plane", "no polygon"),
        ("large", "plane", "no polygon"),
        (-1.0, "plane", "negative"),
        (np.inf, "plane", "impossible"),
        (30_000.0, "sphere", "impossible"),
        (shapely.box(5e5, 4e6, 6e5, 5e6), "sphere", "not in degrees"),
        (shapely.box(5e5, 4e6, 6e5, 4.1e6), "plane", "far from its row.*CRSs are mixed"),
    ],
)
def test_bad_shapes_are_refused(shape, geometry, message):
    with pytest.raises(ValueError, match=message):
        Shapes.read([None, shape], np.zeros((2, 2)), geometry)


def test_cells_tile_uneven_and_curved_grids():
    row, column = np.mgrid[:5, :6]
    curved = {"x": (("i", "j"), column + 0.05 * row**2), "y": (("i", "j"), row + 0.3 * column)}
    uneven = {"x": ("j", [0, 1, 3, 4, 7, 8.0]), "y": ("i", [4, 3, 2, 1, 0.0])}
    for coords in (curved, uneven):
        frame, grid = flatten(xr.Dataset({"z": (("i", "j"), row)}, coords))
        cells = shapely.polygons(cell_corners(frame[["x", "y"]].to_numpy(), grid, "plane"))
        assert shapely.contains_xy(cells, frame["x"], frame["y"]).all()
        whole = shapely.union_all(cells, grid_size=1e-9)
        assert whole.area == pytest.approx(shapely.area(cells).sum())
        assert not whole.interiors
    assert whole.bounds == (-0.5, -0.5, 8.5, 4.5)
    assert cell_corners(np.random.default_rng(0).random((500, 2)).round(2), None, "plane") is None
