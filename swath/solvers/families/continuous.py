"""Families of continuous data beyond those of the spatial random effects paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from swath.solvers.families import scale_mixture
from swath.solvers.families.data_model import FINE_SCALE, Integrals
from swath.solvers.families.exponential import Gaussian
from swath.solvers.families.family import Parameter, Rows


class StudentT(Gaussian):
    """Noise of scale noise_sd / sqrt(size), with heavy tails."""

    every_parameter = (FINE_SCALE, Parameter("noise_sd", power=2), Parameter("nu", power=-1))

    def variance(self, rows: Rows, process: Any, values: Any) -> np.ndarray:
        nu = self.named(values)["nu"]
        return super().variance(rows, process, values) * (nu / (nu - 2) if nu > 2 else np.inf)

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        named = self.named(values)
        scale = named["noise_sd"] / np.sqrt(rows["size"])
        return process + scale * rng.standard_t(named["nu"], process.shape)

    def transformed(self, rows: Rows) -> np.ndarray:
        """With values far outside the bulk pulled in, so that they set no scale."""
        y = rows["response"]
        low, high = np.quantile(y, [0.1, 0.9])
        return np.clip(y, 2 * low - high, 2 * high - low) if high > low else y

    def integrate(
        self, rows: Rows, mean: np.ndarray, variance: Any, named: Mapping[str, Any], score: bool
    ) -> Integrals:
        scale, a = named["noise_sd"], float(named["nu"]) / 2
        arrays = np.broadcast_arrays(rows["response"] - mean, variance, scale**2 / rows["size"])
        value, slope, curvature, by_noise, level = scale_mixture.integrate(
            *(np.array(each, dtype=float) for each in arrays), a
        )
        by_nu = (level + np.log(a) - special.psi(a)) / 2
        scores = {"noise_sd": 2 * scale / rows["size"] * by_noise, "nu": by_nu}
        return value, slope, curvature, scores


class LogNormal(Gaussian):
    """The log of a datum is its latent value plus noise of variance noise_sd^2 / size."""

    def process(self, rows: Rows, latent: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(latent, 300))

    def shift(self, rows: Rows, values: Any) -> Any:
        return self.log_variance(rows, values) / 2

    def log_variance(self, rows: Rows, values: Any) -> np.ndarray:
        """The variance of a datum's log, given its latent value."""
        return self.named(values)["noise_sd"] ** 2 / rows["size"]

    def variance(self, rows: Rows, process: Any, values: Any) -> np.ndarray:
        return process**2 * np.expm1(self.log_variance(rows, values))

    def simulate(self, rows: Rows, process: np.ndarray, values: Any, rng: Any) -> np.ndarray:
        noise = self.log_variance(rows, values)
        return process * np.exp(np.sqrt(noise) * rng.standard_normal(process.shape) - noise / 2)

    def transformed(self, rows: Rows) -> np.ndarray:
        return np.log(rows["response"])

    def integrate(self, rows: Rows, *arguments: Any) -> Integrals:
        logs = np.log(rows["response"])
        value, *others = super().integrate({**rows, "response": logs}, *arguments)
        return value - logs, *others  # type: ignore[return-value]
