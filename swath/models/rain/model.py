"""Rain from several satellites: the model's arguments."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from swath.data.gathering import Sources, sensor_column
from swath.models.base import SpatialModel
from swath.models.fields import check_field, unless_default
from swath.models.priors import check_priors
from swath.models.rain import fitting, mra_fitting
from swath.models.rain.fit import RainFit
from swath.models.rain.hierarchy import RainHierarchy, default_priors
from swath.models.rain.mra_field import MRARainPredictor, lay_field
from swath.models.rain.network import Network
from swath.models.rain.prediction import RainPredictor
from swath.models.rain.readings import BIASES, rain_sensors, refuse_one_place
from swath.models.rain.trend import Trend, parse_trend
from swath.solvers.mars.prior import term_prior
from swath.solvers.predictive_process import check_correlation


class RainModel(SpatialModel[RainFit]):
    """Rain rates from one sensor or several, most of them zero.

        Y(s)       = rate spline(s) + predictive process(s)      the log potential rate
        P(rain)    = Φ(probit spline(s) + probit_slope Y(s))
        log amount ~ N(additive_bias + multiplicative_bias Y(s), noise_sd²)   for each sensor

    With `field="mra"`, Y is a regression plus the field of `MRAModel`, which resolves every rain
    cell. Each sensor then also has its own departure from Y, and its own line for the probit.

    Parameters
    ----------
    formula
        "rain ~ lon + lat + elevation": the right side names the inputs of both `MARS` splines.
        With "rain ~ 1" they are the coordinates. Under "mra" it is the regression.
    data
        A row for each reading. Sensors may overlap in full, in part or not at all.
    coords, geometry
        The names of the coordinates, and "sphere" or "plane": by default as those names suggest.
    sensor
        The column that says which sensor made a reading. Left out, there is one sensor.
    reference
        The sensor whose biases are 0 and 1, and on whose scale Y is. By default, that with the
        most positive readings.
    field
        "mars", the paper's splines and predictive process, or "mra". Each refuses the arguments
        of the other.
    knots
        How many knots the predictive process has, by default 100, or their coordinates.
    mean_terms, max_terms
        Each spline has a Poisson number of terms, with this mean and this maximum.
    max_order
        The most hinges in a term: 1 for additive splines, 2 for pairwise interactions, and so on.
    trend
        Terms that always stand beside each spline, as the right side of a formula:
        "lon + lat + I(lat^2)". Their coefficients are `rate_trend` and `probit_trend`.
    correlation
        The predictive process's: "matern12", the paper's exponential, "matern32", "matern52" or
        "expquad".
    kernel, anisotropic, angle, shifts
        Under "mra", the field, as in `MRAModel`. A term times `same(sensor)` is each sensor's own.
    region_knots, leaf_size, neighbours, knot_growth
        Under "mra", the approximation, as in `swath.gp.MRA`, which calls the first `knots`.
    priors
        Replacements by name: noise_sd, probit_slope, additive_bias and multiplicative_bias; then
        process_sd, range, rate_spline_sigma and probit_spline_sigma; or under "mra"
        probit_intercept, coefficients and the kernel's parameters.

    Examples
    --------
    >>> model = swath.RainModel("rain ~ lon + lat", data, coords=("lon", "lat"),
    ...                         sensor="sensor", reference="microwave")
    >>> fit = model.fit("bhm", random_seed=1)
    >>> fit.predict(new)["p_rain"]
    >>> swath.RainModel("rain ~ 1", data, coords=("lon", "lat"), sensor="sensor", field="mra")
    """

    name = "rain"
    _preferred_method = "bhm"
    _fitting: Any = fitting
    _predictor_class: Any = RainPredictor
    _fit_class = RainFit
    gaussian = False

    def __init__(
        self,
        formula: str,
        data: Sources,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        sensor: str | None = None,
        reference: Any = None,
        knots: Any = None,
        mean_terms: float = 4.0,
        max_terms: int = 30,
        max_order: int = 2,
        trend: str | None = None,
        correlation: str = "matern12",
        field: str = "mars",
        kernel: str | None = None,
        anisotropic: bool | None = None,
        angle: float | None = None,
        shifts: int = 1,
        region_knots: int | None = None,
        leaf_size: int | None = None,
        neighbours: int | Literal["all"] | None = None,
        knot_growth: float | None = None,
    ) -> None:
        of_mars = {
            "knots": knots,
            "mean_terms": unless_default(mean_terms, 4.0),
            "max_terms": unless_default(max_terms, 30),
            "max_order": unless_default(max_order, 2),
            "trend": trend,
            "correlation": unless_default(correlation, "matern12"),
        }
        settings = {
            "anisotropic": anisotropic,
            "angle": angle,
            "leaf_size": leaf_size,
            "neighbours": neighbours,
            "knot_growth": knot_growth,
        }
        of_mra = {
            "kernel": kernel,
            "shifts": unless_default(shifts, 1),
            "region_knots": region_knots,
        }
        self.field = check_field(field, {"mars": of_mars, "mra": of_mra | settings})
        sensor = sensor_column(data, sensor)
        extras = [] if sensor is None else [sensor]
        self.trend, fixed_terms = trend, parse_trend(trend)
        super().__init__(
            formula,
            data,
            coords=coords,
            geometry=geometry,
            inputs=fixed_terms.term_columns,
            extras=extras,
            sensor=sensor,
        )
        self._sensors = sensors = rain_sensors(self.observed, sensor, reference)
        refuse_one_place(self.observed.xy)
        if field == "mra":
            self._fitting, self._predictor_class = mra_fitting, MRARainPredictor
            self._preferred_method, self._on_cluster = "ehm", ("ehm", "inla", "bhm", "predict")
            settings |= {"shifts": shifts, "knots": region_knots}
            self._hierarchy, self.kernel = lay_field(self, sensors, priors, kernel, settings)
            return
        network = Network(
            self,
            sensors,
            Trend(fixed_terms, self.observed),
            100 if knots is None else knots,
            check_correlation(correlation),
        )
        terms = term_prior(network.inputs, mean_terms, max_terms, max_order)
        signed = ("probit_slope", *BIASES)
        self.priors = check_priors(priors, default_priors(network), signed=signed)
        self._hierarchy = RainHierarchy(self, network, terms)

    def _arguments(self) -> dict[str, Any]:
        if self.field == "mra":
            own = self._hierarchy.arguments() | {"field": "mra", "kernel": self.kernel}
            own["region_knots"] = own.pop("knots")
            del own["knot_scheme"], own["splits"]
        else:
            network, terms = self._hierarchy.network, self._hierarchy.terms
            own = {
                "knots": network.knots,
                "mean_terms": terms.mean_terms,
                "max_terms": terms.max_terms,
                "max_order": terms.max_order,
                "trend": self.trend,
                "correlation": network.correlation,
            }
        return self._sensors.arguments() | own
