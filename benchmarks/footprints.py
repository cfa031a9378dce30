"""Footprints and fusion on real data: accuracy and time. docs/footprints.md has the results."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from common import load_table, run_case, timed

import swath

LON_LAT, QUIET = ("lon", "lat"), {"progressbar": False, "random_seed": 1}
SIDE, BIAS, COARSE_NOISE = 12, 2.0, 0.1


def heaton_instruments() -> tuple[dict[str, xr.DataArray], xr.DataArray]:
    """The competition's training pixels and a biased coarse instrument; and its test pixels."""
    table = load_table("heaton_satellite")
    image = table.set_index(["lat", "lon"]).to_xarray().sortby(["lat", "lon"])
    coarse = image["temp"].coarsen(lon=SIDE, lat=SIDE, boundary="trim").mean()
    coarse += np.random.default_rng(0).normal(BIAS, COARSE_NOISE, coarse.shape)
    fine, test = (image["temp"].where(image["split"] == part) for part in ("train", "test"))
    return {"fine": fine, "coarse": coarse}, test


def heaton(footprint: bool | None = None, both: bool = True) -> None:
    """Fit, and predict every pixel of the image."""
    data, test = heaton_instruments()
    with timed("Model, fit and the whole image"):
        given = data if both else data["fine"]
        model = swath.MRAModel("temp ~ lon + lat", given, coords=LON_LAT, footprint=footprint)
        fit = model.fit("ehm", **QUIET)
        image = fit.predict(data["fine"], "process")
    print(fit, fit.score(test), sep="\n")
    if both:
        bias = fit.summary().loc["additive_bias[coarse]", "mean"]
        back = image["mean"].coarsen(lon=SIDE, lat=SIDE, boundary="trim").mean() + bias
        print(
            "RMS of the pixels' means less the coarse values:", (back - data["coarse"]).std().item()
        )


def winds() -> None:
    """In the first ten steps, hold out two scatterometer passes of five, and predict them."""
    table = load_table("med_winds").query("step < 10")
    is_pass = table["source"] == "scatterometer"
    held_out = is_pass & table["step"].isin([3, 7])
    both = {"sensor": "source", "reference": "scatterometer", "gain": True}
    scores = {}
    for name, rows, options in (
        ("both", ~held_out, both),
        ("scatterometer", is_pass & ~held_out, {}),
        ("analysis", ~is_pass, {}),
    ):
        with timed(name):
            model = swath.MRAModel("u ~ 1", table[rows], coords=LON_LAT, time="step", **options)
            fit = model.fit("ehm", **QUIET)
            scores[name] = fit.score(table[held_out])
        print(fit, scores[name], sep="\n", flush=True)
    print(pd.DataFrame(scores).T.round(3))


def poverty() -> None:
    """Fit the larger areas' totals, and predict the counts of the smaller areas inside them."""
    small = load_table("nsw_poverty_sa2").query("families > 0")
    small["area"] = shapely.make_valid(shapely.from_wkt(small["wkt"]), method="structure")
    sums = {"poor": "sum", "families": "sum", "area": shapely.union_all}
    large = small.groupby("sa3").agg(sums)
    settings = {"family": "binomial", "exposure": "families", "footprint": "area"}
    with timed("Fit"):
        fit = swath.MRAModel("poor ~ 1", large, coords=LON_LAT, **settings).fit("ehm", **QUIET)
    print(fit)
    covered = {}
    for level in (0.8, 0.95):
        found = fit.predict(small, interval=level)
        covered[level] = small["poor"].between(found["lower"].values, found["upper"].values)
    size = pd.qcut(shapely.area(small["area"].to_numpy()), 3, ["small", "middling", "large"])
    print(pd.DataFrame(covered).mean(), pd.DataFrame(covered).groupby(size).mean(), sep="\n")


if __name__ == "__main__":
    run_case(
        {
            "heaton": heaton,
            "heaton-points": lambda: heaton(footprint=False),
            "heaton-fine": lambda: heaton(both=False),
            "winds": winds,
            "poverty": poverty,
        }
    )
