"""Reversible jumps that carry the other weights along.

Let H approximate the posterior precision of all the weights. A term's *direction* raises its
own weight by one and moves the others so as to undo as much of its effect as H allows. A jump
slides back along the old term's direction until its weight is zero, and out along the new
term's by a normal draw. This shear has unit Jacobian.

Where the posterior is normal with precision H, the acceptance ratio is exactly the ratio of
marginal likelihoods, with every weight integrated out. Elsewhere that ratio is a cheap
forecast, which screens proposals before the true density decides (delayed acceptance).
H must not depend on the weights.
"""

import math
from typing import NamedTuple

import numpy as np

from swath.compiled import njit
from swath.solvers.hamiltonian import Position

OLD, NEW = 0, 1


class Jump(NamedTuple):
    """The old and the new term's directions and precisions; `coupling` is d_old' H d_new.

    An absent term has slot -1, no direction and unit precision.
    """

    removed: int
    added: int
    directions: np.ndarray
    precisions: np.ndarray
    coupling: float


@njit(cache=True, fastmath=True)
def plan_jump(root: np.ndarray, cross: np.ndarray, removed: int, added: int) -> Jump:
    """`root` times its transpose inverts H, and is zero in unused slots; `cross` is H's new row.

    Terms can be so nearly collinear that the inverse itself would lose every digit here.
    """
    size, width = root.shape
    directions, precisions, coupling = np.zeros((2, size)), np.ones(2), 0.0
    if removed >= 0:
        precisions[OLD] = 1 / np.dot(root[removed], root[removed])
        np.dot(root, root[removed], directions[OLD])
        for i in range(size):
            directions[OLD, i] *= precisions[OLD]
    if added >= 0:
        undo = np.dot(cross, root)
        if removed >= 0:
            coupling = np.dot(undo, root[removed]) * precisions[OLD]
        for k in range(width):
            undo[k] = coupling * root[removed, k] - undo[k]
        np.dot(root, undo, directions[NEW])
        directions[NEW, added] = 1.0
        precisions[NEW] = max(cross[added] - np.dot(undo, undo), 1e-14 * cross[added])
    return Jump(removed, added, directions, precisions, coupling)


@njit(cache=True)
def forecast(
    jump: Jump, weights: np.ndarray, gradient: np.ndarray, log_odds: float, leaving: int
) -> tuple[float, float]:
    """The log probability of passing the screen, and the mean of the entering weight.

    `leaving` is OLD for the jump itself, and NEW for its reverse.
    """
    entering = 1 - leaving
    slot = jump.removed if leaving == OLD else jump.added
    weight = weights[slot] if slot >= 0 else 0.0
    slope_in, slope_out = 0.0, 0.0
    for i in range(len(gradient)):
        slope_in += jump.directions[entering, i] * gradient[i]
        slope_out += jump.directions[leaving, i] * gradient[i]
    precision_in, precision_out = jump.precisions[entering], jump.precisions[leaving]
    mean_in = (slope_in + weight * jump.coupling) / precision_in
    mean_out = weight + slope_out / precision_out
    gain = precision_in * mean_in**2 - precision_out * mean_out**2
    gain -= math.log(precision_in / precision_out)
    # The floor lets some proposals through where the forecast is badly wrong.
    return min(0.0, max(log_odds + gain / 2 + 0.5, -4.0)), mean_in


@njit(cache=True)
def leap(jump: Jump, weights: np.ndarray, new_mean: float, rng: np.random.Generator) -> np.ndarray:
    """The weights after a jump, given the mean that `forecast` found."""
    old_weight = weights[jump.removed] if jump.removed >= 0 else 0.0
    new_weight = new_mean + rng.standard_normal() / math.sqrt(jump.precisions[NEW])
    after = np.empty(len(weights))
    for i in range(len(weights)):
        shift = new_weight * jump.directions[NEW, i] - old_weight * jump.directions[OLD, i]
        after[i] = 0.0 if i == jump.removed else weights[i] + shift
    return after


@njit(cache=True)
def log_acceptance(jump: Jump, log_odds: float, here: Position, there: Position) -> float:
    """The log Metropolis-Hastings ratio of a leap that has passed the screen.

    The log densities leave out the constants of the weights' priors. Both gradients cover the
    old slot and the new.
    """
    if not math.isfinite(there.log_density):
        return -np.inf
    log_ratio = there.log_density - here.log_density + log_odds
    for leaving in (OLD, NEW):
        sign, start, end = (1, here, there) if leaving == OLD else (-1, there, here)
        proposal, mean = forecast(jump, start.values, start.gradient, sign * log_odds, leaving)
        slot = jump.added if leaving == OLD else jump.removed
        precision = jump.precisions[1 - leaving]
        if slot >= 0:
            proposal += (math.log(precision) - precision * (end.values[slot] - mean) ** 2) / 2
        log_ratio -= sign * proposal
    return log_ratio


@njit(cache=True, fastmath=True)
def update_root(root: np.ndarray, jump: Jump) -> None:
    """Make a square `root`, with a column for each slot, that of H after the jump."""
    size, old = len(root), jump.removed
    if old >= 0:
        # Reflect the old slot's row into its own column, which can then be dropped.
        mirror = root[old].copy()
        mirror[old] += math.copysign(1 / math.sqrt(jump.precisions[OLD]), mirror[old])
        along, scale = np.dot(root, mirror), 2 / np.dot(mirror, mirror)
        for i in range(size):
            shift = scale * along[i]
            for k in range(size):
                root[i, k] -= shift * mirror[k]
            root[i, old] = 0.0
    if jump.added >= 0:
        for i in range(size):
            root[i, jump.added] = jump.directions[NEW, i] / math.sqrt(jump.precisions[NEW])
    if old >= 0:
        for k in range(size):
            root[old, k] = 0.0
