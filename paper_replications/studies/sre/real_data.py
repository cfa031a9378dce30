"""Held-out scores of SREModel on five real data sets, beside a non-spatial GLM.

The GLM is the paper's equation (49): the same family, trend and independent fine-scale term, with
no basis functions. A fifth of the rows are held out at random, except in the Heaton data, which
have their own split.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from replication import LON_LAT, QUIET, Claim, Finding, Run, load_table, printed

import swath

CASES = {
    "modis_aod": ("aod ~ 1", {"family": "gamma"}),
    "county_homicides": (
        "homicides ~ deprivation",
        {"family": "poisson", "exposure": "person_years"},
    ),
    "modis_cloud_binary": ("cloud ~ 1", {"family": "bernoulli", "coords": ("x", "y")}),
    "airs_co2": ("co2 ~ lat", {"noise_sd": "co2_sd"}),
    "heaton_satellite": ("temp ~ lon + lat", {}),
}
# The competition's entry of FRK, which is the same kind of model.
FRK_ON_HEATON = {("heaton_satellite", "ehm", "rmse"): printed("2.44")}


def scores(name: str, quick: bool) -> Iterator[dict]:
    data, (formula, arguments) = load_table(name), CASES[name]
    response, arguments = formula.split()[0], {"coords": LON_LAT} | arguments
    if name == "modis_aod":  # one value is exactly zero, which a gamma variable cannot be
        data = data[data["aod"] > 0]
    if quick:
        data = data.sample(500, random_state=1)
    held_out = np.random.default_rng(1).random(len(data)) < 0.2
    if "split" in data:
        held_out = data["split"] != "train"
    train = data.assign(**{response: data[response].mask(held_out)})
    models = {
        "glm": {"resolutions": 1, "priors": {"basis_sd": 0}},
        "ehm": {"resolutions": 2 if quick else None},
    }
    for label, settings in models.items():
        fit = swath.SREModel(formula, train, **settings, **arguments).fit("ehm", **QUIET)
        row = fit.score(data[held_out]) | {"converged": float(fit.converged)}
        yield {"data": name, "fit": label} | row


def measure(run: Run) -> Iterator[dict]:
    for name in ["modis_cloud_binary"] if run.quick else CASES:
        yield from scores(name, run.quick)


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for key, value in measured.set_index(["data", "fit"]).stack().items():
        yield Finding("{}, {}: {}".format(*key), value, claim=FRK_ON_HEATON.get(key, Claim()))
