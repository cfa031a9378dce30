"""Several sensors of one field, each with its own noise, bias and gain.

On the link scale a sensor sees level + gain (latent + bias - level), where `level` is the mean of
the reference's readings. The reference has no bias and a gain of 1. A bias is a constant, and
may have a smooth field added.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from swath.data.names import list_names
from swath.data.rows import Rows
from swath.geometry.footprints import Footprints
from swath.geometry.space import diameter, embed
from swath.models.mra.defaults import CoefficientPrior
from swath.models.mra.kernel import Component, Correlation, parameter_names
from swath.models.mra.measurement import Measurement, Mixture
from swath.models.priors import Default, gaussian_prior, is_fixed
from swath.models.sensors import Sensors
from swath.results.parameters import Values
from swath.results.predictive import Summary

BIAS, GAIN = "additive_bias", "multiplicative_bias"
# The parameters of a family that say how noisy it is.
_NOISE = ("noise_sd", "shape", "dispersion")
# Sensors are tied if they come this close, as a share of the region's diameter and of the period.
_NEAR = 0.1


@dataclass(frozen=True)
class Gain:
    """Each row sees `factor` times its latent value, plus `shift`. The default changes nothing."""

    factor: Any = 1.0
    shift: Any = 0.0

    def apply(self, latent: Any) -> Any:
        return self.factor * latent + self.shift

    def undo(self, seen: Any) -> Any:
        return (seen - self.shift) / self.factor


@dataclass(frozen=True, eq=False)
class Calibration:
    """A `Measurement` whose noise differs by sensor. The hierarchy applies the biases and gains."""

    inner: Measurement
    sensors: Sensors
    observed: Rows
    has_gain: bool
    has_fields: bool

    @cached_property
    def codes(self) -> np.ndarray:
        """The sensor of each observation."""
        return self.sensors.of(self.observed)

    @cached_property
    def _means(self) -> np.ndarray:
        rough = self.inner.rough_latent() - self.inner.offset(self.observed)
        return np.bincount(self.codes, rough) / np.bincount(self.codes)

    @property
    def level(self) -> float:
        return float(self._means[self.sensors.reference])

    def indicators(self, rows: Rows) -> np.ndarray:
        """A column for each sensor but the reference."""
        return np.equal.outer(self.sensors.of(rows), self.sensors.others).astype(float)

    @property
    def columns(self) -> dict[str, Callable[[Rows], np.ndarray]]:
        """The indicators by name, as a kernel's multipliers."""
        names = self.sensors.dims["other_sensor"]
        return {f"bias[{name}]": partial(self._indicator, k) for k, name in enumerate(names)}

    def _indicator(self, position: int, rows: Rows) -> np.ndarray:
        return self.indicators(rows)[:, position]

    @property
    def fields(self) -> list[Component]:
        """The kernel's terms for the smooth bias fields. Several are numbered from 1."""
        terms = []
        for number, column in enumerate(self.columns if self.has_fields else (), start=1):
            suffix = f"_{number}" if len(self.sensors) > 2 else ""
            smooth = Correlation("matern32", "space", f"bias_range{suffix}")
            own = Correlation("linear", "multiplier", None, column)
            terms.append(Component(f"bias_sd{suffix}", (smooth, own)))
        return terms

    def field_medians(self, spread: float, geometry: str) -> dict[str, float]:
        """A bias field is expected to be weak, and to vary over much of the region."""
        reach = diameter(self.observed.xy, geometry) / 4 or 1.0
        names = parameter_names(self.fields)
        return {name: spread / 5 if name.startswith("bias_sd") else reach for name in names}

    def gain(self, values: Mapping[str, Any], rows: Rows) -> Gain:
        """Of each row, in tensors or in arrays."""
        factor = self.sensors.with_reference(values[GAIN], 1.0)[self.sensors.of(rows)]
        return Gain(factor, self.level * (1 - factor))

    def of_the_reference(self, rows: Rows) -> Rows:
        """The same places, as the reference would see them."""
        return replace(rows, frame=rows.frame.drop(columns=self.sensors.column, errors="ignore"))

    def bias_prior(self, prior: Any) -> CoefficientPrior:
        """The user's, or else one ten times as wide as the readings and the sensors' offsets."""
        count = len(self.sensors.others)
        if prior is not None:
            mean, cov = gaussian_prior(BIAS, prior, count)
            root = np.empty((count, 0)) if is_fixed(prior) else np.linalg.cholesky(cov)
            return CoefficientPrior(mean, root)
        spread = max(np.std(self.rough_latent() - self.offset(self.observed)), self.least_spread)
        offsets = self._means[self.sensors.others] - self.level
        return CoefficientPrior(np.zeros(count), np.diag(10 * np.hypot(spread, offsets)))

    def require_ties(self, footprints: Footprints | None, times: Any, geometry: str) -> None:
        """Refuse biases that the data cannot tell from the field or from the formula's terms."""
        places, codes = self.observed.xy, self.codes
        if footprints:
            places, codes = footprints.places, codes[footprints.owners]
        names, others = np.array(self.sensors.names), self.sensors.others
        cure = f"Or give priors={{{BIAS!r}: ...}}: a known value, or a pm.Normal.dist."
        problem = f"cannot be tied to the reference {names[self.sensors.reference].item()!r}"
        near = _neighbours(places, codes, geometry)
        if times is not None:
            near &= _contemporaries(times, self.codes)
        group = connected_components(near, directed=False)[1]
        if (apart := group != group[self.sensors.reference]).any():
            raise ValueError(
                f"The sensor {list_names(names[apart])} {problem}: no chain of sensors that "
                "measure near the same places and times joins them, so a bias cannot be told from "
                f"the field. Add readings where they overlap. {cure}"
            )
        columns = np.hstack([self.observed.design, self.indicators(self.observed)])
        columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        _, sizes, vectors = np.linalg.svd(np.linalg.qr(columns, mode="r"))
        unseen = vectors[np.count_nonzero(sizes > 1e-9) :, -len(others) :]
        if (confounded := np.linalg.norm(unseen, axis=0) > 1e-4).any():
            raise ValueError(
                f"The sensor {list_names(names[others][confounded])} {problem}: the formula "
                f"already gives its rows a level of their own. Drop that term. {cure}"
            )

    @property
    def names(self) -> list[str]:
        return [*self.inner.names, *[GAIN] * self.has_gain]

    @property
    def least_spread(self) -> float:
        return self.inner.least_spread

    def rough_latent(self) -> np.ndarray:
        return self.inner.rough_latent() - self._means[self.codes] + self.level

    def defaults(self, spread: float) -> dict[str, Default]:
        every, other = ({name: labels} for name, labels in self.sensors.dims.items())
        defaults = {
            name: default._replace(dims=every) if name in _NOISE else default
            for name, default in self.inner.defaults(spread).items()
        }
        return defaults | {GAIN: Default(pm.LogNormal.dist(0.0, 0.5), 1.0, other)}

    def offset(self, rows: Rows) -> np.ndarray | float:
        return self.inner.offset(rows)

    def likelihood(self, values: Mapping[str, Any], chosen: slice | np.ndarray) -> Any:
        return self.inner.likelihood(self._of(values, self.codes), chosen)

    def summary(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        mixture: Mixture,
        target: str,
        interval: float,
    ) -> Summary:
        result: dict[str, np.ndarray] = {}
        codes = self.sensors.of(rows)
        for code in np.unique(codes):
            own = [(weight, self._of(values, code)) for weight, values in mixture]
            at = codes == code
            part = self.inner.summary(rows[at], mean[at], variance[at], own, target, interval)
            for name, values in part.items():
                result.setdefault(name, np.empty(len(rows)))[at] = values
        return result

    def draws(
        self, rows: Rows, latent: Iterator[tuple[np.ndarray, Values]], target: str, rng: Generator
    ) -> Iterator[np.ndarray]:
        codes = self.sensors.of(rows)
        by_row = ((field, self._of(values, codes)) for field, values in latent)
        return self.inner.draws(rows, by_row, target, rng)

    def _of(self, values: Mapping[str, Any], codes: Any) -> dict[str, Any]:
        return {name: value[codes] if name in _NOISE else value for name, value in values.items()}


def _neighbours(places: np.ndarray, codes: np.ndarray, geometry: str) -> np.ndarray:
    """Which pairs of sensors measure near each other. Sparse data may be two spacings apart."""
    points = embed(places, geometry)
    own = [np.unique(points[codes == code], axis=0) for code in range(codes.max() + 1)]
    trees = [KDTree(each, balanced_tree=False) for each in own]
    spacings = [
        np.median(tree.query(tree.data[:: tree.n // 1000 + 1], [2])[0]) if tree.n > 1 else 0.0
        for tree in trees
    ]
    near = np.eye(len(own), dtype=bool)
    for a, b in zip(*np.triu_indices(len(own), 1), strict=True):
        reach = max(_NEAR * diameter(places, geometry), 2 * max(spacings[a], spacings[b]))
        few, many = sorted((trees[a], trees[b]), key=lambda tree: tree.n)
        distance = many.query(few.data, distance_upper_bound=reach + 1e-9)[0]
        near[a, b] = near[b, a] = np.isfinite(distance).any()
    return near


def _contemporaries(times: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Which pairs of sensors have periods that overlap or nearly meet."""
    periods = np.array([np.quantile(times[codes == code], [0, 1]) for code in np.unique(codes)])
    steps = np.diff(np.unique(times))
    reach = max(_NEAR * np.ptp(times), 2 * np.median(steps) if len(steps) else 0.0)
    gap = periods[:, :1] - periods[:, 1]
    return np.maximum(gap, gap.T) <= reach
