"""Full Bayes by NUTS, and the checks that every MCMC fit gets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from swath.inference.mode import ValueAndGradient
from swath.inference.objective import Objective, Start
from swath.inference.progress import progress
from swath.inference.verdict import record_verdict
from swath.solvers.cluster.context import with_current_cluster
from swath.solvers.threads import thread_count

R_HAT_LIMIT = 1.05
LEAST_ESS = 100
# Compiling the graph round a solver takes as long as interpreting it for about this many draws.
_FEWEST_DRAWS_COMPILED = 1000


def chain_problems(idata: xr.DataTree, names: Sequence[str] | None = None) -> list[str]:
    """Record the worst R-hat and ESS of `names` in the attributes, and say what is wrong."""
    import arviz_stats

    posterior = idata["posterior"].to_dataset()
    posterior = posterior if names is None else posterior[list(names)]
    # ArviZ takes a variable on a tiny scale for a constant, so standardise first.
    over = ("chain", "draw")
    with np.errstate(all="ignore"):
        posterior = (posterior - posterior.mean(over)) / posterior.std(over)
        r_hat = arviz_stats.rhat(posterior).max().to_dataarray().fillna(0.0).to_series()
        ess = arviz_stats.ess(posterior).min().to_dataarray().fillna(np.inf).to_series()
    diverging = idata["sample_stats"].get("diverging") if "sample_stats" in idata else None
    divergences = 0 if diverging is None else int(diverging.sum())
    least = float(ess.min()) if np.isfinite(ess.min()) else 0.0
    idata.attrs.update(r_hat=float(r_hat.max()) or np.nan, ess=least, divergences=divergences)

    problems = []
    if r_hat.max() > R_HAT_LIMIT:
        problems.append(
            f"the chains disagree on {r_hat.idxmax()} (R-hat {r_hat.max():.2f}); raise tune="
        )
    if least < LEAST_ESS:
        problems.append(f"the effective sample size of {ess.idxmin()} is {least:.0f}; raise draws=")
    transitions = posterior.sizes["chain"] * posterior.sizes["draw"]
    if divergences and "n_steps" in idata["sample_stats"]:  # a move of another kind takes none
        transitions = int(np.count_nonzero(idata["sample_stats"]["n_steps"]))
    if divergences > 0.005 * transitions:
        problems.append(f"{divergences} transitions diverged; raise target_accept=")
    return problems


def whitened_nuts(
    function: ValueAndGradient,
    centre: np.ndarray,
    root: np.ndarray,
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[np.ndarray, xr.Dataset]:
    """NUTS on z, where the point is centre + root z: (chain, draw, parameter) and statistics.

    With a Laplace fit for `centre` and `root` the target is close to a standard normal, so
    tuning is short and a draw takes only a few gradients. `function` must be thread-safe.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(centre)

    @with_current_cluster
    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(centre + root @ z)
        return value, root.T @ gradient

    compiled = from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda z: {"z": np.array(z)},
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=size),
    )
    with progress("Sampling", chains * (tune + draws), progressbar) as tick:
        done = 0

        def report(states: Sequence[Any]) -> None:
            nonlocal done
            before, done = done, sum(state.finished_draws for state in states)
            tick(done - before)

        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=max(tune, 1),
            chains=chains,
            cores=min(chains, thread_count()),
            seed=int(rng.integers(2**31)),
            target_accept=target_accept,
            save_warmup=False,
            progress_bar=False,
            progress_callback=report,
            blocking=False,
        )
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:  # nutpie's blocking call would return the part it has
            sampler.cancel()
            raise
    points = centre + trace["posterior"]["z"].values @ root.T
    statistics = trace["sample_stats"].to_dataset()
    kept = ["diverging", "energy", "depth", "n_steps", "step_size", "mean_tree_accept", "logp"]
    names = {"depth": "tree_depth", "mean_tree_accept": "acceptance_rate", "logp": "lp"}
    return points, statistics[kept].rename(names).drop_attrs()


def nuts(model: pm.Model, *, start: Start = None, **options: Any) -> xr.DataTree:
    """Sample a model whose latent field is integrated out, by NUTS whitened at its mode."""
    return sample(Objective(model, start=start), **options)


def sample(
    objective: Objective,
    *,
    draws: int = 1000,
    tune: int = 300,
    chains: int | None = None,
    target_accept: float = 0.8,
    search: bool = True,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """`nuts`, of an objective that is already built.

    Without `search`, the objective's own start and root are the centre and the whitening.
    """
    if draws < 4 or tune < 0 or (chains is not None and chains < 1):
        raise ValueError("Sampling needs draws of at least 4, chains of at least 1, and tune >= 0.")
    chains = chains or 2
    centre, root = objective.start, objective.root
    if search:
        mode = objective.find_mode(progressbar=progressbar)
        centre, root = mode.point, None if mode.problem else mode.root
    if chains * (tune + draws) >= _FEWEST_DRAWS_COMPILED:
        objective = objective.compiled()
        objective.value_and_gradient(centre)  # compile here, and not in a chain's thread
    points, statistics = whitened_nuts(
        objective.value_and_gradient,
        centre,
        0.1 * np.eye(len(centre)) if root is None else root,
        draws=draws,
        tune=tune,
        chains=chains,
        target_accept=target_accept,
        rng=np.random.default_rng(random_seed),
        progressbar=progressbar,
    )
    with progress("Recording the draws", points.shape[0] * draws, progressbar) as tick:

        def variables(point: np.ndarray) -> dict[str, np.ndarray]:
            tick()
            return objective.value_and_variables(point)[1]

        posterior = objective.dataset([[variables(point) for point in chain] for chain in points])
    idata = objective.tree({"method": "bhm"}, posterior=posterior, sample_stats=statistics)
    problems = chain_problems(idata, [rv.name for rv in objective.model.free_RVs])
    return record_verdict(idata, [objective.anchor.problem, *problems])
