"""The prior of a spline, and proposals that leave it invariant.

The number of terms is truncated Poisson, and the terms are independent. Each takes one of the
N kinds with equal probability: a hinge in one input, two hinges in one input, or hinges in two
inputs. A hinge has either sign, and its knot is one of the input's distinct values. Weights are
normal on inputs scaled to unit width.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, log_softmax

from swath.compiled import njit
from swath.errors import whole_number
from swath.solvers.mars.terms import FIELDS, HINGE, INPUT, KNOT, SIGN, WEIGHT

MOVES = ("birth", "death", "change")
BIRTH, DEATH, CHANGE, NO_MOVE = 0, 1, 2, -1
UNIFORMS = 10  # that one proposal consumes


class TermPrior(NamedTuple):
    """Input j's candidate knots are `knots[starts[j]:starts[j + 1]]`, in increasing order."""

    knots: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    mean_terms: float
    max_terms: int
    max_order: int


def term_prior(X: np.ndarray, mean_terms: float, max_terms: int, max_order: int = 2) -> TermPrior:
    """The prior whose knots are the values in the columns of X."""
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X needs a row per point and a column per input, not shape {X.shape}.")
    if not np.isfinite(X).all():
        raise ValueError("X has missing or infinite values. Drop or fill those rows.")
    if not 0 < mean_terms < np.inf:
        raise ValueError(f"mean_terms must be a positive number, not {mean_terms!r}.")
    whole_number("max_terms", max_terms, least=0)
    if max_order not in (1, 2):
        raise ValueError(f"max_order must be 1 or 2, not {max_order!r}.")
    values = [np.unique(column).astype(float) for column in X.T]
    return TermPrior(
        knots=np.concatenate(values),
        starts=np.cumsum([0, *map(len, values)]),
        widths=np.array([np.ptp(column) or 1.0 for column in values]),
        mean_terms=float(mean_terms),
        max_terms=int(max_terms),
        max_order=int(max_order),
    )


def count_log_probabilities(prior: TermPrior) -> np.ndarray:
    """Of 0, 1, ..., `max_terms` terms."""
    counts = np.arange(prior.max_terms + 1)
    return log_softmax(counts * np.log(prior.mean_terms) - gammaln(counts + 1))


def term_widths(prior: TermPrior, terms: np.ndarray) -> np.ndarray:
    """What turns the weights of a table into weights on inputs of unit width."""
    widths = prior.widths[terms[..., [INPUT, HINGE + INPUT]].astype(int)]
    return np.where(terms[..., [SIGN, HINGE + SIGN]] != 0, widths, 1.0).prod(axis=-1)


def make_table(prior: TermPrior, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The table of these terms, the constant first, with weights on inputs of unit width."""
    table = np.zeros((prior.max_terms + 1, len(FIELDS)))
    table[: len(terms), :WEIGHT] = terms
    table[: len(terms), WEIGHT] = weights / term_widths(prior, terms)
    return table


def draw_table(prior: TermPrior, sd: float, rng: np.random.Generator) -> np.ndarray:
    """One surface from the prior."""
    count = rng.choice(prior.max_terms + 1, p=np.exp(count_log_probabilities(prior)))
    terms = np.zeros((count + 1, WEIGHT))
    for term in terms[1:]:
        _draw_term(prior, rng.random(UNIFORMS), term)
    return make_table(prior, terms, rng.normal(0, sd, count + 1))


def structure_log_prior(prior: TermPrior, table: np.ndarray) -> float:
    """The log probability of a table's list of terms, whatever their weights."""
    count = int(np.count_nonzero(table[:, SIGN]))
    if table[0, :WEIGHT].any() or table[count + 1 :].any():
        return -np.inf
    inputs = len(prior.widths)
    kinds = inputs if prior.max_order == 1 else inputs * (inputs + 3) // 2
    total = count_log_probabilities(prior)[count] - count * math.log(kinds)
    for term in table[1 : count + 1].tolist():
        hinges = [term[:HINGE], term[HINGE:WEIGHT]] if any(term[HINGE:WEIGHT]) else [term[:HINGE]]
        if len(hinges) > prior.max_order or hinges[0][INPUT] > hinges[-1][INPUT]:
            return -np.inf
        for which, sign, knot in hinges:
            if which not in range(inputs) or abs(sign) != 1:
                return -np.inf
            knots = prior.knots[prior.starts[int(which)] : prior.starts[int(which) + 1]]
            if knots[min(knots.searchsorted(knot), len(knots) - 1)] != knot:
                return -np.inf
            total -= math.log(2 * len(knots))
    return float(total)


@njit(cache=True)
def _draw_hinge(prior: TermPrior, which: int, u: float, hinge: np.ndarray) -> None:
    pick = int(u * 2 * (prior.starts[which + 1] - prior.starts[which]))
    hinge[INPUT] = which
    hinge[SIGN] = 2 * (pick % 2) - 1
    hinge[KNOT] = prior.knots[prior.starts[which] + pick // 2]


@njit(cache=True)
def _draw_partner(prior: TermPrior, u: np.ndarray, term: np.ndarray) -> None:
    """Draw the second hinge, or its absence, from the prior given the first.

    Either hinge of a term in two inputs could have been the one kept, so each other input has
    half the weight of the same input, and half that of no second hinge.
    """
    inputs = len(prior.widths)
    pick = int(u[0] * (inputs + 3))
    for field in range(HINGE, WEIGHT):
        term[field] = 0
    if prior.max_order == 2 and pick <= inputs:
        _draw_hinge(prior, pick if pick < inputs else int(term[INPUT]), u[1], term[HINGE:])
        if term[HINGE + INPUT] < term[INPUT]:
            for field in range(HINGE):
                term[field], term[HINGE + field] = term[HINGE + field], term[field]


@njit(cache=True)
def _draw_term(prior: TermPrior, u: np.ndarray, term: np.ndarray) -> None:
    _draw_hinge(prior, int(u[0] * len(prior.widths)), u[1], term)
    _draw_partner(prior, u[2:], term)


@njit(cache=True)
def _change_term(prior: TermPrior, u: np.ndarray, old: np.ndarray, new: np.ndarray) -> bool:
    """Alter a term, reversibly under the prior. False if a knot left its input's range."""
    for field in range(WEIGHT):
        new[field] = old[field]
    start = HINGE if old[HINGE + SIGN] != 0 and u[1] < 0.5 else 0
    if u[0] < 0.45:
        first, stop = prior.starts[int(old[start])], prior.starts[int(old[start]) + 1]
        place, high = first, stop
        while high - place > 1:
            middle = (place + high) // 2
            if prior.knots[middle] <= old[start + KNOT]:
                place = middle
            else:
                high = middle
        # Steps of 0.3% to 30% of the knots, since no one size suits every term.
        step = 1 + int(0.003 * (stop - first) * 100.0 ** u[2])
        place += step if u[3] < 0.5 else -step
        if not first <= place < stop:
            return False
        new[start + KNOT] = prior.knots[place]
    elif u[0] < 0.6:
        new[start + SIGN] = -old[start + SIGN]
    elif u[0] < 0.85:
        for field in range(HINGE):
            new[field] = old[start + field]
        _draw_partner(prior, u[2:], new)
    else:
        _draw_term(prior, u[2:], new)
    return True


@njit(cache=True)
def propose(
    prior: TermPrior, sd: float, terms: np.ndarray, active: np.ndarray, u: np.ndarray
) -> tuple[int, int, int, float]:
    """Propose a birth, a death or a change among `max_terms + 1` slots, from uniforms `u`.

    A new term is written into a slot that is not active. Returns the move, the slots removed
    and added (-1 for none), and the log of the prior and proposal odds, which holds the
    factor 1 / sd of a weight's prior density.
    """
    count, spare = 0, -1
    for slot in range(len(active)):
        if active[slot]:
            count += 1
        else:
            spare = slot
    if u[0] < 0.25:
        if count == prior.max_terms:
            return NO_MOVE, -1, -1, 0.0
        _draw_term(prior, u[2:], terms[spare])
        return BIRTH, -1, spare, math.log(prior.mean_terms / (count + 1) / sd)
    if count == 0:
        return NO_MOVE, -1, -1, 0.0
    chosen, passed = -1, -1
    while passed < int(u[1] * count):
        chosen += 1
        passed += active[chosen]
    if u[0] < 0.5:
        return DEATH, chosen, -1, math.log(count * sd / prior.mean_terms)
    if _change_term(prior, u[2:], terms[chosen], terms[spare]):
        return CHANGE, chosen, spare, 0.0
    return NO_MOVE, -1, -1, 0.0
