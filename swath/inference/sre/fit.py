"""The three fits of a collapsed spatial random effects model, each starting from EM's estimate.

Each returns a DataTree whose posterior holds `basis_weights`, `coefficients` and the parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from swath.inference.mcmc import LEAST_ESS, chain_problems
from swath.inference.progress import progress
from swath.inference.sre.chain import ParameterMoves, WeightChain
from swath.inference.sre.em import Estimate
from swath.inference.sre.hierarchy import ParameterModel, Priors, SurrogateMarginal
from swath.inference.sre.moves import ImportanceResampling, NutsAndJumps, PlugIn
from swath.inference.verdict import record_verdict
from swath.solvers.sre.expansion import averaged_expansion
from swath.solvers.sre.laplace import find_weights, inverse_from_root
from swath.solvers.sre.problem import Problem
from swath.solvers.sre.surrogate import Surrogate

_FEWEST_PILOT_DRAWS, _PILOT_DRAWS = 12, 40
# Draws from the surrogate stand uncorrected if their log importance weights vary this little. At
# an sd of 0.5 the whole joint distribution is within about 0.125 nats of the posterior.
_NEGLIGIBLE_SD, _TOLERABLE_SD = 0.05, 0.5
_COSTLY_ROW_VISITS, _MOST_ROW_VISITS = 1e8, 4e8
_MOST_THINNING = 8


@dataclass(frozen=True)
class Sampling:
    """How many draws to take, and how. With `exact`, the true likelihood corrects every draw."""

    draws: int
    rng: np.random.Generator
    chains: int = 1
    exact: bool = False
    progressbar: bool = False

    def __post_init__(self) -> None:
        if self.draws < 10 or self.chains < 1:
            raise ValueError("Sampling needs draws of at least 10, and chains of at least 1.")


def plug_in(problem: Problem, estimate: Estimate, sampling: Sampling) -> xr.DataTree:
    """Draw the basis weights with every parameter, coefficients included, held at its estimate.

    `posterior` holds the estimates, and `empirical_posterior` the draws. If those come from a
    Gaussian, `gaussian` holds its moments.
    """
    setting, parameters = estimate.setting, estimate.parameters
    weights, coefficients = np.split(estimate.laplace.weights, [problem.design.rank])
    problem = problem.given(coefficients)
    laplace = find_weights(problem, setting.basis_cov, setting.values, weights)
    surrogate = averaged_expansion(problem, laplace, setting.basis_cov, parameters=False)
    moves = PlugIn(setting._replace(named={"coefficients": coefficients}))
    idata, problems = _sample(surrogate, moves, parameters, sampling)

    idata["empirical_posterior"] = idata["posterior"].to_dataset()[["basis_weights"]]
    estimates = setting.named | {
        "coefficients": coefficients,
        "basis_covariance": setting.basis_cov,
    }
    idata["posterior"] = parameters.dataset(_stack([[estimates]]), ("chain", "draw"))
    idata["history"] = estimate.history
    if idata.attrs["sampler"] == "checked":
        mean, root = surrogate.conditional(setting.basis_cov, setting.values)
        moments = {"mean": ("basis", mean), "cov": (("basis", "basis_2"), inverse_from_root(root))}
        idata["gaussian"] = xr.Dataset(moments)
    idata.attrs["log_likelihood"] = estimate.laplace.log_likelihood
    return record_verdict(idata, [estimate.problem, *problems])


def importance(priors: Priors, estimate: Estimate, sampling: Sampling) -> xr.DataTree:
    """Integrate over the parameters by Laplace approximation and importance sampling."""
    surrogate, parameters = _under_surrogate(priors, estimate)
    points = max(sampling.draws, 200)
    moves = ImportanceResampling(parameters, points, sampling.rng, sampling.progressbar)
    idata, problems = _sample(surrogate, moves, parameters, sampling)
    ess = min(idata.attrs["ess"], moves.weights.ess)
    idata.attrs.update(pareto_k=moves.weights.pareto_k, ess=ess)
    return record_verdict(idata, [moves.weights.problem(min(100, points / 4)), *problems])


def full_bayes(
    priors: Priors, estimate: Estimate, sampling: Sampling, tune: int, target_accept: float
) -> xr.DataTree:
    """MCMC on everything. `estimate` only centres the surrogate, so its K may have another form."""
    surrogate, parameters = _under_surrogate(priors, estimate)
    draws = sampling.draws * sampling.chains
    moves = NutsAndJumps(parameters, tune, draws, target_accept, sampling.rng, sampling.progressbar)
    idata, problems = _sample(surrogate, moves, parameters, sampling)
    return record_verdict(idata, problems)


def _under_surrogate(priors: Priors, estimate: Estimate) -> tuple[Surrogate, ParameterModel]:
    setting = estimate.setting
    surrogate = averaged_expansion(priors.problem, estimate.laplace, setting.basis_cov)
    marginal = SurrogateMarginal(profile=False, surrogate=surrogate)
    return surrogate, ParameterModel(priors, marginal, setting.named)


def _log_weight_sd(chain: WeightChain, limit: float) -> float:
    """From a pilot, which stops once the sd is plainly above or below `limit`."""
    residuals = []
    for _ in range(_PILOT_DRAWS):
        chain.advance()
        residuals.append(chain.residual())
        small = len(residuals) >= _FEWEST_PILOT_DRAWS and np.std(residuals) < limit / 3
        if small or np.ptp(residuals) > 20 * limit:
            break
    return float(np.nan_to_num(np.std(residuals, ddof=1), nan=np.inf))


def _sample(
    surrogate: Surrogate, moves: ParameterMoves, parameters: ParameterModel, sampling: Sampling
) -> tuple[xr.DataTree, list[str]]:
    """Run the chains, without the correction if a pilot shows that it is not worth its cost."""
    rng, design = sampling.rng, surrogate.problem.design
    visits = len(design) * sampling.draws * sampling.chains
    costly = visits > _COSTLY_ROW_VISITS
    limit = _TOLERABLE_SD if costly else _NEGLIGIBLE_SD
    spread = _log_weight_sd(WeightChain(surrogate, moves, False, rng), limit)
    corrected = sampling.exact or spread > limit
    warm_up = 0
    if corrected:
        warm_up = 30 if costly else 100
    chains = [WeightChain(surrogate, moves, corrected, rng) for _ in range(sampling.chains)]
    idata, problems = _collect(chains, parameters, sampling, warm_up, thin=1)
    # A skewed posterior can mix slowly. If it is affordable, go on and keep every few draws.
    thin = min(_MOST_THINNING, math.ceil(2 * LEAST_ESS / max(idata.attrs["ess"], 1)))
    thin = min(thin, int(_MOST_ROW_VISITS / visits))
    mixed_slowly = idata.attrs["ess"] < LEAST_ESS and sampling.draws >= 4 * LEAST_ESS
    if corrected and mixed_slowly and thin > 1:
        idata, problems = _collect(chains, parameters, sampling, 0, thin)
    idata.attrs.update(sampler="exact" if corrected else "checked", log_weight_sd=spread)
    return idata, problems


def _collect(
    chains: list[WeightChain],
    parameters: ParameterModel,
    sampling: Sampling,
    warm_up: int,
    thin: int,
) -> tuple[xr.DataTree, list[str]]:
    """Draws from the chains, and what is wrong with them."""
    with progress(
        "Drawing", len(chains) * (warm_up + sampling.draws), sampling.progressbar
    ) as tick:
        runs = [_run(chain, warm_up, sampling.draws, thin, tick) for chain in chains]
    groups = {
        group: parameters.dataset(_stack([run[at] for run in runs]), ("chain", "draw"))
        for at, group in enumerate(["posterior", "sample_stats"])
    }
    idata = xr.DataTree.from_dict({name: group for name, group in groups.items() if group})
    varying = [
        str(name)
        for name, draws in groups["posterior"].items()
        if draws.ndim <= 3 and draws.size and np.ptp(draws.values, axis=1).any()
    ]
    problems = chain_problems(idata, sorted({"basis_weights", *varying}))
    if sampling.chains == 1:
        del idata.attrs["r_hat"]
    return idata, problems


type _Records = list[dict[str, Any]]


def _run(
    chain: WeightChain, warm_up: int, draws: int, thin: int, tick: Callable[[], None]
) -> tuple[_Records, ...]:
    chain.tune(warm_up, tick)
    r, kept, statistics = chain.surrogate.problem.design.rank, [], []
    for _ in range(draws):
        statistics.append([chain.advance() for _ in range(thin)][-1])
        weights = chain.weights
        drawn = {"basis_weights": weights[:r], "coefficients": weights[r:]}
        kept.append(drawn | chain.state.frame.point.setting.named)
        tick()
    return kept, statistics


def _stack(chains: list[_Records]) -> dict[str, np.ndarray]:
    return {
        name: np.array([[draw[name] for draw in chain] for chain in chains])
        for name in chains[0][0]
    }
