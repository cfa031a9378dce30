"""The empirical hierarchical model (EHM): estimate the parameters and plug them in."""

from typing import Any

import pymc as pm
import xarray as xr

from swath.inference.latent import CURE, largest_field, refuse_field
from swath.inference.mode import TOLERANCE
from swath.inference.objective import Objective, Start
from swath.inference.verdict import record_verdict
from swath.solvers.threads import limit_threads

# Verifying a mode by its Hessian costs a gradient per parameter.
_MOST_PARAMETERS_TO_VERIFY = 300
# inla's weights show when a smaller field defeats it, but nothing in a mode does.
_DOUBTFUL_WEIGHTS = 50


def ehm(
    model: pm.Model | None = None,
    *,
    start: Start = None,
    jacobian: bool = False,
    max_iterations: int = 500,
    verify: bool = True,
    random_seed: Any = None,
    progressbar: bool = True,
    threads: int | None = None,
) -> xr.DataTree:
    """Estimate the free variables of a continuous PyMC model by their posterior mode.

    The `posterior` group holds one chain of one draw, so that nothing can mistake the estimate
    for a sample; `pm.sample_posterior_predictive` on it gives plug-in predictions. Every free
    variable is maximised over, so latent fields should be integrated out of the model first,
    as `swath.gp.MRA.marginal_likelihood` does. One with 200 or more free weights is refused, and
    one with 50 or more counts as not converged.

    L-BFGS with exact gradients finds the mode. The Hessian, from differences of gradients, then
    verifies it: a Newton step must gain less than 0.01 in log density. If it would gain more, the
    search restarts in whitened coordinates, up to 20 times while that still gains. Above 300
    parameters the Hessian is skipped, and only a steep gradient is reported. Under expectation
    propagation each value is itself found by iteration, so the search takes plain quasi-Newton
    steps, and the differences are a fifth of an sd long.

    Parameters
    ----------
    model
        By default, that of the enclosing `with` block.
    start
        Starting values by name, or an earlier `ehm` or `inla` fit, such as one to a part of the
        data. The default is the model's initial point.
    jacobian
        False gives the mode on the variables' own scales, as `pm.find_MAP` does. True gives it
        on the unconstrained scale, which keeps a standard deviation away from zero.
    max_iterations
        The most iterations of each search.
    verify
        False spares the Hessian, a gradient for each parameter, if `start` is a fit. The gradient
        is then judged by that fit's curvature, as the search has corrected it.
    random_seed
        Accepted so that the three methods are called alike; the search is deterministic.
    progressbar, threads
        Whether to show progress, and a cap on all the threads used.

    Returns
    -------
    A DataTree with `posterior`, the attributes `log_density` and `converged`, and for up to 300
    parameters the group `laplace`: the `mode`, and a `root` of the inverse Hessian there.
    """
    refuse_field(model, "ehm")
    objective = Objective(model, jacobian=jacobian, start=start)
    with limit_threads(threads):
        return plug_in(objective, max_iterations, verify, progressbar)


def plug_in(
    objective: Objective,
    max_iterations: int,
    verify: bool,
    progressbar: bool,
    tolerance: float = TOLERANCE,
) -> xr.DataTree:
    """`ehm`, of an objective that is already built. `tolerance` is the gain that may be left."""
    mode = objective.find_mode(
        curvature=len(objective.start) <= _MOST_PARAMETERS_TO_VERIFY,
        verify=verify,
        tolerance=tolerance,
        max_iterations=max_iterations,
        progressbar=progressbar,
    )
    _, estimate = objective.value_and_variables(mode.point)
    attrs = {"method": "ehm", "log_density": mode.value, "evaluations": mode.evaluations}
    idata = objective.tree(attrs, posterior=objective.dataset([[estimate]]))
    if mode.root is not None:
        idata["laplace"] = objective.laplace(mode)
    field, size = largest_field(objective.model, objective.held)
    doubt = f"the mode ranges over the {size} latent weights {field!r}, which distorts it. {CURE}"
    return record_verdict(
        idata,
        [objective.anchor.problem, mode.problem, doubt if size >= _DOUBTFUL_WEIGHTS else None],
    )
