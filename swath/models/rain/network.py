"""Who measured rain where: the sensors, the sites and the knots."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from swath.data.rows import Rows
from swath.models.rain.readings import log_centre, refuse_one_place
from swath.models.rain.trend import Trend
from swath.models.sensors import Sensors
from swath.results.fittable import Fittable
from swath.solvers.predictive_process import Kriging, distances, krige, place_knots
from swath.solvers.rain.latent import Tallies

# As a share of each coordinate's extent; enough for a grid stored in single precision.
SAME_SITE = 1e-5


def _extent(keys: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(keys, axis=0) > 0, np.ptp(keys, axis=0), 1.0)


def _merge_rounded(
    features: np.ndarray, xy: np.ndarray, site: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join sites that differ only by rounding, as two sensors' copies of one grid may."""
    keys = np.hstack([features, xy])
    pairs = KDTree(keys / _extent(keys)).query_pairs(SAME_SITE, output_type="ndarray")
    first = np.arange(len(keys))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    kept, merged = np.unique(first, return_inverse=True)
    return features[kept], xy[kept], merged[site]


class Network:
    """A model's readings, arranged for the sampler.

    A site is a location with its `features`, up to rounding: the splines' inputs, and then the
    trend's columns. Those and `xy` have a row for each site; `site`, `sensor` and `log_rain` have
    an entry for each reading.
    """

    def __init__(
        self, model: Fittable, sensors: Sensors, trend: Trend, knots: Any, correlation: str
    ) -> None:
        self.trend, self.correlation = trend, correlation
        rows = model.observed
        self.sensors, self.sensor, self.geometry = sensors, sensors.of(rows), model.geometry
        with np.errstate(divide="ignore"):
            self.log_rain = np.log(rows.y)
        self.centre = log_centre(rows, sensors)

        self._terms = [i for i, name in enumerate(model.design.names) if name != "Intercept"]
        self.input_names = [model.design.names[i] for i in self._terms] or list(model.coords)
        self.features, self.xy, self.site = _merge_rounded(*self.distinct_sites(rows))
        self.inputs, self.trend_columns = np.hsplit(self.features, [len(self.input_names)])
        refuse_one_place(self.xy)
        self.knots = place_knots(knots, self.xy, self.geometry)

    def distinct_sites(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features and locations of the rows' sites, and each row's site."""
        inputs = rows.design[:, self._terms] if self._terms else rows.xy
        keys = np.hstack([inputs, self.trend.columns(rows), rows.xy])
        sites, index = np.unique(keys, axis=0, return_inverse=True)
        return sites[:, : -rows.xy.shape[1]], sites[:, -rows.xy.shape[1] :], index

    def from_knots(self, xy: np.ndarray) -> np.ndarray:
        """The distances (knot, place)."""
        return distances(self.knots, xy, self.geometry, self.correlation)

    def kriging(self, xy: np.ndarray) -> Callable[[float], Kriging]:
        """From the knots to these places, as a function of the range."""
        among, to_places = self.from_knots(self.knots), self.from_knots(xy)
        return partial(krige, among, to_places, correlation=self.correlation)

    @cached_property
    def _finder(self) -> tuple[KDTree, np.ndarray, Tallies]:
        keys = np.hstack([self.features, self.xy])
        extent = _extent(keys)
        # One more site, with no readings, answers for every place that is not found.
        wet, total = np.zeros((2, len(self.sensors), len(keys) + 1))
        is_wet = self.log_rain > -np.inf
        np.add.at(wet, (self.sensor, self.site), is_wet)
        np.add.at(total, (self.sensor, self.site), np.where(is_wet, self.log_rain, 0.0))
        dry = np.bincount(self.site[~is_wet], minlength=len(keys) + 1)
        return KDTree(keys / extent), extent, Tallies(wet, total, dry)

    def tallies(self, features: np.ndarray, xy: np.ndarray) -> Tallies:
        """What was read at these sites."""
        tree, extent, known = self._finder
        found = tree.query(np.hstack([features, xy]) / extent, distance_upper_bound=SAME_SITE)[1]
        return Tallies(*(values[..., found] for values in known))
