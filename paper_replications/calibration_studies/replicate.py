"""One replicate: simulate a world, fit it until the checks pass, and keep a few numbers."""

import time
import warnings
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from calibration_studies import STUDIES
from calibration_studies.ranks import fractional_rank, thinned
from calibration_studies.study import COORDS, Run, Study, World

LEVEL = 0.95
JOINT_DRAWS = 40
OBSERVED_PLACES = 20
MOST_RERUNS = 3


def replicate(name: str, number: int, run: Run) -> dict[str, Any]:
    """The record of one fit. The number sets the world's seed, and takes the sizes in turn."""
    started, study = time.process_time(), STUDIES[name]
    n, seed = study.sizes[number % len(study.sizes)], [zlib.crc32(name.encode()), number]
    world = study.simulate(n, np.random.default_rng(seed))
    rng = np.random.default_rng([*seed, zlib.crc32(run.label.encode())])
    record: dict[str, Any] = {"model": name, "replicate": number, "n": n, "method": run.label}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            for reruns, options in enumerate(_ever_longer(run.options)):
                caught.clear()
                fit = _fit(study, world, run, options, rng)
                record |= {"reruns": reruns, "converged": fit.converged}
                if fit.converged:
                    break
            record |= _intervals(fit, world.new)
            if run.method != "ehm":
                record |= {"ess": float(fit.idata.attrs["ess"]), "ranks": _ranks(fit, world, rng)}
        except Exception as error:  # a failure is a result, which the report counts
            record["error"] = f"{type(error).__name__}: {error}"
    record["warnings"] = sorted({f"{each.category.__name__}: {each.message}" for each in caught})
    return record | {"seconds": time.process_time() - started}


def _ever_longer(options: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """The options, and then twice as many draws each time, unless the sampler goes on by itself.

    Chains have one last try, with shorter steps.
    """
    yield options
    if "draws" in options and "max_draws" not in options:
        lengths = options.keys() & {"draws", "tune"}
        for _ in range(MOST_RERUNS):
            options = {**options, **{name: 2 * options[name] for name in lengths}}
            yield options
        if "tune" in options:
            yield {**options, "target_accept": 0.95}


def _fit(
    study: Study, world: World, run: Run, options: Mapping[str, Any], rng: np.random.Generator
) -> Any:
    priors = {name: prior.dist() for name, prior in study.priors.items()}
    model = study.model(
        world.data.drop(columns="latent"), priors=priors if run.true_priors else None
    )
    return model.fit(run.method, random_seed=rng, progressbar=False, threads=1, **options)


def _located(places: pd.DataFrame) -> pd.DataFrame:
    """Where the rows are, without what is true or was seen there."""
    return places.filter([*COORDS, "diameter"])


def _intervals(fit: Any, new: pd.DataFrame) -> dict[str, float]:
    predicted = fit.predict(_located(new), target="latent", interval=LEVEL)
    lower, upper, truth = predicted["lower"].values, predicted["upper"].values, new["latent"].values
    return {
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "width": float(np.mean(upper - lower)),
    }


def _ranks(fit: Any, world: World, rng: np.random.Generator) -> dict[str, float]:
    posterior, pairs = fit.idata["posterior"], {}
    for name, values in world.parameters.items():
        chains = posterior[name].values.reshape(-1, np.size(values)).T
        for at, (value, chain) in enumerate(zip(np.ravel(values), chains, strict=True)):
            if not np.isnan(value):
                pairs[f"{name}[{at}]" if np.size(values) > 1 else name] = value, chain
    for name, (value, function) in world.derived.items():
        pairs[name] = value, np.ravel(function(posterior))

    seen = world.data[:OBSERVED_PLACES]
    places = pd.concat([seen, world.new])
    draws = fit.draws(_located(places), draws=JOINT_DRAWS, target="latent", random_seed=rng).values
    true, drawn = (_field_summaries(f, seen["value"]) for f in (places["latent"].values, draws))
    pairs |= {name: (true[name], drawn[name]) for name in true}
    return {k: fractional_rank(value, thinned(chain), rng) for k, (value, chain) in pairs.items()}


def _field_summaries(field: np.ndarray, values: pd.Series) -> dict[str, np.ndarray]:
    """Of the latent field at the observed places and then the new ones, along the last axis."""
    observed, new = np.split(field, [len(values)], axis=-1)
    return {
        "field, new place": new[..., 0],
        "field, observed place": observed[..., 0],
        "field, mean": new.mean(axis=-1),
        # A fit that ignored the data would pass on every quantity that does not involve them.
        "field against data": observed @ (rankdata(values) - (len(values) + 1) / 2),
    }
