"""What the benchmark scripts share: the data folder, a stopwatch and the case runner."""

import argparse
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import pandas as pd


def data_folder() -> Path:
    """Where the scripts and the tests look for the real data sets."""
    default = Path(__file__).resolve().parents[1] / "data"
    return Path(os.environ.get("SWATH_DATA", default))


def data_path(name: str) -> Path:
    """A file in that folder."""
    path = data_folder() / name
    if not path.exists():
        sys.exit(f"{path} is absent. Run `make data`, or point SWATH_DATA at the data's folder.")
    return path


def load_table(name: str) -> pd.DataFrame:
    """One of the tidy data sets, such as "heaton_satellite"."""
    return pd.read_csv(data_path(f"{name}.csv.gz"))


def peak_memory_gb() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def seconds(job: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def median_seconds(job: Callable[[], object], repeats: int = 7, warm_up: bool = True) -> float:
    """The median wall time of several calls, by default after one to load the compiled code."""
    if warm_up:
        job()
    return statistics.median(seconds(job) for _ in range(repeats))


@contextmanager
def timed(label: str) -> Iterator[None]:
    """Print the wall time and CPU time of the block, and the peak memory so far."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.3g} s ({cpu:.3g} s CPU), peak {peak_memory_gb():.2f} GB", flush=True)


def growth(job: Callable[[int], object], warm_up: int, size: int) -> None:
    """Run `job` at a size and at ten times that, and print how its time and memory grow.

    Each size has a process of its own, in which a small job first loads the code. Memory is given
    as the process's peak, and as the part of it above what that small job needed.
    """
    costs = []
    for count in (size, 10 * size):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            costs.append(pool.submit(_cost, job, warm_up, count).result())
        print("n = {:,}: {:.3g} s, peak {:.3f} GB, added {:.3f} GB".format(count, *costs[-1]))
    ratios = (large / small for small, large in zip(*costs, strict=True))
    print("{:.1f} times the time, {:.1f} the peak, {:.1f} the added memory".format(*ratios))


def _cost(job: Callable[[int], object], warm_up: int, size: int) -> tuple[float, ...]:
    job(warm_up)
    baseline, start = peak_memory_gb(), time.perf_counter()
    job(size)
    return time.perf_counter() - start, peak_memory_gb(), max(peak_memory_gb() - baseline, 1e-3)


def run_case(cases: dict[str, Callable[[], None]]) -> None:
    """Run the one case named on the command line, so that its peak memory is its own."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("case", choices=list(cases))
    cases[parser.parse_args().case]()
