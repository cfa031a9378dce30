"""The sky below the pixel, and cloud fractions in polygons."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import expit

import swath

pytestmark = pytest.mark.filterwarnings("ignore::swath.DataWarning")


@pytest.fixture(scope="module")
def sky():
    """The logit of clear sky on a fine grid, and a fit to pixels of 3 x 3 of its cells."""
    rng, axis = np.random.default_rng(0), np.arange(36.0)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    reach = np.sqrt(3) * cdist(cells, cells) / 8
    root = np.linalg.cholesky((1 + reach) * np.exp(-reach) + 1e-8 * np.eye(len(cells)))
    logit = xr.DataArray(
        (12 * root @ rng.normal(size=len(cells))).reshape(36, 36), {"y": axis, "x": axis}
    )
    logit -= logit.median()
    pixels = logit.coarsen(x=3, y=3).mean()
    mask = (expit(pixels) > rng.random(pixels.shape)).astype(float).rename("clear")
    settings = {
        "field": "mra",
        "kernel": "matern32(space)",
        "footprint": "cell",
        "footprint_nodes": 4,
    }
    model = swath.CloudModel("clear ~ 1", mask, coords=("x", "y"), **settings)
    return logit, mask, model.fit(progressbar=False, random_seed=0)


def test_downscaling_places_cloud_edges_inside_the_pixels(sky, tmp_path):
    logit, mask, fit = sky
    finer = fit.downscale(3)
    np.testing.assert_allclose(finer["x"], logit["x"], atol=1e-9)
    truth, blocky = expit(-logit.values), 1 - np.kron(mask, np.ones((3, 3)))
    assert np.mean((finer["p_cloudy"].values - truth) ** 2) < 0.7 * np.mean((blocky - truth) ** 2)
    assert finer["p_cloudy"][1::3, 1::3].min() > 0  # a pixel's centre is not the pixel
    np.testing.assert_allclose(fit.predict()["p_cloudy"], 1 - mask)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(swath.load(tmp_path / "fit.nc").downscale(3), finer)


def test_cloud_fractions_in_polygons_weigh_pixels_by_their_overlap(sky):
    _, mask, fit = sky
    strips = gpd.GeoSeries([shapely.box(-0.5, -0.5, 4, 35.5), shapely.box(-0.5, -0.5, 35.5, 35.5)])
    result, cloudy = fit.cloud_fraction(by=strips), 1 - mask.values
    expected = [np.average(cloudy[:, :2].mean(axis=0), weights=[2, 1]), cloudy.mean()]
    np.testing.assert_allclose(result["mean"], expected)
    assert result.geometry.equals(strips)


def test_pixels_that_are_points_cannot_be_downscaled(sky):
    with pytest.raises(ValueError, match="footprint"):
        swath.CloudModel("clear ~ 1", sky[1], coords=("x", "y"), footprint="cell")
    fit = swath.CloudModel("clear ~ 1", sky[1], coords=("x", "y"), resolutions=1).fit(
        progressbar=False
    )
    with pytest.raises(ValueError, match="field='mra' and footprint='cell'"):
        fit.downscale(2)
