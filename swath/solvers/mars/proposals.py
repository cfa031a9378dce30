"""Proposals of a birth, a death or a change of one term."""

import math

import numpy as np
from numpy.random import Generator

from swath.compiled import njit
from swath.solvers.mars.guide import Guide, draw_guided, log_lift
from swath.solvers.mars.prior import TermPrior, draw_hinge, sort_hinges, swap_hinges
from swath.solvers.mars.terms import HINGE, INPUT, KNOT, SIGN

MOVES = ("birth", "death", "change")
BIRTH, DEATH, CHANGE, NO_MOVE = 0, 1, 2, -1
# The cumulative shares of the proposals. The rest alter one hinge of a term.
_BIRTHS, _DEATHS, _REPLACEMENTS = 0.25, 0.5, 0.58


@njit(cache=True)
def _step_knot(prior: TermPrior, hinge: np.ndarray, rng: Generator) -> bool:
    """False if the knot would leave its input's range."""
    first, stop = prior.starts[int(hinge[INPUT])], prior.starts[int(hinge[INPUT]) + 1]
    place, high = first, stop
    while high - place > 1:
        middle = (place + high) // 2
        if prior.knots[middle] <= hinge[KNOT]:
            place = middle
        else:
            high = middle
    # Steps of 0.1% to 30% of the knots, since no one size suits every term.
    least = max(1.0, 0.001 * (stop - first))
    step = int(least * max(2.0, 0.3 * (stop - first) / least) ** rng.random())
    place += step if rng.random() < 0.5 else -step
    if not first <= place < stop:
        return False
    hinge[KNOT] = prior.knots[place]
    return True


@njit(cache=True)
def _alter(prior: TermPrior, term: np.ndarray, rng: Generator) -> bool:
    """Alter one hinge, reversibly under the prior. False if the result is no term."""
    hinges = 0
    for start in range(0, len(term), HINGE):
        hinges += term[start + SIGN] != 0
    how, start = rng.random(), HINGE * int(rng.random() * hinges)
    if how < 0.5:
        return _step_knot(prior, term[start:], rng)
    if how < 0.75:
        term[start + SIGN] = -term[start + SIGN]
        return True
    # The urn's draws are exchangeable, so any place may be taken for the last.
    last = prior.max_order - 1
    swap_hinges(term, HINGE * int(rng.random() * prior.max_order), HINGE * last)
    draw_hinge(prior, term, last, rng)
    # Hinges in one input may stand in any order, and each order must be as likely.
    for place in range(1, prior.max_order):
        swap_hinges(term, HINGE * int(rng.random() * (place + 1)), HINGE * place)
    return sort_hinges(term)


@njit(cache=True)
def propose(
    prior: TermPrior, guide: Guide, sd: float, terms: np.ndarray, active: np.ndarray, rng: Generator
) -> tuple[int, int, int, float]:
    """Propose a move among `max_terms + 1` slots.

    A new term is written into a slot that is not active. Returns the move, the slots removed
    and added (-1 for none), and the log of the prior and proposal odds, which holds the
    factor 1 / sd of a weight's prior density.
    """
    count, spare, move = 0, -1, rng.random()
    for slot in range(len(active)):
        if active[slot]:
            count += 1
        else:
            spare = slot
    new = terms[spare]
    if move < _BIRTHS:
        if count == prior.max_terms:
            return NO_MOVE, -1, -1, 0.0
        draw_guided(prior, guide, new, rng)
        log_odds = math.log(prior.mean_terms / (count + 1) / sd) - log_lift(guide, new)
        return BIRTH, -1, spare, log_odds
    if count == 0:
        return NO_MOVE, -1, -1, 0.0
    chosen, to_pass = -1, int(rng.random() * count)
    while to_pass >= 0:
        chosen += 1
        to_pass -= active[chosen]
    old = terms[chosen]
    if move < _DEATHS:
        return DEATH, chosen, -1, math.log(count * sd / prior.mean_terms) + log_lift(guide, old)
    if move < _REPLACEMENTS:
        draw_guided(prior, guide, new, rng)
        return CHANGE, chosen, spare, log_lift(guide, old) - log_lift(guide, new)
    for field in range(len(old)):
        new[field] = old[field]
    return (CHANGE, chosen, spare, 0.0) if _alter(prior, new, rng) else (NO_MOVE, -1, -1, 0.0)
