"""Rain from several satellites: the model's arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

from swath.data.rows import Data
from swath.models.base import SpatialModel
from swath.models.priors import check_priors
from swath.models.rain import fitting
from swath.models.rain.fit import RainFit
from swath.models.rain.hierarchy import BIASES, RainHierarchy, default_priors
from swath.models.rain.network import Network
from swath.models.rain.prediction import RainPredictor
from swath.models.rain.readings import rain_sensors
from swath.solvers.mars.prior import term_prior


class RainModel(SpatialModel[RainFit]):
    """Rain rates from one sensor or several, most of them zero.

        Y(s)       = rate spline(s) + predictive process(s)      the log potential rate
        P(rain)    = Φ(probit spline(s) + probit_slope Y(s))
        log amount ~ N(additive_bias + multiplicative_bias Y(s), noise_sd²)   for each sensor

    Parameters
    ----------
    formula
        "rain ~ lon + lat + elevation": the right side names the inputs of both `MARS` splines.
        With "rain ~ 1" they are the coordinates.
    data
        A row for each reading. Sensors may overlap in full, in part or not at all.
    coords, geometry
        The names of the coordinates, and "sphere" or "plane": by default as those names suggest.
    sensor
        The column that says which sensor made a reading. Left out, there is one sensor.
    reference
        The sensor whose biases are 0 and 1, and on whose scale Y is. By default, that with the
        most positive readings.
    knots
        How many knots the predictive process has, or their coordinates.
    mean_terms, max_terms
        Each spline has a Poisson number of terms, with this mean and this maximum.
    priors
        Replacements by name: process_sd, range, noise_sd, probit_slope, additive_bias,
        multiplicative_bias, rate_spline_sigma and probit_spline_sigma.

    Examples
    --------
    >>> model = swath.RainModel("rain ~ lon + lat", data, coords=("lon", "lat"),
    ...                         sensor="sensor", reference="microwave")
    >>> fit = model.fit("bhm", random_seed=1)
    >>> fit.predict(new)["p_rain"]
    """

    name = "rain"
    _preferred_method = "bhm"
    _fitting = fitting
    _predictor_class = RainPredictor
    _fit_class = RainFit
    gaussian = False

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        sensor: str | None = None,
        reference: Any = None,
        knots: Any = 100,
        mean_terms: float = 4.0,
        max_terms: int = 30,
    ) -> None:
        extras = [] if sensor is None else [sensor]
        super().__init__(formula, data, coords=coords, geometry=geometry, extras=extras)
        network = Network(self, rain_sensors(self.observed, sensor, reference), knots)
        terms = term_prior(network.inputs, mean_terms, max_terms)
        signed = ("probit_slope", *BIASES)
        self.priors = check_priors(priors, default_priors(network), signed=signed)
        self._hierarchy = RainHierarchy(self, network, terms)

    def _arguments(self) -> dict[str, Any]:
        network, terms = self._hierarchy.network, self._hierarchy.terms
        return network.sensors.arguments() | {
            "knots": network.knots,
            "mean_terms": terms.mean_terms,
            "max_terms": terms.max_terms,
        }
