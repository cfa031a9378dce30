"""Section 5.5 and Figures 5 and 6: the plug-in fit against full Bayes, on one data set."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from replication import QUIET, Claim, Finding, Run, printed, stated
from sre_scene import Scene, field_diagnostics, field_scores

PLUG_IN, BAYES = "unstructured ehm", "givens bhm"
CLAIMS = {
    (PLUG_IN, "sd_ratio_observed"): printed("0.8"),
    (PLUG_IN, "sd_ratio_unobserved"): printed("0.75"),
    (PLUG_IN, "share_surer_observed"): printed("0.875"),
    (PLUG_IN, "share_surer_unobserved"): stated(1, 1),
}


def measure(run: Run) -> Iterator[dict]:
    """Each fit's sds are compared with those of the first."""
    scene = Scene.calibrated()
    data = scene.draw(1)[:: 23 if run.quick else 1]
    seen = data["count"].notna().to_numpy()
    runs = {
        BAYES: {"covariance": "unstructured", "paper_priors": scene.truth()},
        "structured inla": {},
        "structured ehm": {},
        PLUG_IN: {"covariance": "unstructured"},
        "independent ehm": {"priors": {"basis_sd": 0}},
    }
    predictions = {}
    for name in ("structured ehm", PLUG_IN) if run.quick else runs:
        fit = scene.model(data, **runs[name]).fit(name.split()[1], **QUIET)
        predictions[name] = prediction = fit.predict(target="latent")
        reference = next(iter(predictions.values()))
        row = {"fit": name} | field_scores(prediction, data)
        row["sd_of_domain_mean"] = fit.aggregate(target="latent", draws=400)["sd"].item()
        ratio = prediction["sd"].values / reference["sd"].values
        for where, mask in (("observed", seen), ("unobserved", ~seen)):
            row[f"sd_ratio_{where}"] = np.median(ratio[mask])
            row[f"share_surer_{where}"] = np.mean(ratio[mask] < 1)
        yield row | (field_diagnostics(fit, scene) if name == BAYES else {})
    run.save(side_by_side(data, predictions[PLUG_IN], reference), "sre_comparison", manual=True)


def side_by_side(data: pd.DataFrame, plug_in: xr.Dataset, bayes: xr.Dataset) -> Figure:
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    maps = {
        "log(count + 0.5)": np.log(data["count"] + 0.5),
        "True field": data["field"],
        "Mean, ehm": plug_in["mean"],
        "Mean, bhm": bayes["mean"],
    }
    style = {
        "s": 1,
        "marker": "s",
        "lw": 0,
        "vmin": data["field"].min(),
        "vmax": data["field"].max(),
    }
    for panel, (title, values) in zip(axes[:, :2].flat, maps.items(), strict=True):
        dots = panel.scatter(data["s1"], data["s2"], c=values, **style)
        panel.set(title=title, aspect="equal")
    figure.colorbar(dots, ax=axes[:, :2], shrink=0.6)
    gaps = {
        "Mean, ehm less bhm": plug_in["mean"].values - bayes["mean"].values,
        "sd, bhm / ehm": bayes["sd"].values / plug_in["sd"].values,
    }
    seen = data["count"].notna().to_numpy()
    for panel, (label, values) in zip(axes[:, 2], gaps.items(), strict=True):
        bins = np.linspace(*np.quantile(values, [0.002, 0.998]), 60)
        for where, mask in (("observed", seen), ("unobserved", ~seen)):
            panel.hist(values[mask], bins, density=True, histtype="step", label=where)
        panel.set(xlabel=label, ylabel="Density")
        panel.legend()
    return figure


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for (fit, name), value in measured.set_index("fit").stack().dropna().items():
        quantity = f"{fit}: {name.replace('_', ' ')}"
        yield Finding(quantity, value, claim=CLAIMS.get((fit, name), Claim()))
