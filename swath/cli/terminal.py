"""What the user sees besides results: progress, warnings, errors, Ctrl-C and the exit status."""

import os
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from swath.errors import ConvergenceWarning, DataWarning

BAD_INPUT, NOT_CONVERGED, BUG, INTERRUPTED = 1, 3, 70, 130

_USERS_MISTAKES = (ValueError, OSError, MemoryError, ModuleNotFoundError)
_ARGUMENT = re.compile(
    r"(?<![\w-])(geometry|kernel|time|noise_sd|knots|leaf_size|family|resolutions|basis|covariance"
    r"|exposure|link|field|mask|patterns|footprint|grid|sensor|reference"
    r"|draws|tune|chains|target_accept|max_iterations|threads)="
)
_SHOW_CURSOR = "\x1b[?25h"


def say(message: str, quiet: bool = False) -> None:
    """Report progress on standard error, which keeps standard output for results."""
    if not quiet:
        print(message, file=sys.stderr, flush=True)


def flag(argument: str) -> str:
    """The option that stands for a Python argument."""
    return "--" + argument.replace("_", "-")


@contextmanager
def reporting() -> Iterator[None]:
    """Turn warnings and the user's mistakes into one-line messages, and Ctrl-C into an exit."""
    with warnings.catch_warnings(), _on_interrupt(_exit_at_once):
        warnings.showwarning = _WarningPrinter()
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            yield
        except _USERS_MISTAKES as error:
            if os.environ.get("SWATH_TRACEBACK"):
                traceback.print_exc()
            say(f"Error: {_in_flags(str(error) or type(error).__name__)}")
            sys.exit(BAD_INPUT)
        except Exception:
            traceback.print_exc()
            say("This is a fault in swath, not in your input. Please report the lines above.")
            sys.exit(BUG)


@contextmanager
def writing() -> Iterator[None]:
    """Let Ctrl-C unwind the block in the usual way, so that no half-written file stays behind."""
    try:
        with _on_interrupt(signal.default_int_handler):
            yield
    except KeyboardInterrupt:
        _exit_at_once()


@contextmanager
def _on_interrupt(handler: Any) -> Iterator[None]:
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _exit_at_once(*_: object) -> None:
    """Exit without unwinding: samplers catch KeyboardInterrupt, and thread pools wait for work."""
    if multiprocessing := sys.modules.get("multiprocessing"):
        for child in multiprocessing.active_children():
            child.kill()
    # The signal may have come in the middle of a write to sys.stderr, which is not reentrant.
    os.write(2, f"{_SHOW_CURSOR if os.isatty(2) else ''}\nInterrupted.\n".encode())
    os._exit(INTERRUPTED)


def _in_flags(message: str) -> str:
    """Respell a message's `leaf_size=` as `--leaf-size`."""

    def respelled(match: re.Match[str]) -> str:
        has_value = re.match(r"[\w'\"(\[]", message[match.end() :])
        return flag(match[1]) + (" " if has_value else "")

    return _ARGUMENT.sub(respelled, message)


class _WarningPrinter:
    """Prints each warning once, though the reader and the model may both give it."""

    def __init__(self) -> None:
        self.seen: set[str] = set()

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        gist = re.sub(r" in [\d,]+ of [\d,]+ rows", "", str(message))
        if gist not in self.seen:
            self.seen.add(gist)
            say(f"Warning: {_in_flags(str(message))}")
