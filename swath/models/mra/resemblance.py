"""What the other images of a stack say about one image, as columns of a regression.

There are a few patterns, on which each image has loadings; and what the nearest images before and
after leave unexplained at each place. Each also comes as its fine detail alone, since images can
agree in their detail and not in their broad shape. An image's own values never enter its columns,
so its gaps are predicted just as its observed places are.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from swath.geometry.image_places import BROAD, FINE, ImagePlaces
from swath.solvers.stack.patterns import Factors, Patterns

#: How many of `Columns.shared` there are.
SHARED_COLUMNS = 5

# Saved fits keep only the factors, so a change to these numbers would change what they predict.
_CARRIED_OVER_A_STEP = 0.7
_YEAR, _FEWEST_YEARS, _FEWEST_IMAGES_FOR_A_SEASON, _HARMONICS = 365.25, 1.5, 24, 2
_PRIOR_PLACES = 30


class Columns(NamedTuple):
    """Of some places at one time.

    `expected` is what the season, or the mean image, gives. `own` has a constant, the patterns and
    their details, which are scaled so that their loadings have sds of about 1. `shared` has the
    nearest images' residuals, and two widths of detail of those and of `expected`; all the images
    have the same weights on them. `variance` is the doubt at a place that no other image saw.
    """

    expected: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Resemblance:
    """`values` is (time, place) with NaN in the gaps."""

    times: np.ndarray
    places: ImagePlaces
    values: np.ndarray
    factors: Factors
    are_days: bool

    @classmethod
    def learn(
        cls,
        times: np.ndarray,
        places: np.ndarray,
        values: np.ndarray,
        count: int,
        are_days: bool,
        earlier: Mapping[str, Any] | None,
    ) -> "Resemblance":
        """With `count` patterns. What `as_argument` gave for the same values is taken as it is."""
        known = dict(earlier or {})
        mark, own = known.pop("mark", None), _mark(values, count)
        is_same = mark is not None and np.allclose(mark, own, rtol=1e-9, atol=0)
        factors = Factors(**known) if is_same else Factors.fit(values, count)
        return cls(times, ImagePlaces(places), values, factors, are_days)

    def as_argument(self) -> dict[str, Any]:
        """What a saved fit must keep, so that EM need not give the same again."""
        return asdict(self.factors) | {"mark": _mark(self.values, self.count)}

    @property
    def count(self) -> int:
        return self.factors.loadings.shape[1]

    @cached_property
    def patterns(self) -> Patterns:
        return Patterns(self.factors, self.values)

    @cached_property
    def step(self) -> float:
        """The typical time between images."""
        return float(np.median(np.diff(self.times)))

    @property
    def has_season(self) -> bool:
        is_long = np.ptp(self.times) >= _FEWEST_YEARS * _YEAR
        return bool(self.are_days and is_long and len(self.times) >= _FEWEST_IMAGES_FOR_A_SEASON)

    def usual_loadings(self, times: np.ndarray) -> np.ndarray:
        """The level and the patterns' loadings for the season, or else their means."""
        return self._seasons(times) @ self._regression[0]

    @property
    def loading_root(self) -> np.ndarray:
        """A root of the covariance of the level and the loadings around the usual ones."""
        return self._regression[1]

    @cached_property
    def variabilities(self) -> np.ndarray:
        """Of each image: the geometric mean of the sds of its residuals and of their detail."""
        squares = np.zeros((len(self.times), 2))
        for image, values in enumerate(self.values):
            patterns, seen = self.patterns.without(image), np.isfinite(values)
            errors = np.nan_to_num(self._errors(image, patterns))[:, None]
            both = np.hstack([errors, self.places.detail(errors, seen, FINE)])
            squares[image] = np.sum(both**2, axis=0)
        counts = np.isfinite(self.values).sum(axis=1, keepdims=True)
        typical = np.maximum(np.median(squares / counts, axis=0), self._tiny)
        variances = (squares + _PRIOR_PLACES * typical) / (counts + _PRIOR_PLACES)
        return variances.prod(axis=1) ** 0.25

    def at(self, time: float, points: np.ndarray) -> Columns:
        """At any places and any time."""
        image = int(np.searchsorted(self.times, time).clip(max=len(self.times) - 1))
        patterns, others = self.patterns.mean, self._images_seen
        if self.times[image] == time:
            patterns = self.patterns.without(image)
            others = others - np.isfinite(self.values[image])
        level, *usual = self.usual_loadings(np.array([time]))[0]
        known = others > 0
        whole = patterns @ self.loading_root[1:, 1:]
        guesses = np.column_stack([patterns @ usual, self._carried(time, patterns)])
        broad = self.places.detail(guesses, known, BROAD)
        fine = self.places.detail(np.hstack([guesses, whole]), known, FINE)
        table = np.hstack([guesses, broad, fine, whole])
        table, doubt = self.places.kriged(table, known, points, self._length)
        expected, shared, details, whole = np.hsplit(table, [1, 1 + SHARED_COLUMNS, -self.count])
        own = np.column_stack([np.ones(len(points)), whole, details])
        return Columns(level + expected[:, 0], own, shared, doubt * self._shared_variance)

    @cached_property
    def principal_axes(self) -> np.ndarray:
        """What turns the patterns into orthonormal ones, in order of their loadings' size."""
        patterns, loadings = self.patterns.mean, self.factors.loadings
        ridge = 1e-12 * np.eye(self.count)
        root = np.linalg.cholesky(patterns.T @ patterns / len(patterns) + ridge)
        directions = np.linalg.svd(loadings @ root, full_matrices=False)[2].T
        signs = np.where((loadings @ root @ directions).mean(axis=0) < 0, -1.0, 1.0)
        return np.linalg.solve(root.T, directions * signs)

    def patterns_at(self, points: np.ndarray) -> np.ndarray:
        """The principal patterns, as (point, pattern)."""
        return self.at_points(self.patterns.mean @ self.principal_axes, points)

    def local_means(self, columns: np.ndarray) -> np.ndarray:
        """Of columns with a value at each place: what is left without their finest detail."""
        return columns - self.places.detail(columns, self._images_seen > 0, FINE)

    def at_points(self, columns: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Such columns, at any places."""
        centre, known = columns.mean(axis=0), self._images_seen > 0
        return centre + self.places.kriged(columns - centre, known, points, self._length)[0]

    def _errors(self, images: Any, patterns: np.ndarray) -> np.ndarray:
        """At each place, of one image or of an image for each."""
        levels, loadings = self.factors.levels[images], self.factors.loadings[images]
        seen = self.values[images, np.arange(len(patterns))]
        return seen - levels - (loadings * patterns).sum(axis=1)

    def _carried(self, time: float, patterns: np.ndarray) -> np.ndarray:
        """Each place's residual, kriged in time from its nearest values before and after."""
        last, sides = len(self.times) - 1, []
        before = np.searchsorted(self.times, time) - 1
        after = np.searchsorted(self.times, time, "right")
        for image, nearest in zip((before, after), self._nearest_seen, strict=True):
            images = nearest[image] if 0 <= image <= last else np.full(len(patterns), -1)
            lags = np.abs(self.times[images] - time) / self.step
            correlation = np.where(images >= 0, _CARRIED_OVER_A_STEP**lags, 0.0)
            sides.append((correlation, np.nan_to_num(self._errors(images, patterns))))
        (a, earlier), (b, later) = sides
        pooled = a * (1 - b**2) * earlier + b * (1 - a**2) * later
        return pooled / np.maximum(1 - (a * b) ** 2, 1e-12)

    def _seasons(self, times: np.ndarray) -> np.ndarray:
        turns = np.outer(2 * np.pi * times / _YEAR, np.arange(1, 1 + _HARMONICS * self.has_season))
        return np.column_stack([np.ones(len(times)), np.cos(turns), np.sin(turns)])

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Images count by how much of them was seen."""
        loadings = np.column_stack([self.factors.levels, self.factors.loadings])
        seasons, weights = self._seasons(self.times), np.isfinite(self.values).mean(axis=1)
        weights /= weights.sum()
        weighted = seasons.T * weights
        # The ridge keeps the curve tame in a season with no images.
        ridge = np.diag(np.append(0.0, np.full(seasons.shape[1] - 1, 0.002)))
        curve = np.linalg.solve(weighted @ seasons + ridge, weighted @ loadings)
        residuals = loadings - seasons @ curve
        unfitted_share = max(1 - seasons.shape[1] * weights @ weights, 0.2)
        cov = residuals.T * weights @ residuals / unfitted_share
        cov[0, 1:] = cov[1:, 0] = 0.0
        return curve, np.linalg.cholesky(cov + self._tiny * np.eye(len(cov)))

    @property
    def _tiny(self) -> float:
        """A variance that is negligible beside any image's."""
        return 1e-4 * float(self.factors.variances.min())

    @cached_property
    def _images_seen(self) -> np.ndarray:
        return np.isfinite(self.values).sum(axis=0)

    @cached_property
    def _nearest_seen(self) -> tuple[np.ndarray, np.ndarray]:
        """For each image and place, the latest image so far that saw it, and the next; or -1."""
        count, seen = len(self.times), np.isfinite(self.values)
        numbers = np.arange(count, dtype=np.int32)[:, None]
        latest = np.maximum.accumulate(np.where(seen, numbers, -1))
        following = np.minimum.accumulate(np.where(seen, numbers, count)[::-1])[::-1]
        return latest, np.where(following < count, following, -1)

    @cached_property
    def _shared(self) -> np.ndarray:
        """The patterns, scaled so that their squares add up to what the images share."""
        squares = self.factors.loadings.T @ self.factors.loadings / len(self.times)
        return self.patterns.mean @ np.linalg.cholesky(squares + self._tiny * np.eye(self.count))

    @cached_property
    def _shared_variance(self) -> float:
        return float(self._shared.var(axis=0).sum())

    @cached_property
    def _length(self) -> float:
        return self.places.correlation_length(self._shared)


def _mark(values: np.ndarray, count: int) -> list[float]:
    """Numbers that tell one stack from another."""
    return [count, *values.shape, int(np.isfinite(values).sum()), float(np.nansum(values**2))]
