"""RainModel with 100 knots: on the paper's 7,295 sites, and on 8,500 of IMERG's."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
from common import growth, load_table, run_case, timed
from scipy.special import ndtr

import swath
from swath.errors import ConvergenceWarning


def two_swaths() -> pd.DataFrame:
    """The paper's grid and counts of readings, with its estimates (Table 3) as the truth."""
    rng = np.random.default_rng(0)
    east, north = np.mgrid[0:120, 0:80].reshape(2, -1) / [[120], [80]]
    lon, lat = 30 * east - 70, 20 * north - 20
    # These random waves sum to a process with exponential correlation and a range of 4 degrees.
    waves = rng.standard_normal((1000, 2)) / np.abs(rng.standard_normal((1000, 1))) / 4
    process = sum(np.cos(a * lon + b * lat + rng.uniform(0, 2 * np.pi)) for a, b in waves)
    rate = 0.8 * np.sqrt(2 / len(waves)) * process - 1.0
    rate += 6 * np.maximum(0.7 - east, 0) * np.maximum(north - 0.2, 0)
    rate -= 3 * np.maximum(east - 0.6, 0)
    p_rain = ndtr(1.392 * rate - 0.6 - 2 * np.maximum(north - 0.6, 0))

    tmi = np.argsort(np.abs(north - 0.3 - 0.4 * east), kind="stable")[:5653]
    track = np.argsort(np.abs(east + 0.2 * north - 0.55), kind="stable")
    shared = np.isin(track, tmi)
    amsu = np.concatenate([track[shared][:2026], track[~shared][:1642]])
    frames = []
    for name, seen, additive, gain in (("TMI", tmi, 0, 1), ("AMSU", amsu, 0.332, 1.09)):
        rain = (rng.random(len(rate)) < p_rain) * rng.lognormal(additive + gain * rate, 0.5)
        frames.append(
            pd.DataFrame({"lon": lon, "lat": lat, "sensor": name, "rain": rain}).iloc[seen]
        )
    return pd.concat(frames, ignore_index=True)


def imerg_sites(split: int) -> pd.DataFrame:
    """Split 0 is the training set of the replication."""
    data = load_table("imerg_rain")
    site = data.groupby(["lon", "lat"]).ngroup()
    return data[site.isin(np.random.default_rng(split).permutation(site.nunique())[:-1500])]


def run(data: pd.DataFrame, reference: str, method: str = "bhm", seed: int = 1) -> None:
    sites = len(data[["lon", "lat"]].drop_duplicates())
    print(f"{sites:,} sites, {len(data):,} readings, {(data['rain'] > 0).mean():.0%} wet")
    with timed(method):
        model = swath.RainModel(
            "rain ~ lon + lat", data, coords=("lon", "lat"), sensor="sensor", reference=reference
        )
        fit = model.fit(method, random_seed=seed, progressbar=False)
    print(fit)
    if method == "bhm":
        print(f"{fit.idata.attrs['draws_made']:,} draws in each chain")
        surface = fit.idata.posterior["surface"]
        r_hat, ess = az.rhat(surface), az.ess(surface)
        print(f"surface R-hat: median {r_hat.median():.3f}, worst {r_hat.max():.3f}")
        print(f"surface ESS: median {ess.median():.0f}, worst {ess.min():.0f}")
    with timed("predict at every reading"):
        fit.predict()


def three_splits() -> None:
    for split in range(3):
        run(imerg_sites(split), "microwave", seed=split + 1)


def short_fit(sites: int) -> None:
    rng = np.random.default_rng(0)
    x, y = rng.random((2, sites))
    rate = np.sin(6 * x) + np.cos(5 * y) + rng.normal(0, 0.4, sites)
    rain = (rng.random(sites) < ndtr(rate - 0.5)) * rng.lognormal(rate, 0.3)
    data = pd.DataFrame({"x": x, "y": y, "rain": rain})
    warnings.simplefilter("ignore", ConvergenceWarning)  # these chains are only for timing
    model = swath.RainModel("rain ~ 1", data, coords=("x", "y"))
    model.fit(tune=100, draws=100, random_seed=1, progressbar=False)


if __name__ == "__main__":
    run_case(
        {
            "paper": lambda: run(two_swaths(), "TMI"),
            "imerg": three_splits,
            "ehm": lambda: run(imerg_sites(0), "microwave", "ehm"),
            "scaling": lambda: growth(short_fit, 300, 5000),
        }
    )
