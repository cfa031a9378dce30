"""Whether a model's data are a stack whose patterns should be learned, and its hierarchy if so."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swath.data.times import is_dates
from swath.errors import whole_number
from swath.geometry.space import embed
from swath.inference.objective import double_precision
from swath.models.mra import defaults
from swath.models.mra.kernel import locations, parse_kernel
from swath.models.mra.measurement import GaussianNoise, Measurement
from swath.models.mra.resemblance import Resemblance
from swath.models.mra.settings import Images, mra_hierarchy
from swath.models.mra.stack_hierarchy import (
    POWER,
    STACK_PARAMETERS,
    ImageTimes,
    LastingCovariates,
    StackHierarchy,
    stack_defaults,
)
from swath.models.priors import gaussian_prior, is_fixed
from swath.results.fittable import Fittable

# Stations are fewer. There the map between them matters, which a kernel gives and patterns do not.
_FEWEST_PLACES = 300
_FEWEST_IMAGES, _FEWEST_VISITS, _LEAST_FILLED = 4, 2.5, 0.05
_MOST_PATTERNS = 16
# The solver keeps two columns for each pattern, so large stacks get fewer.
_MOST_VALUES = 45_000_000


@dataclass(frozen=True, eq=False)
class _Cells:
    """The distinct times and places, and each observation's number among them."""

    times: np.ndarray
    places: np.ndarray
    image: np.ndarray
    place: np.ndarray

    @classmethod
    def of(cls, model: Fittable) -> "_Cells":
        observed, axes = model.observed, list(range(len(model.coords)))
        image, times = pd.factorize(locations(observed, model.time, observed)[:, -1], sort=True)
        place = pd.DataFrame(observed.xy).groupby(axes).ngroup().to_numpy()
        places = np.empty((place.max() + 1, len(axes)))
        places[place] = observed.xy
        return cls(times, places, image, place)

    @property
    def visits(self) -> float:
        """How often a place is seen, on average."""
        return len(self.place) / len(self.places)

    @property
    def are_a_stack(self) -> bool:
        least = max(_FEWEST_VISITS, _LEAST_FILLED * len(self.times))
        return len(self.times) >= _FEWEST_IMAGES and self.visits >= least

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """As (time, place), with the mean of any repeats, and NaN in the gaps."""
        shape = len(self.times), len(self.places)
        cell, size = self.image * shape[1] + self.place, shape[0] * shape[1]
        sums, counts = np.bincount(cell, values, size), np.bincount(cell, minlength=size)
        return np.divide(sums, counts, out=np.full(size, np.nan), where=counts > 0).reshape(shape)


class PatternPlan(NamedTuple):
    """How many patterns to learn, and from which cells."""

    patterns: int
    cells: _Cells


def _obstacles(model: Fittable, measurement: Measurement, settings: Mapping[str, Any]) -> list[str]:
    """What the model has that learned patterns cannot go with."""
    terms = parse_kernel(settings["kernel"], has_time=True) if settings["kernel"] else []
    factors = [factor for term in terms for factor in term.correlations]
    found = {
        "no time=": model.time is None,
        "another family, or several sensors": not isinstance(measurement, GaussianNoise),
        "footprints": model.observed.shapes is not None,
        "a group": bool(model.layout.formula.groups),
        "a kernel with a factor that is not over space": any(f.over != "space" for f in factors),
        "knot_scheme='cube'": settings["knot_scheme"] == "cube",
        "shifts=": settings["shifts"] != 1,
    }
    found |= {f"{k}=": bool(settings[k]) for k in ("nonstationary", "splits", "prediction_knots")}
    return [name for name, is_there in found.items() if is_there]


def plan_patterns(
    model: Fittable,
    measurement: Measurement,
    priors: Mapping[str, Any] | None,
    patterns: int | None,
    settings: Mapping[str, Any],
) -> PatternPlan | None:
    """Patterns are learned as asked, or if the data are a stack and nothing else is set."""
    if patterns is not None and not whole_number("patterns", patterns, least=0):
        return None
    in_the_way = _obstacles(model, measurement, settings)
    if patterns and in_the_way:
        raise ValueError(
            f"patterns= cannot go with {' or '.join(in_the_way)}. Leave one of them out: without "
            "patterns, the kernel alone says how the images resemble each other."
        )
    known = {"coefficients", "noise_sd", *STACK_PARAMETERS}
    is_open = settings["kernel"] is None and known.issuperset(priors or ())
    if patterns is None and (in_the_way or not is_open):
        return None
    cells = _Cells.of(model)
    if patterns is None:
        count = _default_count(model, cells)
        return PatternPlan(count, cells) if count else None
    times, places = len(cells.times), len(cells.places)
    if not cells.are_a_stack or 2 * patterns > min(times, places // 10):
        raise ValueError(
            f"patterns={patterns} needs at least {max(_FEWEST_IMAGES, 2 * patterns)} images of the "
            f"same {20 * patterns} places or more. These data have {places:,} places, each seen at "
            f"{cells.visits:.1f} of {times:,} times on average. Give fewer patterns, or 0."
        )
    return PatternPlan(patterns, cells)


def _default_count(model: Fittable, cells: _Cells) -> int:
    rows, times = len(model.observed), len(cells.times)
    if not cells.are_a_stack or len(cells.places) < _FEWEST_PLACES:
        return 0
    most = min(_MOST_PATTERNS, _MOST_VALUES // rows, times // 2, len(cells.places) // 20)
    return max(min(round(1.2 * np.sqrt(cells.visits)), most), 1)


def stack_hierarchy(
    model: Fittable,
    noise: Any,
    priors: Mapping[str, Any] | None,
    plan: PatternPlan,
    learned: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
) -> StackHierarchy:
    """This also checks `priors`, and sets them on `model`."""
    observed, priors, time = model.observed, dict(priors or {}), str(model.time)
    trend, known = defaults.least_squares(observed, model.design), priors.get("coefficients")
    if is_fixed(known):
        trend = gaussian_prior("coefficients", known, len(trend))[0]
    cells, are_days = plan.cells, is_dates(observed.frame[time])
    points = embed(cells.places, model.geometry)
    values = cells.matrix(observed.y - observed.design @ trend)
    resemblance = Resemblance.learn(cells.times, points, values, plan.patterns, are_days, learned)

    by_place = np.empty((len(points), len(trend)))
    by_place[cells.place] = observed.design
    lasts = (by_place[cells.place] == observed.design).all(axis=0) & (np.ptp(by_place, axis=0) > 0)
    local_means = resemblance.local_means(by_place[:, lasts])
    lasting = LastingCovariates(np.flatnonzero(lasts), local_means, trend[lasts])
    images = ImageTimes(observed, time, resemblance)

    field = {
        "kernel": settings["kernel"] or defaults.SPACE_KERNEL,
        "anisotropic": bool(settings["anisotropic"] or settings["angle"]),
        "nonstationary": (),
        "prediction_knots": 0,
    }
    with double_precision():
        further = stack_defaults(resemblance)
    alone = mra_hierarchy(
        model,
        noise if noise.known else replace(noise, local=images.scale_of),
        priors,
        signed=[POWER],
        further=further,
        images=Images(len(cells.times), float(np.sqrt(np.median(resemblance.factors.variances)))),
        **{**settings, **field},
    )
    if is_fixed(persistence := priors.get("persistence", 0.5)) and not persistence < 1:
        raise ValueError(f"priors= fixes persistence at {persistence}, but it must be below 1.")
    parts = {each.name: getattr(alone, each.name) for each in fields(alone)} | {"time": time}
    return StackHierarchy(model, **parts, images=images, lasting=lasting)
