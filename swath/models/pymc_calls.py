"""A PyMC model that speaks up when one of PyMC's own calls would mislead.

Those calls draw whatever a trace lacks from its prior, and take a multivariate likelihood for one
observation, both without a word. They have no hook, so the model notices them by an attribute
that each reads. Nothing here changes what they compute.
"""

import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pymc as pm

from swath.data.names import list_names


class _Watched:
    """An attribute that calls `notice(model, arguments)` when PyMC's `function` reads it."""

    def __init__(self, function: str, notice: Callable[[Any, Mapping[str, Any]], None]) -> None:
        self.function, self.notice = function, notice

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, model: Any, value: Any) -> None:
        model.__dict__[self.name] = value

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self
        caller = sys._getframe(1)
        if caller.f_code.co_name == self.function and "pymc" in caller.f_globals["__name__"]:
            self.notice(model, caller.f_locals)
        return model.__dict__[self.name]


def _warn(message: str) -> None:
    """From the user's own line, beyond the frames of both packages."""
    packages = str(Path(__file__).parents[1]), str(Path(pm.__file__).parent)
    warnings.warn(message, UserWarning, skip_file_prefixes=packages)


def _lacking(model: Any, trace: Any) -> list[str]:
    """The hierarchy's free variables that a trace of any kind does not hold."""
    held = trace[0] if isinstance(trace, list) else getattr(trace, "varnames", trace)
    return [name for name in model.own_free_names if name not in held]


def _notice_predictive(model: Any, arguments: Mapping[str, Any]) -> None:
    asked = arguments["var_names"] or arguments["sample_vars"] or [model.response]
    if model.response not in asked:
        return
    cure = (
        "For replicates given the data call fit.sample_posterior_predictive(), and for new "
        "places fit.draws(new). swath.Fit(model, idata) makes a fit from PyMC's draws."
    )
    if lacking := _lacking(model, arguments["trace"]):
        _warn(
            f"These draws lack {list_names(lacking)}, which pm.sample_posterior_predictive will "
            f"take from the prior. {cure}"
        )
    elif model.integrated_out:
        _warn(
            f"This model integrates out {model.integrated_out}, so pm.sample_posterior_predictive "
            f"gives new scenes with these parameters, drawn from the prior of the rest. {cure}"
        )


def _notice_density(model: Any, arguments: Mapping[str, Any]) -> None:
    cure = "For a term for each observation, as az.loo needs, call fit.compute_log_likelihood()."
    if lacking := _lacking(model, arguments["posterior"]):
        raise ValueError(f"These draws lack {list_names(lacking)}, which PyMC needs. {cure}")
    if model.response in arguments["var_names"] and model.joint_likelihood:
        _warn(
            f"This model integrates out {model.integrated_out}, so pm.compute_log_likelihood "
            f"gives one term for all the data together. {cure}"
        )


class WatchedModel(pm.Model):
    """The `pm.Model` of a hierarchy.

    Attributes
    ----------
    response, own_free_names
        The names of the hierarchy's observed variable and of its free ones.
    integrated_out
        In words, the latent quantities shared between rows that are no variable of the model.
    joint_likelihood
        Whether PyMC sees one log density for all the observations.
    """

    potentials = _Watched("sample_posterior_predictive", _notice_predictive)
    free_RVs = _Watched("compute_log_density", _notice_density)

    def describe(self, response: str, integrated_out: str, joint_likelihood: bool) -> None:
        """Record what the notices need, once the hierarchy is built."""
        self.response, self.own_free_names = response, [rv.name for rv in self.free_RVs]
        self.integrated_out, self.joint_likelihood = integrated_out, joint_likelihood
