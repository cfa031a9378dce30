import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import swath

PACKAGE = Path(swath.__file__).parent
FILES = {
    "constants.py": "STEP = 1\n",
    "callee.py": "from swath.compiled import njit\nfrom .constants import STEP\n"
    "@njit()\ndef shift(x):\n    return x + STEP\n",
    "unrelated.py": "def greet():\n    return 1\n",
    "caller.py": "from swath.compiled import njit\nfrom swath.callee import shift\n"
    "from swath.unrelated import greet\n@njit(cache=True)\ndef twice(x):\n    return 2 * shift(x)\n"
    "def plain():\n    return greet()\n",
}
JOB = "from swath.caller import twice; print(twice(1), len(twice.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "swath"
    folder.mkdir()
    for name in ("compiled.py", "errors.py", "garbage.py", "linking.py"):
        shutil.copy(PACKAGE / name, folder)
    for name, text in (FILES | {"__init__.py": ""}).items():
        (folder / name).write_text(text)
    return folder


def run(package, job=JOB, **variables):
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"PYTHONPATH": str(package.parent), **variables}
    command = [sys.executable, "-B", "-c", job]
    return subprocess.run(command, env=env, cwd=package.parent, capture_output=True, text=True)


def test_kernel_is_compiled_again_only_when_what_it_uses_changes(package):
    assert run(package).stdout == "4 0\n"
    (package / "unrelated.py").write_text("def greet():\n    return 2\n")
    assert run(package).stdout == "4 1\n"
    (package / "constants.py").write_text("STEP = 2\n")
    assert run(package).stdout == "6 0\n"
    assert len(list(package.glob("__pycache__/*.nbc"))) == 1


CHAIN = """
from swath.compiled import njit

@njit(no_cpython_wrapper=True, _nrt=False)
def squares(x):
    total = 0
    for i in range(len(x)):
        if x[i] < 0:
            raise ValueError("negative")
        total += x[i] ** 2 // (i + 1)
    return total

@njit(cache=True)
def middle(x):
    return squares(x) + 1

@njit(cache=True)
def top(x):
    return 2 * middle(x)
"""


def test_a_callee_compiled_apart_comes_back_with_each_cached_caller(package):
    (package / "chain.py").write_text(CHAIN)
    start = "import numpy as np; from swath.chain import *; x = np.arange(4); "
    copies = "sum('define' in s and 'squares' in s for s in code.splitlines())"
    job = f"y = middle(x); (code,) = middle.inspect_llvm().values(); print(y, {copies})"
    assert run(package, start + job).stdout == "4 0\n"
    job = "print(top(x), len(middle.stats.cache_hits), len(top.stats.cache_hits)); top(-x)"
    assert run(package, start + job).stdout == "8 1 0\n"
    last = run(package, start + job)
    assert last.stdout == "8 0 1\n"
    assert "ValueError: negative" in last.stderr


def test_a_copied_callee_cannot_be_replaced_by_one_that_was_loaded_earlier(package):
    step = "        total += x[i] ** 2 // (i + 1)\n"
    too_long_to_inline = CHAIN.replace(
        step, "".join(step.replace("1", f"{k}1") for k in range(1, 20))
    )
    (package / "chain.py").write_text(too_long_to_inline.replace("no_cpython_wrapper=True, ", ""))
    job = "import numpy as np; from swath.chain import *; middle(np.arange(4)); "
    code = run(package, job + "print(*middle.inspect_llvm().values())").stdout
    copies = [line for line in code.splitlines() if "define" in line and "@_ZN5swath" in line]
    (copy,) = [line for line in copies if "squares" in line]
    assert copy.startswith("define internal")


def test_an_upgrade_under_a_running_program_leaves_no_old_code_behind(package):
    upgrade = "import pathlib; p = pathlib.Path('swath/callee.py'); "
    upgrade += "p.write_text(p.read_text().replace('x + STEP', 'x + 10 * STEP'))"
    assert run(package, f"import swath.callee; {upgrade}; {JOB}").stdout == "4 0\n"
    assert run(package).stdout == "22 0\n"


@pytest.mark.skipif(os.name == "nt", reason="the user's cache folder does not follow HOME")
def test_no_writable_folder(package):
    (package / "__pycache__").touch()
    (package / "home").touch()
    result = run(package, HOME=str(package / "home"))
    assert result.stdout == "4 0\n"
    assert "NUMBA_CACHE_DIR" in result.stderr


def test_no_kernel_goes_round_the_cache():
    direct = [
        file.name
        for file in PACKAGE.rglob("*.py")
        if "cache=True" in (text := file.read_text()) and "from swath.compiled import" not in text
    ]
    assert direct == []
