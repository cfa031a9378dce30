"""The warnings that swath gives. Bad input raises the built-in `ValueError`."""

import warnings
from importlib import import_module
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import Any


class ConvergenceWarning(UserWarning):
    """A fit finished, but its diagnostics say that it should not be trusted as it is."""


class DataWarning(UserWarning):
    """The data can be used, but look as if they do not mean what they say."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the user's own line, however deep in swath it arises."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parent),))


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """An argument that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def import_geo(module: str, purpose: str) -> ModuleType:
    """Import a library of the ``geo`` extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with swath's geo extra. "
            "Install it with: pip install 'swath[geo]'"
        ) from error
