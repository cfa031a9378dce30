"""Checks on what a user hands to the MRA, which may be arrays, `pm.Data` or tensors."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise


def is_random(value: Any) -> bool:
    """Whether an argument depends on a random variable."""
    sources = ancestors([value] if isinstance(value, Variable) else [])
    return any(v.owner and isinstance(v.owner.op, MeasurableOp) for v in sources)


def fixed_value(name: str, value: Any) -> Any:
    """The numbers in an argument that the solver is built from."""
    if not isinstance(value, Variable):
        return value
    if is_random(value):
        raise ValueError(
            f"{name} must be known numbers, because the MRA is built from it once. Put unknown "
            "scales in cov_func, and coefficients with priors of their own in mean_func."
        )
    return value.eval(mode="FAST_COMPILE")


def while_unchanged(result: Any, **arguments: Any) -> Any:
    """`result`, but an error once `pm.set_data` changes an argument that the solver copied."""
    for name, value in arguments.items():
        if isinstance(value, Variable) and any(
            isinstance(source, SharedVariable) for source in ancestors([value])
        ):
            message = (
                f"{name} has changed since the MRA was built from it. To predict at new points "
                "use gp.conditional; to fit new data build the model again."
            )
            check, before = CheckAndRaise(ValueError, message), fixed_value(name, value)
            now = check(value, pt.eq(value.size, before.size))
            result = check(result, pt.eq(now, before).all())
    return result


def as_tensor(value: Any) -> Any:
    """A float64 tensor."""
    if not isinstance(value, Variable):
        value = np.asarray(value, dtype=float)
    return pt.as_tensor_variable(value).astype("float64")


def per_row(name: str, value: Any, rows: Any) -> Any:
    """One value for each row, from that or from a single value."""
    tensor = as_tensor(value)
    length = tensor.type.shape[0] if tensor.ndim == 1 else None
    if tensor.ndim > 1 or (isinstance(rows, int) and length not in (None, 1, rows)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {rows} locations, not of shape "
            f"{tensor.type.shape}."
        )
    return pt.broadcast_to(tensor, (rows,))


def noise_sd(sigma: Any) -> Any:
    """The noise's standard deviation, which PyMC also lets a `WhiteNoise` covariance give."""
    if isinstance(sigma, pm.gp.cov.WhiteNoise):
        sigma = sigma.sigma
    elif isinstance(sigma, pm.gp.cov.BaseCovariance):
        raise ValueError(
            f"sigma must be independent noise, not {type(sigma).__name__}. Add that to cov_func."
        )
    tensor = as_tensor(sigma)
    if isinstance(tensor, Constant) and not np.all(np.isfinite(tensor.data) & (tensor.data >= 0)):
        raise ValueError("sigma must be finite and not negative.")
    return tensor


def unknown_sds(coefficient_sd: Any, count: int) -> list[Any]:
    """A random prior sd for each coefficient, as scalars."""
    sd = as_tensor(coefficient_sd)
    if not count or sd.ndim > 1 or sd.type.shape not in ((), (None,), (1,), (count,)):
        raise ValueError(
            f"coefficient_sd must be one sd, or one for each of the {count} covariates, not of "
            f"shape {sd.type.shape}."
        )
    return [(sd * pt.ones(count))[i] for i in range(count)] if sd.ndim else [sd] * count


def check_response(y: Any, rows: int) -> np.ndarray:
    """The values of a response, unless it does not match X or has gaps."""
    values = np.ma.filled(np.ma.asarray(fixed_value("y", y), dtype=float), np.nan)
    if values.shape != (rows,):
        raise ValueError(f"y needs one value for each of X's {rows} rows, not {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(
            f"y has {np.sum(~np.isfinite(values))} missing or infinite values. Drop those rows, "
            "and fill them with gp.predict or gp.conditional."
        )
    return values
