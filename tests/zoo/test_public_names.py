"""Editors, type checkers and `help` see the public interface, and nothing else."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import swath
from swath.models.loading import MODELS, model_class

FITS = {model_class(name)._fit_class for name in MODELS} - {swath.Fit}
PUBLIC = [getattr(swath, name) for name in swath.__all__ if name != "gp"]
PUBLIC += sorted(FITS, key=lambda kind: kind.__name__)
# What PyMC asks of a distribution, and documents itself.
PYMC_PROTOCOL = ("rv_op", "logp", "support_point")


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("swath")]
    return {name for base in ours for name in vars(base) if not name.startswith("_")}


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_docstring_names_every_argument(public):
    assert public.__doc__
    functions = [public]
    if inspect.isclass(public):
        functions = [getattr(public, name) for name in members(public) - set(PYMC_PROTOCOL)]
    for function in filter(inspect.isfunction, (getattr(f, "__func__", f) for f in functions)):
        words = set(re.findall(r"\w+", inspect.getdoc(function) or ""))
        arguments = set(inspect.signature(function).parameters) - {"self", "cls", "kwargs"}
        assert words, function
        assert arguments <= words, function


@pytest.mark.parametrize("name", MODELS)
def test_help_on_a_model_and_its_fit_shows_only_what_the_manual_has(name):
    model = model_class(name)
    described = {"name", "gaussian", "time", "units"}
    used = {"fit", "methods", "default_method", "pymc_model", "with_data"}
    assert members(model) == described | used
    assert set(inspect.signature(model).parameters) <= set(re.findall(r"\w+", model.__doc__))
    manual = "".join(page.read_text() for page in Path(__file__).parents[2].glob("docs/*.md"))
    assert members(model._fit_class) <= set(re.findall(r"[`.](\w+)", manual))


def test_a_type_checker_sees_every_name(tmp_path):
    pytest.importorskip("mypy")
    lines = ["import swath", *(f"reveal_type(swath.{name})" for name in swath.__all__)]
    lines += ["reveal_type(swath.gp.MRA)", "swath.MRAModle"]
    lines += [
        f"def {n}(m: swath.{kind}) -> None: reveal_type(m.fit())" for n, kind in MODELS.items()
    ]
    (tmp_path / "use.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", str(tmp_path / "use.py")]
    root = Path(__file__).parents[2]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout
    revealed = re.findall(r'Revealed type is "(.*)"', printed)
    assert len(revealed) == len(swath.__all__) + 1 + len(MODELS)
    assert "Any" not in revealed
    assert [re.sub(r"\[.*", "", kind).split(".")[-1] for kind in revealed[-len(MODELS) :]] == [
        model_class(name)._fit_class.__name__ for name in MODELS
    ]
    assert re.findall(r'error: Module has no attribute "(\w+)"', printed) == ["MRAModle"]
