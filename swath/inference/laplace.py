"""Integrating over parameters by Laplace approximation and importance sampling (INLA)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import scipy
import xarray as xr

from swath.inference.importance import FEWEST_DRAWS, importance_sample
from swath.inference.latent import refuse_field
from swath.inference.objective import Objective, Start
from swath.inference.verdict import record_verdict
from swath.solvers.cluster.context import use_client
from swath.solvers.threads import limit_threads

# No skew-normal distribution has a skewness beyond 0.9953.
_MOST_SKEWNESS = 0.99


def inla(
    model: pm.Model | None = None,
    *,
    draws: int = 1000,
    rounds: int = 4,
    start: Start = None,
    max_iterations: int = 500,
    random_seed: Any = None,
    progressbar: bool = True,
    threads: int | None = None,
    client: Any = None,
) -> xr.DataTree:
    """Approximate the posterior of a continuous PyMC model with few free variables.

    The mode and Hessian on the unconstrained scale give a Student-t proposal, and
    Pareto-smoothed importance weights correct it. A latent field with 200 or more free weights is
    refused: integrate it out first, as `swath.gp.MRA.marginal_likelihood` does.

    Parameters
    ----------
    model
        By default, that of the enclosing `with` block.
    draws
        Points per round of importance sampling, and the size of the resample.
    rounds
        The most rounds to take. Another follows, with a refitted proposal, while Pareto k is
        above 0.7 or the effective sample size is below half of `draws`.
    start
        Starting values by name, or an earlier `ehm` or `inla` fit, such as one to a part of the
        data. The default is the model's initial point.
    max_iterations
        The most iterations of each search for the mode.
    random_seed, progressbar, threads
        A seed or generator, whether to show progress, and a cap on all the threads used.
    client
        A `dask.distributed.Client`, whose workers share the importance draws.

    Returns
    -------
    A DataTree with attributes `pareto_k`, `ess`, `log_evidence`, `log_evidence_se` and
    `converged`, and the groups

    - `posterior`: one chain, resampled by weight. Copies stay adjacent, so ArviZ's effective
      sample size counts them once;
    - `sample_stats`: `lp`, and `source`, the importance draw that each is a copy of;
    - `importance`: every unconstrained `point` with its `weight`;
    - `laplace`: the `mode`, and a `root` of the inverse Hessian there;
    - `marginals`: a skew-normal approximation for each unconstrained parameter.
    """
    refuse_field(model, "inla")
    objective, rng = Objective(model, start=start), np.random.default_rng(random_seed)
    with limit_threads(threads), use_client(client):
        return integrate(objective, draws, rounds, max_iterations, rng, progressbar)


def integrate(
    objective: Objective,
    draws: int,
    rounds: int,
    max_iterations: int,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.DataTree:
    """`inla`, of an objective that is already built."""
    if draws < FEWEST_DRAWS:
        raise ValueError(f"draws must be at least {FEWEST_DRAWS} to judge the weights: {draws}.")
    visited: list[tuple[float, dict[str, np.ndarray]]] = []

    def log_densities(points: list[np.ndarray]) -> Iterator[float]:
        for result in objective.values_and_variables(points):
            visited.append(result)
            yield result[0]

    mode = objective.find_mode(max_iterations=max_iterations, progressbar=progressbar)
    assert mode.root is not None
    points, weights = importance_sample(
        log_densities,
        mode.point,
        mode.root,
        draws=draws,
        rounds=rounds,
        rng=rng,
        vectorised=True,
        progressbar=progressbar,
    )

    # Rounds differ in where they lie, so in their own order they would look like a drifting chain.
    order = rng.permutation(len(points)) if len(points) > draws else np.arange(draws)
    chosen = order[replace(weights, values=weights.values[order]).resample(draws, rng)]
    posterior = objective.dataset([[visited[index][1] for index in chosen]])
    statistics = {"lp": [visited[index][0] for index in chosen], "source": chosen}
    idata = objective.tree(
        {
            "method": "inla",
            "pareto_k": weights.pareto_k,
            "ess": weights.ess,
            "log_evidence": weights.log_evidence,
            "log_evidence_se": weights.log_evidence_se,
            "evaluations": mode.evaluations + len(points),
        },
        posterior=posterior,
        sample_stats=xr.Dataset(
            {name: (("chain", "draw"), [values]) for name, values in statistics.items()},
            {"chain": posterior.chain, "draw": posterior.draw},
        ),
        importance=xr.Dataset(
            {"point": (("sample", "parameter"), points), "weight": ("sample", weights.values)},
            {"parameter": objective.labels},
        ),
        laplace=objective.laplace(mode),
        marginals=skew_normal_marginals(points, weights.values, objective.labels),
    )
    problems = objective.anchor.problem, mode.problem, weights.problem(min(100, draws / 4))
    return record_verdict(idata, problems)


def skew_normal_marginals(points: np.ndarray, weights: np.ndarray, labels: list[str]) -> xr.Dataset:
    """For each column: its moments, `scipy.stats.skewnorm`'s parameters, and a 95% interval."""
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    skewness = weights @ ((points - mean) / np.where(sd > 0, sd, 1.0)) ** 3

    # With b the mean of the standard skew normal, skewness = (4 - pi)/2 * (b / sqrt(1 - b^2))^3.
    odds = np.cbrt(np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) * 2 / (4 - np.pi))
    b = odds / np.sqrt(1 + odds**2)
    delta = b * np.sqrt(np.pi / 2)
    shape = delta / np.sqrt(1 - delta**2)
    scale = sd / np.sqrt(1 - b**2)
    location = mean - scale * b
    lower, upper = scipy.stats.skewnorm.ppf([[0.025], [0.975]], shape, location, scale)
    table = {"mean": mean, "sd": sd, "skewness": skewness, "lower": lower, "upper": upper}
    table |= {"location": location, "scale": scale, "shape": shape}
    return xr.Dataset({k: ("parameter", v) for k, v in table.items()}, {"parameter": labels})
