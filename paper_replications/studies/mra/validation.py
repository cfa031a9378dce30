"""Section 3.2 and Figure 3: the authors' split, with the paper's model and the default one.

Predictions under "ehm" take no draws, so these figures have no Monte Carlo error.
"""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from replication import QUIET, Claim, Finding, Run, logged, other_data, printed

from studies.mra import maharashtra

CLAIMS = {
    ("paper's model", "MSPE"): printed("2.94"),
    ("paper's model", "median squared error"): printed("1.13"),
    ("paper's model", "90% point of absolute errors"): printed("2.83"),
    ("paper's model", "lowest predicted less observed"): printed("-9.96"),
    ("paper's model", "highest predicted less observed"): printed("5.38"),
    # Table 1 is for the following week, with ten times the data.
    ("paper's model", "range"): other_data("5.660"),
    ("paper's model", "time_range"): other_data("3.601"),
    ("paper's model", "field_sd"): other_data("4.140"),
}
SPDE = {"MSPE": "4.94", "median squared error": "2.02"}


def measure(run: Run) -> Iterator[dict]:
    train, test = maharashtra.load(run.quick)
    predictions = {}
    for name, make in maharashtra.MODELS.items():
        with logged(f"{name}, with predictions"):
            fit = make(train).fit("ehm", **QUIET)
            predictions[name] = fit.predict(test)
        print(fit, flush=True)
        estimates = fit.summary()["mean"].filter(regex="^(?!coefficients)")
        scores = maharashtra.scores(predictions[name], test)
        yield {"model": name, **scores, "converged": float(fit.converged), **estimates}
        del fit  # so that the next fit's peak memory is its own
    seen = train[train["date"] == maharashtra.TEST_DAY]
    run.save(error_maps(seen, test, predictions), "maharashtra", manual=True)


def error_maps(
    seen: pd.DataFrame, test: pd.DataFrame, predictions: dict[str, xr.Dataset]
) -> Figure:
    figure, axes = plt.subplots(
        2, 3, figsize=(13, 8), sharex=True, sharey=True, layout="constrained"
    )
    whole = pd.concat([seen, test])
    heat = dict(zip(("vmin", "vmax"), whole["temp"].quantile([0.002, 0.998]), strict=True))

    def draw(
        panel: plt.Axes, rows: pd.DataFrame, values: object, title: str, **style: object
    ) -> None:
        dots = panel.scatter(rows["lon"], rows["lat"], c=values, s=4, marker="s", lw=0, **style)
        figure.colorbar(dots, label="°C")
        panel.set(title=title, xlabel="lon", ylabel="lat", facecolor="0.85")
        panel.label_outer()

    draw(axes[0, 0], whole, whole["temp"], f"Temperature on {maharashtra.TEST_DAY}", **heat)
    draw(axes[1, 0], seen, seen["temp"], "Left for training", **heat)
    for column, (name, prediction) in enumerate(predictions.items(), 1):
        mean = prediction["mean"].values
        draw(axes[0, column], whole, [*seen["temp"], *mean], f"Filled by the {name}", **heat)
        error = test["temp"] - mean
        draw(
            axes[1, column], test, error, "Observed less predicted", cmap="RdBu_r", vmin=-5, vmax=5
        )
    return figure


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for model, row in measured.set_index("model").iterrows():
        for name, value in row.dropna().items():
            yield Finding(f"{model}: {name}", value, claim=CLAIMS.get((model, name), Claim()))
        for name, figure in SPDE.items():
            yield Finding(f"{model}: {name}, beside INLA-SPDE's", row[name], claim=printed(figure))
