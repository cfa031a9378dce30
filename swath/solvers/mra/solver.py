"""The MRA of a Gaussian process at fixed locations, for any kernel and data."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from swath.geometry.area_knots import node_locations, with_footprints
from swath.geometry.footprints import Footprints
from swath.geometry.layers import LayeredPartition
from swath.geometry.layout import PartitionLayout
from swath.geometry.partition import Partition
from swath.solvers.mra.blocks import Block, cut_into_blocks
from swath.solvers.mra.kernel import Kernel
from swath.solvers.mra.tile import SLACK
from swath.solvers.threads import map_threads, thread_count

# Factors are kept between the upward and downward walks up to this many bytes.
TAPE_BUDGET = 600e6
LARGEST_FRONT = 20_000
_MANY_LEVELS = " A group adds each level that lies on both sides of a cut, so merge some levels."
NOT_FACTORED = (
    "The MRA's covariance cannot be factored at these parameters. Check that they are finite "
    "and positive, and that the noise is not zero where locations repeat."
)


@dataclass(frozen=True, eq=False)
class NewSites:
    """New points and their rows of the design, sorted by leaf; `spans` has each region's range.

    `solver` is the one whose knots serve them: see `MRASolver.locate`.
    """

    order: np.ndarray
    spans: np.ndarray
    points: np.ndarray
    design: np.ndarray
    solver: "MRASolver"

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """Values along the last axis, back in the order in which the points were given."""
        return values[..., np.argsort(self.order)]


class MRASolver:
    """The model y = covariates @ coefficients + f(X) + noise, built once from the locations.

    The coefficients are independent N(0, coefficient_sd²). `Posterior` conditions it on data and
    `PriorField` gives its prior. The solver never changes, so threads may share it. With
    `footprints`, f(X) is each row's average over its nodes.

    A kernel with multipliers, groups or cycles needs knots of its own, so its form must be given as
    `kernel`, as must one with scales. With `everywhere`, each region carries every level of a
    group, which is slower.
    """

    def __init__(
        self,
        X: ArrayLike,
        layout: PartitionLayout | None = None,
        covariates: ArrayLike | None = None,
        coefficient_sd: ArrayLike | None = None,
        footprints: Footprints | None = None,
        *,
        kernel: Kernel | None = None,
        everywhere: bool = False,
    ) -> None:
        layout = layout or PartitionLayout()
        find_layers = kernel.layers if kernel else lambda *_: ()
        nodes = node_locations(X, footprints, layout)
        rows = np.arange(len(nodes)) if footprints is None else footprints.owners
        scales = kernel.scales if kernel else ()
        layered = LayeredPartition.build(nodes, rows, layout, find_layers, scales, map_threads)
        self._layered, self._footprints = replace(layered, everywhere=everywhere), footprints
        partition = with_footprints(self._layered.partition(), footprints)
        self.size = len(partition.order)
        design = _as_covariates(covariates, self.size)
        self.coefficient_sd = sd = _as_coefficient_sd(coefficient_sd, design.shape[1])
        # The solver's coefficients are N(0, I) and have orthogonal columns, which keeps confounded
        # or uncentred covariates accurate. `rotation` turns them into the user's.
        triangle = np.linalg.qr(design * sd, mode="r")
        self.rotation = sd[:, None] * np.linalg.svd(triangle)[2].T if sd.size else np.eye(0)
        self.design = (design @ self.rotation)[partition.order]
        self.design_squares = np.einsum("ij,ij->j", self.design, self.design)
        self._arrange(partition)

    def _arrange(self, partition: Partition) -> None:
        self.partition, self.site_count = partition, partition.sites.shape[1]
        self.levels = cut_into_blocks(partition, 1 + len(self.rotation))
        self.__dict__.pop("kept_blocks", None)
        starts = np.cumsum([0] + [block.tape_sizes.sum() + SLACK for block in self.blocks]).tolist()
        self.tape_size = starts.pop()
        self._tape_starts = dict(zip(self.blocks, starts, strict=True))
        widest = max(max(block.widest, block.most_nodes) for block in self.blocks)
        if widest > LARGEST_FRONT:
            raise ValueError(
                f"One region would need a dense matrix of order {widest:,}. Use a smaller "
                "leaf_size, more splits or fewer knots"
                f"{'' if self._footprints is None else ' or footprint_nodes'}."
                f"{_MANY_LEVELS if any(each.labels for each in partition.chart.layers) else ''}"
            )

    @property
    def blocks(self) -> list[Block]:
        """Every block, from the root down."""
        return [block for level in self.levels for block in level]

    @cached_property
    def kept_blocks(self) -> frozenset[Block]:
        """The blocks whose factors fit the budget. Those above the subtrees are always kept."""
        blocks = sorted(self.blocks, key=lambda block: not block.children)
        used = 8 * np.cumsum([block.tape_sizes.sum() for block in blocks])
        pairs = zip(blocks, used, strict=True)
        return frozenset(block for block, total in pairs if block.children or total <= TAPE_BUDGET)

    def loadings(self, coefficient_sd: np.ndarray | None = None) -> np.ndarray:
        """The covariates' term at the sorted rows, as a multiple of standard normal variables."""
        if coefficient_sd is None:
            return self.design
        return self.design @ np.linalg.solve(self.rotation, np.diag(coefficient_sd))

    def part_of(self, tape: np.ndarray, block: Block) -> np.ndarray:
        """Where a block's factors start, on a tape of `tape_size` numbers for the whole tree."""
        return tape[self._tape_starts[block] :]

    def locate(self, Xnew: ArrayLike, covariates: ArrayLike | None = None) -> NewSites:
        """Prepare new points once, for any number of predictions.

        A point whose level of a group has no row in its leaf needs that level's knots handed down
        to it. The sites then come with a solver of the same rows that has them.
        """
        points = self.partition.chart.points(Xnew)
        design = _as_covariates(covariates, points.shape[1])
        if design.shape[1] != len(self.rotation):
            raise ValueError(
                f"The new points need {len(self.rotation)} columns of covariates, as the data "
                f"have, not {design.shape[1]}."
            )
        order, spans = self.partition.locate(points)
        solver = self
        if not self._layered.serves(points):
            solver = copy.copy(self)
            solver._arrange(with_footprints(self._layered.partition(points), self._footprints))
        return NewSites(order, spans, points[:, order], (design @ self.rotation)[order], solver)

    def memory_bytes(self) -> int:
        """About the most memory that the solver and one gradient or prediction hold."""
        blocks = self.blocks
        kept = sum(block.tape_sizes.sum() for block in self.kept_blocks)
        passing = max(
            block.tape_sizes.sum() * (block not in self.kept_blocks)
            + 8 * block.widest**2
            + block.most_nodes**2
            for block in blocks
        )
        summaries = sum(block.summary_sizes[0] ** 2 for block in blocks)
        structure = sum(block.tree.sites.size + 2 * block.tree.fronts.size for block in blocks)
        rows = self.design.size + self.partition.sites.size + 8 * self.size
        return 8 * int(kept + thread_count() * passing + summaries + structure + rows)


def _as_covariates(covariates: ArrayLike | None, rows: int) -> np.ndarray:
    if covariates is None:
        return np.empty((rows, 0))
    design = np.asarray(covariates, dtype=float)
    if design.ndim != 2 or len(design) != rows:
        raise ValueError(
            f"covariates must be a matrix with a row for each of the {rows} locations, "
            f"not of shape {design.shape}."
        )
    if not np.isfinite(design).all():
        raise ValueError("covariates has missing or infinite values. Drop or fill those rows.")
    return design


def _as_coefficient_sd(sd: ArrayLike | None, count: int) -> np.ndarray:
    if count and sd is None:
        raise ValueError("With covariates, give coefficient_sd: the coefficients' prior sd.")
    values = np.asarray(1.0 if sd is None else sd, dtype=float)
    if values.shape not in ((), (count,)) or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f"coefficient_sd must be one positive number, or one for each of the {count} "
            f"covariates, not {sd!r}."
        )
    return np.broadcast_to(values, count)
