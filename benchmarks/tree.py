"""The tree model on the paper's 51,840-cell grid, and its solver on 16 million cells."""

from functools import partial

import numpy as np
import pandas as pd
from common import growth, load_table, run_case, timed

import swath
from swath.geometry.nested.rectilinear import regular_grid
from swath.solvers.tree.kalman import TreePosterior
from swath.solvers.tree.prior import STRUCTURES, tree_prior


def warm_up() -> None:
    """Load or compile the kernels outside the timing."""
    prior = tree_prior(regular_grid((0, 1), (0, 1), (8, 8)), "heterogeneous")
    TreePosterior(prior, 1.0, [20], [1.0], 1.0).gradient()


def likelihood() -> None:
    """The Op's log likelihood with its gradient, through a compiled PyMC model."""
    data = load_table("toms_ozone")
    for structure in STRUCTURES:
        model = swath.TreeModel("ozone ~ 1", data, coords=("lon", "lat"), structure=structure)
        pymc_model, point = model.pymc_model, model.pymc_model.initial_point()
        function = pymc_model.compile_fn([pymc_model.logp(), pymc_model.dlogp()])
        function(point)
        with timed(f"1,000 likelihoods with gradient, {structure} (s in all = ms each)"):
            for _ in range(1000):
                function(point)


def fit_all_levels(method: str) -> None:
    data, model_class = load_table("toms_ozone"), swath.TreeModel
    warm_up()
    with timed(f"{method} with all five levels"):
        model = model_class("ozone ~ 1", data, coords=("lon", "lat"))
        fit = model.fit(method, random_seed=1, progressbar=False)
        fit.predict_levels()
    print(fit)


def coarse() -> None:
    """A quarter of the ozone map hidden in blocks, and the means of whole 4° by 5° cells seen."""
    data, grid = load_table("toms_ozone")[["lon", "lat", "ozone"]].dropna(), swath.global_grid()
    xy, rng = data[["lon", "lat"]].to_numpy(), np.random.default_rng(0)
    hidden = (rng.random(grid.size) < 0.25)[grid.locate(xy, level=1)]
    cells = data.groupby(grid.locate(xy, level=2))
    means = cells.mean()[cells.size() == 16].assign(level=2, error=0.5)
    seen = pd.concat([data[~hidden].assign(error=1.5), means], ignore_index=True)
    arguments = {"coords": ("lon", "lat"), "grid": grid, "level": "level", "noise_sd": "error"}
    warm_up()
    for shifts in 1, 8:
        model = swath.TreeModel("ozone ~ 1", seen, shifts=shifts, **arguments)
        with timed(f"shifts={shifts}, {len(means):,} means"):
            print(model.fit("ehm", progressbar=False).score(data[hidden].assign(error=1.5)))


def sixteen_million() -> None:
    """4,096 by 4,096 finest cells, every one observed."""
    warm_up()
    value = np.random.default_rng(0).standard_normal(4096**2)
    with timed("grid, filter and smoother on 16,777,216 finest cells"):
        grid = regular_grid((0, 1), (0, 1), (4096, 4096))
        cells = np.arange(grid.offsets[-2], grid.size, dtype=np.int32)
        posterior = TreePosterior(tree_prior(grid), 1.0, cells, value, 0.25)
        mean = posterior.mean
    imbalance = np.abs(grid.average_upward(mean[grid.cells()]) - mean).max()
    print(f"{grid}\nlargest departure from mass balance: {imbalance:.1e}")


def scattered(count: int) -> None:
    rng = np.random.default_rng(0)
    x, y = rng.random((2, count))
    data = pd.DataFrame({"x": x, "y": y, "z": rng.normal(np.sin(9 * x) * np.cos(7 * y), 0.3)})
    swath.TreeModel("z ~ 1", data, coords=("x", "y")).fit("ehm", progressbar=False).predict()


if __name__ == "__main__":
    fits = {m: partial(fit_all_levels, m) for m in ("ehm", "inla", "bhm")}
    fits["scaling"] = partial(growth, scattered, 1000, 200_000)
    run_case({"likelihood": likelihood, **fits, "coarse": coarse, "16-million": sixteen_million})
