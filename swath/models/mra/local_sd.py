"""Standard deviations that vary from row to row: that of the field's finest terms, and the noise's.

    log(local sd / sd)  =  sd_variation * basis(place) @ weights  +  covariates @ slopes

The weights are standard normal, and the noise's surface is correlated with the field's. A term
whose range is long beside another's is left as it is. Such a term is nearly constant over a
surface's bumps, so scaling it would change the mean there, and not the variability.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy.spatial import KDTree

from swath.custom_ops.basis_product import basis_product
from swath.data.checks import numbers
from swath.data.design import Design
from swath.data.rows import Rows
from swath.geometry.basis_matrix import BasisMatrix
from swath.geometry.space import embed
from swath.geometry.surface_basis import SurfaceBasis
from swath.models.mra.defaults import trend_residuals
from swath.models.mra.kernel import Component
from swath.models.priors import Default

FIELD, NOISE, VARIATION = "field_sd", "noise_sd", "sd_variation"
_CORRELATION = 0.6
_TYPICAL_VARIATION, _SLOPE_SD = 0.3, 0.5
# A term whose range is this multiple of the shortest takes half of the variation.
_LONG = 3.0
# What counts as evidence: enough places, and log sds that differ this much between groups of rows.
_FEWEST_PLACES, _LEAST_VARIATION, _LEAST_Z = 1000, 0.1, 3.5
_NEIGHBOURS, _ROWS_IN_A_GROUP, _MOST_GROUPS = 10, 80, 300


@dataclass(frozen=True, eq=False)
class LocalSd:
    """`varies_with` holds "space", columns, or both. `terms` are those of the kernel that vary."""

    observed: Rows
    basis: SurfaceBasis | None
    varies_with: tuple[str, ...]
    terms: Sequence[Component]
    has_noise: bool

    @cached_property
    def at_the_data(self) -> BasisMatrix:
        assert self.basis is not None
        return self.basis.at(self.observed.xy)

    @property
    def sds(self) -> list[str]:
        """Which of the field and the noise vary."""
        return [FIELD] * bool(self.terms) + [NOISE] * self.has_noise

    @property
    def weights(self) -> list[str]:
        """The names of the surfaces' weights."""
        return [f"{sd}_weights" for sd in self.sds] if self.basis else []

    def defaults(self) -> dict[str, Default]:
        """The parameters and weights, whose priors shrink to stationarity."""
        defaults = {}
        if self.basis:
            spread = pm.Exponential.dist(scale=_TYPICAL_VARIATION)
            defaults[VARIATION] = Default(spread, _TYPICAL_VARIATION)
            dims = {"sd_function": range(len(self.basis))}
            defaults |= {name: Default(pm.Normal.dist(), 0.0, dims) for name in self.weights}
        if columns := column_names(self.varies_with):
            slope = Default(pm.Normal.dist(0.0, _SLOPE_SD), 0.0, {"sd_covariate": columns})
            defaults |= {f"{sd}_slopes": slope for sd in self.sds}
        return defaults

    def of_terms(self, values: Mapping[str, Any], rows: Rows) -> dict[str, Any]:
        """By the name of each term's sd, its multiplier in each row."""
        log = self._log_factor(FIELD, values, rows) if self.terms else 0.0
        return {name: np.exp(share * log) for name, share in self._shares(values).items()}

    def of_noise(self, values: Mapping[str, Any], rows: Rows) -> Any:
        """The multiplier of the noise's sd in each row."""
        return np.exp(self._log_factor(NOISE, values, rows))

    def _log_factor(self, sd: str, values: Mapping[str, Any], rows: Rows) -> Any:
        log: Any = 0.0
        if self.basis:
            weights = values[f"{sd}_weights"]
            if sd == NOISE and self.terms:
                shared = values[f"{FIELD}_weights"]
                weights = _CORRELATION * shared + (1 - _CORRELATION**2) ** 0.5 * weights
            basis = self.at_the_data if rows is self.observed else self.basis.at(rows.xy)
            log = basis_product(basis, values[VARIATION] * weights)
        if column_names(self.varies_with):
            log = log + self._covariates(rows) @ values[f"{sd}_slopes"]
        return log

    def _shares(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Of the field's variation: near 1 for the shortest terms, and near 0 for long ones."""
        lengths = {c.sd_name: values[str(c.spatial.range_name)] for c in self.terms if c.spatial}
        if len(lengths) < 2:
            return dict.fromkeys(lengths, 1.0)
        steepness = {name: np.exp(-4 * np.log(x).mean()) for name, x in lengths.items()}
        total = sum(steepness.values())
        return {name: x / (x + (total - x) / _LONG**4) for name, x in steepness.items()}

    def _covariates(self, rows: Rows) -> np.ndarray:
        """Standardised, and held within the range observed, since they enter an exponential."""
        columns = []
        for name in column_names(self.varies_with):
            seen, new = numbers(self.observed.frame, name), numbers(rows.frame, name)
            if not 0 < seen.std() < np.inf:
                raise ValueError(
                    f"nonstationary= names {name!r}, which is constant or infinite in the observed "
                    "rows. Leave it out."
                )
            columns.append((np.clip(new, seen.min(), seen.max()) - seen.mean()) / seen.std())
        return np.column_stack(columns)


def surface_basis(xy: np.ndarray, geometry: str, earlier: Mapping[str, Any] | None) -> SurfaceBasis:
    """An earlier model's basis if it serves these places, and otherwise a new one."""
    basis = None if earlier is None else SurfaceBasis(**earlier)
    return basis if basis and basis.covers(xy) else SurfaceBasis.fit(xy, geometry)


def read_nonstationary(given: Any) -> tuple[str, ...] | None:
    """What the sds are to vary with, or None if the data are to decide."""
    if given is None:
        return None
    if isinstance(given, bool | np.bool_):
        return ("space",) if given else ()
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise ValueError(
            "nonstationary must be True, False, or a list of what the sds vary with, such as "
            f"['space', 'elevation'], not {given!r}."
        )
    return tuple(dict.fromkeys("space" if name.lower() == "space" else name for name in names))


def column_names(varies_with: Sequence[str] | None) -> list[str]:
    """The covariates among what the sds vary with."""
    return [name for name in varies_with or () if name != "space"]


def shows_variation(rows: Rows, design: Design, geometry: str) -> bool:
    """Whether values at distinct places are clearly rougher in some parts of the map than others.

    Each row's roughness is its squared error from a plane through its neighbours. Groups of nearby
    rows are halved, and the covariance of the halves' log means is that of the local log variance.
    """
    places, first = np.unique(rows.xy, axis=0, return_index=True)
    if len(places) < _FEWEST_PLACES:
        return False
    points, residuals = embed(places, geometry), trend_residuals(rows, design)[first]
    tree = KDTree(points, balanced_tree=False)
    count = min(len(points) // _ROWS_IN_A_GROUP, _MOST_GROUPS)
    centres = points[np.random.default_rng(0).choice(len(points), count, replace=False)]
    groups = tree.query(centres, _ROWS_IN_A_GROUP)[1]
    groups = np.take_along_axis(groups, np.argsort(places[groups, 0], axis=1), axis=1)

    distance, near = tree.query(points[groups.ravel()], _NEIGHBOURS + 1)
    steps = (points[near[:, 1:]] - points[near[:, :1]]) / distance[:, -1:, None].clip(1e-300)
    plane = np.concatenate([np.ones((*steps.shape[:2], 1)), steps], axis=2)
    # The cut-off ignores the direction in which a patch of the sphere has no depth.
    weights = np.linalg.pinv(plane, rcond=0.05)[:, 0]
    errors = residuals[near[:, 0]] - (weights * residuals[near[:, 1:]]).sum(axis=1)
    squares = errors**2 / (1 + (weights**2).sum(axis=1))
    if not squares.any():
        return False
    halves = np.log(squares.reshape(count, 2, -1).mean(axis=2) + 1e-6 * squares.mean())
    # Sparser rows have larger errors under any stationary field.
    spacing = np.log(distance[:, -1].clip(1e-300)).reshape(count, 2, -1).mean(axis=2).ravel()
    line = np.column_stack([np.ones(2 * count), spacing - spacing.mean()])
    halves -= (line @ np.linalg.lstsq(line, halves.ravel(), rcond=1e-3)[0]).reshape(count, 2)
    shared = np.mean(halves[:, 0] * halves[:, 1])
    own = np.mean(halves**2) ** 2 - shared**2
    is_clear = shared * np.sqrt(count) > _LEAST_Z * np.sqrt(max(own, 0.0))
    return bool(is_clear and shared > (2 * _LEAST_VARIATION) ** 2)
