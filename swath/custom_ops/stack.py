"""The marginal likelihood of a stack of images, for the variable that `swath.gp.MRA` also uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Variable

from swath.custom_ops.log_density import LogDensityOp
from swath.solvers.mra.kernel import Kernel
from swath.solvers.stack.loadings import Evidence, LoadingPrior, Loadings
from swath.solvers.stack.solver import StackParameters, StackPosterior, StackSolver
from swath.solvers.threads import serial_blas


@dataclass(frozen=True, eq=False)
class StackLikelihood:
    """The log density of a stack.

    Its inputs are the kernel's parameters, y less its mean, each row's noise variance, each image's
    scale, and the loadings' prior as a vector.
    """

    solver: StackSolver
    kernel: Kernel

    def __call__(self, *inputs: Any) -> list[Variable]:
        """The log likelihood, and the coefficients' conditional mean and covariance."""
        return LogDensityOp(self, by_products=(1, 2))(*inputs)

    def given(self, y: Variable, mean: Variable, kernel: Variable, *rest: Variable) -> list[Any]:
        """This function's inputs, from data and the parameters of their random variable."""
        return [kernel, y - mean, *rest]

    def condition(self, *inputs: np.ndarray, keep: bool = True) -> StackPosterior:
        """The solver at these values."""
        kernel, residual, noise, *rest = inputs
        return StackPosterior(self.solver, self._parameters(kernel, *rest), residual, noise, keep)

    def leave_one_out(self, *inputs: np.ndarray) -> np.ndarray:
        """The log density of each datum given the others."""
        mean, variance = self.condition(*inputs).leave_one_out()
        return scipy.stats.norm.logpdf(inputs[1], mean, np.sqrt(variance))

    def value(self, *inputs: np.ndarray) -> Sequence[Any]:
        return self._outputs(inputs, with_gradient=False)

    def value_and_gradient(self, *inputs: np.ndarray) -> Sequence[Any]:
        return self._outputs(inputs, with_gradient=True)

    def draw(self, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        """A draw of the data, from the prior."""
        mean, kernel, noise, *rest = inputs
        drawn = self.solver.draw_prior(self._parameters(kernel, *rest), rng)
        return mean + drawn + rng.normal(0.0, np.sqrt(noise))

    def _outputs(self, inputs: Sequence[np.ndarray], with_gradient: bool) -> Sequence[Any]:
        try:
            fit = self.condition(*inputs, keep=with_gradient)
        except np.linalg.LinAlgError:
            count = self.solver.count
            return -np.inf, np.full(count, np.nan), np.full((count, count), np.nan)
        gradient = fit.gradient if with_gradient else ()
        return fit.log_likelihood, fit.coefficient_mean, fit.coefficient_cov, *gradient

    def _parameters(self, *vectors: np.ndarray) -> StackParameters:
        kernel, scales, loadings = vectors
        return StackParameters(
            self.kernel.with_parameters(kernel), scales, LoadingPrior.of(loadings)
        )


@dataclass(frozen=True, eq=False)
class LoadingsLikelihood:
    """The same density in the loadings' prior alone, which takes no pass over the images."""

    solver: StackSolver
    evidence: Sequence[Evidence]

    def value(self, prior: np.ndarray) -> Sequence[Any]:
        return self.value_and_gradient(prior)[:1]

    def value_and_gradient(self, prior: np.ndarray) -> Sequence[Any]:
        with serial_blas():
            times, count = self.solver.times, self.solver.count
            loadings = Loadings(times, self.evidence, count, LoadingPrior.of(prior))
            return loadings.log_likelihood, loadings.gradient()
