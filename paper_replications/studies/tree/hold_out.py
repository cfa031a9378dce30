"""A random tenth of the ozone cells held out, in place of section 4.2's 80 ground stations."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from replication import Finding, Run, load_table, ratio_of_means, standard_error

from studies.tree.ozone import fit_ozone

VARIANTS = {
    "default": {},
    "heterogeneous": {"structure": "heterogeneous"},
    "basic": {"structure": "basic"},
    "no zonal mean": {"zonal_mean": False},
    "8 shifts": {"shifts": 8},
}
RELATIVE = "RMSE / zonal mean's"


def measure(run: Run) -> Iterator[dict]:
    data = load_table("toms_ozone")
    test = data.dropna().sample(frac=0.1, random_state=2000)
    train, truth = data.drop(test.index), test["ozone"].to_numpy()
    zonal = (truth - test["lat"].map(train.groupby("lat")["ozone"].mean())) ** 2
    for name in list(VARIANTS)[: 1 if run.quick else None]:
        fit = fit_ozone(train, **VARIANTS[name])
        prediction, scores = fit.predict(test), fit.score(test)
        squares = (truth - prediction["mean"].values) ** 2
        inside = (prediction["lower"].values <= truth) & (truth <= prediction["upper"].values)
        ratio, error = ratio_of_means(squares, zonal)
        figures = {
            "RMSE": (scores["rmse"], standard_error(squares) / (2 * scores["rmse"])),
            RELATIVE: (np.sqrt(ratio), error / (2 * np.sqrt(ratio))),
            "CRPS": (scores["crps"], np.nan),
            "95% coverage": (scores["coverage"], standard_error(inside)),
            "log likelihood": (fit.idata.attrs["log_likelihood"], np.nan),
        }
        for quantity, (value, error) in figures.items():
            yield {"model": name, "quantity": quantity, "value": value, "error": error}


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for model, quantity, value, error in measured.itertuples(index=False):
        yield Finding(f"{model}: {quantity}", value, error)
