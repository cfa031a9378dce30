"""Section 6.3 and Figures 9 to 11: three estimators of cloud fraction, by the side of the block.

PI thresholds each pixel, EB is the fitted model's, and OB knows the parameters. Every block of
every scene counts, where the paper takes one block at the centre of each of 500 scenes.
"""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from replication import Finding, Run, stated

import swath
from studies.cloud.simulated import BASES, fit_scene, scenes

SCENES = 6


def block_errors(fit: swath.Fit, ideal: swath.Fit, cloudy: np.ndarray, side: int) -> dict:
    """Bias, MSE and coverage over the whole blocks of one size."""
    count = len(cloudy) // side
    truth = cloudy[: count * side, : count * side].reshape(count, side, count, side).mean((1, 3))
    blocks, best = (
        each.cloud_fraction(block=side, draws=draws).isel(x=slice(count), y=slice(count))
        for each, draws in ((fit, 400), (ideal, 100))
    )
    errors = {"EB": blocks["mean"], "OB": best["mean"], "PI": blocks.thresholded}
    errors = {name: estimate.values - truth for name, estimate in errors.items()}
    inside = (blocks.lower <= truth + 1e-9) & (truth - 1e-9 <= blocks.upper)
    return {
        "block": side,
        **{f"bias {name}": errors[name].mean() for name in ("EB", "PI")},
        **{f"MSE {name}": np.mean(error**2) for name, error in errors.items()},
        "coverage": inside.mean().item(),
    }


def measure(run: Run) -> Iterator[dict]:
    for name in ["coarsest three"] if run.quick else BASES:
        errors = []
        for simulated in scenes(run.quick, SCENES, name):
            fit, ideal = (fit_scene(simulated, known) for known in (False, True))
            for side in (2, 5) if run.quick else range(2, 41, 2):
                errors.append(block_errors(fit, ideal, simulated.scene.cloudy.values, side))
        by_block = pd.DataFrame(errors).groupby("block")
        table = by_block.mean()
        table.insert(1, "its se", by_block["bias EB"].sem())
        table["EB / PI"] = table["MSE EB"] / table.pop("MSE PI")
        table["OB / EB"] = table.pop("MSE OB") / table["MSE EB"]
        yield from ({"basis": name} | row for row in table.reset_index().to_dict("records"))


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    for _, row in measured[measured["block"].isin([2, 10, 40])].iterrows():
        side = f"{row['basis']}, side {row['block']:.0f}"
        yield Finding(f"{side}: bias of EB", row["bias EB"], row["its se"], stated(0, 0))
        yield Finding(f"{side}: bias of PI", row["bias PI"], claim=stated(low=0))
        yield Finding(f"{side}: MSE, EB / PI", row["EB / PI"], claim=stated(high=1))
        yield Finding(f"{side}: MSE, OB / EB", row["OB / EB"], claim=stated(0.9, 1))
        yield Finding(f"{side}: 95% coverage", row["coverage"])
    yield Finding("any side: highest MSE, EB / PI", measured["EB / PI"].max(), claim=stated(high=1))
    yield Finding("any side: lowest MSE, OB / EB", measured["OB / EB"].min(), claim=stated(0.9, 1))
    yield Finding("any side: lowest 95% coverage", measured["coverage"].min())


def draw(run: Run, measured: pd.DataFrame) -> None:
    figure, (bias, optimal, plug_in) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    bias.axhline(0, color="0.6", lw=1)
    for number, (name, rows) in enumerate(measured.groupby("basis", sort=False)):
        side, style = rows["block"], {"color": f"C{number}", "marker": "."}
        bias.plot(side, rows["bias PI"], "--", **style)
        bias.errorbar(side, rows["bias EB"], 2 * rows["its se"].fillna(0), **style)
        optimal.plot(side, rows["OB / EB"], **style)
        plug_in.semilogy(side, rows["EB / PI"], label=name, **style)
    bias.set_title("Bias of PI (dashed) and EB")
    optimal.set(title="MSE, OB / EB", ylim=(0.88, 1.04))
    plug_in.set_title("MSE, EB / PI")
    plug_in.legend(title="Resolutions")
    figure.supxlabel("Side of the block, in pixels")
    run.save(figure, "cloud_estimators", manual=True)
