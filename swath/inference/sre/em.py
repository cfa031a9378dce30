"""The Laplace EM algorithm of Sengupta and Cressie (2013), section 4, accelerated.

The E-step finds the mode of the weights and expands the expected log likelihood there. The
paper's M-step then moves each parameter once. Here the coefficients move with the mode, and the
other parameters go straight to where repeated E- and M-steps on that expansion would take them,
which needs no pass over the data. An unstructured K takes the paper's single step (31), because
the place where repeated steps take it is a singular matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from scipy.optimize import minimize

from swath.inference.progress import progress
from swath.inference.sre.hierarchy import ParameterModel, Priors, Setting, SurrogateMarginal
from swath.solvers.sre.expansion import expected_expansion
from swath.solvers.sre.laplace import Laplace, find_weights
from swath.solvers.sre.start import rough_weights
from swath.solvers.sre.surrogate import Surrogate

# How far one M-step may move a parameter, on the log scale, before the expansion is redone.
_TRUST = 1.0
_HALVINGS = 4
# An iteration that gains this much was far from the maximum.
_FAR = 200.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where EM stopped. `problem` says why, if it had not converged.

    `parameters` has the priors' density alone, and `surrogate` is the last expansion.
    """

    point: np.ndarray
    setting: Setting
    laplace: Laplace
    parameters: ParameterModel
    surrogate: Surrogate
    history: xr.Dataset
    problem: str | None


@dataclass(frozen=True, eq=False)
class _Iterate:
    point: np.ndarray
    setting: Setting
    laplace: Laplace
    objective: float


def expectation_maximisation(
    priors: Priors,
    start: Mapping[str, Any],
    weights: np.ndarray,
    *,
    unstructured: np.ndarray | None = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
    progressbar: bool = False,
) -> Estimate:
    """Maximise the Laplace likelihood times the priors, from parameters `start` and `weights`.

    `unstructured` is the starting value of a K that is free and has no prior. EM stops when an
    iteration gains less than `tolerance`: by default 0.01, times r if K is unstructured.
    """
    problem, r = priors.problem, priors.problem.design.rank
    if tolerance is None:
        tolerance = 0.01 if unstructured is None else 0.01 * r
    if unstructured is not None:
        free = pytensor.shared(unstructured)
        priors = replace(priors, covariance=lambda: free)
    marginal = SurrogateMarginal(profile=True)
    parameters = ParameterModel(priors, marginal, start)

    def e_step(point: np.ndarray, guess: np.ndarray) -> _Iterate:
        marginal.surrogate = None
        _, log_prior, setting = parameters.at(point)
        laplace = find_weights(problem, setting.basis_cov, setting.values, guess)
        objective = laplace.log_likelihood - laplace.penalty + log_prior
        return _Iterate(point, setting, laplace, objective)

    def iterate(now: _Iterate, surrogate: Surrogate) -> _Iterate | None:
        """The next iterate, or None if no step along the M-step's direction gains anything."""
        marginal.surrogate = surrogate
        # The surrogate tells how the mode will move, which spares a pass over the data.
        foreseen = surrogate.conditional(now.setting.basis_cov, now.setting.values)[0]
        misfit = now.laplace.weights - foreseen
        if unstructured is not None:
            mean = now.laplace.weights[:r]
            free.set_value(np.outer(mean, mean) + now.laplace.basis_cov)
        step, promised = _m_step(parameters, now.point)
        for _ in range(_HALVINGS):
            _, basis_cov, values = parameters.at(now.point + step).setting
            stretch = surrogate.coordinates.stretch(values)[0]
            guess = surrogate.conditional(basis_cov, values)[0] + stretch * misfit
            following = e_step(now.point + step, guess)
            if following.objective >= now.objective:
                return following
            if promised < tolerance:
                break
            step, promised = step / 3, promised / 3
        return None

    first = parameters.at(parameters.objective.start)
    guess = rough_weights(problem, first.setting.basis_cov, first.setting.values, weights)
    now = e_step(first.vector, guess)
    records, settled = [_record(now, r)], False
    with progress("EM", None, progressbar) as tick:
        while not settled and len(records) <= max_iterations:
            far = len(records) < 2 or now.objective - records[-2]["objective"] > _FAR
            surrogate = expected_expansion(problem, now.laplace, far)
            following = iterate(now, surrogate)
            if following is None and far:
                surrogate = expected_expansion(problem, now.laplace)
                following = iterate(now, surrogate)
            settled = following is None or following.objective - now.objective < tolerance
            if following is not None:
                now = following
                records.append(_record(now, r))
            tick()

    trouble = None
    if not settled:
        trouble = f"EM was still climbing after {max_iterations} iterations; raise max_iterations="
    elif not now.laplace.converged:
        trouble = "the mode of the basis weights was not found; tighten the priors"
    history = _history(records, parameters)
    return Estimate(now.point, now.setting, now.laplace, parameters, surrogate, history, trouble)


def _m_step(parameters: ParameterModel, point: np.ndarray) -> tuple[np.ndarray, float]:
    """The step to the surrogate's best point within reach, and the gain that it promises."""
    function = parameters.objective.value_and_gradient
    base, gradient = function(point)
    # The data fix some parameters a thousand times more tightly than others.
    change = np.abs(function(point + 1e-3)[1] - gradient) / 1e-3
    scale = 1 / np.sqrt(1 + np.nan_to_num(change))

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(point + scale * step)
        return (base - value if np.isfinite(value) else 1e3), -scale * gradient

    result = minimize(
        loss,
        np.zeros(len(point)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_TRUST / each, _TRUST / each) for each in scale],
        options={"maxiter": 50, "ftol": 1e-5, "gtol": 1e-2, "maxcor": 20},
    )
    return scale * result.x, -result.fun


def _record(now: _Iterate, rank: int) -> dict[str, Any]:
    return now.setting.named | {
        "coefficients": now.laplace.weights[rank:],
        "covariance_trace": np.trace(now.setting.basis_cov),
        "log_likelihood": now.laplace.log_likelihood,
        "objective": now.objective,
    }


def _history(records: list[dict[str, Any]], parameters: ParameterModel) -> xr.Dataset:
    stacked = {name: np.array([record[name] for record in records]) for name in records[0]}
    return parameters.dataset(stacked, ("iteration",))
