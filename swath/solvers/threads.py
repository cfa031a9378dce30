"""Sharing the cores among serial kernels that release the GIL.

Numba's own thread pools do not survive PyMC's forked workers or nutpie's threads, so each
call makes a pool of its own.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from swath.errors import whole_number
from swath.limits import available_cores, cpu_quota

_BLOCK_ROWS = 16_384


class _Shared:
    """What the concurrent callers in one process, such as nutpie's chains, have in common."""

    def __init__(self) -> None:
        self.limit: int | None = None
        self.forget_callers()

    def forget_callers(self) -> None:
        self.lock = threading.Lock()
        self.callers: set[int] = set()
        self.blas_limit: Any = None


_shared = _Shared()
_worker = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.forget_callers)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def thread_count() -> int:
    """How many threads swath may use: the current limit, or else every available core."""
    return available_cores() if _shared.limit is None else _shared.limit


@contextmanager
def limit_threads(threads: int | None) -> Iterator[None]:
    """Cap the threads used inside the block, BLAS included. `None` sets no cap of its own."""
    if threads is None:
        # BLAS counts the machine's cores, and is throttled if its cgroup grants fewer.
        pools = _controller().info() if cpu_quota() and not _shared.callers else []
        cores = available_cores()
        excess = {pool["prefix"]: cores for pool in pools if pool["num_threads"] > cores}
        with _controller().limit(limits=excess) if excess else nullcontext():
            yield
        return
    previous, _shared.limit = _shared.limit, whole_number("threads", threads)
    try:
        with _controller().limit(limits=int(threads)):
            yield
    finally:
        _shared.limit = previous


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last concurrent caller has left."""
    caller = threading.get_ident()
    if caller in _shared.callers:  # counted twice, it would get half its share of the threads
        yield
        return
    with _shared.lock:
        if not _shared.callers:
            _shared.blas_limit = _controller().limit(limits=1)
        _shared.callers.add(caller)
    try:
        yield
    finally:
        with _shared.lock:
            _shared.callers.remove(caller)
            if not _shared.callers:
                _shared.blas_limit.restore_original_limits()


def row_blocks(count: int, size: int = _BLOCK_ROWS) -> list[slice]:
    """Runs of nearly equal length, at most `size`, that cover `count` rows."""
    edges = np.linspace(0, count, -(-count // size) + 1).astype(int).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def _mark_worker() -> None:
    _worker.active = True


def map_threads[T, R](function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, in order, on this caller's share of the threads.

    A call from inside a worker runs serially. Ctrl-C drops the items not yet started.
    """
    tasks = list(items)
    if getattr(_worker, "active", False):
        return [function(task) for task in tasks]
    with serial_blas():
        workers = min(thread_count() // len(_shared.callers), len(tasks))
        if workers <= 1:
            return [function(task) for task in tasks]
        pool = ThreadPoolExecutor(workers, initializer=_mark_worker)
        try:
            return list(pool.map(function, tasks))
        finally:
            pool.shutdown(cancel_futures=True)
