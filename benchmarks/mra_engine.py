"""The MRA engine alone: its likelihood and gradient, its scaling, and a latent Poisson model."""

import tracemalloc

import numpy as np
from common import load_table, median_seconds, run_case, timed

from swath.geometry.layout import PartitionLayout
from swath.solvers.mra.blocks import INHERITED, LEFT, OWN
from swath.solvers.mra.kernel import Factor, Kernel, Term
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import MRASolver


def exponential(length: float) -> Kernel:
    return Kernel([Term(6.0, [Factor("matern12", (0, 1), length)])])


def likelihood_flops(solver: MRASolver) -> float:
    """Those of the dense algebra alone; evaluating the kernel is not counted."""
    table = np.vstack([block.tree.table for block in solver.blocks]).astype(float)
    c, r, leaf = table[:, INHERITED], table[:, OWN], table[:, LEFT] < 0
    w = c + 1 + len(solver.rotation)
    elimination = np.where(
        leaf, r * r * w + r * w * w, 5 * r * r * w + 3 * r * w * w + 10 * r**3 / 3
    )
    return float(np.sum((c + r) ** 3 / 3 + c * c * r + elimination))


def heaton() -> None:
    table = load_table("heaton_satellite")
    X, y, train = table[["lon", "lat"]].values, table["temp"].values, table["split"] == "train"
    covariates = np.c_[np.ones(len(X)), X]
    with timed(f"partition of {train.sum():,} points"):
        solver = MRASolver(X[train], PartitionLayout(geometry="sphere"), covariates[train], 1e3)
    sites = solver.locate(X[~train], covariates[~train])

    def condition(keep: bool = True) -> Posterior:
        return Posterior(solver, exponential(11.0), y[train], 1e-3, keep)

    value = median_seconds(lambda: condition(keep=False))
    both = median_seconds(lambda: condition().gradient)
    square = np.random.default_rng(0).normal(size=(2000, 2000))
    product_rate = 2 * len(square) ** 3 / median_seconds(lambda: square @ square, 3) / 1e9
    work = likelihood_flops(solver) / 1e9
    print(f"likelihood: {value:.3f} s, {work:.1f} Gflop at {work / value:.0f} Gflop/s")
    print(f"large matrix product: {product_rate:.0f} Gflop/s")
    print(f"with its gradient: {both:.3f} s, {both / value:.1f} times as long")
    condition().predict(sites)
    with timed(f"likelihood and {len(sites.order):,} predictions"):
        condition().predict(sites)


def simulated(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(count, 2))
    return X, np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + rng.normal(0, 0.3, count)


def ten_million() -> None:
    X, y = simulated(10_000_000)
    Posterior(MRASolver(X[:500]), exponential(0.05), y[:500], 0.1)
    with timed("partition of ten million points"):
        solver = MRASolver(X)
    with timed("likelihood"):
        print(Posterior(solver, exponential(0.05), y, 0.1, keep=False).log_likelihood)


def scaling() -> None:
    def measure(count: int) -> np.ndarray:
        X, y = simulated(count)
        solver = MRASolver(X)

        def condition(keep: bool) -> Posterior:
            return Posterior(solver, exponential(0.05), y, 0.1, keep)

        tracemalloc.start()
        condition(keep=True).leave_one_out()
        peak = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        value = median_seconds(lambda: condition(keep=False), 3)
        both = median_seconds(lambda: condition(keep=True).gradient, 1)
        print(f"{count:,} points: {value:.3g} s, {both:.3g} s with the gradient, {peak:.2f} GB")
        return np.array([value, both, peak])

    measure(500)
    small = measure(100_000)
    print("ratios of the three:", np.round(measure(1_000_000) / small, 1))


def county(draws: int = 800, tune: int = 200, chains: int = 2) -> None:
    import arviz as az
    import pymc as pm

    import swath

    table = load_table("county_homicides")
    counts, exposure = table["homicides"].values, table["person_years"].values
    deprivation = table["deprivation"].values
    # Each county's working estimate of its log rate, about a count shrunk to the median rate.
    shrunk = (counts + 2) / (1 + 2 / (exposure * np.median(counts / exposure)))
    guess = np.log(shrunk / exposure) + counts / shrunk - 1

    with timed("county Poisson model, with compilation"), pm.Model():
        intercept, slope = pm.Normal("intercept", -10, 2), pm.Normal("slope", 0, 1)
        eta, ls = pm.HalfNormal("eta", 1), pm.LogNormal("ls", np.log(200), 1)
        gp = swath.gp.MRA(
            mean_func=pm.gp.mean.Linear(slope * np.array([0, 0, 1]), intercept),
            cov_func=eta**2 * pm.gp.cov.Matern12(3, ls=ls, active_dims=[0, 1]),
            geometry="sphere",
            knots=3,
            leaf_size=24,
        )
        X = np.c_[table["lon"], table["lat"], deprivation]
        log_rate = gp.prior("log_rate", X, guess=guess, guess_sd=shrunk**-0.5)
        pm.Poisson("homicides", exposure * pm.math.exp(log_rate), observed=counts)
        names = ["intercept", "slope", "eta", "ls"]
        # The posterior is nearly standard normal, and 15 steps cross it.
        settings = {"nuts": {"max_treedepth": 4}, "random_seed": 1, "progressbar": False}
        settings |= {"chains": chains, "cores": chains}  # PyMC would take half of the cores
        idata = pm.sample(draws, tune=tune, var_names=names, **settings)
    print(az.summary(idata, var_names=names, round_to=3).to_string())
    stats = idata.sample_stats
    print(
        f"{int(stats['diverging'].sum())} divergences, {float(stats['n_steps'].mean()):.0f} steps"
    )


if __name__ == "__main__":
    run_case({"heaton": heaton, "ten-million": ten_million, "scaling": scaling, "county": county})
