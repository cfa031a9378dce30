"""MRAModel's families beside GPBoost's Vecchia-Laplace, on real data that are not Gaussian.

Both get the same covariates and likelihood, and each its own defaults otherwise. GPBoost has 20
neighbours and an exponential kernel. CRPS comes from draws of each held-out value; for binary
data it is the Brier score, and is exact. The table goes to results/family_peers.csv.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from common import load_table

import swath
from swath.geometry.space import embed
from swath.results.scores import sample_crps

RESULTS = Path(__file__).parent / "results" / "family_peers.csv"
# A few large counts dominate a small set's score, so it gets more draws.
DRAWN_VALUES, MOST_DRAWS = 20_000_000, 10_000

type Forecast = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Case:
    """`split` is a column of the data, or the number of random folds and how many are scored.

    `most` caps the training rows, where the peer would be slow.
    """

    data: str
    formula: str
    coords: tuple[str, str]
    family: str
    likelihood: str
    split: str | tuple[int, int]
    arguments: dict[str, Any] = field(default_factory=dict)
    most: int | None = None

    @property
    def response(self) -> str:
        return self.formula.split()[0]

    def splits(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        table = load_table(self.data)
        if isinstance(self.split, str):
            yield table[table[self.split] == "train"], table[table[self.split] != "train"]
            return
        folds, scored = self.split
        fold = np.random.default_rng(0).permutation(len(table)) % folds
        for number in range(scored):
            yield table[fold != number][: self.most], table[fold == number]


CLOUD = "modis_cloud_splits", "cloud ~ 1", ("x", "y"), "bernoulli", "bernoulli_logit"
CASES = {
    "cloud-random": Case(*CLOUD, "split_random"),
    "cloud-block": Case(*CLOUD, "split_block"),
    "homicides": Case(
        "county_homicides",
        "homicides ~ deprivation",
        ("lon", "lat"),
        "poisson",
        "poisson",
        (5, 5),
        {"exposure": "person_years"},
    ),
    "vapour": Case(
        "modis_water_vapour", "vapour ~ 1", ("x", "y"), "gamma", "gamma", (5, 1), most=20_000
    ),
    "cod": Case(
        "pcod",
        "density ~ C(year) + poly(log(depth), 2)",
        ("X", "Y"),
        "tweedie",
        "tweedie",
        (5, 5),
    ),
}


def _draws(rows: int) -> int:
    return min(DRAWN_VALUES // rows, MOST_DRAWS)


def by_swath(case: Case, train: pd.DataFrame, test: pd.DataFrame) -> Forecast:
    model = swath.MRAModel(
        case.formula, train, coords=case.coords, family=case.family, **case.arguments
    )
    fit = model.fit("ehm", random_seed=1, progressbar=False)
    mean = fit.predict(test)["mean"].values
    if case.family == "bernoulli":
        return mean, np.empty(0)
    return mean, fit.draws(test, _draws(len(test)), target="observation").values


def by_gpboost(case: Case, train: pd.DataFrame, test: pd.DataFrame) -> Forecast:
    import gpboost

    both, old, new = pd.concat([train, test]), slice(len(train)), slice(len(train), None)
    X = embed(both[list(case.coords)], "sphere" if "lon" in case.coords else "plane")
    design = np.array(formulaic.model_matrix(case.formula.split("~")[1], both), dtype=float)
    design[:, 1:] = (design - design.mean(axis=0))[:, 1:] / design[:, 1:].std(axis=0)
    exposure = case.arguments.get("exposure")
    offset = np.log(both[exposure].to_numpy(float)) if exposure else np.zeros(len(both))
    model = gpboost.GPModel(
        gp_coords=X[old],
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood=case.likelihood,
        # Its default is iterative, which it advises against on the other data.
        matrix_inversion_method="cholesky" if case.family != "bernoulli" else "iterative",
        num_parallel_threads=2,
    )
    model.fit(y=train[case.response].to_numpy(float), X=design[old], offset=offset[old])
    latent = model.predict(
        gp_coords_pred=X[new],
        X_pred=design[new],
        offset=offset[old],
        offset_pred=offset[new],
        predict_var=True,
        predict_response=False,
    )
    own = np.ravel(model.get_aux_pars(format_pandas=False))
    return _forecast(case.family, latent["mu"], latent["var"], own)


def _forecast(family: str, mean: np.ndarray, variance: np.ndarray, own: np.ndarray) -> Forecast:
    """The mean and draws of new data, from a Gaussian on the link scale."""
    if family == "bernoulli":
        nodes, weights = np.polynomial.hermite_e.hermegauss(101)
        chance = 1 / (1 + np.exp(-mean[:, None] - np.sqrt(variance)[:, None] * nodes))
        return chance @ weights / weights.sum(), np.empty(0)
    rng = np.random.default_rng(1)
    level = np.exp(rng.normal(mean, np.sqrt(variance), (_draws(len(mean)), len(mean))))
    if family == "poisson":
        draws = rng.poisson(level)
    elif family == "gamma":
        draws = rng.gamma(own[0], level / own[0])
    else:
        dispersion, power = own
        events = rng.poisson(level ** (2 - power) / dispersion / (2 - power))
        scale = dispersion * (power - 1) * level ** (power - 1)
        draws = rng.gamma(events * (2 - power) / (power - 1), scale)
    return np.exp(mean + variance / 2), draws


CONTESTANTS = {"swath": by_swath, "gpboost": by_gpboost}


def contest(name: str, contestant: str) -> dict[str, Any]:
    """Scores over all the held-out rows, and the time of one fit with its predictions."""
    case, errors, crps = CASES[name], [], []
    splits = list(case.splits())
    if contestant == "swath":  # load the compiled code
        by_swath(case, splits[0][0].sample(500, random_state=0), splits[0][0][:10])
    wall, cpu = time.perf_counter(), time.process_time()
    for train, test in splits:
        y = test[case.response].to_numpy()
        mean, draws = CONTESTANTS[contestant](case, train, test)
        errors.append(y - mean)
        crps.append(sample_crps(y, draws) if draws.size else (y - mean) ** 2)
    return {
        "case": name,
        "contestant": contestant,
        "rmse": np.sqrt(np.mean(np.concatenate(errors) ** 2)),
        "crps": np.concatenate(crps).mean(),
        "seconds": (time.perf_counter() - wall) / len(splits),
        "cpu_seconds": (time.process_time() - cpu) / len(splits),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=list(CASES))
    parser.add_argument("--only", choices=list(CONTESTANTS), help="run one contestant")
    options = parser.parse_args()
    for name in options.cases:
        for contestant in [options.only] if options.only else CONTESTANTS:
            row = pd.DataFrame([contest(name, contestant)])
            print(row.to_string(index=False), flush=True)
            table = pd.concat([pd.read_csv(RESULTS), row]) if RESULTS.exists() else row
            table = table.drop_duplicates(["case", "contestant"], keep="last")
            table.sort_values("case", kind="stable").to_csv(
                RESULTS, index=False, float_format="%.5g"
            )


if __name__ == "__main__":
    main()
