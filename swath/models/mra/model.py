"""INLA-MRA (Villandré, Plante, Duchesne and Brown, 2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from swath.data.checks import check_column_or_number
from swath.data.gathering import Sources, default_coords, sensor_column
from swath.data.suspicious import warn_of_copies
from swath.geometry.space import embed
from swath.models import families
from swath.models.base import SpatialModel
from swath.models.mra import fitting
from swath.models.mra.calibration import Calibration
from swath.models.mra.fit import MRAFit
from swath.models.mra.kernel import kernel_columns
from swath.models.mra.local_sd import column_names, read_nonstationary
from swath.models.mra.measurement import FamilyMeasurement, GaussianNoise, Measurement
from swath.models.mra.settings import mra_hierarchy
from swath.models.mra.stack_fit import StackFit
from swath.models.mra.stack_settings import pattern_count, stack_hierarchy
from swath.models.noise import KnownNoise
from swath.models.priors import is_fixed
from swath.models.sensors import Sensors


class MRAModel(SpatialModel[MRAFit]):
    """A regression with a Gaussian field W(s, t), under the multi-resolution approximation.

        latent          =  X coefficients + W(s, t)
        datum | latent  ~  family, by default latent plus Gaussian noise

    The coefficients and the field are integrated out: exactly for Gaussian data, and by
    expectation propagation for the other families. That leaves a few parameters to "ehm", "inla"
    or "bhm".

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
        A term `(1|station)` gives each level of that column an effect, of sd `station_sd`.
        `data` may also be a GeoDataFrame, which needs no `coords`, or a mapping from each sensor's
        name to its table or grid.
    priors
        By name: `field_sd`, `range`, `time_range`, `cycle_range` (numbered, as `range_2`, if the
        kernel has several terms), a group's sd, `coefficients` (a `pm.Normal.dist`), and the
        family's own: `noise_sd`, `shape`, `nu`, or `dispersion` and `power`. With sensors,
        `additive_bias` (a `pm.Normal.dist`) and `multiplicative_bias`. Also `skew`, and under
        `nonstationary`, `sd_variation`, `field_sd_slopes` and `noise_sd_slopes`.
    family, link
        "gaussian", "student_t", "lognormal", "gamma", "tweedie" (positive amounts with exact
        zeros), "poisson", "negative_binomial", "binomial" or "bernoulli". The last two take the
        link "logit" or "probit".
    exposure
        A column or number: how much was observed. It multiplies the mean of a count or a Tweedie
        amount, and is the number of trials of a binomial, or of values averaged in any other datum.
    kernel
        A sum of products of `matern12`, `matern32`, `matern52` and `expquad` of `(space)` or
        `(time)`; `same` and `linear` of `(time)` or of a column; and `periodic(time)`, which is
        yearly unless a period is given, as in `periodic(time, 7)`.
    time
        A column of dates or numbers. With dates, time ranges are in days.
    mask
        A column or variable that is true where the field exists, as at sea. Other rows are no gaps:
        they are not fitted, predicted, mapped or averaged.
    patterns
        For a stack of images, how many patterns to learn from them; 0 for none. Each image is then
        a regression on what the others show, plus a field of its own, whose kernel is over space
        alone. By default a Gaussian stack has from 2 to 16, unless you name a kernel.
    learned
        What was learned of those images, as a saved fit hands it on. Other data learn anew.
    noise_sd
        A known error: a number, or a column. Left out, it is estimated. For Student-t data it is
        the scale, and for lognormal data the sd of the log.
    footprint
        The area over which each row averages the latent value: a disc's diameter; a column with a
        shapely polygon, its WKT, a diameter, or nothing for a point; or "cell" for a grid's cells.
        By default, the cells of a mapping's coarse grids, and the polygons that place the rows of
        a GeoDataFrame. False makes every row a point.
    footprint_nodes
        How many points stand for a footprint, as in `swath.gp.MRA`.
    sensor, reference
        The column that names each row's instrument, and the one that has no bias: by default, that
        with the most readings. Each has its own noise.
    gain, bias_field
        Whether the other sensors also have a multiplicative bias, which needs Gaussian data; and a
        bias that varies smoothly in space, with the parameters `bias_sd` and `bias_range`.
    anisotropic, angle
        Give each spatial range two values, along and across a direction: `angle` degrees
        anticlockwise from east, or else the one in which the response changes least. The default
        kernel is anisotropic if there are enough data; a kernel that you name is not.
    skewed
        Whether each term also has a direction of its own, which the fit estimates and reports as
        its `angle`. By default it does if the kernel is anisotropic and no `angle` is given.
    nonstationary
        What the sds of the field's finest terms and of the noise vary with: True for "space", or a
        list of "space" and numeric columns. With the default kernel, Gaussian points at one time
        vary with space if they are clearly rougher in some places than in others.
    sd_basis
        The functions that those sds are made of, as `with_data` and saved fits hand them on.
    shifts
        Average predictions over this many shifted partitions, to smooth their borders.
    prediction_knots, knots, leaf_size, neighbours, knot_growth, knot_scheme, splits
        The approximation, as in `swath.gp.MRA`. Under the "cube" scheme the gaps are the knots.

    Examples
    --------
    >>> model = swath.MRAModel("temp ~ lon + lat", data, coords=("lon", "lat"))
    >>> fit = model.fit("inla", random_seed=1)
    >>> filled = fit.predict()
    >>> swath.MRAModel("cases ~ 1", data, coords=xy, family="poisson", exposure="people")
    """

    name = "mra"
    _fitting = fitting
    _predictor_class = staticmethod(fitting.predictor_of)
    _fit_class: type[MRAFit] = MRAFit
    _takes_groups = True
    _takes_new_times = True
    _on_cluster = ("ehm", "inla", "bhm", "predict")
    _takes_areas = True
    _when_not_saved = MappingProxyType(
        {"skewed": False, "nonstationary": False, "prediction_knots": 0, "patterns": 0}
    )

    def __init__(
        self,
        formula: str,
        data: Sources,
        *,
        coords: Sequence[str] | None = None,
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        exposure: str | float | None = None,
        kernel: str | None = None,
        time: str | None = None,
        mask: str | None = None,
        patterns: int | None = None,
        learned: Mapping[str, Any] | None = None,
        noise_sd: float | str | None = None,
        footprint: str | float | bool | None = None,
        footprint_nodes: int | None = None,
        sensor: str | None = None,
        reference: Any = None,
        gain: bool = False,
        bias_field: bool = False,
        anisotropic: bool | None = None,
        angle: float | None = None,
        skewed: bool | None = None,
        nonstationary: bool | str | Sequence[str] | None = None,
        sd_basis: Mapping[str, Any] | None = None,
        shifts: int = 1,
        prediction_knots: int | None = None,
        knots: int | None = None,
        leaf_size: int | None = None,
        neighbours: int | Literal["all"] | None = None,
        knot_growth: float | None = None,
        knot_scheme: str = "boundary",
        splits: Sequence[int] | None = None,
    ) -> None:
        self.family, self.link = family, link = families.resolve_family(family, link)
        self.gaussian, self.time = family == "gaussian", time
        self.noise_sd = check_column_or_number("noise_sd", noise_sd)
        self.exposure = check_column_or_number("exposure", exposure)
        families.check_arguments(family, exposure, noise_sd)
        # An average's size and an error belong to a measurement, so a gap need not have them.
        averaged = family in families.AVERAGED
        varies_with = read_nonstationary(nonstationary)
        inputs = _columns(time, None if averaged else exposure, *kernel_columns(kernel))
        inputs += column_names(varies_with)
        self.sensor = sensor_column(data, sensor)
        self.gain, self.bias_field = bool(gain), bool(bias_field)
        extras = _columns(noise_sd, exposure if averaged else None, self.sensor)
        super().__init__(
            formula,
            data,
            coords=default_coords(data) if coords is None else coords,
            geometry=geometry,
            inputs=inputs,
            extras=extras,
            sensor=self.sensor,
            footprint=footprint,
            mask=mask,
        )
        self.footprint = self._footprint
        self._sensors = Sensors.find(self.observed, self.sensor, reference)
        self.reference = self._sensors.arguments()["reference"]
        settings: dict[str, Any] = {
            "kernel": kernel,
            "anisotropic": anisotropic,
            "angle": angle,
            "skewed": skewed,
            "nonstationary": varies_with,
            "sd_basis": sd_basis,
            "shifts": shifts,
            "prediction_knots": prediction_knots,
            "knots": knots,
            "leaf_size": leaf_size,
            "neighbours": neighbours,
            "knot_growth": knot_growth,
            "knot_scheme": knot_scheme,
            "splits": splits,
            "footprint_nodes": footprint_nodes,
        }
        measurement = self._measurement()
        self.patterns = pattern_count(self, measurement, priors, patterns, settings)
        if self.patterns:
            self._hierarchy = stack_hierarchy(
                self, measurement, priors, self.patterns, learned, settings
            )
            self._fit_class = StackFit
        else:
            self._hierarchy = mra_hierarchy(self, measurement, priors, **settings)
        hierarchy = self._hierarchy
        self.kernel, self.anisotropic = hierarchy.kernel, hierarchy.anisotropic
        self.shifts, self.skewed = hierarchy.shifts, bool(hierarchy.angle_names)
        self.nonstationary = list(hierarchy.local_sd.varies_with if hierarchy.local_sd else ())
        if is_fixed(power := self.priors.get("power", 1.5)) and not 1 < np.max(power) < 2:
            raise ValueError(f"priors= fixes power at {power}, but it must lie between 1 and 2.")
        if "noise_sd" in hierarchy.names and not is_fixed(self.priors.get("noise_sd")):
            places = [embed(self.observed.xy, self.geometry), hierarchy.X[:, len(self.coords) :]]
            places += [hierarchy.images.of(self.observed)[:, None]] if self.patterns else []
            warn_of_copies(np.hstack(places), self.observed.y)

    def _measurement(self) -> Measurement:
        noise = None if self.noise_sd is None else KnownNoise(self.noise_sd, self.observed)
        known = {"fine_scale_sd": 0.0}
        if noise is not None:  # a column of errors enters through each row's size
            known["noise_sd"] = 1.0 if noise.column else noise.sd
        family = families.family_kind(self.family, self.link)(known)
        by_row = None if self.gaussian else noise
        data = families.ExponentialData(
            self.observed, self.family, family, self.exposure, None, None, by_row
        )
        data.check(self.response)
        if data.averaged:
            self._require_variation()
        own = GaussianNoise(data, noise) if self.gaussian else FamilyMeasurement(data)
        if (self.gain or self.bias_field) and self.sensor is None:
            raise ValueError(
                "gain= and bias_field= compare sensors, so name their column in sensor=."
            )
        if self.gain and not self.gaussian:
            raise ValueError(
                f"gain= needs Gaussian data. In the {self.family} family, each sensor still has an "
                "additive bias on the link scale."
            )
        if len(self._sensors) == 1:
            return own
        return Calibration(own, self._sensors, self.observed, self.gain, self.bias_field)

    @property
    def _groups(self) -> list[str]:
        labels = [name for over, name in self._hierarchy.inputs.extras if over == "label"]
        return [name for name in labels if name not in self.design.columns]

    def _arguments(self) -> dict[str, Any]:
        own: tuple[str, ...] = ("family", "link", "exposure", "time", "mask", "noise_sd")
        own += ("footprint", "sensor", "reference", "gain", "bias_field")
        own += ("skewed", "nonstationary", "patterns")
        resolved = ("footprint_nodes", "prediction_knots")
        field = {name: getattr(self._hierarchy, name) for name in resolved}
        if self.patterns:
            field["learned"] = self._hierarchy.resemblance.as_argument()
        if (local := self._hierarchy.local_sd) and local.basis:
            field["sd_basis"] = asdict(local.basis)
        return {name: getattr(self, name) for name in own} | self._hierarchy.arguments() | field


def _columns(*arguments: Any) -> list[str]:
    return [each for each in arguments if each and isinstance(each, str)]
