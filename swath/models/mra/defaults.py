"""The default kernel, and the scales of the data that the default priors follow."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.spatial import KDTree

from swath.data.design import Design
from swath.data.rows import Rows
from swath.geometry.chart import Chart
from swath.geometry.grain import grain_angle
from swath.geometry.space import EARTH_RADIUS_KM, diameter, embed
from swath.models.mra.kernel import Component
from swath.models.priors import Default, gaussian_prior, is_fixed
from swath.solvers.mra.kernel import KINDS

# Chosen by benchmarks/kernels.py. Few points cannot pin down two scales and their anisotropy.
SPACE_KERNEL = "matern12(space) + matern32(space)"
SMALL_DATA_KERNEL = "matern12(space)"
_FEWEST_POINTS_FOR_TWO_SCALES = 5000
# What persists, what one image alone shows, and what passes from one image to the next.
# The second term fades quickly but smoothly, so that a series has no spike at an image's time.
IMAGES_KERNEL = (
    "matern12(space) + matern32(space) * matern32(time) + matern12(space) * matern12(time)"
)
# Where few points share a time, that term could not be told from noise.
TRACK_KERNEL = "matern12(space) + matern12(space) * matern12(time)"
_FEWEST_POINTS_IN_AN_IMAGE = 20

_FEWEST_ROWS_TO_START_SMALL = 20_000
_MOST_ROWS_WANTED_IN_RUNS, _MOST_ROWS_IN_PATCHES = 20_000, 40_000
_RUNS, _SHORTEST_RUN = 3, 8

#: The standard deviation of every default prior on the log scale.
LOG_SD = 1.5


def default_kernel(rows: Rows, times: np.ndarray | None, gaussian: bool) -> str:
    """The kernel for observations at these times."""
    if times is not None and np.ptp(times) > 0:
        return IMAGES_KERNEL if _in_images(times) else TRACK_KERNEL
    two_scales = gaussian and len(rows) >= _FEWEST_POINTS_FOR_TWO_SCALES
    return SPACE_KERNEL if two_scales else SMALL_DATA_KERNEL


def has_directions(rows: Rows, geometry: str) -> bool:
    """Whether the map has two axes. No one direction has a meaning over much of the globe."""
    wide = geometry == "sphere" and diameter(rows.xy, geometry) > EARTH_RADIUS_KM
    return rows.xy.shape[1] == 2 and not wide


def default_angle(rows: Rows, geometry: str, times: np.ndarray | None) -> float:
    """The grain of the response."""
    if not has_directions(rows, geometry):
        return 0.0
    xy = Chart.fit(rows.xy, geometry, None, None).points(rows.xy)[:2].T
    groups: np.ndarray = np.zeros(len(xy))
    if times is not None and _in_images(times):
        groups = np.unique(times, return_inverse=True)[1]
    return grain_angle(xy, rows.y, groups)


def _in_images(times: np.ndarray) -> bool:
    return len(times) >= _FEWEST_POINTS_IN_AN_IMAGE * len(np.unique(times))


def least_squares(rows: Rows, design: Design) -> np.ndarray:
    """The coefficients of a least-squares trend."""
    centre = rows.y.mean() * design.has_intercept
    covariates = design.standardised(rows.design)
    gram, projected = covariates.T @ covariates, covariates.T @ (rows.y - centre)
    coefficients = design.unstandardise @ np.linalg.lstsq(gram, projected, rcond=1e-10)[0]
    coefficients[:1] += centre
    return coefficients


def trend_residuals(rows: Rows, design: Design) -> np.ndarray:
    """The response less that trend."""
    return rows.y - rows.design @ least_squares(rows, design)


def residual_spread(rows: Rows, design: Design) -> float:
    """The sd of the response around that trend."""
    return max(np.sqrt(np.mean(trend_residuals(rows, design) ** 2)), 1e-3 * rows.y.std())


def prior_medians(
    components: list[Component],
    rows: Rows,
    spread: float,
    geometry: str,
    times: np.ndarray | None,
    fields: int,
) -> dict[str, float]:
    """A typical value of each of the kernel's parameters, in the data's units.

    The rows are shared among `fields` independent fields, as those of a stack's images are.
    """
    medians = {component.sd_name: spread / np.sqrt(len(components)) for component in components}
    distinct = np.zeros(1) if times is None else np.unique(times)
    across = diameter(rows.xy, geometry) or 1.0
    spacing = across / (len(rows) / fields) ** (1 / rows.xy.shape[1])
    span = np.ptp(distinct) or 1.0
    extremes = {
        "space": (across / 10, min(3 * spacing, across / 30)),
        "time": (span / np.sqrt(len(distinct)), span / len(distinct) / 2),
    }
    # Terms of a sum start at different scales, the roughest longest, so that they cannot swap.
    factors = [f for component in components for f in component.correlations if f.range_name]
    for over, (longest, shortest) in extremes.items():
        ladder = sorted((f for f in factors if f.over == over), key=lambda f: KINDS.index(f.kind))
        for factor, median in zip(
            ladder, np.geomspace(longest, shortest, len(ladder)), strict=True
        ):
            medians[str(factor.range_name)] = median
    return {name: float(median) for name, median in medians.items()}


def default_prior(median: float) -> pm.Distribution:
    """A lognormal whose central 95% runs from a twentieth of `median` to twenty times it."""
    return pm.LogNormal.dist(np.log(median), LOG_SD)


def skew_prior() -> Default:
    """Flat over every direction and elongation that a term's two ranges allow."""
    return Default(pm.Uniform.dist(-1.0, 1.0), 0.0)


def warm_start_runs(times: np.ndarray) -> np.ndarray | None:
    """A mask of a few runs of consecutive times, or None if the times or the rows are few."""
    if len(times) < _FEWEST_ROWS_TO_START_SMALL or not _in_images(times):
        return None
    distinct, rows = np.unique(times), min(len(times) // 10, _MOST_ROWS_WANTED_IN_RUNS)
    length = max(_SHORTEST_RUN, rows * len(distinct) // len(times) // _RUNS)
    if len(distinct) <= 2 * _RUNS * length:
        return None
    firsts = (np.arange(_RUNS) * len(distinct)) // _RUNS + length
    return np.isin(times, distinct[np.add.outer(firsts, range(length))])


def warm_start_patches(xy: np.ndarray, geometry: str, count: int = 40) -> np.ndarray | None:
    """A mask of about a tenth of the points, or None if there are too few for that to pay.

    Whole patches keep the near pairs, which say most about the parameters; thinning would not.
    """
    if len(xy) < _FEWEST_ROWS_TO_START_SMALL:
        return None
    points = embed(xy, geometry)
    # The same patches in any row order, so that the order cannot change the estimates.
    order = np.lexsort(xy.T)
    centres = points[np.random.default_rng(0).choice(order, count, replace=False)]
    size = min(len(xy) // 10, _MOST_ROWS_IN_PATCHES) // len(centres)
    mask = np.zeros(len(xy), dtype=bool)
    mask[order[KDTree(points[order]).query(centres, size)[1]]] = True
    return mask


@dataclass(frozen=True)
class CoefficientPrior:
    """coefficients = mean + root @ z, with z standard normal. `root` has no columns if fixed."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def choose(
        cls, prior: object, rows: Rows, design: Design, least_spread: float
    ) -> "CoefficientPrior":
        """The user's prior, or else one ten times as wide as the response, per covariate sd."""
        count = len(design.names)
        if prior is not None:
            mean, cov = gaussian_prior("coefficients", prior, count)
            return cls(mean, np.empty((count, 0)) if is_fixed(prior) else np.linalg.cholesky(cov))
        mean = np.zeros(count)
        mean[:1] = rows.y.mean() * design.has_intercept
        spread = max(np.sqrt(np.mean((rows.y - mean.sum()) ** 2)), least_spread)
        return cls(mean, 10 * spread * design.unstandardise)
