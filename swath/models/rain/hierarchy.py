"""The hierarchy of Chakraborty and others, equation (4.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from swath.distributions.mars import MARS
from swath.distributions.predictive_process import PredictiveProcess
from swath.geometry.space import diameter
from swath.models.hierarchy import Hierarchy
from swath.models.priors import add_parameter
from swath.models.rain.network import Network
from swath.models.rain.posterior import SPLINES, TRENDS
from swath.models.rain.readings import BIASES, sensor_priors
from swath.solvers.mars.prior import TermPrior


def default_priors(network: Network) -> dict[str, Any]:
    return {
        "process_sd": pm.LogNormal.dist(0, 1),
        "range": pm.LogNormal.dist(np.log(diameter(network.xy, network.geometry) / 5), 1),
        **sensor_priors(network.centre),
        # Unbounded, these grow until huge terms cancel over the data and explode beside them.
        "rate_spline_sigma": pm.Uniform.dist(0, 5),
        "probit_spline_sigma": pm.Uniform.dist(0, 20),
    }


@dataclass(eq=False)
class RainHierarchy(Hierarchy):
    """`terms` is the prior of each spline's terms."""

    network: Network
    terms: TermPrior

    @property
    def all_priors(self) -> dict[str, Any]:
        return default_priors(self.network) | self.priors

    def build(self) -> None:
        network, priors = self.network, self.all_priors
        site, sensor = network.site, network.sensor
        pm.modelcontext(None).add_coords(
            {"site": range(len(network.xy)), "sensor": network.sensors.names}
        )
        rate_spline, probit_spline = map(self._spline, SPLINES, TRENDS)
        log_rate = PredictiveProcess(
            "log_rate",
            network.xy,
            mu=network.centre + rate_spline,
            sd=add_parameter("process_sd", priors["process_sd"]),
            range=add_parameter("range", priors["range"]),
            knots=network.knots,
            correlation=network.correlation,
            geometry=self.geometry,
            dims="site",
        )
        slope = add_parameter("probit_slope", priors["probit_slope"])
        p_rain = pm.math.invprobit(probit_spline + slope * (log_rate - network.centre))
        additive, multiplicative = (self._sensor_bias(name, priors[name]) for name in BIASES)
        pm.HurdleLogNormal(
            self.response,
            psi=pt.clip(p_rain, 1e-300, 1 - 1e-15)[site],
            mu=additive[sensor] + multiplicative[sensor] * log_rate[site],
            sigma=add_parameter("noise_sd", priors["noise_sd"], "sensor")[sensor],
            observed=self.observed.y,
            dims="obs",
        )

    def _spline(self, name: str, trend_name: str) -> Any:
        """Equation (3.4). As the paper's constant does, the trend shares the weights' prior."""
        network, terms, trend = self.network, self.terms, self.network.trend
        sigma = add_parameter(f"{name}_sigma", self.all_priors[f"{name}_sigma"])
        spline = MARS(
            name,
            network.inputs,
            sigma=sigma,
            mean_terms=terms.mean_terms,
            max_terms=terms.max_terms,
            max_order=terms.max_order,
            dims="site",
        )
        if not trend.names:
            return spline
        pm.modelcontext(None).add_coord("trend", trend.names)
        coefficients = pm.Normal(trend_name, 0, sigma / trend.widths, dims="trend")
        return spline + pt.dot(network.trend_columns, coefficients)

    def _sensor_bias(self, name: str, prior: Any) -> Any:
        """Free for every sensor but the reference."""
        sensors, others = self.network.sensors, pt.zeros(0)
        if sensors.others:
            pm.modelcontext(None).add_coord("other_sensor", sensors.dims["other_sensor"])
            others = add_parameter(f"other_{name}", prior, "other_sensor")
        return pm.Deterministic(name, sensors.with_reference(others, BIASES[name]), dims="sensor")
