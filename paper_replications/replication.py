"""What the replication scripts share: the data folder, the verdict rule and the runner.

A study is a module with two functions. `measure(run)` does the fitting and yields rows of
measurements, which are stored as they come. `tabulate(measured)` turns the stored rows into
`Finding`s. A third, `draw(run, measured)`, may make a figure from them.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from types import ModuleType
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import swath

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "paper_replications" / "results"
QUIET = {"random_seed": 1, "progressbar": False}
LON_LAT = ("lon", "lat")


class MissingDataError(FileNotFoundError):
    """A real data set has not been fetched."""


def data_path(name: str) -> Path:
    """A file in the folder that SWATH_DATA names."""
    path = Path(os.environ.get("SWATH_DATA", ROOT / "data")) / name
    if not path.exists():
        raise MissingDataError(f"{name} is absent. Run `make data`, or set SWATH_DATA.")
    return path


def load_table(name: str) -> pd.DataFrame:
    return pd.read_csv(data_path(f"{name}.csv.gz"))


def standard_error(values: Any, groups: Any = None) -> float:
    """Of the mean of `values`, which are independent except within `groups`."""
    centred = pd.Series(np.asarray(values, dtype=float) - np.mean(values))
    sums = centred if groups is None else centred.groupby(np.asarray(groups)).sum()
    return float(sums.std() * np.sqrt(len(sums)) / len(centred))


def ratio_of_means(top: Any, bottom: Any, groups: Any = None) -> tuple[float, float]:
    """The ratio for paired values, and its standard error by the delta method."""
    top, bottom = np.asarray(top), np.asarray(bottom)
    ratio = top.mean() / bottom.mean()
    return ratio, standard_error(top - ratio * bottom, groups) / bottom.mean()


@dataclass(frozen=True)
class Claim:
    """What a figure is set beside. With no range, it is shown and not judged."""

    text: str = ""
    low: float = np.nan
    high: float = np.nan

    def verdict(self, ours: float, error: float) -> str:
        """Whether ours is in the range, once that is widened by two Monte Carlo errors."""
        if np.isnan(self.low):
            return "other data" if self.text else ""
        if np.isnan(ours):
            return "not measured"
        slack = 2 * np.nan_to_num(error)
        if self.low - slack <= ours <= self.high + slack:
            return "agrees"
        return "lower" if ours < self.low else "higher"


def printed(figure: str) -> Claim:
    """A published figure, which stands for all that rounds to it."""
    half = 10.0 ** int(Decimal(figure).as_tuple().exponent) / 2
    return Claim(figure, float(figure) - half, float(figure) + half)


def stated(low: float = -np.inf, high: float = np.inf) -> Claim:
    """A range that a paper gives in words or in a plot."""
    return Claim(_range(low, high), low, high)


def expected(value: float) -> Claim:
    """What theory gives, where the paper prints nothing."""
    return Claim(f"expected: {value:g}", value, value)


def other_data(figure: str) -> Claim:
    """A published figure from data that are not at hand."""
    return Claim(figure)


def _range(low: float, high: float) -> str:
    if np.isinf(low) or np.isinf(high):
        return f"at most {high:g}" if np.isinf(low) else f"at least {low:g}"
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


@dataclass(frozen=True)
class Finding:
    """One row of a paper's table."""

    quantity: str
    ours: float
    error: float = np.nan
    claim: Claim = Claim()

    def row(self) -> dict[str, Any]:
        return {
            "quantity": self.quantity,
            "published": self.claim.text,
            "ours": float(self.ours),
            "Monte Carlo error": float(f"{self.error:.2g}"),
            "verdict": self.claim.verdict(self.ours, self.error),
        }


@dataclass(frozen=True)
class Run:
    """How much to compute, and where it goes."""

    quick: bool
    folder: Path

    def save(self, figure: Figure, name: str, *, manual: bool = False) -> None:
        """A figure that the manual shows is kept there, unless another folder was asked for."""
        folder = ROOT / "docs" / "images" if manual and self.folder == RESULTS else self.folder
        figure.savefig(folder / f"{name}.png", dpi=70)
        plt.close(figure)


@contextmanager
def logged(label: str) -> Iterator[None]:
    """Print the block's time, and the most memory that the process has held by its end."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1e-9 if sys.platform == "darwin" else 1024e-9
    print(f"{label}: {wall:.1f} s ({cpu:.1f} s CPU), peak {peak:.2f} GB", flush=True)


def main(paper: str, description: str, modules: Sequence[ModuleType]) -> None:
    """Run the studies named on the command line, then write the paper's table."""
    studies = {module.__name__.rpartition(".")[2]: module for module in modules}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"by default all of: {', '.join(studies)}")
    parser.add_argument("--quick", action="store_true", help="a small run, to a temporary folder")
    parser.add_argument("--out", type=Path, help="the folder to write to")
    parser.add_argument("--no-fit", action="store_true", help="only tabulate stored measurements")
    options = parser.parse_args()
    if unknown := [name for name in options.studies if name not in studies]:
        parser.error(f"no study is called {unknown[0]!r}. Choose from {', '.join(studies)}.")
    folder = options.out or (Path(tempfile.mkdtemp(prefix="swath-")) if options.quick else RESULTS)
    run, skipped = Run(options.quick, folder), []
    (folder / "measured").mkdir(parents=True, exist_ok=True)
    stores = {name: folder / "measured" / f"{paper}_{name}.csv" for name in studies}

    for name in [] if options.no_fit else options.studies or studies:
        try:
            _measure(studies[name], run, stores[name])
        except MissingDataError as error:
            print(f"Skipped {name}: {error}")
            skipped.append(name)

    rows = []
    for name in (name for name in studies if stores[name].exists()):
        measured, study = pd.read_csv(stores[name]), studies[name]
        rows += [{"study": name} | finding.row() for finding in study.tabulate(measured)]
        if hasattr(study, "draw"):
            study.draw(run, measured)
    if rows:
        table = pd.DataFrame(rows)
        table.to_csv(folder / f"{paper}.csv", index=False, float_format="%.6g")
        print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))
        print(f"Wrote {folder / paper}.csv")
    if skipped and not run.quick:
        sys.exit(f"Not run, for want of data: {', '.join(skipped)}.")


def _measure(study: ModuleType, run: Run, store: Path) -> None:
    rows = []
    with warnings.catch_warnings(), logged(store.stem):
        if run.quick:  # its chains are cut short on purpose
            warnings.simplefilter("ignore", swath.ConvergenceWarning)
        for row in study.measure(run):
            rows.append(row)
            pd.DataFrame(rows).to_csv(store, index=False, float_format="%.6g")
