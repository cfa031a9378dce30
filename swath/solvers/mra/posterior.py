"""The MRA conditioned on data: likelihood, gradient, predictions, draws and leave-one-out."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from swath.solvers.mra.blocks import Block
from swath.solvers.mra.joint import block_loadings, draw_block
from swath.solvers.mra.kernel import ChartedKernel, Kernel
from swath.solvers.mra.remote import RemoteSubtrees
from swath.solvers.mra.solver import NOT_FACTORED, MRASolver, NewSites
from swath.solvers.mra.tasks import BlockRows, BlockTask, Gradients
from swath.solvers.threads import map_threads, serial_blas


class Posterior:
    """One factorisation, at one value of the parameters, and all that follows from it.

    `keep=False` is quicker when only `log_likelihood` and the coefficients are wanted. If the
    covariance cannot be factored, `log_likelihood` is minus infinity, the coefficients are NaN,
    and the methods raise `LinAlgError`. `coefficient_sd` replaces the one that the solver was
    built with, and the kernel's gradient is then followed by the gradient in it.
    """

    def __init__(
        self,
        solver: MRASolver,
        kernel: Kernel,
        y: ArrayLike,
        noise_variance: ArrayLike,
        keep: bool = True,
        coefficient_sd: np.ndarray | None = None,
    ) -> None:
        self.solver, self.keep, self.coefficient_sd = solver, keep, coefficient_sd
        self.kernel = ChartedKernel(kernel, solver.partition.chart)
        self.y = _per_row("y", y, solver.size)
        self.noise_variance = _per_row("The noise", noise_variance, solver.size)
        self.log_likelihood = -np.inf
        self.moments = np.full((len(solver.rotation) + 1,) * 2, np.nan)

        order, design = solver.partition.order, solver.design
        response, noise = self.y[order], self.noise_variance[order]
        with serial_blas(), np.errstate(all="ignore"):
            # A rough fit is taken out first, and put back exactly, so that a large mean does not
            # swamp the sums of squares.
            ridge = solver.design_squares + self.kernel.variance + noise.mean()
            self.offset = response @ design / ridge
            rows = BlockRows(response, design, noise)
            self.levels = [
                [BlockTask(b, self.kernel, rows.part(b.rows).less(self.offset)) for b in level]
                for level in solver.levels
            ]
            self._remote = RemoteSubtrees.find(solver, self.kernel, rows, self.offset)
            if self.kernel.valid and noise.min() >= 0:
                self._finish(*self._walk_up())

    @property
    def coefficient_mean(self) -> np.ndarray:
        """The posterior mean of the coefficients."""
        return self.solver.rotation @ (self.moments[0, 1:] + self.offset)

    @property
    def coefficient_cov(self) -> np.ndarray:
        """The posterior covariance of the coefficients."""
        return self.solver.rotation @ self.moments[1:, 1:] @ self.solver.rotation.T

    def coefficient_form(self) -> np.ndarray:
        """A, such that the data's log density given the coefficients b is -(1, b)' A (1, b) / 2."""
        change = np.eye(len(self.moments))
        change[1:] = np.column_stack([-self.offset, np.linalg.inv(self.solver.rotation)])
        return change.T @ self._form @ change

    def with_coefficients(self, mean: np.ndarray, cov: np.ndarray) -> "Posterior":
        """A copy in which the coefficients have this posterior, as further data may give them.

        Its gradient, predictions and leave-one-out are then those given all the data.
        """
        other, back = copy.copy(self), np.linalg.inv(self.solver.rotation)
        other.levels = [[replace(task) for task in level] for level in self.levels]
        other.moments = np.zeros_like(self.moments)
        other.moments[0] = 1.0, *(back @ mean - self.offset)
        other.moments[1:, 1:] = back @ cov @ back.T
        return other

    @cached_property
    def gradient(self) -> Gradients:
        """The log likelihood's gradient in `Kernel.parameters`, y and each noise variance."""
        total = Gradients(self.kernel.new_gradient(), *np.empty((2, self.solver.size)))
        for block, part in self._pass_moments(BlockTask.gradient).items():
            rows = self.solver.partition.order[block.rows]
            total.kernel[:] += part.kernel
            total.response[rows], total.noise_variance[rows] = part.response, part.noise_variance
        return total._replace(kernel=self._parameter_gradient(total.kernel))

    def summed_gradient(self) -> tuple[np.ndarray, float]:
        """The gradient in `Kernel.parameters`, and in a variance added to every row's noise."""
        total = np.sum(list(self._pass_moments(BlockTask.summed_gradient).values()), axis=0)
        return self._parameter_gradient(total[:-1]), total[-1]

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance, noise included, of each observation given all the others."""
        slope, precision = result = np.empty((2, self.solver.size))
        for block, part in self._pass_moments(BlockTask.leave_one_out).items():
            result[:, self.solver.partition.order[block.rows]] = part
        return self.y + slope / precision, 1 / precision

    def gain_on(self, solver: MRASolver) -> float:
        """How much higher the log likelihood is on another solver of the same rows."""
        again = Posterior(solver, self.kernel.source, self.y, self.noise_variance, keep=False)
        return again.log_likelihood - self.log_likelihood

    def serving(self, sites: NewSites) -> "Posterior":
        """The same posterior, on knots that serve the sites."""
        if sites.solver is self.solver:
            return self
        data = self.y, self.noise_variance
        return Posterior(sites.solver, self.kernel.source, *data, True, self.coefficient_sd)

    def predict(self, sites: NewSites) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of covariates @ coefficients + f, at `solver.locate(...)`."""
        if sites.solver is not self.solver:
            return self.serving(sites).predict(sites)

        def new_points(block: Block) -> tuple | None:
            spans = sites.spans[block.regions]
            start, stop = spans[-1]
            own = slice(start, start if block.children else stop)
            new = spans - start, sites.points[:, own], sites.design[own]
            return new if stop > start else None

        result = np.empty((2, len(sites.order)))
        for block, part in self._pass_moments(BlockTask.predict, new_points).items():
            if not block.children:
                result[:, slice(*sites.spans[block.regions[-1]])] = part
        result[0] += sites.design @ self.offset
        mean, variance = sites.unsort(result)
        return mean, np.maximum(variance, 0.0)

    def draw(
        self,
        sites: NewSites,
        count: int,
        rng: np.random.Generator,
        coefficients: np.ndarray | None = None,
    ) -> np.ndarray:
        """Joint draws of covariates @ coefficients + f, of shape (count, new points).

        The coefficients are drawn too, unless they are given, with a column for each draw.
        """
        if sites.solver is not self.solver:
            return self.serving(sites).draw(sites, count, rng, coefficients)
        self._require_factors()
        w = np.repeat(self.moments[:1].T, count, axis=1)
        if coefficients is None:
            w[1:] += self.coefficient_root @ rng.standard_normal(w[1:].shape)
        else:
            w[1:] = np.linalg.solve(self.solver.rotation, coefficients) - self.offset[:, None]
        streams = dict(zip(self.solver.blocks, rng.spawn(len(self.solver.blocks)), strict=True))
        out = np.empty((len(sites.order), count))

        def step(task: BlockTask, w: np.ndarray) -> tuple[list, None]:
            return draw_block(task, w, self.solver.partition, sites, streams[task.block], out), None

        self._walk_down(step, w)
        if len(self.offset):
            out += sites.unsort(sites.design.T).T @ (w[1:] + self.offset[:, None])
        return out.T

    def covariance(self, sites: NewSites) -> np.ndarray:
        """The dense posterior covariance among the new points."""
        if sites.solver is not self.solver:
            return self.serving(sites).covariance(sites)
        self._require_factors()
        parts: list[tuple[np.ndarray, np.ndarray]] = []
        with serial_blas():
            for level in reversed(self.levels):
                below = [[parts[child] for child in task.block.children] for task in level]
                parts = [
                    block_loadings(task, children, self.solver.partition, sites)
                    for task, children in zip(level, below, strict=True)
                ]
        h, rest = parts[0]
        spread = (h[:, 1:] + sites.design) @ self.coefficient_root
        return sites.unsort(sites.unsort(rest + spread @ spread.T).T)

    def release(self) -> None:
        """Free the factors, which are large. They are computed again if they are needed."""
        self.keep = False
        for level in self.levels:
            for task in level:
                task.kept = None

    def _parameter_gradient(self, by_table: np.ndarray) -> np.ndarray:
        gradient, sd = self.kernel.parameter_gradient(by_table), self.coefficient_sd
        if sd is None:
            return gradient
        mean_square = self.coefficient_mean**2 + np.diag(self.coefficient_cov)
        return np.append(gradient, (mean_square / sd**2 - 1) / sd)

    def _require_factors(self) -> None:
        if not np.isfinite(self.log_likelihood):
            raise np.linalg.LinAlgError(NOT_FACTORED)
        if not self.keep:
            self.keep = True
            self._walk_up()

    def _pass_moments(
        self, method: Callable[..., Any], extras: Callable[[Block], tuple | None] = lambda _: ()
    ) -> dict[Block, Any]:
        """A downward method of `BlockTask` on each block that has `extras`, wherever it lives."""
        far: dict[Block, tuple] = {}

        def step(task: BlockTask, moments: np.ndarray) -> tuple[list, Any]:
            arguments = extras(task.block)
            if arguments is not None and self._remote and not task.block.children:
                far[task.block] = moments, *arguments
            elif arguments is not None:
                return method(task, moments, *arguments)
            return [], None

        results = {task.block: result for task, result in self._walk_down(step, self.moments)}
        if self._remote:
            results |= {block: pair[1] for block, pair in self._remote.call(method, far).items()}
        return {block: result for block, result in results.items() if result is not None}

    def _walk_down(
        self, step: Callable[[BlockTask, Any], tuple[list, Any]], start: Any
    ) -> list[tuple[BlockTask, Any]]:
        """Run `step(task, what its parent passed)` on the blocks, a level at a time.

        A step returns what to pass to each child block, or nothing to skip them, and a result.
        """
        self._require_factors()
        results: list[tuple[BlockTask, Any]] = []
        incoming = {0: start}
        for level in self.levels:
            jobs = [(level[index], value) for index, value in incoming.items()]
            incoming = {}
            for (task, _), (below, result) in zip(
                jobs, map_threads(lambda job: step(*job), jobs), strict=True
            ):
                incoming.update(zip(task.block.children, below, strict=False))
                results.append((task, result))
        return results

    def _walk_up(self) -> tuple[np.ndarray, float]:
        summaries: list[np.ndarray] = []
        kept, far = self.solver.kept_blocks if self.keep else frozenset(), {}
        if remote := self._remote:
            far = remote.call(BlockTask.summarise, {b: ([], b in kept) for b in remote.blocks})

        def step(task: BlockTask) -> tuple[np.ndarray, float]:
            below = [summaries[child] for child in task.block.children]
            return far.get(task.block) or task.summarise(below, task.block in kept)

        log_determinant = 0.0
        for level in reversed(self.levels):
            results = map_threads(step, level)
            summaries = [summary for summary, _ in results]
            log_determinant += sum(value for _, value in results)
            if np.isnan(log_determinant):
                break
        return summaries[0], log_determinant

    def _finish(self, summary: np.ndarray, log_determinant: float) -> None:
        """Integrate the coefficients, whose prior mean is now minus the offset, out of the root."""
        constant, prior = self.solver.size * np.log(2 * np.pi), np.eye(len(self.offset))
        self._form = np.triu(summary) + np.triu(summary, 1).T
        self._form[0, 0] += constant + log_determinant
        if self.coefficient_sd is not None:
            root = self.solver.rotation / self.coefficient_sd[:, None]
            prior = root.T @ root
            log_determinant += 2 * np.log(self.coefficient_sd / self.solver.coefficient_sd).sum()
        if not np.isfinite(log_determinant + np.triu(summary).sum()):
            return
        try:
            factor = np.linalg.cholesky(summary[1:, 1:] + prior, upper=True)
        except np.linalg.LinAlgError:
            return
        self.coefficient_root = np.linalg.inv(factor)
        pull = prior @ self.offset
        half = (summary[0, 1:] + pull) @ self.coefficient_root
        squares = summary[0, 0] + self.offset @ pull - half @ half
        log_determinant += 2 * np.log(np.diag(factor)).sum()
        self.log_likelihood = float(-0.5 * (constant + log_determinant + squares))
        self.moments[:, 0] = 0.0
        self.moments[0] = 1.0, *(-self.coefficient_root @ half)
        self.moments[1:, 1:] = self.coefficient_root @ self.coefficient_root.T


def _per_row(name: str, values: ArrayLike, size: int) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.shape not in ((), (1,), (size,)):
        raise ValueError(f"{name} needs a value for each of {size} locations, not {array.shape}.")
    return np.broadcast_to(array, size)
