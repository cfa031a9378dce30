"""Section 5.5's ratio of sds, by the paper's own priors, sampler and lengths of chain."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from replication import QUIET, Claim, Finding, Run, printed, stated
from sre_gibbs import BURN_IN, Chain, Priors
from sre_scene import Scene

from swath.models.priors import prior_parameters

LENGTHS = {"ehm": 15_000, "bhm": 40_000}
CLAIMS = {
    "median sd ratio observed": printed("0.8"),
    "median sd ratio unobserved": printed("0.75"),
    "share surer observed": printed("0.875"),
    "share surer unobserved": stated(1, 1),
}


def papers_chains(scene: Scene, data: pd.DataFrame, method: str, count: int) -> Iterator[Chain]:
    """Their weights start twice as widely scattered as those of swath's plug-in fit."""
    seen, truth, rng = data.dropna(), scene.truth(), np.random.default_rng(1)
    model = scene.model(seen, covariance="unstructured", paper_priors=method == "bhm" and truth)
    idata = model.fit("ehm", start=truth, **QUIET).idata
    start = {name: idata["posterior"][name].values[0, 0] for name in truth}
    weights, priors = idata["empirical_posterior"]["basis_weights"].values[0], None
    if method == "bhm":
        chosen = model._hierarchy.field.chosen_priors
        largest_sd = float(prior_parameters(chosen["fine_scale_sd"])[1])
        givens = chosen["basis_covariance"].owner.op.prior
        priors = Priors(*prior_parameters(chosen["coefficients"]), largest_sd, givens, len(data))
    rows = seen["count"].to_numpy(), model.observed.design, scene.matrix[seen.index]
    for drawn in rng.choice(weights, count):
        start["basis_weights"] = 2 * drawn - weights.mean(axis=0)
        if priors:
            start["basis_covariance"] = givens.covariance(rng.standard_normal(givens.free_size))
        yield Chain(*rows, scene.basis.resolution, start, priors, rng)


def measure(run: Run) -> Iterator[dict]:
    scene, shorter = Scene.calibrated(), 20 if run.quick else 1
    data = scene.draw(1)[:: 23 if run.quick else 1]
    seen, sds, row = data["count"].notna().to_numpy(), {}, {}
    design = np.column_stack([scene.matrix[data.index], np.ones(len(data)), data["s2"]])
    for method, length in LENGTHS.items():
        (chain,) = papers_chains(scene, data, method, 1)
        draws = chain.run(length // shorter, BURN_IN // shorter)
        cov = np.cov(np.hstack([draws.weights, draws.coefficients]).T)
        sd = sds[method] = np.sqrt(np.sum(design @ cov * design, axis=1) + draws.variance.mean())
        sd[seen] = draws.field_sd
        row[f"{method}: fine-scale variance"] = draws.variance.mean()
        row[f"{method}: median sd unobserved"] = np.median(sd[~seen])
    ratio = sds["ehm"] / sds["bhm"]
    for where, mask in (("observed", seen), ("unobserved", ~seen)):
        row[f"median sd ratio {where}"] = np.median(ratio[mask])
        row[f"share surer {where}"] = np.mean(ratio[mask] < 1)
    yield row


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for name, value in measured.iloc[0].items():
        yield Finding(name, value, claim=CLAIMS.get(name, Claim()))
