"""The hierarchy of Chakraborty and others, equation (4.1)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from swath.data.rows import Data, Rows
from swath.distributions.mars import MARS
from swath.distributions.predictive_process import PredictiveProcess
from swath.errors import whole_number
from swath.inference.mcmc import chain_problems
from swath.inference.rain.problem import KRIGING_CACHE_BYTES, RainProblem
from swath.inference.rain.sampling import plug_in, sample
from swath.inference.verdict import record_verdict
from swath.models.base import SpatialModel
from swath.models.priors import add_parameter
from swath.models.rain import prediction
from swath.models.rain.fit import RainFit
from swath.models.rain.network import Network
from swath.models.rain.posterior import (
    RANDOM_EFFECTS,
    SPLINES,
    RainDraws,
    named_draws,
    sampler_statistics,
)
from swath.models.rain.priors import BIASES, RANGES, default_priors, make_problem
from swath.solvers.mars.prior import term_prior

JUMPS = 20
_FEWEST_DRAWS = 4  # for a split R-hat


class RainModel(SpatialModel):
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
    preferred_method = "bhm"
    fit_class = RainFit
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
        self.network = Network(self, sensor, reference, knots)
        self._term_prior = term_prior(self.network.inputs, mean_terms, max_terms)
        self._defaults = default_priors(self.network)
        self.set_priors(priors, self._defaults)

    def arguments(self) -> dict[str, Any]:
        network = self.network
        return {
            "sensor": network.column,
            "reference": None if network.column is None else network.sensors[network.reference],
            "knots": network.knots,
            "mean_terms": self._term_prior.mean_terms,
            "max_terms": self._term_prior.max_terms,
        }

    def _build(self) -> None:
        network, priors, terms = self.network, self._defaults | self.priors, self._term_prior
        site, sensor = network.site, network.sensor
        pm.modelcontext(None).add_coords(
            {"site": range(len(network.xy)), "sensor": network.sensors}
        )
        rate_spline, probit_spline = (
            MARS(
                spline,
                network.inputs,
                sigma=add_parameter(f"{spline}_sigma", priors[f"{spline}_sigma"]),
                mean_terms=terms.mean_terms,
                max_terms=terms.max_terms,
                dims="site",
            )
            for spline in SPLINES
        )
        log_rate = PredictiveProcess(
            "log_rate",
            network.xy,
            mu=network.centre + rate_spline,
            sd=add_parameter("process_sd", priors["process_sd"]),
            range=add_parameter("range", priors["range"]),
            knots=network.knots,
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

    def _sensor_bias(self, name: str, prior: Any) -> Any:
        """Free for every sensor but the reference."""
        sensors = self.network.sensors
        others = [k for k in range(len(sensors)) if k != self.network.reference]
        bias = pt.full((len(sensors),), BIASES[name], dtype="float64")
        if others:
            pm.modelcontext(None).add_coord("other_sensor", [sensors[k] for k in others])
            bias = bias[others].set(add_parameter(f"other_{name}", prior, "other_sensor"))
        return pm.Deterministic(name, bias, dims="sensor")

    def _problem(self) -> RainProblem:
        return make_problem(self.network, self._defaults | self.priors, self._term_prior)

    def _fit_bhm(
        self,
        *,
        rng: np.random.Generator,
        progressbar: bool,
        draws: int = 2000,
        tune: int = 2000,
        chains: int = 2,
        thin: int = 1,
        jumps: int = JUMPS,
    ) -> xr.DataTree:
        whole_number("draws", draws, _FEWEST_DRAWS)
        lengths: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "thin": thin,
            "jumps": jumps,
        }
        problem = self._problem()
        trace = sample(problem, **lengths, rng=rng, progressbar=progressbar)
        posterior = named_draws(trace, problem.ranges, self.network)
        groups = {"posterior": posterior, "sample_stats": sampler_statistics(trace)}
        idata = xr.DataTree.from_dict(groups)
        watched = [*BIASES, "noise_sd", "probit_slope", "surface"]
        return record_verdict(idata, chain_problems(idata, watched))

    def _fit_ehm(
        self,
        *,
        rng: np.random.Generator,
        progressbar: bool,
        draws: int = 1000,
        tune: int = 1000,
        jumps: int = JUMPS,
    ) -> xr.DataTree:
        lengths = {
            "draws": whole_number("draws", draws, _FEWEST_DRAWS),
            "tune": tune,
            "jumps": jumps,
        }
        problem = self._problem()
        trace = plug_in(problem, **lengths, rng=rng, progressbar=progressbar)
        given = named_draws(trace, problem.ranges, self.network)
        effects = given[list(RANDOM_EFFECTS)]
        estimates = given.isel(draw=[0]).copy(deep=True)
        for name, values in effects.items():
            # A mean of differences leaves the knots, which do not vary, exactly as they are.
            estimates[name] += (values - values.isel(draw=0, drop=True)).mean("draw")
        chain = xr.DataTree.from_dict({"posterior": effects})
        problems = chain_problems(chain, ["surface"])
        idata = xr.DataTree.from_dict({"posterior": estimates, "empirical_posterior": effects})
        idata.attrs["ess"] = chain.attrs["ess"]
        return record_verdict(idata, problems)

    def memory_needed(self, method: str, **options: Any) -> tuple[float, str]:
        sites, knots = len(self.network.xy), len(self.network.knots)
        chains, slots = options.get("chains", 2), self._term_prior.max_terms + 2
        basis = 4 * sites * knots
        kriging = 8 * basis + min(RANGES * basis, max(KRIGING_CACHE_BYTES, 4 * basis))
        working = 8 * sites * (slots + 40 + 24 * len(self.network.sensors))
        trace = 24 * options.get("draws", 2000) * (14 * slots + knots)
        return kriging + chains * (working + trace), "Lower knots=, draws= or chains=."

    def summary_variables(self, idata: xr.DataTree) -> list[str]:
        hidden = (*RANDOM_EFFECTS, *(BIASES if len(self.network.sensors) == 1 else ()))
        return [str(name) for name in idata["posterior"].data_vars if name not in hidden]

    def predictive(
        self, idata: xr.DataTree, rows: Rows, target: str, interval: float, rng: np.random.Generator
    ) -> Mapping[str, np.ndarray]:
        draws = RainDraws.of(idata).spaced(prediction.PREDICTIVE_DRAWS)
        return prediction.map_field(
            lambda field: field.summary(target, interval), self.network, draws, rows, rng
        )

    def joint_draws(
        self, idata: xr.DataTree, rows: Rows, target: str, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        return prediction.joint_draws(
            self.network, RainDraws.of(idata).spaced(count), rows, target, rng
        )

    def pointwise_log_likelihood(self, idata: xr.DataTree) -> np.ndarray:
        values = prediction.pointwise_log_likelihood(self.network, RainDraws.of(idata, False))
        return values.reshape(idata["posterior"].sizes["chain"], -1, len(self.observed))
