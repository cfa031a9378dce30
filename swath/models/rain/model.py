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

        Y(s)        =  centre + rate_trend(s) + rate_spline(s) + predictive process(s)
        P(rain)     =  Φ(probit_trend(s) + probit_spline(s) + probit_slope (Y(s) - centre))
        log amount  ~  N(additive_bias + multiplicative_bias Y(s), noise_sd²), for each sensor

    This is the model of Chakraborty and others. exp Y is the potential rate: what the reference
    typically reads if it rains. `centre` is the mean log of its positive readings, so that the
    default priors suit any units. With `field="mra"` it is, for sensor k,

        Y_k(s)      =  X coefficients + shared field(s) + the sensor's own field(s)
        P(rain)     =  Φ(probit_intercept_k + probit_slope_k (Y_k(s) - centre))
        log amount  ~  N(additive_bias_k + multiplicative_bias_k Y_k(s), noise_sd_k²)

    Parameters
    ----------
    formula
        "rain ~ lon + lat + elevation": the right side names the inputs of both `swath.MARS`
        splines. With "rain ~ 1" they are the coordinates. Under "mra" it is the regression.
    data
        A row for each reading, with 0 for no rain and NaN for no reading; or a mapping from each
        sensor's name to its table or grid. Sensors may overlap in full, in part or not at all.
        Negative rain, and a sensor with no positive value, are refused. Under "mars", places within
        10⁻⁵ of the data's extent are one site.
    coords, geometry
        The names of the coordinates, and "sphere" or "plane": by default as those names suggest.
    sensor
        The column that says which sensor made a reading. Left out, a table has one sensor.
    reference
        The sensor whose biases are 0 and 1, and on whose scale Y is. By default, that with the
        most positive readings.
    field
        "mars", the paper's splines and predictive process, or "mra". Each refuses the arguments
        of the other.
    priors
        Replacements for the priors below, by name. A number fixes a parameter. Under "mars", `fit`
        takes only continuous univariate distributions.
    knots
        Under "mars", how many knots the predictive process has, by default 100, placed by k-means;
        or their coordinates.
    correlation
        Under "mars", that of the `swath.PredictiveProcess`: "matern12", the paper's exponential,
        "matern32", "matern52" or "expquad".
    mean_terms, max_terms
        Under "mars", each spline has a Poisson number of terms, with this mean and this maximum.
        `max_terms=0` leaves only the process.
    max_order
        Under "mars", the most hinges in a term: 1 for additive splines, 2 for pairwise
        interactions, and so on.
    trend
        Under "mars", terms that always stand beside each spline, as the right side of a formula:
        "lon + lat + I(lat^2)". A trend may use columns that the splines do not, and it
        extrapolates, which they do not. A new row with a level that the data lack is an error.
    kernel
        Under "mra", as in `swath.MRAModel`, over space. A term times `same(sensor)` is drawn anew
        for each sensor. The default is `"matern12(space) + matern12(space) * same(sensor)"`, or for
        one sensor `"matern12(space)"`.
    anisotropic, angle, shifts
        Under "mra", as in `swath.MRAModel`. By default the kernel is isotropic.
    region_knots, leaf_size, neighbours, knot_growth
        Under "mra", the approximation, as in `swath.gp.MRA`, which calls the first `knots`.

    Priors
    ------
    additive_bias, multiplicative_bias
        The paper's c₁ and c₂, for each sensor but the reference: Normal(0, 3 + abs(centre)) and
        Normal(1, 1).
    noise_sd
        Its σ₀, for each sensor: LogNormal(log 0.5, 1).
    probit_slope
        Its β_π: Normal(0, 5).
    process_sd, range
        Under "mars", its σ_y and 1/κ, a third of its R: LogNormal(0, 1), and lognormal with a
        median of a fifth of the data's diameter and log sd 1. `fit` takes the range at 48 values
        that span its prior.
    rate_spline_sigma, probit_spline_sigma
        Under "mars", the sds of the splines' weights, its σ_y τ_y and τ_π: Uniform(0, 5) and
        Uniform(0, 20). A term of the trend, centred and scaled to unit width, has the same prior as
        a weight.
    probit_intercept
        Under "mra", for each sensor: Normal(0, 10).
    coefficients, field_sd_1, range_1, field_sd_2, range_2
        Under "mra", the regression and the kernel's terms, as in `swath.MRAModel`.

    Fit options
    -----------
    Under "mra" the methods and options are those of `swath.MRAModel`, and the default is "ehm".
    Under "mars" the default is "bhm", and there is no "inla", since the number of terms varies.

    draws, max_draws
        "bhm" goes on until it converges. It checks after 1,000 draws in each chain, then after
        1,500, 2,000, 3,000, 4,000, 6,000 and so on, and gives up with a warning at `max_draws`, by
        default 16,000. It keeps under 2,000 evenly spaced draws of each chain. `draws` alone fixes
        the length, and with `max_draws` the first check. "ehm" takes `draws=1000`.
    tune
        Iterations of tuning under "bhm", by default 500; or of the search under "ehm", 400.
    chains, thin
        For "bhm": by default 2 and 1. Chains run in threads, and a seed gives one answer on any
        number of threads.
    jumps
        The births, deaths and changes of a term that an iteration tries: by default 24.

    Results
    -------
    fit
        A [`RainFit`][swath.models.rain.fit.RainFit], which describes the predictions.
    fit.idata["posterior"]
        The parameters above. Under "mars" also `rate_trend` and `probit_trend`, in their terms' own
        units; each spline's `_terms` and `_count`, as for `swath.MARS`; the process's
        `knot_values`; `surface`, the smooth part of Y at 40 sites; and `log_rate`, Y at every site,
        if its draws take at most 80 MB. "bhm" has converged if R-hat is at most 1.05 and the
        effective sample size at least 100 for the biases, noise sds, slope, trends and `surface`.
    fit.idata["sample_stats"]
        Under "mars" and "bhm", each spline's running rates `accept_birth`, `accept_death`,
        `accept_change` and `accept_reselection`. `fit.idata.attrs["draws_made"]` is a chain's
        length before thinning.
    model.pymc_model
        Under "mars", the same hierarchy from the public blocks. `pm.sample` runs on it with any
        priors, but is slow to compile, and samples Y at every site.

    Examples
    --------
    >>> readings = swath.read("data/imerg_rain.csv.gz").sample(2000, random_state=1)
    >>> model = swath.RainModel("rain ~ lon + lat", readings, coords=("lon", "lat"),
    ...                         sensor="sensor", reference="microwave")
    >>> fit = model.fit("ehm", random_seed=1)
    >>> chance = fit.maps()["p_rain"]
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
            knots=100 if knots is None else knots,
            correlation=check_correlation(correlation),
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
