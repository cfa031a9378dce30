"""A regression on a stack of images, each with a field of its own and loadings of its own.

    y[image]  =  shared @ b  +  own @ x[image]  +  scale[image] * field[image]  +  noise

Given b and the loadings x the images are independent, so each has an MRA in space alone, to which
they are just coefficients. `Loadings` then joins what the images say of them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from swath.geometry.layout import PartitionLayout
from swath.solvers.cluster.context import current_cluster
from swath.solvers.mra.field import draw_prior
from swath.solvers.mra.kernel import Kernel
from swath.solvers.mra.posterior import Posterior
from swath.solvers.mra.solver import NOT_FACTORED, TAPE_BUDGET, MRASolver
from swath.solvers.stack.loadings import Evidence, LoadingPrior, Loadings, draw_loadings
from swath.solvers.threads import map_threads, serial_blas, thread_count


class ImageRows(NamedTuple):
    """Rows at one time: their places, and their columns for the coefficients and the loadings."""

    time: float
    xy: np.ndarray
    shared: np.ndarray
    own: np.ndarray

    def columns(self, used: np.ndarray) -> np.ndarray:
        """Those of an image's solver, which takes the coefficients `used`."""
        return np.hstack([self.shared[:, used], self.own])


class StackParameters(NamedTuple):
    """`scales` multiply each image's field."""

    kernel: Kernel
    scales: np.ndarray
    loadings: LoadingPrior

    def kernel_times(self, scale: float) -> Kernel:
        terms = [replace(term, variance=term.variance * scale**2) for term in self.kernel.terms]
        return replace(self.kernel, terms=terms)


@dataclass(frozen=True, eq=False)
class Image:
    """`rows` are its own among all the observations. Its solver takes the coefficients `used`."""

    rows: np.ndarray
    used: np.ndarray
    solver: MRASolver

    def solver_for(self, rows: ImageRows, layout: PartitionLayout) -> MRASolver:
        """Another one of the same rows."""
        return MRASolver(rows.xy, layout, rows.columns(self.used), 1.0)


@dataclass(frozen=True, eq=False)
class StackSolver:
    """The images at increasing `times`. There are `count` coefficients, which are N(0, I)."""

    times: np.ndarray
    images: Sequence[Image]
    count: int

    @classmethod
    def build(
        cls,
        members: Sequence[np.ndarray],
        rows_of: Callable[[np.ndarray], ImageRows],
        is_flat: np.ndarray,
        layout: PartitionLayout,
    ) -> "StackSolver":
        """`members` are each image's rows, in order of time.

        An image leaves out a shared column that is zero there and `is_flat` within every image.
        """

        def image(rows: np.ndarray) -> tuple[float, Image]:
            placed = rows_of(rows)
            used = np.flatnonzero(placed.shared.any(axis=0) | ~is_flat)
            solver = MRASolver(placed.xy, layout, placed.columns(used), 1.0)
            return placed.time, Image(rows, used, solver)

        times, images = zip(*map_threads(image, members), strict=True)
        return cls(np.array(times), images, len(is_flat))

    @cached_property
    def size(self) -> int:
        return sum(len(image.rows) for image in self.images)

    @cached_property
    def keeps_factors(self) -> bool:
        """Whether all the images' factors fit the budget, or each is factored again when needed."""
        return 8 * sum(image.solver.tape_size for image in self.images) <= TAPE_BUDGET

    def memory_bytes(self) -> int:
        """About the most memory that the solver and one gradient hold."""
        needs = [image.solver.memory_bytes() for image in self.images]
        if self.keeps_factors:
            return sum(needs)
        lasting = sum(image.solver.design.nbytes for image in self.images) + 300 * self.size
        return lasting + thread_count() * max(needs)

    def draw_prior(
        self, parameters: StackParameters, rng: np.random.Generator, b: np.ndarray | None = None
    ) -> np.ndarray:
        """One draw of the observations without their noise; with these coefficients, if given."""
        b = rng.standard_normal(self.count) if b is None else b
        loadings, drawn = draw_loadings(self.times, parameters.loadings, rng), np.empty(self.size)
        for image, scale, x in zip(self.images, parameters.scales, loadings, strict=True):
            solver, none = image.solver, np.zeros(len(image.solver.rotation))
            field = draw_prior(solver, parameters.kernel_times(scale), 1, rng, none)[0]
            rotated = np.append(b[image.used], x) @ solver.rotation
            field[solver.partition.order] += solver.design @ rotated
            drawn[image.rows] = field
        return drawn


class StackGradient(NamedTuple):
    """A log likelihood's gradient with respect to each of its arguments."""

    kernel: np.ndarray
    response: np.ndarray
    noise_variance: np.ndarray
    scales: np.ndarray
    loadings: np.ndarray


class StackPosterior:
    """The stack given its data, and each image `alone`. It may raise `LinAlgError`."""

    def __init__(
        self,
        solver: StackSolver,
        parameters: StackParameters,
        y: np.ndarray,
        noise_variance: np.ndarray,
        keep: bool = True,
    ) -> None:
        self.solver, self.parameters = solver, parameters
        self.y, self.noise_variance = y, noise_variance

        def alone(index: int) -> Posterior:
            image, kernel = solver.images[index], parameters.kernel_times(parameters.scales[index])
            data = y[image.rows], noise_variance[image.rows]
            return Posterior(image.solver, kernel, *data, keep and solver.keeps_factors)

        self.alone = for_each(alone, range(len(solver.images)))
        if not np.isfinite([each.log_likelihood for each in self.alone]).all():
            raise np.linalg.LinAlgError(NOT_FACTORED)
        self.loadings = self.loadings_at(solver.times)
        self.log_likelihood = self.loadings.log_likelihood
        self.coefficient_mean, root = self.loadings.coefficient_mean, self.loadings.coefficient_root
        self.coefficient_cov = root @ root.T

    @property
    def kernel(self) -> Kernel:
        """That of an image whose scale is 1."""
        return self.parameters.kernel

    @cached_property
    def evidence(self) -> list[Evidence]:
        """What each image says of its loadings and of the coefficients."""
        pairs = zip(self.alone, self.solver.images, strict=True)
        return [Evidence(alone.coefficient_form(), image.used) for alone, image in pairs]

    def loadings_at(self, times: np.ndarray) -> Loadings:
        """At increasing times, which include those of the images."""
        by_time = dict(zip(self.solver.times, self.evidence, strict=True))
        evidence = [by_time.get(time) for time in times]
        with serial_blas():
            return Loadings(times, evidence, self.solver.count, self.parameters.loadings)

    @cached_property
    def gradient(self) -> StackGradient:
        """The kernel's part is in `Kernel.parameters`."""
        kernel, scales = self.parameters.kernel, self.parameters.scales
        with serial_blas():
            by_loadings = self.loadings.gradient()
        parts = for_each(lambda index: self._image(index).gradient, range(len(scales)))
        by_kernel = np.array([part.kernel for part in parts])
        by_variances = by_kernel[:, : len(kernel.terms)]
        by_scales = 2 * scales * (by_variances @ kernel.parameters[: len(kernel.terms)])
        by_variances *= scales[:, None] ** 2
        by_row = self._gathered([part[1:] for part in parts])
        return StackGradient(by_kernel.sum(axis=0), by_row[0], by_row[1], by_scales, by_loadings)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance, noise included, of each observation given all the others."""
        parts = for_each(lambda index: self._image(index).leave_one_out(), range(len(self.alone)))
        mean, variance = self._gathered(parts)
        return mean, variance

    def predict(self, index: int, rows: ImageRows) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance at new places in one of the images."""
        image = self.solver.images[index]
        sites = image.solver.locate(rows.xy, rows.columns(image.used))
        mean, variance = self._image(index).predict(sites)
        rest = _without(rows.shared, image.used)
        spread = rest @ self.loadings.coefficient_root
        return mean + rest @ self.coefficient_mean, variance + (spread**2).sum(axis=1)

    def draw(
        self, index: int, rows: ImageRows, b: np.ndarray, x: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Joint draws (draw, row) at new places in an image, given draws of b and its loadings."""
        image = self.solver.images[index]
        sites = image.solver.locate(rows.xy, rows.columns(image.used))
        drawn = self._image(index).draw(sites, x.shape[1], rng, np.vstack([b[image.used], x]))
        return drawn + (_without(rows.shared, image.used) @ b).T

    def _image(self, index: int) -> Posterior:
        """One image given all of them. Any factors that it computes again go with it."""
        moments = self.loadings.moments(index, self.solver.images[index].used)
        return self.alone[index].with_coefficients(*moments)

    def _gathered(self, parts: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        result = np.empty((2, self.solver.size))
        for image, part in zip(self.solver.images, parts, strict=True):
            result[:, image.rows] = part
        return result


def _without(columns: np.ndarray, used: np.ndarray) -> np.ndarray:
    return columns * ~np.isin(range(columns.shape[1]), used)


def for_each[R](function: Callable[[int], R], images: Iterable[int]) -> list[R]:
    """On threads; but on a cluster in turn, since each image spreads itself over the workers."""
    return list(map(function, images)) if current_cluster() else map_threads(function, images)
