"""Starting values for EM, from section 4.3 of Sengupta and Cressie (2013)."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from swath.geometry.basis_matrix import BasisMatrix
from swath.solvers.sre.laplace import Laplace, find_weights
from swath.solvers.sre.problem import Problem

SMOOTH_SHARE = 0.9
_ROUGH_ROWS = 50_000


def plain_glm(problem: Problem, values: np.ndarray, start: np.ndarray) -> Laplace:
    """The model with no basis functions, fitted by reweighted least squares."""
    nothing = BasisMatrix(csr_array((len(problem.design), 0)), np.empty(0))
    glm = replace(problem, design=replace(problem.design, basis=nothing))
    no_cov = np.empty((0, 0))
    return find_weights(glm, no_cov, values, rough_weights(glm, no_cov, values, start))


def rough_weights(
    problem: Problem, basis_cov: np.ndarray, values: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The mode under a sample of large data, which spares most of the passes over them all."""
    rows = len(problem.design)
    if rows < 8 * _ROUGH_ROWS:
        return start
    sample = np.sort(np.random.default_rng(0).choice(rows, _ROUGH_ROWS, replace=False))
    smaller = replace(problem, design=problem.design[sample])
    return find_weights(smaller, basis_cov, values, start).weights


def unstructured_start(basis: BasisMatrix, variance: float) -> np.ndarray:
    """Equation (39), 0.9 variance (S'S)^-1, scaled so that S K S' has 90% of the variance.

    As printed it has r/n of that, which shrinks the first weights, and EM never quite recovers
    because each K is built on the last weights. The ridge bounds the variance of a function
    that the data hardly touch.
    """
    gram = basis.gram()
    sizes = np.diag(gram)
    ridge = 0.01 * np.median(sizes[sizes > 0]) * np.eye(len(gram))
    inverse = np.linalg.inv(gram + ridge)
    scale = SMOOTH_SHARE * variance * basis.shape[0] / np.vdot(inverse, gram)
    return scale * (inverse + inverse.T) / 2


def resolution_sds(basis: BasisMatrix, resolution: np.ndarray, variance: float) -> np.ndarray:
    """The sd of independent weights at which each resolution has an equal share of `variance`."""
    r, n = basis.shape[1], basis.shape[0]
    sums = np.bincount(basis.sparse.indices, basis.sparse.data, r)
    squares = np.bincount(basis.sparse.indices, basis.sparse.data**2, r)
    mean_squares = np.bincount(resolution, (squares - 2 * basis.shift * sums) / n + basis.shift**2)
    mean_squares[mean_squares <= 0] = 1.0
    return np.sqrt(variance / len(mean_squares) / mean_squares)
