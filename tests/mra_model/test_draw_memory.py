import gc
import tracemalloc

import numpy as np
import pandas as pd

import swath


def test_draws_are_freed_without_the_garbage_collector():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1000, 2)), columns=["x", "y"])
    data["z"] = np.sin(6 * data.x) + rng.normal(0, 0.2, len(data))
    fit = swath.MRAModel("z ~ 1", data, coords=("x", "y")).fit("ehm", progressbar=False)
    size = fit.draws(data, 400).nbytes
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(3):
            fit.draws(data, 400)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < size
