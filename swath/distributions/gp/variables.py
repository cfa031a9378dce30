"""The random variable behind the MRA's marginal likelihood and conditionals."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from swath.custom_ops.by_row import ByRow
from swath.custom_ops.mra import (
    GainedLikelihood,
    MRAConditional,
    MRADraw,
    MRALikelihood,
    MRAMoments,
)
from swath.custom_ops.propagation import PropagatedLikelihood
from swath.custom_ops.stack import StackLikelihood
from swath.solvers.mra.front import JITTER

type Law = (
    MRALikelihood | GainedLikelihood | PropagatedLikelihood | StackLikelihood | MRAConditional
)


class MRANormalRV(SymbolicRandomVariable):
    """A draw from `law`, given the field's mean and the remaining parameters."""

    name = "mra_normal"
    _print_name = ("MRANormal", "\\operatorname{MRANormal}")
    law: Law

    @classmethod
    def rv_op(cls, *params: Any, law: Any, size: Any = None, rng: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if not rv_size_is_none(size) and size.type.shape != (0,):
            raise ValueError("An MRA variable is one vector, with a value for each row of X.")
        mean, *inputs = (param.type() for param in params)
        next_rng, seed = pt.random.integers(2**62, rng=rng, return_next_rng=True)
        draw = pt.specify_shape(MRADraw(law)(seed, mean, *inputs), mean.type.shape)
        axes = [[f"a{i}_{axis}" for axis in range(value.ndim)] for i, value in enumerate(inputs)]
        cores = [f"({','.join(names)})" for names in axes]
        signature = f"[rng],[size],(n),{','.join(cores)}->[rng],(n)"
        op = cls([rng, size, mean, *inputs], [next_rng, draw], extended_signature=signature)
        op.law = law
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Any, **kwargs: Any) -> Any:
        return self.rv_op(*params, law=self.law, **kwargs)


class MRANormal(Continuous):
    """Made by `swath.gp.MRA`."""

    rv_type = MRANormalRV
    rv_op = MRANormalRV.rv_op

    @classmethod
    def dist(cls, *params: Any, law: Law, **kwargs: Any) -> Any:
        tensors = [pt.as_tensor_variable(param).astype("float64") for param in params]
        return super().dist(tensors, law=law, **kwargs)


@_logprob.register(MRANormalRV)
def _log_density(
    op: MRANormalRV, values: Any, rng: Any, size: Any, mean: Any, *inputs: Any, **kwargs: Any
) -> Any:
    (value,) = values
    if not isinstance(op.law, MRAConditional):
        given = op.law.given(value, mean, *inputs)
        joint = op.law(*given)[0]
        return ByRow(op.law)(joint, *given) if hasattr(value.tag, "by_row") else joint
    centre, cov = MRAMoments(op.law, diag=False)(*inputs)
    variance = inputs[3][: len(op.law.source.kernel.terms)].sum()
    jitter = JITTER * variance * pt.eye(cov.shape[0])
    return pm.logp(pm.MvNormal.dist(centre, cov + jitter), value - mean)


@_support_point.register(MRANormalRV)
def _mean(op: MRANormalRV, rv: Any, rng: Any, size: Any, mean: Any, *inputs: Any) -> Any:
    if not isinstance(op.law, MRAConditional):
        return mean
    return mean + MRAMoments(op.law, diag=True)(*inputs)[0]
