"""Where an iterative solver starts, inside a fit.

A solver keeps nothing between calls, so that a density is a function of its inputs alone, whatever
ran before and on whichever thread. A fit may lend it a state to start from, for one evaluation.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Visit:
    """One evaluation of a model. Each solver looks itself up in `starts`, and fills in `ends`.

    `slack` is the error that the log density may have. A solver that runs out of iterations before
    then says so in `problem`.
    """

    starts: Mapping[Any, Any]
    slack: float
    ends: dict[Any, Any] = field(default_factory=dict)
    problem: str | None = None


_current: ContextVar[Visit | None] = ContextVar("visit", default=None)


def current_visit() -> Visit | None:
    """The evaluation in progress, if a fit is making one."""
    return _current.get()


@contextmanager
def visiting(starts: Mapping[Any, Any], slack: float = 1e-3) -> Iterator[Visit]:
    """Lend `starts` to the solvers that run inside the block."""
    token = _current.set(visit := Visit(starts, slack))
    try:
        yield visit
    finally:
        _current.reset(token)
