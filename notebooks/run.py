"""Run the notebooks, and store their outputs.

With --quick nothing is stored and nothing is downloaded: simulated files stand in for the real
ones, and the work is cut short. That shows that the code runs, but not that its results hold.
"""

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image
from stand_ins import write_stand_ins

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "benchmarks"))
from common import data_folder  # noqa: E402

# What a quick run replaces in each notebook's code, for fewer draws or smaller simulations.
SHORT_CUTS = {
    "clouds": {"mgrid[0:120, 0:160]": "mgrid[0:60, 0:40]"},
    "counts_and_binary": {'fit("inla",': 'fit("inla", draws=32, rounds=1,'},
    "ehm_against_bhm": {"draws=400": "draws=30, tune=30", "sample(1000,": "sample(150,"},
    "fusion": {"120:216, 120:240": "120:152, 120:160", "(96)": "(32)", "(120)": "(40)"},
    "gap_filling": {"100:260, 100:300": "100:140, 100:150", "260)": "140)", "300)": "150)"},
    "getting_started": {'fit("inla",': 'fit("inla", draws=32, rounds=1,'},
    "global_grids": {"60_000": "5_000", "shifts=4": "shifts=2"},
    "own_model": {"(2000, 2)": "(300, 2)", "draws=400": "draws=32, rounds=1"},
    "rain": {'fit("bhm",': 'fit("bhm", draws=20, tune=20,', "40j": "10j"},
}


def run(path: Path, data: Path, quick: bool) -> bool:
    """Run one notebook in an empty folder. True if it reached its end."""
    notebook = nbformat.read(path, as_version=4)
    if quick:
        cut_short(notebook, path.stem)
    started = time.perf_counter()
    client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
    try:
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"SWATH_DATA": str(data)}
            client.execute(cwd=folder, env=environment, transport_encryption="auto")
    except CellExecutionError as error:
        print(f"{path.name} failed, and is left as it was. {error}", file=sys.stderr)
        return False
    if not quick:
        shrink_plots(notebook)
        nbformat.write(notebook, path)
    print(f"{path.name:<26}{time.perf_counter() - started:4.0f} s", flush=True)
    return True


def cut_short(notebook: nbformat.NotebookNode, name: str) -> None:
    """Apply the notebook's short cuts, each of which must still match its code."""
    for full, short in SHORT_CUTS.get(name, {}).items():
        cells = [
            cell for cell in notebook.cells if cell.cell_type == "code" and full in cell.source
        ]
        if not cells:
            raise ValueError(f"{name}.ipynb no longer has {full!r}. Update SHORT_CUTS.")
        for cell in cells:
            cell.source = cell.source.replace(full, short)


def shrink_plots(notebook: nbformat.NotebookNode) -> None:
    """Keep 256 colours of each plot, which takes about a third of the bytes."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    for forms in (output.data for output in outputs if "image/png" in output.get("data", {})):
        image = Image.open(io.BytesIO(base64.b64decode(forms["image/png"]))).convert("RGB")
        file = io.BytesIO()
        image.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
        forms["image/png"] = base64.b64encode(file.getvalue()).decode()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default all of them")
    parser.add_argument("--quick", action="store_true", help="only check that they run")
    parser.add_argument("--jobs", type=int, default=1, help="how many to run at once")
    options = parser.parse_args()
    paths = options.notebooks or sorted(HERE.glob("*.ipynb"))
    with tempfile.TemporaryDirectory() as stand_ins, ThreadPoolExecutor(options.jobs) as pool:
        if options.quick:
            print("A quick run: simulated files stand in for the real ones, and nothing is stored.")
            write_stand_ins(Path(stand_ins))
        data = Path(stand_ins) if options.quick else data_folder().resolve()
        finished = list(pool.map(partial(run, data=data, quick=options.quick), paths))
    return 0 if all(finished) else 1


if __name__ == "__main__":
    sys.exit(main())
