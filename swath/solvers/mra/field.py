"""The MRA's prior as a linear map from standard normal weights, one for each site, to the field."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from swath.solvers.mra.blocks import Block
from swath.solvers.mra.extension import Front, solve
from swath.solvers.mra.field_walks import walk_field, walk_field_back
from swath.solvers.mra.kernel import ChartedKernel, Kernel
from swath.solvers.mra.solver import NOT_FACTORED, MRASolver, NewSites
from swath.solvers.threads import map_threads


class PriorField:
    """The field at every site, observations and knots, for given weights.

    Weights are a vector or a matrix with a row per site. With `keep`, the regions' factors stay on
    `tape`. Raises `LinAlgError` if they cannot be computed.
    """

    def __init__(
        self, solver: MRASolver, kernel: Kernel, weights: np.ndarray, keep: bool = True
    ) -> None:
        self.solver, self.kernel = solver, ChartedKernel(kernel, solver.partition.chart)
        if len(weights) != solver.site_count:
            raise ValueError(f"The basis needs {solver.site_count} weights, not {len(weights)}.")
        if not self.kernel.valid:
            raise np.linalg.LinAlgError(NOT_FACTORED)
        self.tape = solver.blocks[0].pool.borrow(solver.tape_size if keep else 0)
        self.values = np.array(weights, dtype=float)
        columns = self.values.reshape(len(weights), -1)

        def step(block: Block) -> bool:
            local, table = columns[block.site_ids], self.kernel.table
            tape = solver.part_of(self.tape, block) if keep else block.new_tape(keep)
            work = block.workspace(table, columns.shape[1])
            done = walk_field(block.tree, table, tape, int(keep), work, local)
            columns[block.site_ids[block.owned]] = local[block.owned]
            return done

        for level in solver.levels:
            if not all(map_threads(step, level)):
                raise np.linalg.LinAlgError(NOT_FACTORED)

    @property
    def at_data(self) -> np.ndarray:
        """The field at the observations, in the order in which they were given."""
        result = np.empty_like(self.values[: self.solver.size])
        result[self.solver.partition.order] = self.values[: self.solver.size]
        return result

    def predict(self, sites: NewSites) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the field at new points, given the weights."""
        result = np.empty((2, len(sites.order)))
        for front, rows, u in self.leaves(sites):
            prior = self.kernel.variance_at(sites.points[:, rows])
            for part, g in front.pieces(sites.points[:, rows]):
                result[:, rows][:, part] = u @ g, prior[part] - (g**2).sum(axis=0)
        mean, variance = sites.unsort(result)
        return mean, np.maximum(variance, 0.0)

    def covariance(self, sites: NewSites) -> np.ndarray:
        """The dense covariance among new points, given the weights."""
        parts = [np.empty((0, 0))]
        for front, rows, _ in sorted(self.leaves(sites), key=lambda leaf: leaf[1].start):
            points = sites.points[:, rows]
            parts.append(front.remainder(points, front.whiten(points)))
        return sites.unsort(sites.unsort(block_diag(*parts)).T)

    def draw(self, sites: NewSites, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws at new points given the weights, of shape (count, new points)."""
        out, metric = np.empty((count, len(sites.order))), self.solver.partition.metric
        for front, rows, u in self.leaves(sites):
            columns = np.repeat(u[:, None], count, axis=1)
            out[:, sites.order[rows]] = front.draw(sites.points[:, rows], columns, metric, rng).T
        return out

    def sparse_basis(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """F and Γ, such that the field at the observations is F η with η ~ N(0, Γ).

        As in the paper, a region's basis functions are the covariances of what its ancestors
        leave unexplained with its own sites, and Γ inverts their block.
        """
        partition, size = self.solver.partition, self.solver.size
        fronts = {
            index: Front.read(self.kernel, block.tree, node, self.solver.part_of(self.tape, block))
            for block in self.solver.blocks
            for node, index in enumerate(block.regions)
        }
        basis, weights = [], []
        # How each region's observations depend on the knots that it inherits. Children come first.
        loadings: dict[int, np.ndarray] = {}
        for index, region in enumerate(partition.regions):
            U, c = fronts[index].U, fronts[index].inherited
            on_front = np.zeros((len(region.rows), len(U)))
            for child in region.children:
                below = partition.regions[child]
                start = below.rows.start - region.rows.start
                on_front[start : start + len(below.rows), below.link] = loadings.pop(child)
            if not region.children:
                on_front[:, c:] = np.eye(len(region.rows))
            own, inverse = region.front[c:], solve(U[c:, c:], np.eye(len(U) - c))
            rows = partition.order[region.rows.start : region.rows.stop]
            basis.append((on_front[:, c:] @ (U[c:, c:].T @ U[c:, c:]), rows, own))
            weights.append((inverse @ inverse.T, own, own))
            loadings[index] = on_front[:, :c] + on_front[:, c:] @ U[c:, :c]
        count = self.solver.site_count
        return _assemble(basis, (size, count)), _assemble(weights, (count, count))

    def leaves(self, sites: NewSites) -> Iterator[tuple[Front, slice, np.ndarray]]:
        """Each leaf with new points, their range, and its whitened front."""
        if sites.solver is not self.solver:
            raise ValueError("For new points in groups, build the solver with everywhere=True.")
        for block in self.solver.blocks:
            tape = self.solver.part_of(self.tape, block)
            for node, index in enumerate(block.regions):
                region, (start, stop) = self.solver.partition.regions[index], sites.spans[index]
                if stop > start and not region.children:
                    front = Front.read(self.kernel, block.tree, node, tape)
                    u = solve(front.U, self.values[region.front], transposed=True)
                    yield front, slice(start, stop), u


def field_gradient(
    solver: MRASolver,
    kernel: Kernel,
    weights: np.ndarray,
    values: np.ndarray,
    tape: np.ndarray,
    cotangent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of cotangent @ field.at_data in the kernel's parameters and in the weights."""
    charted = ChartedKernel(kernel, solver.partition.chart)
    slopes, total = np.zeros(solver.site_count), charted.new_gradient()
    slopes[: solver.size] = cotangent[solver.partition.order]

    def step(block: Block) -> tuple[np.ndarray, np.ndarray]:
        ids, gradient = block.site_ids, charted.new_gradient()
        local, work = slopes[ids] * block.owned, block.workspace(charted.table, 1)
        factors = solver.part_of(tape, block)
        walk_field_back(
            block.tree, charted.table, factors, work, weights[ids], values[ids], local, gradient
        )
        return local, gradient

    for level in reversed(solver.levels):
        for block, (local, gradient) in zip(level, map_threads(step, level), strict=True):
            slopes[block.site_ids] = local + slopes[block.site_ids] * ~block.owned
            total += gradient
    return charted.parameter_gradient(total), slopes


def draw_prior(
    solver: MRASolver,
    kernel: Kernel,
    count: int,
    rng: np.random.Generator,
    coefficient_sd: np.ndarray | None = None,
) -> np.ndarray:
    """Draws of covariates @ coefficients + f at the observations, of shape (count, rows)."""
    field = PriorField(solver, kernel, rng.standard_normal((solver.site_count, count)), keep=False)
    coefficients = rng.standard_normal((len(solver.rotation), count))
    field.values[: solver.size] += solver.loadings(coefficient_sd) @ coefficients
    return field.at_data.T


def _assemble(pieces: list[tuple], shape: tuple[int, int]) -> sparse.csr_array:
    values = np.concatenate([dense.ravel() for dense, _, _ in pieces])
    rows = np.concatenate([np.repeat(rows, len(columns)) for _, rows, columns in pieces])
    columns = np.concatenate([np.tile(columns, len(rows)) for _, rows, columns in pieces])
    return sparse.csr_array((values, (rows, columns)), shape=shape)
