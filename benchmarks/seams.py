"""Jumps in MRA predictions at partition borders.

`stations` compares every cell of a map of clustered stations with exact kriging. The figures of
`image` are mean absolute steps between neighbouring gap pixels of the Heaton image, whose true
values play no part. A pair is on a border if the first partition puts its two pixels in different
leaves. Borders are densest near data, where all steps are larger, so the pairs that touch one are
the fairer yardstick.
"""

import numpy as np
import pandas as pd
import pymc as pm
from common import load_table, run_case
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

import swath

LON_LAT = ["lon", "lat"]


def neighbours(gaps: pd.DataFrame) -> np.ndarray:
    """The row numbers of each pair of pixels that share an edge."""
    column, row = (np.unique(gaps[name], return_inverse=True)[1] for name in LON_LAT)
    number = np.full((column.max() + 1, row.max() + 1), -1)
    number[column, row] = np.arange(len(gaps))
    pairs = np.hstack([np.stack([n[:-1].ravel(), n[1:].ravel()]) for n in (number, number.T)])
    return pairs[:, (pairs >= 0).all(axis=0)]


def leaves(train: pd.DataFrame, gaps: pd.DataFrame) -> np.ndarray:
    with pm.Model():
        gp = swath.gp.MRA(cov_func=pm.gp.cov.Matern12(2, ls=1.0), geometry="sphere")
        gp.marginal_likelihood("temp", train[LON_LAT].values, train["temp"].values, 1.0)
    sites = gp.solver.locate(gaps[LON_LAT].values)
    return sites.unsort(np.searchsorted(np.unique(sites.spans), np.arange(len(gaps)), "right"))


def image() -> None:
    table = load_table("heaton_satellite")
    train, gaps = table.query("split == 'train'"), table.query("split == 'test'")[LON_LAT]
    pairs = neighbours(gaps)
    on_border = np.not_equal(*leaves(train, gaps)[pairs])
    print(f"{on_border.sum():,} of {len(on_border):,} pairs lie across a border.")
    beside = np.isin(pairs, pairs[:, on_border]).any(axis=0) & ~on_border
    kinds = {"border": on_border, "beside": beside, "elsewhere": ~on_border}

    rows, idata = {}, None
    for count in (1, 4, 8):
        model = swath.MRAModel(
            "temp ~ lon + lat", train, coords=LON_LAT, kernel="matern12(space)", shifts=count
        )
        if idata is None:
            idata = model.fit("ehm", random_seed=1, progressbar=False).idata
        prediction = swath.Fit(model, idata).predict(gaps)
        for name in ("mean", "sd"):
            steps = np.abs(np.subtract(*prediction[name].values[pairs]))
            rows[count, name] = {kind: steps[mask].mean() for kind, mask in kinds.items()}
    print(pd.DataFrame(rows).T.rename_axis(["shifts", "of"]).round(4))


def _matern(a: np.ndarray, b: np.ndarray, length: float) -> np.ndarray:
    result = np.empty((len(a), len(b)))
    for rows in np.array_split(np.arange(len(a)), len(a) // 500 + 1):
        r = cdist(a[rows], b) * np.sqrt(3) / length
        result[rows] = (1 + r) * np.exp(-r)
    return result


def stations(length: float = 0.12, noise: float = 0.1) -> None:
    lines = np.linspace(0, 1, 50)
    cells = np.stack(np.meshgrid(lines, lines), axis=-1).reshape(-1, 2)
    known = {"field_sd": 1.0, "range": length, "noise_sd": noise, "coefficients": 0.0}
    for count in (300, 1500, 4000, 20_000):
        rng = np.random.default_rng(count)
        xy = rng.uniform(0.05, 0.95, (20, 2))[rng.integers(20, size=count)]
        xy += rng.normal(0, 0.025, xy.shape)
        K = _matern(xy, xy, length)
        K.flat[:: count + 1] += noise**2
        root, white = cholesky(K.T, lower=True, overwrite_a=True), rng.normal(size=count)
        across = solve_triangular(root, _matern(xy, cells, length), lower=True)
        mean, sd = white @ across, np.sqrt(1 - (across**2).sum(axis=0))
        table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": root @ white})
        model = swath.MRAModel(
            "z ~ 1", table, coords=("x", "y"), kernel="matern32(space)", priors=known
        )
        found = model.fit("ehm").predict(pd.DataFrame(cells, columns=["x", "y"]), "process")
        in_sds, share = np.abs(found["mean"] - mean) / sd, np.abs(found["sd"] / sd - 1)
        print(
            f"{count:,}: worst mean {in_sds.max():.2f} sds, worst sd {share.max():.1%}", flush=True
        )


if __name__ == "__main__":
    run_case({"image": image, "stations": stations})
