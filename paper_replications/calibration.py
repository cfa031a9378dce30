"""Simulation-based calibration of the models, and the coverage of their intervals.

Replicates go round the models in turn and are logged as they finish, so the run can be stopped at
any time and resumed. Delete the log after changing swath or a study. docs/calibration.md has the
method and the results.
"""

import argparse
import json
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path

import pandas as pd
from calibration_studies import STUDIES, tables
from calibration_studies.plot import rank_figure
from calibration_studies.replicate import replicate

ROOT = Path(__file__).resolve().parents[1]
METHODS = ["ehm", "inla", "bhm"]
KEYS = ["model", "method", "replicate"]
MEASURES = ["n", "reruns", "converged", "ess", "coverage", "width", "ranks", "error", "warnings"]


def read_log(log: Path) -> pd.DataFrame:
    """A row for each fit, in the order of the studies and of their runs."""
    lines = log.read_text().splitlines() if log.exists() else []
    order = [(name, each.label) for name, study in STUDIES.items() for each in study.runs]
    fits = sorted(
        map(json.loads, lines),
        key=lambda fit: (order.index((fit["model"], fit["method"])), fit["replicate"]),
    )
    return pd.DataFrame(fits, columns=[*KEYS, *MEASURES, "seconds"])


def run(log: Path, models: Sequence[str], methods: Sequence[str], replicates: int | None) -> None:
    """Add to the log whichever fits it lacks. Without `replicates`, each run has its own number."""
    done = set(read_log(log)[KEYS].itertuples(index=False, name=None))
    wanted = [
        (number, model, each)
        for model in models
        for each in STUDIES[model].runs
        for number in range(each.replicates if replicates is None else replicates)
        if each.method in methods and (model, each.label, number) not in done
    ]
    log.parent.mkdir(parents=True, exist_ok=True)
    for number, model, each in sorted(wanted, key=itemgetter(0)):
        fit = replicate(model, number, each)
        with log.open("a") as file:
            print(json.dumps(fit), file=file)
        print(f"{model} {number}, {each.label}: {fit['seconds']:.1f} s", flush=True)


def report(log: Path, results: Path, images: Path) -> None:
    """Write the three tables and the rank plots, from everything in the log."""
    fits = read_log(log)
    made = {"fits": tables.fit_table, "coverage": tables.coverage_table, "ranks": tables.rank_table}
    for name, make in made.items():
        table = make(fits)
        table.to_csv(results / f"calibration_{name}.csv", index=False, float_format="%.4g")
        print(table.round(3).to_string(index=False), end="\n\n")
    rank_figure(tables.long_ranks(fits)).savefig(images / "calibration-ranks.png", dpi=100)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--replicates", type=int, help="in place of each run's; 0 only reports")
    parser.add_argument("--log", type=Path, default=ROOT / "build" / "calibration.jsonl")
    parser.add_argument("--out", type=Path, help="a folder, in place of the committed results")
    options = parser.parse_args(arguments)
    run(options.log, options.models, options.methods, options.replicates)
    if not options.log.exists():
        parser.error(f"There is no log at {options.log} to report on. Raise --replicates.")
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    results = options.out or ROOT / "paper_replications" / "results"
    report(options.log, results, options.out or ROOT / "docs" / "images")


if __name__ == "__main__":
    main()
