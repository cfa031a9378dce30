"""The MRA's marginal likelihood for data that are not Gaussian, by expectation propagation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
from pytensor.graph.basic import Variable

from swath.custom_ops.log_density import LogDensityOp
from swath.custom_ops.mra import MRALikelihood
from swath.errors import ConvergenceWarning, warn
from swath.solvers.mra.kernel import Kernel
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver
from swath.solvers.propagation.gradient import AdjointState, evidence_gradient
from swath.solvers.propagation.likelihood import BoundLikelihood, RowLikelihood
from swath.solvers.propagation.stand_ins import (
    NOT_SETTLED,
    Approximation,
    Cavities,
    Propagation,
)
from swath.solvers.warm_starts import current_visit

# Outside a fit, a density may be differenced at any scale.
_TOLERANCE_ALONE = 1e-12


@runtime_checkable
class ObservationModel(RowLikelihood, Protocol):
    """A likelihood as `swath.gp.MRA` takes it, with `parameters` as tensors of the model."""

    @property
    def parameters(self) -> Sequence[Variable]: ...

    def inputs(self, y: Variable, parameters: Sequence[Variable]) -> Sequence[Variable]:
        """The tensors that `tilt` takes."""

    def simulate(
        self, field: np.ndarray, parameters: Sequence[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Data given the field."""


class WarmStart(NamedTuple):
    """What a fit keeps of one evaluation, for the next."""

    cavities: Cavities
    adjoint: AdjointState | None = None


@dataclass(frozen=True, eq=False)
class PropagatedLikelihood:
    """A function of (the solver's parameters, the field's mean, *the likelihood's inputs)."""

    gaussian: MRALikelihood
    likelihood: ObservationModel
    iterative: ClassVar[bool] = True

    @property
    def solver(self) -> MRASolver:
        return self.gaussian.solver

    @property
    def kernel(self) -> Kernel:
        return self.gaussian.kernel

    def __call__(self, *inputs: Any) -> list[Variable]:
        """The log evidence, and the coefficients' conditional mean and covariance."""
        return LogDensityOp(self, by_products=(1, 2))(*inputs)

    def given(self, y: Variable, mean: Variable, parameters: Variable, *own: Variable) -> list[Any]:
        """This function's inputs, from data and the parameters of their random variable."""
        return [parameters, mean, *self.likelihood.inputs(y, own)]

    def condition(self, *inputs: np.ndarray) -> Posterior:
        """The solver, given the stand-ins at these values."""
        return self._settle(*inputs)[1].posterior

    def leave_one_out(self, *inputs: np.ndarray) -> np.ndarray:
        """The log density of each datum given the others."""
        return self._settle(*inputs)[1].tilt.value

    def value(self, *inputs: np.ndarray) -> Sequence[Any]:
        try:
            found = self._settle(*inputs)[1]
        except np.linalg.LinAlgError:
            return self._failure()
        return _outputs(found, self._earlier_adjoint())

    def value_and_gradient(self, *inputs: np.ndarray) -> Sequence[Any]:
        try:
            problem, found = self._settle(*inputs)
            gradient = evidence_gradient(problem, found, _tolerance(), self._earlier_adjoint())
        except np.linalg.LinAlgError:
            return self._failure()
        self._record(WarmStart(found.cavities, gradient.adjoint), gradient.settled)
        return *_outputs(found, gradient.adjoint), *gradient[:2], *gradient.scores

    def draw(
        self, rng: np.random.Generator, mean: np.ndarray, parameters: np.ndarray, *own: np.ndarray
    ) -> np.ndarray:
        """A draw of the data, from the prior."""
        field = self.gaussian.draw(rng, mean, parameters, np.zeros(len(mean)))
        return self.likelihood.simulate(field, own, rng)

    def _settle(
        self, parameters: np.ndarray, mean: np.ndarray, *inputs: np.ndarray
    ) -> tuple[Propagation, Approximation]:
        condition = partial(self.gaussian.condition, parameters)
        problem = Propagation(condition, mean, BoundLikelihood(self.likelihood, inputs))
        earlier = self._earlier()
        start = earlier.cavities if earlier else self.gaussian.field_variance(parameters)
        found = problem.settle(start, _tolerance())
        self._record(WarmStart(found.cavities, self._earlier_adjoint()), found.settled)
        return problem, found

    def _earlier(self) -> WarmStart | None:
        visit = current_visit()
        return visit.starts.get(self) if visit else None

    def _earlier_adjoint(self) -> AdjointState | None:
        earlier = self._earlier()
        return earlier.adjoint if earlier else None

    def _record(self, end: WarmStart, settled: bool) -> None:
        if visit := current_visit():
            visit.ends[self] = end
            visit.problem = visit.problem if settled else NOT_SETTLED
        elif not settled:
            warn(f"At some values of the parameters, {NOT_SETTLED}.", ConvergenceWarning)

    def _failure(self) -> Sequence[Any]:
        count = len(self.solver.rotation)
        return -np.inf, np.full(count, np.nan), np.full((count, count), np.nan)


def _outputs(found: Approximation, adjoint: AdjointState | None) -> tuple[Any, ...]:
    evidence = found.log_evidence + (adjoint.remainder(found) if adjoint else 0.0)
    return evidence, found.posterior.coefficient_mean, found.posterior.coefficient_cov


def _tolerance() -> float:
    visit = current_visit()
    return visit.slack if visit else _TOLERANCE_ALONE
