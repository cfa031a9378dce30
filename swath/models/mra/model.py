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
from swath.models.mra.stack_settings import plan_patterns, stack_hierarchy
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
    formula, data, coords, geometry, priors, mask
        As for [every model][swath.models.base.SpatialModel]. A term `(1|station)` gives each level
        of that column an effect. `data` may also be a GeoDataFrame, which needs no `coords`, or a
        mapping from each sensor's name to its table or grid. The priors' names are listed below.
    family, link
        "gaussian", "student_t", "lognormal", "gamma", "tweedie" (positive amounts with exact
        zeros), "poisson", "negative_binomial", "binomial" or "bernoulli". The last two take the
        link "logit" or "probit".
    exposure
        A column or number: how much was observed. It multiplies the mean of a count or a Tweedie
        amount, and is the number of trials of a binomial. In the other families it is the number
        of values averaged in a datum, or for lognormal data of their logs.
    kernel
        A sum of products of the factors below, such as "matern32(space) * matern12(time)".
    time
        A column of dates or numbers. With dates, time ranges are in days. New rows may be at
        unseen times.
    patterns
        For a stack of images, how many patterns to learn from them; 0 for none. Each image is then
        a regression on what the others show, plus a field of its own, whose kernel is over space
        alone. Unless you name a kernel, Gaussian data get them if there are 4 times and 300 places,
        and a place is seen on average 2.5 times and in a twentieth of the images. The default
        number is 1.2 times the root of a place's visits, up to 16, and fewer above 2.8 million
        values.
    learned
        What was learned of those images, as a saved fit hands it on. `with_data` and
        `swath.cross_validate` learn anew.
    noise_sd
        A known error: a number, or a column. Left out, it is estimated. For Student-t data it is
        the scale, and for lognormal data the sd of the log.
    footprint
        The area over which each row averages the latent value: a disc's diameter, in kilometres on
        the sphere; a column with a shapely polygon, its WKT, a diameter, or nothing for a point; or
        "cell" for a grid's cells, which reach halfway to their neighbours. False makes every row a
        point. By default, the polygons that place the rows of a GeoDataFrame, and the cells of any
        grid in a mapping that have three times the area of the finest, or more.
    footprint_nodes
        How many points stand for a footprint, as in `swath.gp.MRA`.
    sensor, reference
        The column that names each row's instrument, and the one that has no bias: by default, that
        with the most readings. Each has its own noise.
    gain, bias_field
        Whether the other sensors also have a multiplicative bias, which needs Gaussian data; and a
        bias that varies smoothly in space, as a Matérn 3/2 field. To map it, use
        `fit.varying_coefficient("bias[name]")`.
    anisotropic, angle
        Give each spatial range two values, along and across a direction: `angle` degrees
        anticlockwise from east, or else the one in which near pairs differ least. The default
        kernel is anisotropic if it has two scales; a kernel that you name is not.
    skewed
        Whether each term may turn away from `angle`, by a parameter `skew`. The summary then has
        the `angle` in which its correlation lasts longest. By default it may if the kernel is
        anisotropic, no `angle` is given and no parameter is fixed, but not over much of the globe.
    nonstationary
        What the sds of the field's finest terms and of the noise vary with: True for "space", or a
        list of "space" and numeric columns. Those are standardised, and held within their observed
        range. By default, sds vary with space for 1,000 or more Gaussian points with the default
        kernel, one sensor, no `time` and no fixed parameter, if their errors from a plane through
        their neighbours are clearly larger in some parts of the map than in others.
    sd_basis
        The functions that those sds are made of, as `with_data` and saved fits hand them on. They
        are bisquares on lattices that halve in spacing, down to a function for about 50 places, or
        1,100 in the finest lattice.
    shifts
        In place of `prediction_knots`, average predictions over this many shifted partitions, with
        the mixture's variance. Predictions take that many times as long.
    prediction_knots, knots, leaf_size, neighbours, knot_growth, knot_scheme, splits
        The approximation, as in `swath.gp.MRA`. Under the "cube" scheme the gaps are the knots.
        Beyond 1.5 million rows that are not Gaussian, `knots` is 8 and `leaf_size` 64.

    Attributes
    ----------
    kernel, anisotropic, skewed, nonstationary, patterns
        As given, or as they were chosen from the data.

    Kernels
    -------
    | Factor | Meaning |
    |---|---|
    | `matern12`, `matern32`, `matern52`, `expquad` | Of `(space)` or `(time)`: a correlation |
    | `same(time)`, `same(column)` | 1 within one time or level, and 0 between them |
    | `linear(column)` | Multiplies the term by the column, which is not centred |
    | `linear(time)` | A varying trend, about the mean observed time; per day for dates |
    | `periodic(time)`, `periodic(time, 7)` | PyMC's `Periodic`, by default over 365.25 days |

    Times that are numbers need a period. Put a name with spaces between backticks. New rows need
    every column that the kernel names. The defaults are:

    - in space, `matern12(space)`, and from 5,000 Gaussian points
      `matern12(space) + matern32(space)`, which is also that of each image under `patterns`;
    - with 20 points or more at a time, on average, a term for what persists, one for what fades
      within about a time step, and one for what passes from one time to the next:
      `matern12(space) + matern32(space) * matern32(time) + matern12(space) * matern12(time)`;
    - with fewer, as on tracks, the first and the last of those.

    Priors
    ------
    With several terms, a kernel's parameters are numbered from 1, as in `range_2`. A range is the
    `ls` of PyMC's covariances, in kilometres on the sphere. The defaults follow the data on the
    link scale. Each of the following is lognormal with a log sd of 1.5, so its central 95% runs
    from a twentieth of the median to twenty times it.

    | Name | Median |
    |---|---|
    | `field_sd` | An equal share of the variance that least squares leaves, as an sd |
    | `range` | From a tenth of the diameter, for the roughest term, to about three spacings |
    | `time_range` | The span over the root of the number of times; shorter for later terms |
    | `cycle_range` | 0.7 |
    | `station_sd`, for a group `station` | As `field_sd` |
    | `noise_sd`, `bias_sd` | A fifth of the residual sd |
    | `bias_range` | A quarter of the diameter |
    | `dispersion` | The root of the data's mean |
    | `shape` | 5 for counts; for gamma data, noise of a fifth of the spread. Its log sd is 3 |
    | `level_sd` | Under `patterns`, the spread of the images' levels |
    | `loading_sd`, `detail_sd` | Likewise 1 and 0.5, as multiples of the loadings' spread |

    With `linear`, `field_sd` is per unit of the column. A group whose name starts like another
    parameter's gets the prefix `group_`. Under `patterns`, `time_range` is that of the loadings,
    and its median is three typical gaps between images.

    | Name | Default |
    |---|---|
    | `coefficients` | Normal, ten times as wide as the response for each sd of a covariate |
    | `additive_bias` | Normal, ten times as wide as the readings and the sensors' difference |
    | `multiplicative_bias` | Lognormal(0, 0.5) |
    | `skew` | Uniform from -1 to 1 |
    | `sd_variation` | Exponential with a mean of 0.3, which shrinks to stationarity |
    | `field_sd_slopes`, `noise_sd_slopes` | Normal(0, 0.5), for each sd of a covariate |
    | `nu` | Pareto: 1/`nu` is uniform below a half, so the noise has a variance |
    | `power` | Uniform from 1.05 to 1.95 |
    | `persistence` | Beta(2, 2) |
    | `variability_power` | Normal(1, 0.3) |

    `coefficients` and `additive_bias` are integrated out, so a replacement must be normal too.

    Options of fit
    --------------
    | Method | Options |
    |---|---|
    | "ehm" | `start`, `max_iterations=500` |
    | "inla" | `draws`, `rounds=4`, `start`, `max_iterations=500` |
    | "bhm" | `draws=500`, `tune=200`, `chains=2`, `target_accept=0.8`, `start` |

    "inla" takes 1,024 draws up to 5,000 Gaussian points, 256 up to 50,000, 128 up to 500,000, and
    then 64. For other families it takes 512, 128 and then 64.

    From 20,000 points, each method starts from a fit to a tenth of the data or less: patches of the
    map, or with many times three runs of them. A stack then fits its loadings' prior to one pass
    over all the images. Above 50,000 Gaussian points, or 300,000 others,
    "ehm" takes its curvature from there and from its own steps, and measures no Hessian. It may
    leave a gain in log density of 0.01, or of 1e-7 for each row if that is more. A sum of spatial
    terms can have two modes, since either term may take the long range. Without `time`, both are
    sought, and the fit continues from the higher.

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
        plan = plan_patterns(self, measurement, priors, patterns, settings)
        self.patterns = plan.patterns if plan else 0
        if plan:
            self._hierarchy = stack_hierarchy(self, measurement, priors, plan, learned, settings)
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
