"""Section 4's estimates on simulated scenes, beside the values that made them."""

from collections.abc import Iterator

import pandas as pd
from replication import Finding, Run, expected

from studies.cloud.simulated import TRUTH, fit_scene, scenes


def measure(run: Run) -> Iterator[dict]:
    for simulated in scenes(run.quick, 10):
        fit, scene = fit_scene(simulated), simulated.scene
        process = fit.predict(target="process")
        inside = ((process.lower < scene.p) & (scene.p < process.upper)).mean().item()
        estimates = fit.summary()["mean"][list(TRUTH)]
        yield {**estimates, "95% coverage of p": inside, "converged": float(fit.converged)}


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for name, truth in TRUTH.items():
        error = measured[name] - truth
        yield Finding(f"bias of {name}, which is {truth:g}", error.mean(), error.sem(), expected(0))
    for name in ("fine_scale_sd", "95% coverage of p"):
        yield Finding(f"lowest {name}", measured[name].min())
        yield Finding(f"highest {name}", measured[name].max())
    coverage = measured["95% coverage of p"]
    yield Finding("mean 95% coverage of p", coverage.mean(), coverage.sem(), expected(0.95))
    yield Finding("share of fits converged", measured["converged"].mean())
