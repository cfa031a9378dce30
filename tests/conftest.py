import gc
import os
from pathlib import Path

import matplotlib
import pytensor
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Graphs and compilers make millions of objects. By default, a tenth of the suite's time would go
# to looking for garbage among them, and to noting where each PyTensor variable was made.
gc.set_threshold(100_000)
pytensor.config.traceback__limit = 0


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).resolve().parents[1] / "data"
    folder = Path(os.environ.get("SWATH_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent: run `make data`, or set SWATH_DATA")
    return folder
