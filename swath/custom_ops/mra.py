"""The MRA's Ops: its marginal likelihood, its sparse basis, and what they imply at new points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs

from swath.custom_ops.base import SolverOp
from swath.custom_ops.log_density import LogDensityOp
from swath.geometry.footprints import Footprints
from swath.solvers.mra.averages import NewRows
from swath.solvers.mra.field import PriorField, draw_prior, field_gradient
from swath.solvers.mra.kernel import Kernel
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver


def _node(op: SolverOp, inputs: Sequence[Any], shapes: Sequence[tuple]) -> Apply:
    tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
    return Apply(op, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])


def is_constant(*values: Any) -> bool:
    """Whether these tensors depend on no variable, random or shared."""
    sources = graph_inputs(map(pt.as_tensor_variable, values))
    return all(isinstance(source, Constant) for source in sources)


@dataclass(frozen=True, eq=False)
class MRALikelihood:
    """A function of (kernel parameters, y less its mean, the noise variance of each row).

    Where the coefficients' prior sds are unknown, they follow the kernel's parameters.
    `equal_noise` promises that every row has the same noise, and `fixed_rows` that the model
    has no other way to move a row's mean or noise.
    """

    solver: MRASolver
    kernel: Kernel
    equal_noise: bool = False
    fixed_rows: bool = False

    def __call__(self, parameters: Any, residual: Any, noise: Any) -> list[Variable]:
        """The log likelihood, and the coefficients' conditional mean and covariance."""
        density = self
        # `pm.logp` may still ask about a symbolic value.
        if self.fixed_rows and is_constant(residual) and (self.equal_noise or is_constant(noise)):
            density, noise = self._with_fixed_rows, noise[:1] if self.equal_noise else noise
        return LogDensityOp(density, by_products=(1, 2))(parameters, residual, noise)

    @cached_property
    def _with_fixed_rows(self) -> "MRALikelihood":
        return MRAFixedRows(self.solver, self.kernel, self.equal_noise)

    def given(
        self, y: Variable, mean: Variable, parameters: Variable, noise: Variable
    ) -> list[Any]:
        """This function's inputs, from data and the parameters of their random variable."""
        return [parameters, y - mean, noise]

    def condition(self, parameters: np.ndarray, *data: np.ndarray, keep: bool = True) -> Posterior:
        """The solver at these values."""
        (residual, noise), (kernel, coefficient_sd) = data, self._split(parameters)
        return Posterior(self.solver, kernel, residual, noise, keep, coefficient_sd)

    def leave_one_out(self, *inputs: np.ndarray) -> np.ndarray:
        """The log density of each datum given the others."""
        mean, variance = self.condition(*inputs).leave_one_out()
        return scipy.stats.norm.logpdf(inputs[1], mean, np.sqrt(variance))

    def field_variance(self, parameters: np.ndarray) -> float:
        """The field's prior variance."""
        return self._split(parameters)[0].variance

    def _split(self, parameters: np.ndarray) -> tuple[Kernel, np.ndarray | None]:
        own, coefficient_sd = np.split(parameters, [len(self.kernel.parameters)])
        return self.kernel.with_parameters(own), coefficient_sd if len(coefficient_sd) else None

    def value(self, *inputs: np.ndarray) -> Sequence[Any]:
        fit = self.condition(*inputs, keep=False)
        return fit.log_likelihood, fit.coefficient_mean, fit.coefficient_cov

    def value_and_gradient(self, *inputs: np.ndarray) -> Sequence[Any]:
        fit = self.condition(*inputs)
        gradient = self._gradient(fit) if np.isfinite(fit.log_likelihood) else ()
        return fit.log_likelihood, fit.coefficient_mean, fit.coefficient_cov, *gradient

    def _gradient(self, fit: Posterior) -> Sequence[np.ndarray]:
        return fit.gradient

    def draw(
        self, rng: np.random.Generator, mean: np.ndarray, parameters: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """A draw of the data, from the prior."""
        kernel, coefficient_sd = self._split(parameters)
        field = draw_prior(self.solver, kernel, 1, rng, coefficient_sd)[0]
        return mean + (field + rng.normal(0.0, np.sqrt(noise)))


class MRAFixedRows(MRALikelihood):
    """The likelihood when no parameter moves single rows, so no gradient is gathered by row.

    The residual is a constant. So is the noise, unless it is one variance for all the rows.
    """

    def _gradient(self, fit: Posterior) -> Sequence[np.ndarray]:
        kernel, noise = fit.summed_gradient()
        unused = np.zeros((2, self.solver.size))
        return kernel, unused[0], np.array([noise]) if self.equal_noise else unused[1]


@dataclass(frozen=True, eq=False)
class GainedLikelihood:
    """Gaussian data that see the field times a gain: `plain`, of the data over their gains.

    Its inputs are those of `plain`, and then the gains.
    """

    plain: MRALikelihood

    @property
    def solver(self) -> MRASolver:
        return self.plain.solver

    @property
    def kernel(self) -> Kernel:
        return self.plain.kernel

    def __call__(self, *inputs: Any) -> list[Variable]:
        density, *coefficients = self.plain(*inputs[:-1])
        return [density - pt.log(inputs[-1]).sum(), *coefficients]

    def given(self, y: Any, mean: Any, parameters: Any, noise: Any, gain: Any) -> list[Any]:
        return [*self.plain.given(y / gain, mean, parameters, noise / gain**2), gain]

    def condition(self, *inputs: np.ndarray) -> Posterior:
        return self.plain.condition(*inputs[:-1])

    def leave_one_out(self, *inputs: np.ndarray) -> np.ndarray:
        return self.plain.leave_one_out(*inputs[:-1]) - np.log(inputs[-1])

    def draw(self, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        mean, parameters, noise, gain = inputs
        return gain * self.plain.draw(rng, mean, parameters, noise / gain**2)


class MRABasis(SolverOp):
    """The field at the observations, from (kernel parameters, whitened weights).

    The further outputs hand the factors to the gradient. A failed factorisation gives NaN, which
    a sampler rejects.
    """

    __props__ = ("solver", "form")
    default_output = 0

    def __init__(self, solver: MRASolver, kernel: Kernel) -> None:
        self.solver, self.kernel = solver, kernel
        self.form = tuple(tuple((f.kind, f.dims) for f in term.factors) for term in kernel.terms)

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, parameters: Any, weights: Any) -> Apply:
        return _node(self, [parameters, weights], [(self.solver.size,), (None,), (None,)])

    def condition(self, parameters: np.ndarray, weights: np.ndarray) -> PriorField:
        """The solver at these values."""
        return PriorField(self.solver, self.kernel.with_parameters(parameters), weights)

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        try:
            field = self.condition(*inputs)
        except np.linalg.LinAlgError:
            return np.full(self.solver.size, np.nan), np.empty(0), np.empty(0)
        return field.at_data, field.values, field.tape

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        if not all(isinstance(other.type, DisconnectedType) for other in cotangents[1:]):
            reason = "The MRA basis can be differentiated only once."
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        return MRABasisGradient(self)(*inputs, *outputs[1:], cotangents[0])


class MRABasisGradient(SolverOp):
    """The reverse pass of `MRABasis`."""

    __props__ = ("basis",)

    def __init__(self, basis: MRABasis) -> None:
        self.basis = basis

    def make_node(self, *inputs: Any) -> Apply:
        return _node(self, inputs, [value.type.shape for value in inputs[:2]])

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        parameters, weights, values, tape, cotangent = inputs
        if not len(tape):
            return np.zeros_like(parameters), np.zeros_like(weights)
        kernel = self.basis.kernel.with_parameters(parameters)
        return field_gradient(self.basis.solver, kernel, weights, values, tape, cotangent)


class Source(Protocol):
    """What a conditional is given: data, or the weights of the basis."""

    @property
    def solver(self) -> MRASolver: ...

    @property
    def kernel(self) -> Kernel: ...

    def condition(self, *inputs: Any, **options: Any) -> Posterior | PriorField: ...


@dataclass(frozen=True, eq=False)
class MRAConditional:
    """The field at new points, from (Xnew, their covariates, added variance, *source's inputs)."""

    source: Source
    footprints: Footprints | None = None

    def moments(
        self, inputs: Sequence[np.ndarray], diag: bool, solver: MRASolver | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the variances or the covariance; on another `solver`, if one is given."""
        given = self.source.condition(*inputs[3:])
        rows = NewRows.locate(solver or self.source.solver, inputs[0], inputs[1], self.footprints)
        mean, variance = rows.moments(given)
        return mean, variance + inputs[2] if diag else rows.covariance(given) + np.diag(inputs[2])

    def draw(self, rng: np.random.Generator, mean: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        """One joint draw."""
        rows, given = self.locate(*inputs[:2]), self.source.condition(*inputs[3:])
        return mean + (rows.draw(given, 1, rng)[0] + rng.normal(0.0, np.sqrt(inputs[2])))

    def locate(self, Xnew: np.ndarray, covariates: np.ndarray | None) -> NewRows:
        """The new rows, as the solver takes them."""
        return NewRows.locate(self.source.solver, Xnew, covariates, self.footprints)


class MRAMoments(SolverOp):
    """`MRAConditional.moments`. It has no gradient."""

    __props__ = ("conditional", "diag")

    def __init__(self, conditional: MRAConditional, diag: bool) -> None:
        self.conditional, self.diag = conditional, diag

    def make_node(self, *inputs: Any) -> Apply:
        return _node(self, inputs, [(None,), (None,) if self.diag else (None, None)])

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        return self.conditional.moments(inputs, self.diag)


class MRADraw(SolverOp):
    """`law.draw`, from a seed, a mean and the other parameters of the law's variable."""

    __props__ = ("law",)

    def __init__(self, law: Any) -> None:
        self.law = law

    def make_node(self, seed: Variable, *inputs: Variable) -> Apply:
        return Apply(self, [seed, *inputs], [pt.dvector()])

    def compute(self, *inputs: np.ndarray) -> Sequence[Any]:
        return [self.law.draw(np.random.default_rng(int(inputs[0])), *inputs[1:])]
