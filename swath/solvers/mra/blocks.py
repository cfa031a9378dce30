"""The tree cut into blocks: pieces of work that exchange only small summaries.

A block is either a whole subtree or one region above the subtrees. It carries everything that it
needs of the partition, in flat arrays for compiled code.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from swath.geometry.partition import Nodes, Partition
from swath.solvers.mra.buffers import BufferPool
from swath.solvers.mra.covariance import new_pairs
from swath.solvers.mra.kernel import KernelTable

# Columns of a block's table. A leaf has no links, and -1 for the sizes of its children.
INHERITED, OWN, FRONT, LINKS, LEFT, RIGHT, TAPE = range(7)
SLOTS = 4
# New points meet a leaf this many at a time.
CHUNK = 96
# Bounds on a subtree: large enough to be worth a task, small enough to stop soon after Ctrl-C.
SUBTREE_ROWS = (6_000, 60_000)


class Tree(NamedTuple):
    """A block's regions, children first. `fronts` index `sites`, whose observations come first.

    `nodes` are those of the sites that are averages. It has no runs if there are none.
    """

    table: np.ndarray
    fronts: np.ndarray
    links: np.ndarray
    sites: np.ndarray
    extras: int
    nodes: Nodes


class Workspace(NamedTuple):
    """All the scratch memory of one walk. The last three serve fronts that have averages."""

    slots: np.ndarray
    points: np.ndarray
    pairs: np.ndarray
    stack: np.ndarray
    among_nodes: np.ndarray
    shares: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """`regions` and `site_ids` tie it to the partition; `rows` are its own observations."""

    tree: Tree
    regions: range
    site_ids: np.ndarray
    rows: slice
    children: tuple[int, ...]
    depth: int
    pool: BufferPool = field(default_factory=BufferPool.shared)

    @cached_property
    def tape_sizes(self) -> np.ndarray:
        """How many numbers each region's factors take."""
        return _tape_sizes(self.tree.table, self.tree.extras)

    @cached_property
    def owned(self) -> np.ndarray:
        """Which of the block's sites are its own, and not inherited from above."""
        inherited, start = self.tree.table[-1, [INHERITED, FRONT]]
        owned = np.ones(len(self.site_ids), dtype=bool)
        owned[self.tree.fronts[start : start + inherited]] = False
        return owned

    @cached_property
    def widest(self) -> int:
        """The order of the largest matrix in a walk."""
        table = self.tree.table
        return int((table[:, INHERITED] + table[:, OWN]).max()) + self.tree.extras

    @cached_property
    def most_nodes(self) -> int:
        """The most nodes in a front, if any of the block's sites is an average, and otherwise 0."""
        tree = self.tree
        if not len(tree.nodes.runs):
            return 0
        counts = np.maximum(np.diff(tree.nodes.runs)[tree.fronts, 0], 1)
        totals = np.append(0, np.cumsum(counts))
        return int(np.diff(totals[[*tree.table[:, FRONT], -2]]).max())

    @cached_property
    def summary_sizes(self) -> list[int]:
        """The order of the block's own summary, and then of those of its child blocks."""
        root = self.tree.table[-1]
        sizes = root[[INHERITED, LEFT, RIGHT] if self.children else [INHERITED]]
        return (sizes + self.tree.extras).tolist()

    @cached_property
    def _largest_summary(self) -> int:
        return int(self.tree.table[:, [INHERITED, LEFT, RIGHT]].max()) + self.tree.extras

    def new_tape(self, keep: bool) -> np.ndarray:
        """Room for the factors of every region, or of one at a time."""
        return self.pool.borrow(self.tape_sizes.sum() if keep else self.tape_sizes.max())

    def workspace(self, kernel: KernelTable, columns: int = CHUNK) -> Workspace:
        """Scratch memory, for walks that carry up to `columns` columns through a front."""
        longest = max(self.widest, columns)
        nodes = self.most_nodes
        return Workspace(
            self.pool.borrow(SLOTS, self.widest * longest),
            np.empty(len(self.tree.sites) * max(self.widest, nodes)),
            new_pairs(kernel, max(longest, nodes)),
            self.pool.borrow(self.depth + 2, self._largest_summary**2),
            self.pool.borrow(nodes * max(nodes, CHUNK)),
            np.empty(nodes),
            np.empty(self.widest + 1, dtype=np.int64),
        )


def cut_into_blocks(partition: Partition, extras: int) -> list[list[Block]]:
    """The blocks by level, from the root down. `children` index the next level.

    `extras` counts what each summary holds besides knots: a constant and the coefficients. The
    cuts depend on the data alone, so results do not depend on the number of threads.
    """
    regions = partition.regions
    # A footprint costs about as much as its nodes would as points.
    rows = len(partition.order)
    weight = 1 if partition.nodes is None else len(partition.nodes.weights) / rows
    most_rows = np.clip(weight * rows / 12, *SUBTREE_ROWS) / weight
    levels: list[list[Block]] = []
    roots = [len(regions) - 1]
    while roots:
        level: list[Block] = []
        below: list[int] = []
        for root in roots:
            region = regions[root]
            if region.children and len(region.rows) > most_rows:
                children = (len(below), len(below) + 1)
                level.append(_block(partition, range(root, root + 1), children, extras))
                below += region.children
            else:
                first = root
                while regions[first].children:
                    first = regions[first].children[0]
                level.append(_block(partition, range(first, root + 1), (), extras))
        levels.append(level)
        roots = below
    return levels


def _block(partition: Partition, indices: range, children: tuple[int, ...], extras: int) -> Block:
    regions = partition.regions
    entries, links = [], [np.empty(0, dtype=np.int32)]
    depths = dict.fromkeys(regions[indices[0]].children, 0)
    front_start = link_start = 0
    for index in indices:
        region = regions[index]
        below = [regions[child].link for child in region.children]
        sizes = [len(link) for link in below] or [-1, -1]
        own = len(region.front) - len(region.link)
        entries.append((len(region.link), own, front_start, link_start, *sizes, 0))
        links += below
        front_start += len(region.front)
        link_start += sum(sizes) if below else 0
        depths[index] = max((depths[child] + 1 for child in region.children), default=0)
    table = np.array(entries, dtype=np.int64)
    table[1:, TAPE] = np.cumsum(_tape_sizes(table, extras))[:-1]
    all_fronts = np.concatenate([regions[index].front for index in indices])
    site_ids, fronts = _numbered(all_fronts)
    # The spare entry is where a last region with no sites of its own would have its first.
    fronts = np.append(fronts, 0)
    sites = partition.sites.take(site_ids, axis=1)
    nodes = partition.nodes and partition.nodes.of(site_ids)
    if nodes is None or not len(nodes.weights):
        nodes = Nodes(np.empty((0, 2), dtype=np.int64), np.empty((len(sites), 0)), np.empty(0))
    tree = Tree(table, fronts.astype(np.int32), np.concatenate(links), sites, extras, nodes)
    rows = range(0) if children else regions[indices[-1]].rows
    own_rows = slice(rows.start, rows.stop)
    return Block(tree, indices, site_ids, own_rows, children, depths[indices[-1]])


def _numbered(sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct sites in order, and each entry's place among them."""
    # Fronts are made of rising runs, which a stable sort merges far faster than np.unique sorts.
    order = np.argsort(sites, kind="stable")
    is_new = np.diff(sites[order], prepend=-1) > 0
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return sites[order[is_new]], places


def _tape_sizes(table: np.ndarray, extras: int) -> np.ndarray:
    inherited, own = table[:, INHERITED], table[:, OWN]
    return (inherited + own) ** 2 + own * (inherited + extras) + own**2 * (table[:, LEFT] >= 0)
