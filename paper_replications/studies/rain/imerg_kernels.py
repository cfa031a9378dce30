"""What each sensor's own field adds under `field="mra"`, on the `imerg` study's training sites.

A sixth of them are held out. The reference is also hidden in a strip 1° wide through the storm,
as between two swaths, where only the other sensor can say what it would have read.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from replication import QUIET, Finding, Run, logged

import swath
from studies.rain.imerg import GAIN, SENSORS, brier_fall, nearest_share, split

KERNELS = ("matern12(space)", "matern12(space) + matern12(space) * same(sensor)")


def measure(run: Run) -> Iterator[dict]:
    data = split(run)[0]
    sites = np.random.default_rng(1).permutation(data["site"].unique())
    in_strip = data["lon"].between(-73.5, -72.5) & (data["sensor"] == SENSORS["reference"])
    in_fold = data["site"].isin(sites[::6]) & ~in_strip
    train, held_out = data[~in_strip & ~in_fold], {"fold": data[in_fold], "strip": data[in_strip]}
    for kernel in KERNELS[:1] if run.quick else KERNELS:
        with logged(kernel):
            field = {"field": "mra", "kernel": kernel, "region_knots": 16}
            model = swath.RainModel("rain ~ 1", train, **SENSORS, **field)
            fit = model.fit("ehm", **QUIET)
        print(fit, flush=True)
        for part, test in held_out.items():
            p_rain = fit.predict(test)["p_rain"].to_numpy()
            scores = fit.score(test, 0.9)
            for quantity, value, error in [
                (GAIN, *brier_fall(p_rain, nearest_share(train, test), test)),
                *((name, scores[name], np.nan) for name in ("brier", "crps", "wet_coverage")),
            ]:
                yield {"quantity": f"{kernel}, {part}: {quantity}", "value": value, "error": error}


def tabulate(measured: pd.DataFrame) -> Iterator[Finding]:
    return (Finding(*row) for row in measured.itertuples(index=False))
