"""How far Appendix A's knot schemes, and swath's, leave the MRA from the exact process."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
from replication import Finding, Run

import swath

NOISE_SD = 0.1
KERNELS = {
    "Matern12": pm.gp.cov.Matern12(2, ls=0.1),
    "Matern32": pm.gp.cov.Matern32(2, ls=0.1),
}
SETTINGS = [
    {"knot_scheme": "random", "knots": 12},
    {"knot_scheme": "cube", "knots": 12},
    {"neighbours": "all", "knots": 12},
    {"knots": 6},
    {"knots": 12},
    {"knots": 24},
    {"knots": 48},
]


def divergence(X: np.ndarray, exact: np.ndarray, kernel: object, settings: dict) -> float:
    """Kullback and Leibler's, of the MRA's law of all the observations from the exact one."""
    with pm.Model():
        gp = swath.gp.MRA(cov_func=kernel, **settings)
        gp.prior("f", X)
        basis, weights_cov = gp.sparse_basis()
    noise = NOISE_SD**2 * np.eye(len(X))
    implied = basis @ (weights_cov @ basis.T.toarray())
    ratio = np.linalg.solve(implied + noise, exact + noise)
    return float(np.trace(ratio) - len(X) - np.linalg.slogdet(ratio)[1]) / 2


def measure(run: Run) -> Iterator[dict]:
    X = np.random.default_rng(0).uniform(size=(300 if run.quick else 1500, 2))
    exact = {name: kernel(X).eval(mode="FAST_COMPILE") for name, kernel in KERNELS.items()}
    for settings in SETTINGS[:: 2 if run.quick else 1]:
        label = " ".join(f"{name}={value}" for name, value in settings.items())
        nats = {name: divergence(X, exact[name], KERNELS[name], settings) for name in KERNELS}
        yield {"settings": label} | nats


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for (settings, kernel), nats in measured.set_index("settings").stack().items():
        yield Finding(f"divergence in nats: {kernel}, {settings}", nats)
