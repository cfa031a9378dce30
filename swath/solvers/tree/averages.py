"""A tree's mean given data on averages over areas that are not its own cells.

Such data tie distant branches together, so the filter cannot take them. With C the covariance
given the other data and W the areas' weights, they move the mean by C W' S⁻¹ (value - W mean),
where S = W C W' + noise. Conjugate gradients solve that with one sweep of the tree per step.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from swath.errors import ConvergenceWarning, warn
from swath.solvers.tree.kalman import TreePosterior

_TOLERANCE, _MOST_STEPS = 1e-8, 2000


def mean_given_averages(
    posterior: TreePosterior,
    weights: sparse.csr_array,
    value: np.ndarray,
    noise: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Every cell's mean, once `value` = `weights` @ cells + errors of variance `noise` is seen too.

    `precondition` multiplies by an approximation of S⁻¹.
    """

    def move(pull: np.ndarray) -> np.ndarray:
        return posterior.covariance_times(pull @ weights)

    shape = len(value), len(value)
    pull, unfinished = cg(
        LinearOperator(shape, lambda pull: weights @ move(pull) + noise * pull, dtype=float),
        value - weights @ posterior.mean,
        M=LinearOperator(shape, precondition, dtype=float),
        rtol=_TOLERANCE,
        maxiter=_MOST_STEPS,
    )
    if unfinished:
        warn(
            f"A shifted tree did not fit the data at coarser levels in {_MOST_STEPS:,} steps, so "
            "the predictions may not honour them. Give them a larger noise_sd, or use shifts=1.",
            ConvergenceWarning,
        )
    return posterior.mean + move(pull)
