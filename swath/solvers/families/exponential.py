"""The exponential families, which serve `SREModel` and `MRAModel`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from swath.solvers.families import quadrature
from swath.solvers.families.binary import log_chance
from swath.solvers.families.data_model import FINE_SCALE, DataModel, Integrals
from swath.solvers.families.family import Parameter, Rows


def _poisson_draws(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(np.minimum(mean, 1e18)).astype(float)


class Poisson(DataModel):
    """Counts whose mean is the exponential of the latent value."""

    def prepare(self, rows: Rows) -> Rows:
        return {**rows, "constant": -special.gammaln(rows["response"] + 1)}

    def variance(self, rows: Rows, process: np.ndarray, values: Any) -> np.ndarray:
        return process

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        return _poisson_draws(process, rng)

    def cdf(self, rows: Rows, datum: np.ndarray, process: np.ndarray, values: Any) -> np.ndarray:
        return special.pdtr(datum, process)

    def _kernel(self, rows: Rows, named: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        return rows["response"], 1.0, 0.0


class NegativeBinomial(Poisson):
    """Variance mean + mean^2 / shape."""

    every_parameter = (FINE_SCALE, Parameter("shape", power=-1))
    kind = quadrature.LOGISTIC

    def variance(self, rows: Rows, process: np.ndarray, values: Any) -> np.ndarray:
        return process + process**2 / self.named(values)["shape"]

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        shape = self.named(values)["shape"]
        return _poisson_draws(rng.gamma(shape, process / shape), rng)

    def cdf(self, rows: Rows, datum: np.ndarray, process: np.ndarray, values: Any) -> np.ndarray:
        shape = self.named(values)["shape"]
        return special.betainc(shape, datum + 1, shape / (shape + process))

    def _kernel(self, rows: Rows, named: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        return rows["response"], rows["response"] + named["shape"], np.log(named["shape"])

    def _constant(self, rows: Rows, named: Mapping[str, Any]) -> np.ndarray:
        shape = named["shape"]
        return rows["constant"] + special.gammaln(rows["response"] + shape) - special.gammaln(shape)

    def _scores(self, rows: Rows, named: Any, slope: Any, latent: Any, level: Any) -> dict:
        z, shape = rows["response"], named["shape"]
        softplus = (z * (latent - np.log(shape)) - level) / (z + shape)
        return {"shape": special.psi(z + shape) - special.psi(shape) - softplus - slope / shape}


class Gamma(DataModel):
    """The mean of `size` values of one shape: Sengupta and Cressie (2013), equation (54)."""

    every_parameter = (FINE_SCALE, Parameter("shape", power=-1))
    sign = -1.0
    discrete = False

    def prepare(self, rows: Rows) -> Rows:
        return {**rows, "log_response": np.log(rows["response"])}

    def variance(self, rows: Rows, process: np.ndarray, values: Any) -> np.ndarray:
        return process**2 / (rows["size"] * self.named(values)["shape"])

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        shape = rows["size"] * self.named(values)["shape"]
        return rng.gamma(shape, process / shape)

    def cdf(self, rows: Rows, datum: np.ndarray, process: np.ndarray, values: Any) -> np.ndarray:
        shape = rows["size"] * self.named(values)["shape"]
        return special.gammainc(shape, shape * datum / process)

    def transformed(self, rows: Rows) -> np.ndarray:
        return np.log(rows["response"])

    def _kernel(self, rows: Rows, named: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        shape = rows["size"] * named["shape"]
        return shape, shape, rows["log_response"]

    def _constant(self, rows: Rows, named: Mapping[str, Any]) -> np.ndarray:
        shape = rows["size"] * named["shape"]
        return shape * np.log(shape) - special.gammaln(shape) - rows["log_response"]

    def _scores(self, rows: Rows, named: Any, slope: Any, latent: Any, level: Any) -> dict:
        shape = rows["size"] * named["shape"]
        return {"shape": rows["size"] * (level / shape + np.log(shape) + 1 - special.psi(shape))}


class Logit(DataModel):
    """Successes in `size` trials, with the latent value as their log odds."""

    # A logistic variable is nearly normal with variance 1 / 0.346.
    every_parameter = (Parameter("fine_scale_sd", power=2, attenuation=0.346),)
    kind = quadrature.LOGISTIC

    def prepare(self, rows: Rows) -> Rows:
        z, size = rows["response"], rows["size"]
        return {**rows, "constant": -np.log1p(size) - special.betaln(z + 1, size - z + 1)}

    def propagate(
        self,
        rows: Rows,
        mean: np.ndarray,
        variance: np.ndarray,
        named: Mapping[str, Any],
        score: bool,
    ) -> Integrals:
        if np.any(rows["size"] != 1):
            return super().propagate(rows, mean, variance, named, score)
        sign = 2 * rows["response"] - 1
        value, slope, curvature = log_chance(sign * mean, variance, self.kind == quadrature.PROBIT)
        return value, sign * slope, curvature, {}

    def process(self, rows: Rows, latent: np.ndarray) -> np.ndarray:
        return rows["size"] * special.expit(latent)

    def variance(self, rows: Rows, process: np.ndarray, values: Any) -> np.ndarray:
        return process * (1 - process / rows["size"])

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        return rng.binomial(rows["size"].astype(int), process / rows["size"]).astype(float)

    def cdf(self, rows: Rows, datum: np.ndarray, process: np.ndarray, values: Any) -> np.ndarray:
        return special.bdtr(datum, rows["size"].astype(int), process / rows["size"])

    def largest(self, rows: Rows) -> Any:
        return rows["size"]

    def transformed(self, rows: Rows) -> np.ndarray:
        return special.logit((rows["response"] + 0.5) / (rows["size"] + 1))

    def _kernel(self, rows: Rows, named: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        return rows["response"], rows["size"], 0.0


class Probit(Logit):
    """Successes in `size` trials, with the chance Phi(latent)."""

    every_parameter = (Parameter("fine_scale_sd", power=2, attenuation=1.0),)
    kind = quadrature.PROBIT

    def process(self, rows: Rows, latent: np.ndarray) -> np.ndarray:
        return rows["size"] * special.ndtr(latent)

    def transformed(self, rows: Rows) -> np.ndarray:
        return special.ndtri((rows["response"] + 0.5) / (rows["size"] + 1))


class Gaussian(DataModel):
    """Noise of variance noise_sd^2 / size. Its integrals have closed forms."""

    every_parameter: ClassVar[tuple[Parameter, ...]] = (FINE_SCALE, Parameter("noise_sd", power=2))

    def process(self, rows: Rows, latent: np.ndarray) -> np.ndarray:
        return latent

    def variance(self, rows: Rows, process: Any, values: Any) -> np.ndarray:
        return self.named(values)["noise_sd"] ** 2 / rows["size"]

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        noise = np.sqrt(self.variance(rows, process, values))
        return process + noise * rng.standard_normal(process.shape)

    def transformed(self, rows: Rows) -> np.ndarray:
        return rows["response"]

    def draw_latent(
        self, rows: Rows, mean: np.ndarray, values: Any, seed: int, common: bool = False
    ) -> np.ndarray:
        shape = mean.shape[-1:] if common else mean.shape
        noise_draws = np.random.default_rng(seed).standard_normal(shape)
        fine = self.fine_scale_variance(rows, values)
        noise = self.variance(rows, mean, values)
        share = fine / (fine + noise)
        return mean + share * (rows["response"] - mean) + np.sqrt(share * noise) * noise_draws

    def integrate(
        self, rows: Rows, mean: np.ndarray, variance: Any, named: Mapping[str, Any], score: bool
    ) -> Integrals:
        noise, residual = named["noise_sd"], rows["response"] - mean
        precision = 1 / (variance + noise**2 / rows["size"])
        slope = residual * precision
        own = {"noise_sd": noise / rows["size"] * (slope**2 - precision)} if score else {}
        return (np.log(precision / (2 * np.pi)) - residual * slope) / 2, slope, precision, own


class PooledGaussian(Gaussian):
    """Noise and fine-scale term as one residual, for when the likelihood sees only their sum."""

    every_parameter = (Parameter("residual_sd", power=2),)

    def named(self, values: Any) -> dict[str, Any]:
        return {"fine_scale_sd": 0.0, "noise_sd": super().named(values)["residual_sd"]}

    def integrate(self, *arguments: Any) -> Any:
        *terms, own = super().integrate(*arguments)
        return *terms, {"residual_sd": own.get("noise_sd")}
