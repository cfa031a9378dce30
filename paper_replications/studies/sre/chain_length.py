"""Figure 4: scale reduction factors of the basis weights as five chains grow, on 5,000 counts."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from replication import QUIET, Claim, Finding, Run, printed
from sre_gibbs import BURN_IN, THIN
from sre_scene import Scene

from studies.sre.own_sampler import LENGTHS, papers_chains
from studies.sre.sizes import TABLE_2, scale_reduction

CHAINS, OUR_LENGTH = 5, 300
FACTORS = ("MPSRF", "largest PSRF")


def our_chains(scene: Scene, data: pd.DataFrame, method: str) -> np.ndarray:
    priors = method == "bhm" and scene.truth()
    model = scene.model(data.dropna(), covariance="unstructured", paper_priors=priors)
    if method == "bhm":
        fit = model.fit(method, draws=OUR_LENGTH, chains=CHAINS, **QUIET)
        return fit.idata["posterior/basis_weights"].values
    options = {"start": scene.truth(), "draws": OUR_LENGTH, "progressbar": False}
    fits = [model.fit(method, random_seed=seed, **options) for seed in range(CHAINS)]
    return np.vstack([fit.idata["empirical_posterior/basis_weights"].values for fit in fits])


def growing(draws: np.ndarray, thin: int, **labels: str) -> Iterator[dict]:
    for kept in np.geomspace(30, draws.shape[1], 15).round().astype(int):
        yield labels | {"length": kept * thin} | scale_reduction(draws[:, :kept])


def measure(run: Run) -> Iterator[dict]:
    scene, shorter = Scene.calibrated(), 15 if run.quick else 1
    data = scene.draw(1, 500 if run.quick else 5000)
    for method in ("ehm",) if run.quick else LENGTHS:
        chains = papers_chains(scene, data, method, CHAINS)
        runs = [chain.run(LENGTHS[method] // shorter, BURN_IN // shorter) for chain in chains]
        weights = np.array([each.weights for each in runs])
        yield from growing(weights, THIN, method=method, sampler="the paper's")
        if not run.quick:
            yield from growing(our_chains(scene, data, method), 1, method=method, sampler="swath's")


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for (method, sampler), rows in measured.groupby(["method", "sampler"], sort=False):
        last, published = rows.iloc[-1], TABLE_2[5000][list(LENGTHS).index(method)]
        for name, figure in zip(FACTORS, published, strict=True):
            claim = printed(str(figure)) if last["length"] == LENGTHS[method] else Claim()
            label = f"{method}, {sampler} sampler, {last['length']} draws: {name}"
            yield Finding(label, last[name], claim=claim)


def draw(run: Run, measured: pd.DataFrame) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    for panel, method, published in zip(axes, LENGTHS, TABLE_2[5000], strict=True):
        samplers = measured[measured["method"] == method].groupby("sampler", sort=False)
        for number, (sampler, rows) in enumerate(samplers):
            for name, style in zip(FACTORS, ("-", "--"), strict=True):
                label = f"{name}, {sampler} sampler"
                panel.plot(rows["length"], rows[name], style, color=f"C{number}", label=label)
        panel.plot([LENGTHS[method]] * 2, published, "kx", label="published")
        panel.set(title=method, xlabel="Draws in each chain", xscale="log", ylim=(0.98, 2))
    axes[0].set_ylabel("Scale reduction factor")
    axes[1].legend(loc="upper left")
    run.save(figure, "sre_chain_length", manual=True)
