"""Download the real data sets, check their hashes and convert them to tidy files.

They go in the folder that SWATH_DATA names, or else in data/ in the checkout. Whatever is there
already is left as it is, so with a full folder this needs no network and writes nothing. The exit
status is 1 if anything is missing or wrong at the end. docs/data.md describes the data.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from data_sets.catalogue import DATA_SETS, DataSet
from data_sets.download import FetchError

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
from common import data_folder


def provide(data_sets: Sequence[DataSet], folder: Path, check_only: bool) -> bool:
    """Make what is missing, with a line for each data set. True if all are there in the end."""
    print(f"Data folder: {folder}")
    complete = True
    for data_set in data_sets:
        try:
            state = "present" if data_set.is_in(folder) else "missing"
            if state == "missing" and not check_only:
                data_set.make(folder)
                state = "made"
        # One source being down should not cost the others.
        except (FetchError, OSError, ValueError) as error:
            print(f"{data_set.name}: {error}", file=sys.stderr)
            state = "failed"
        complete &= state in ("present", "made")
        print(f"{data_set.name:<20}{state:<9}Credit: {data_set.credit}", flush=True)
    return complete


def main(arguments: Sequence[str] | None = None) -> int:
    by_name = {data_set.name: data_set for data_set in DATA_SETS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(by_name)}"
    )
    parser.add_argument(
        "--check", action="store_true", help="only report what is there: download and write nothing"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in by_name]:
        parser.error(f"no data set is called {unknown[0]!r}. Choose from {', '.join(by_name)}.")
    chosen = [by_name[name] for name in options.names or by_name]
    return 0 if provide(chosen, data_folder(), options.check) else 1


if __name__ == "__main__":
    sys.exit(main())
