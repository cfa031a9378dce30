"""The user's priors: their checks, their place in a PyMC model, and their saved form."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from swath.data.names import list_names
from swath.inference.objective import interpreted_mode


class Default(NamedTuple):
    """A parameter's default prior, and the value that a search for it starts from.

    A vector has `dims`: the name of its dimension, with the labels.
    """

    prior: Any
    start: Any
    dims: Mapping[str, Sequence[Any]] | None = None


def check_priors(
    priors: Mapping[str, Any] | None,
    names: Collection[str],
    *,
    signed: Collection[str] = (),
    may_vanish: Collection[str] = (),
) -> dict[str, Any]:
    """The user's priors: each is a `.dist()`, a fixed value, or a function of the name.

    A fixed value must be positive, unless it is of the coefficients or its name is among the
    `signed`. Those that `may_vanish` can also be zero.
    """
    priors = dict(priors or {})
    for name, prior in priors.items():
        if name not in names:
            raise ValueError(
                f"priors= names {name!r}, but this model's parameters are {list_names(names)}."
            )
        if isinstance(prior, Variable):
            usable = prior.owner is not None and hasattr(prior.owner.op, "dist_params")
        else:
            usable = callable(prior) or (is_fixed(prior) and np.isfinite(prior).all())
        if not usable:
            raise ValueError(
                f"The prior for {name!r} must be an unnamed distribution, such as "
                f"pm.LogNormal.dist(0, 1), or a number that fixes it, not {prior!r}."
            )
        if is_fixed(prior) and name not in ("coefficients", *signed):
            least = np.min(prior)
            if least < 0 or (least == 0 and name not in may_vanish):
                raise ValueError(f"priors= fixes {name} at {prior}, but it must be positive.")
    return priors


def is_fixed(prior: Any) -> bool:
    """Whether a prior is a known value and no distribution."""
    return isinstance(prior, Real | np.ndarray | list | tuple)


def add_parameter(name: str, prior: Any, dims: str | tuple[str, ...] | None = None) -> Any:
    """Put a parameter in the current PyMC model. A fixed value becomes a deterministic."""
    model = pm.modelcontext(None)
    dims = (dims,) if isinstance(dims, str) else dims
    shape = tuple(len(model.coords[dim]) for dim in dims or ())
    if is_fixed(prior):
        value = np.broadcast_to(np.asarray(prior, dtype=float), shape)
        return pm.Deterministic(name, pt.as_tensor_variable(value.copy()), dims=dims)
    if not isinstance(prior, Variable):
        variable = prior(name)
        if name not in model.named_vars:
            return pm.Deterministic(name, variable, dims=dims if variable.ndim else None)
        if variable is not model[name]:
            raise ValueError(
                f"The prior for {name!r} returns something other than its variable of that name. "
                "Give the inner variable another name, such as name + '_raw'."
            )
        return variable
    # Resizing also copies, so that one distribution object can serve several parameters.
    batch = shape[: len(shape) - prior.owner.op.ndim_supp]
    return model.register_rv(change_dist_size(prior, batch), name, dims=dims)


def gaussian_prior(name: str, prior: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of a prior that has to be Gaussian. Fixed values have none: zero."""
    op = getattr(getattr(prior, "owner", None), "op", None)
    if is_fixed(prior):
        mean, spread = np.asarray(prior, dtype=float), np.zeros(())
    elif isinstance(op, pm.Normal.rv_type | pm.MvNormal.rv_type):
        mean, spread = map(np.squeeze, prior_parameters(prior))
    else:
        raise ValueError(
            f"The prior for {name!r} must be pm.Normal.dist(...), pm.MvNormal.dist(...) or fixed "
            "values, because this model integrates over them exactly."
        )
    if any(each.size != 1 and set(each.shape) != {size} for each in (mean, spread)):
        raise ValueError(f"The prior for {name!r} must hold one value, or {size}.")
    is_cov = isinstance(op, pm.MvNormal.rv_type)
    cov = np.atleast_2d(spread) if is_cov else spread**2 * np.eye(size)
    return np.broadcast_to(mean, size).astype(float), cov


def prior_parameters(prior: Variable) -> list[np.ndarray]:
    """The values of a distribution's parameters."""
    parameters = prior.owner.op.dist_params(prior.owner)
    return [np.asarray(each.eval(mode=interpreted_mode()), dtype=float) for each in parameters]


def _distributions() -> dict[str, Any]:
    return {"MvNormal": pm.MvNormal} | {
        name: found
        for name, found in inspect.getmembers(pm.distributions.continuous, inspect.isclass)
        if isinstance(getattr(found, "rv_type", None), type)
    }


def encode_prior(prior: Any) -> Any:
    """A prior as plain values. Numbers, MvNormal and PyMC's univariate families have them."""
    if is_fixed(prior):
        return np.asarray(prior, dtype=float).tolist()
    if isinstance(prior, Variable):
        for name, family in _distributions().items():
            if type(prior.owner.op) is family.rv_type:
                return {"family": name, "parameters": [p.tolist() for p in prior_parameters(prior)]}
    return {"family": None}


def decode_prior(name: str, saved: Any) -> Any:
    """The inverse of `encode_prior`."""
    if not isinstance(saved, dict):
        return saved
    if saved["family"] is None:
        return _unsaved_prior(name)
    values = [np.asarray(value, dtype=float) for value in saved["parameters"]]
    # The saved parameters are the Op's own, so skip the family's conversion of a user's.
    return pm.Distribution.dist.__func__(_distributions()[saved["family"]], values)


def _unsaved_prior(name: str) -> Callable[[str], Any]:
    def refuse(_: str) -> Any:
        raise ValueError(
            f"The prior for {name!r} was code, which a saved fit does not hold. The fit still "
            "predicts; to fit again, build the model anew with that prior."
        )

    return refuse
