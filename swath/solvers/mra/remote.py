"""The MRA's subtrees on a cluster. The few regions above them stay with the caller."""

import threading
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from swath.solvers.cluster.context import current_cluster
from swath.solvers.cluster.driver import Cluster
from swath.solvers.mra.blocks import Block
from swath.solvers.mra.kernel import ChartedKernel
from swath.solvers.mra.solver import MRASolver
from swath.solvers.mra.tasks import BlockRows, BlockTask


class _Setting(NamedTuple):
    """One value of the parameters. `caller` is the thread that asks, such as a sampler's chain."""

    kernel: ChartedKernel
    offset: np.ndarray
    caller: int
    token: str


@dataclass(eq=False)
class _Subtree:
    """A block and its rows, on a worker. `latest` only saves time: losing it changes nothing."""

    block: Block
    rows: BlockRows
    latest: dict[int, tuple[str, BlockTask]] = field(default_factory=dict)

    def __reduce__(self) -> tuple:
        return _Subtree, (self.block, self.rows)

    def task(self, setting: _Setting, changed: Mapping[str, np.ndarray]) -> BlockTask:
        if self.latest.get(setting.caller, ("",))[0] != setting.token:
            size = len(self.rows.response)
            rows = self.rows._replace(**{k: np.full(size, v) for k, v in changed.items()})
            task = BlockTask(self.block, setting.kernel, rows.less(setting.offset))
            self.latest[setting.caller] = setting.token, task
        return self.latest[setting.caller][1]


def _call(method: Callable[..., Any], setting: _Setting, subtree: _Subtree, item: tuple) -> Any:
    changed, arguments = item
    return method(subtree.task(setting, changed), *arguments)


class RemoteSubtrees:
    """A solver's subtrees at one value of the parameters."""

    def __init__(
        self, cluster: Cluster, solver: MRASolver, rows: BlockRows, setting: _Setting
    ) -> None:
        self.cluster, self.setting = cluster, setting
        self.blocks = [block for block in solver.blocks if not block.children]

        def place() -> tuple[BlockRows, list[Any]]:
            return rows, cluster.place(_Subtree(b, rows.part(b.rows)) for b in self.blocks)

        first, self.placed = cluster.once(solver, place)
        # Rows travel again only if a parameter moves them, and equal values travel as one.
        self.changed = {
            name: getattr(rows, name)
            for name in ("response", "noise")
            if not np.array_equal(getattr(rows, name), getattr(first, name))
        }

    @classmethod
    def find(
        cls, solver: MRASolver, kernel: ChartedKernel, rows: BlockRows, offset: np.ndarray
    ) -> Self | None:
        """The subtrees on the current cluster, if there is one and the tree has several."""
        cluster = current_cluster()
        if cluster is None or len(solver.levels) == 1:
            return None
        setting = _Setting(kernel, offset, threading.get_ident(), uuid.uuid4().hex)
        return cls(cluster, solver, rows, setting)

    def call(
        self, method: Callable[..., Any], arguments: Mapping[Block, tuple]
    ) -> dict[Block, Any]:
        """A method of `BlockTask`, on each subtree for which there are arguments."""
        items = {
            number: (self._changes(block), arguments[block])
            for number, block in enumerate(self.blocks)
            if block in arguments
        }
        results = self.cluster.visit(partial(_call, method, self.setting), self.placed, items)
        return {self.blocks[number]: result for number, result in results.items()}

    def _changes(self, block: Block) -> dict[str, np.ndarray]:
        parts = {name: values[block.rows] for name, values in self.changed.items()}
        return {k: part[:1] if (part == part[:1]).all() else part for k, part in parts.items()}
