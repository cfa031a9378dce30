"""MRAModel's families: time and memory on large data, and agreement with NUTS on small data."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from common import load_table, run_case, timed
from scipy import fft, special, stats
from scipy.spatial.distance import cdist

import swath
from swath.inference.objective import interpreted_mode

QUIET = {"random_seed": 1, "progressbar": False}


def exponential_field(side: int, length: float, rng: np.random.Generator) -> np.ndarray:
    """An image of variance 1 with an exponential covariance, by circulant embedding."""
    lag = np.minimum(np.arange(2 * side), 2 * side - np.arange(2 * side))
    spectrum = fft.rfft2(np.exp(-np.hypot(lag[:, None], lag) / length)).real.clip(0)
    noise = fft.rfft2(rng.standard_normal((2 * side, 2 * side)))
    return fft.irfft2(np.sqrt(spectrum) * noise)[:side, :side].copy()


def fit_and_predict(data: xr.DataArray | pd.DataFrame, method: str, **arguments: object) -> None:
    """After a fit to a little of the data, which loads the compiled code."""
    little = data[:20, :20] if isinstance(data, xr.DataArray) else data[:300]
    swath.MRAModel(data=little, **arguments).fit("ehm", **QUIET).predict()
    with timed("fit and predictions"):
        with timed("fit"):
            fit = swath.MRAModel(data=data, **arguments).fit(method, **QUIET)
        fit.predict()
    print(fit)


def million() -> None:
    """A million binary pixels, and 4,004 more in a gap. The logit has sd 3 and range 20."""
    rng = np.random.default_rng(0)
    values = rng.binomial(1, special.expit(3 * exponential_field(1002, 20, rng))).astype(float)
    values[400:452, 400:477] = np.nan
    axes = dict.fromkeys("yx", np.arange(1002.0))
    image = xr.DataArray(values, axes, name="cloud")
    fit_and_predict(image, "ehm", formula="cloud ~ 1", coords=("x", "y"), family="bernoulli")


def vapour() -> None:
    """All 100,000 values of MODIS water vapour, as gamma variables."""
    data = load_table("modis_water_vapour")
    fit_and_predict(data, "ehm", formula="vapour ~ 1", coords=("x", "y"), family="gamma")


def county() -> None:
    """Homicides in 3,085 counties, by "inla"."""
    fit_and_predict(
        load_table("county_homicides"),
        "inla",
        formula="homicides ~ deprivation",
        coords=("lon", "lat"),
        family="poisson",
        exposure="person_years",
    )


def _tweedie(f: object) -> object:
    """Of dispersion 1 and power 1.5: the amounts are exponential, and sum to a Bessel series."""

    def logp(y: object, f: object) -> object:
        safe = pm.math.switch(y > 0, y, 1.0)
        series = pm.math.log(2 * pm.math.iv(1, 4 * safe**0.5) / safe**0.5)
        return (y > 0) * series - 2 * y * pm.math.exp(-f / 2) - 2 * pm.math.exp(f / 2)

    def random(f: np.ndarray, rng: np.random.Generator, size: object) -> np.ndarray:
        return rng.gamma(rng.poisson(2 * np.exp(f / 2), size), np.exp(f / 2) / 2)

    return pm.CustomDist.dist(f, logp=logp, random=random)


# The arguments, the family's fixed parameters, and the same distribution in PyMC.
EXACT = {
    "poisson": ({}, {}, lambda f: pm.Poisson.dist(pm.math.exp(f))),
    "negative_binomial": (
        {},
        {"shape": 4},
        lambda f: pm.NegativeBinomial.dist(mu=pm.math.exp(f), alpha=4),
    ),
    "bernoulli": ({}, {}, lambda f: pm.Bernoulli.dist(logit_p=f)),
    "binomial": ({"exposure": 8}, {}, lambda f: pm.Binomial.dist(8, logit_p=f)),
    "gamma": ({}, {"shape": 3}, lambda f: pm.Gamma.dist(3, 3 * pm.math.exp(-f))),
    "lognormal": ({}, {"noise_sd": 0.5}, lambda f: pm.LogNormal.dist(f, 0.5)),
    "student_t": ({}, {"noise_sd": 0.4, "nu": 4}, lambda f: pm.StudentT.dist(4, mu=f, sigma=0.4)),
    "tweedie": ({}, {"dispersion": 1, "power": 1.5}, _tweedie),
}


def _against_nuts(family: str, size: int = 30) -> dict[str, float]:
    (arguments, fixed, distribution), rng = EXACT[family], np.random.default_rng(0)
    data = pd.DataFrame(rng.random((size, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(1.5**2 * np.exp(-cdist(data, data) / 0.4))
    data["z"] = pm.draw(distribution(root @ rng.standard_normal(size)), random_seed=rng)
    with pm.Model() as exact:
        weights = pm.Normal("weights", shape=size)
        pm.Potential("z", pm.logp(distribution(root @ weights), data["z"].to_numpy()))
        idata = pm.sample(10_000, chains=2, nuts_sampler="nutpie", **QUIET)
    draws = idata["posterior"]["weights"].values.reshape(-1, size)
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=20, seed=rng)
    points, logp = proposal.rvs(20_000), exact.compile_logp()
    ratios = np.array([logp({"weights": point}) for point in points]) - proposal.logpdf(points)

    # A fit needs one free parameter, so the range has a prior that pins it.
    priors = fixed | {"field_sd": 1.5, "range": pm.LogNormal.dist(np.log(0.4), 1e-4)}
    model = swath.MRAModel(
        "z ~ 0", data, coords=("x", "y"), family=family, priors=priors, **arguments
    )
    ours, theirs = model.fit("ehm", **QUIET).predict(target="latent"), draws @ root.T
    own = model.pymc_model
    evidence = own.compile_logp([own["z"]], mode=interpreted_mode())(own.initial_point())
    return {
        "evidence": evidence - special.logsumexp(ratios) + np.log(len(ratios)),
        "worst mean, in sds": np.abs((ours["mean"] - theirs.mean(0)) / theirs.std(0)).max().item(),
        "worst sd, relative": np.abs(ours["sd"] / theirs.std(axis=0) - 1).max().item(),
    }


def agreement() -> None:
    """Errors against NUTS over an exact latent process, and importance sampling from its draws."""
    print(pd.DataFrame({family: _against_nuts(family) for family in EXACT}).T.round(3))


if __name__ == "__main__":
    run_case({case.__name__: case for case in (million, vapour, county, agreement)})
