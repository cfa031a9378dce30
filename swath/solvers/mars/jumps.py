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
from collections.abc import Callable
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
def plan_jump(covariance: np.ndarray, cross: np.ndarray, removed: int, added: int) -> Jump:
    """`covariance` is the inverse of H, and zero in unused slots; `cross` is H's new row."""
    size = len(cross)
    directions, precisions, coupling = np.zeros((2, size)), np.ones(2), 0.0
    if removed >= 0:
        precisions[OLD] = 1 / covariance[removed, removed]
        for i in range(size):
            directions[OLD, i] = covariance[removed, i] * precisions[OLD]
    if added >= 0:
        for i in range(size):
            coupling += cross[i] * directions[OLD, i]
        precision = cross[added]
        for i in range(size):
            shift = directions[OLD, i] * coupling / precisions[OLD]
            for j in range(size):
                shift -= covariance[i, j] * cross[j]
            directions[NEW, i] = shift
            precision += shift * cross[i]
        directions[NEW, added] = 1.0
        precisions[NEW] = max(precision, 1e-14 * cross[added])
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


def complete_jump(
    jump: Jump,
    log_odds: float,
    here: Position,
    evaluate: Callable[[np.ndarray], Position],
    rng: np.random.Generator,
) -> Position | None:
    """Accept or refuse a jump that has passed the screen.

    `evaluate` leaves out the constants of the weights' priors. Its gradient, like that of
    `here`, covers both the old slot and the new.
    """
    forward, new_mean = forecast(jump, here.values, here.gradient, log_odds, OLD)
    old_precision, new_precision = jump.precisions
    old_weight = here.values[jump.removed] if jump.removed >= 0 else 0.0
    noise = rng.standard_normal() if jump.added >= 0 else 0.0
    new_weight = new_mean + noise / math.sqrt(new_precision)
    weights = here.values + np.array([-old_weight, new_weight]) @ jump.directions
    if jump.removed >= 0:
        weights[jump.removed] = 0.0
    there = evaluate(weights)
    if not math.isfinite(there.log_density):
        return None
    backward, old_mean = forecast(jump, weights, there.gradient, -log_odds, NEW)
    proposals = noise**2 - old_precision * (old_weight - old_mean) ** 2
    proposals += math.log(old_precision / new_precision)
    log_ratio = there.log_density - here.log_density + log_odds + proposals / 2
    return there if log_ratio + backward - forward > -rng.standard_exponential() else None


def update_covariance(covariance: np.ndarray, jump: Jump) -> None:
    """Make `covariance` the inverse of H after the jump."""
    covariance += (jump.directions.T * ([-1, 1] / jump.precisions)) @ jump.directions
    if jump.removed >= 0:
        covariance[jump.removed] = covariance[:, jump.removed] = 0.0
