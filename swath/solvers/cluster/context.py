"""Which cluster, if any, the solvers are to use. Without one, Dask is never imported."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

from swath.solvers.cluster.driver import Cluster
from swath.solvers.threads import map_threads

_current: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


def current_cluster() -> Cluster | None:
    """The cluster of the enclosing `use_client`."""
    return _current.get()


@contextmanager
def use_client(client: Any) -> Iterator[None]:
    """Send the solvers' work to a Dask client inside the block. `None` changes nothing."""
    if client is None:
        yield
        return
    cluster = Cluster(client)
    token = _current.set(cluster)
    try:
        with warnings.catch_warnings():
            # Dask advises scattering large inputs, but it cannot rebuild what was scattered.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        _current.reset(token)
        cluster.release()
    if not cluster.used:
        warnings.warn(
            "Nothing ran on the Dask cluster: this job is too small to split, or has no part "
            "that can be spread. It ran in this process.",
            stacklevel=4,
        )


@contextmanager
def locally() -> Iterator[None]:
    """Keep the solvers' work in this process, for a job that is not worth sending the data for."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def with_current_cluster[T, R](function: Callable[[T], R]) -> Callable[[T], R]:
    """`function`, seeing the caller's cluster from whichever thread it is called."""
    if current_cluster() is None:
        return function
    context = copy_context()
    return lambda argument: context.copy().run(function, argument)


def map_blocks[T, B, R](
    compute: Callable[[B], R],
    items: Sequence[T],
    build: Callable[[T], B],
    finish: Callable[[T, R], Any] = lambda _, result: result,
) -> list[Any]:
    """`finish(item, compute(build(item)))` of each item, on threads or else on the cluster.

    Only `compute` and its blocks travel, so `build` and `finish` may refer to all the data.
    """
    cluster = current_cluster()
    if cluster is None or len(items) < 2:
        return map_threads(lambda item: finish(item, compute(build(item))), items)
    results = cluster.stream(compute, map(build, items), threaded=True)
    return [finish(item, result) for item, result in zip(items, results, strict=True)]
