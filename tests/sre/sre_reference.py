"""Slow, plain versions of what the solver computes, and small simulated data sets."""

import numpy as np
import pandas as pd
from scipy import special, stats

import swath
from swath.solvers.families.exponential import (
    Gamma,
    Gaussian,
    Logit,
    NegativeBinomial,
    Poisson,
    Probit,
)

# For each family: the distribution of a datum given latent y, size m and the family's parameter a.
DISTRIBUTIONS = {
    Poisson: lambda y, m, a: stats.poisson(np.exp(y)),
    NegativeBinomial: lambda y, m, a: stats.nbinom(a, a / (a + np.exp(y))),
    Gamma: lambda y, m, a: stats.gamma(m * a, scale=np.exp(y) / (m * a)),
    Logit: lambda y, m, a: stats.binom(m.astype(int), special.expit(y)),
    Probit: lambda y, m, a: stats.binom(m.astype(int), special.ndtr(y)),
    Gaussian: lambda y, m, a: stats.norm(y, a / np.sqrt(m)),
}
STANDARD = np.linspace(-9, 9, 3001)[:, None]


def joint_density(kind, rows, mean, values, standard=STANDARD):
    """Latent values on a fine grid (point, row), and the joint mass of each with the datum."""
    latent = mean + values[0] * np.sqrt(rows["weight"]) * standard
    given = DISTRIBUTIONS[kind](latent, rows["size"], values[-1])
    density = given.pmf if hasattr(given.dist, "pmf") else given.pdf
    return latent, density(rows["response"]) * stats.norm.pdf(standard) * np.diff(standard[:2, 0])


def collapsed(kind, rows, mean, values):
    return np.log(joint_density(kind, rows, mean, values)[1].sum(axis=0))


def random_rows(kind, rng, count=25):
    """Rows, their linear predictors, and parameter values, drawn from the model itself."""
    values = np.array([rng.uniform(0.05, 1.2), rng.uniform(0.7, 8)])[: len(kind.every_parameter)]
    rows = {"size": rng.integers(1, 9, count).astype(float), "weight": rng.uniform(0.5, 2, count)}
    mean = rng.normal(0, 1, count)
    latent = rng.normal(mean, values[0] * np.sqrt(rows["weight"]))
    given = DISTRIBUTIONS[kind](latent, rows["size"], values[-1])
    return rows | {"response": given.rvs(random_state=rng).astype(float)}, mean, values


def scene(family, count=500, seed=0):
    """A smooth field plus a covariate and fine-scale variation, with the truth in `latent`."""
    rng = np.random.default_rng(seed)
    a, b, x = rng.uniform(0, 10, count), rng.uniform(0, 10, count), rng.normal(size=count)
    latent = 0.5 + 0.4 * x + np.sin(0.5 * a) * np.cos(0.4 * b) + rng.normal(0, 0.3, count)
    mean = np.exp(latent)
    z = {
        "gaussian": rng.normal(latent, 0.2),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(rng.gamma(4, mean / 4)),
        "gamma": rng.gamma(4, mean / 4),
        "binomial": rng.binomial(10, special.expit(latent)),
        "bernoulli": rng.binomial(1, special.expit(latent)),
    }[family]
    return pd.DataFrame({"a": a, "b": b, "x": x, "z": z.astype(float), "latent": latent})


def model_of(data, family, formula="z ~ x", **arguments):
    if "basis" not in arguments:
        arguments = {"resolutions": (3,)} | arguments
    return swath.SREModel(formula, data, coords=("a", "b"), family=family, **arguments)


def fitted(model, method="ehm", **options):
    return model.fit(method, random_seed=1, progressbar=False, **options)
