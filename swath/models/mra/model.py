"""INLA-MRA (Villandré, Plante, Duchesne and Brown, 2021)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from swath.data.checks import check_column_or_number
from swath.data.rows import Data
from swath.data.suspicious import warn_of_copies
from swath.errors import whole_number
from swath.geometry.layout import PartitionLayout
from swath.geometry.space import embed
from swath.models.base import SpatialModel
from swath.models.mra import defaults, fitting
from swath.models.mra.defaults import CoefficientPrior, default_angle, default_kernel, prior_medians
from swath.models.mra.hierarchy import LAYOUT_NAMES, MRAHierarchy
from swath.models.mra.kernel import locations, parameter_names, parse_kernel
from swath.models.mra.prediction import MRAPredictor
from swath.models.noise import KnownNoise
from swath.models.priors import check_priors, is_fixed
from swath.results.fit import Fit


class MRAModel(SpatialModel[Fit]):
    """y = Xβ + W(s, t) + ε, with W a Gaussian field under the multi-resolution approximation.

    The coefficients β and the field are integrated out exactly, which leaves the kernel's few
    parameters and the noise to "ehm", "inla" or "bhm".

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
    priors
        By name: `field_sd`, `range`, `time_range` (numbered, as `range_2`, if the kernel has
        several terms), `noise_sd`, and `coefficients` (a `pm.Normal.dist`).
    kernel
        A sum of products of `matern12`, `matern32`, `matern52` and `expquad` of `(space)` or
        `(time)`, and `same(time)`.
    time
        A column of dates or numbers. With dates, time ranges are in days.
    noise_sd
        A known error: a number, or a column. Left out, it is estimated.
    anisotropic, angle
        Give each spatial range two values, along and across a direction: `angle` degrees
        anticlockwise from east, or else the one in which the response changes least. The default
        kernel is anisotropic if there are enough data; a kernel that you name is not.
    shifts
        Average predictions over this many shifted partitions, to smooth their borders.
    knots, leaf_size, neighbours, knot_growth, knot_scheme, splits
        The approximation, as in `swath.gp.MRA`. Under the "cube" scheme the gaps are the knots.

    Examples
    --------
    >>> model = swath.MRAModel("temp ~ lon + lat", data, coords=("lon", "lat"))
    >>> fit = model.fit("inla", random_seed=1)
    >>> filled = fit.predict()
    """

    name = "mra"
    _fitting = fitting
    _predictor_class = MRAPredictor
    _on_cluster = ("ehm", "inla", "bhm", "predict")

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        kernel: str | None = None,
        time: str | None = None,
        noise_sd: float | str | None = None,
        anisotropic: bool | None = None,
        angle: float | None = None,
        shifts: int = 1,
        knots: int | None = None,
        leaf_size: int | None = None,
        neighbours: int | Literal["all"] | None = None,
        knot_growth: float | None = None,
        knot_scheme: str = "boundary",
        splits: Sequence[int] | None = None,
    ) -> None:
        inputs, extras = [time] if time else [], [noise_sd] if isinstance(noise_sd, str) else []
        super().__init__(
            formula, data, coords=coords, geometry=geometry, inputs=inputs, extras=extras
        )
        self._require_variation()
        self.time, self.noise_sd = time, check_column_or_number("noise_sd", noise_sd)
        self.shifts = whole_number("shifts", shifts)
        noise = None if noise_sd is None else KnownNoise(noise_sd, self.observed)

        X = locations(self.observed, time, self.observed)
        times = X[:, -1] if time else None
        self.kernel = default_kernel(self.observed, times) if kernel is None else kernel
        if anisotropic is None:
            two_scales = kernel is None and self.kernel == defaults.SPACE_KERNEL
            anisotropic = bool(angle) or (two_scales and len(self.coords) == 2)
        self.anisotropic = bool(anisotropic)
        if angle is None:
            angle = default_angle(self.observed, self.geometry, times) if anisotropic else 0.0
        components = parse_kernel(self.kernel, has_time=bool(time))
        names = parameter_names(components) + ["noise_sd"] * (noise_sd is None)
        sds = [component.sd_name for component in components]
        self.priors = check_priors(priors, [*names, "coefficients"], may_vanish=sds)
        if noise_sd is None and not is_fixed(self.priors.get("noise_sd")):
            places = [embed(self.observed.xy, self.geometry), X[:, len(self.coords) :]]
            warn_of_copies(np.hstack(places), self.observed.y)
        gaps = None
        if knot_scheme == "cube":
            frame = self.data[~self.is_observed & self.layout.usable(self.data)]
            gaps = locations(self.layout.rows(frame), time, self.observed) if len(frame) else None
        layout = PartitionLayout(
            knots=knots,
            leaf_size=leaf_size,
            geometry=self.geometry,
            time_dim=len(self.coords) if time else None,
            neighbours=neighbours,
            knot_growth=knot_growth,
            knot_scheme=knot_scheme,
            splits=None if splits is None else tuple(splits),
            prediction_sites=gaps,
            angle=angle,
        )
        medians = prior_medians(components, self.observed, self.design, self.geometry, times)
        trend = CoefficientPrior.choose(self.priors.get("coefficients"), self.observed, self.design)
        self._hierarchy = MRAHierarchy(
            self,
            X,
            time,
            components,
            self.anisotropic,
            names,
            medians,
            trend,
            noise,
            layout,
            shifts,
        )

    def _arguments(self) -> dict[str, Any]:
        layout = self._hierarchy.solver.partition.layout
        own = ("kernel", "time", "noise_sd", "anisotropic", "shifts")
        return {k: getattr(self, k) for k in own} | {k: getattr(layout, k) for k in LAYOUT_NAMES}
