"""The README's fit by "ehm", in a new process: with empty compiler caches, and then again."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import swath

IMPORT = "import numpy as np, xarray as xr; from swath import MRAModel"
FIT = f"""{IMPORT}
lat, lon = np.linspace(45, 47, 40), np.linspace(5, 8, 50)
noise = np.random.default_rng(0).normal(0, 0.2, (40, 50))
image = xr.DataArray(np.sin(3 * lat[:, None] + 2 * lon) + noise, dict(lat=lat, lon=lon))
image[10:20, 15:30] = np.nan
model = MRAModel("temp ~ 1", image.rename("temp"), coords=("lon", "lat"))
model.fit("ehm", progressbar=False).predict()
"""

if __name__ == "__main__":
    compileall.compile_dir(Path(swath.__file__).parent, quiet=1)  # as pip does
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        for label, program in ("imports alone", IMPORT), ("first fit", FIT), ("second fit", FIT):
            wall, cpu = time.perf_counter(), sum(os.times()[:4])
            subprocess.run([sys.executable, "-c", program], env=os.environ | caches, check=True)
            wall, cpu = time.perf_counter() - wall, sum(os.times()[:4]) - cpu
            print(f"{label}: {wall:.3g} s ({cpu:.3g} s CPU)")
