"""The API reference is generated, but its pages list the names by hand."""

import re
from pathlib import Path

import swath
from swath.models.loading import MODELS, model_class
from swath.models.mra.stack_fit import StackFit


def test_the_reference_has_every_public_name():
    pages = (Path(__file__).parents[2] / "docs" / "reference").glob("*.md")
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    listed = set(re.findall(r"^::: (\S+)", text, flags=re.MULTILINE))

    public = {f"swath.{name}" for name in swath.__all__ if name != "gp"}
    public |= {f"swath.gp.{name}" for name in swath.gp.__all__}
    for fit in {model_class(name)._fit_class for name in MODELS} - {swath.Fit} | {StackFit}:
        if any(not name.startswith("_") and not hasattr(swath.Fit, name) for name in vars(fit)):
            public.add(f"{fit.__module__}.{fit.__name__}")
    assert public - listed == set()
