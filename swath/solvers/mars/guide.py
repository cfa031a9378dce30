"""Where to propose new terms: mostly near those that a chain has held before.

Dense data fix a term's knots closely, so a draw from the prior finds them once in many thousands.
Its death is then as rare as its birth, however little the term matters. Proposing it often makes
both common, and the acceptance ratio corrects for that.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from swath.compiled import njit
from swath.solvers.mars.prior import TermPrior, count_kinds, draw_term
from swath.solvers.mars.terms import HINGE, INPUT, KNOT, SIGN, WEIGHT, hinges_of

MOST_BOXES = 3000
REACH = 0.015  # of a box on either side of its term, as a share of an input's knots
FROM_PRIOR = 0.2


class Guide(NamedTuple):
    """Boxes of terms. Box b holds those whose every field is between `low[b]` and `high[b]`.

    `spans` (box, hinge, 2) has each hinge's stretch of the prior's `knots`. `lifts` is the chance
    of choosing a box, over the prior probability of its terms.
    """

    low: np.ndarray
    high: np.ndarray
    spans: np.ndarray
    lifts: np.ndarray


def make_guide(prior: TermPrior, tables: np.ndarray) -> Guide:
    """A box around each term of some tables (..., row, field), evenly spaced if they are many."""
    tables = tables.reshape(-1, *tables.shape[-2:])
    tables = tables[:: 1 + np.count_nonzero(tables[..., SIGN]) // MOST_BOXES]
    terms = tables[tables[..., SIGN] != 0][:, :WEIGHT]
    terms = terms[np.lexsort(terms.T[::-1])]  # in order, the search's branches are predictable
    low, high, hinges = terms.copy(), terms.copy(), hinges_of(terms)
    spans, masses = np.zeros((*hinges.shape[:2], 2), dtype=np.int64), np.ones(hinges.shape[:2])
    for which, (first, stop) in enumerate(zip(prior.starts[:-1], prior.starts[1:], strict=True)):
        here = (hinges[..., SIGN] != 0) & (hinges[..., INPUT] == which)
        place = first + prior.knots[first:stop].searchsorted(hinges[here, KNOT])
        reach = round(REACH * (stop - first))
        start, end = np.maximum(place - reach, first), np.minimum(place + reach + 1, stop)
        hinges_of(low)[here, KNOT], hinges_of(high)[here, KNOT] = prior.knots[[start, end - 1]]
        spans[here] = np.column_stack([start, end])
        masses[here] = (end - start) / (2 * (stop - first))
    return Guide(low, high, spans, count_kinds(prior) / (len(terms) * masses.prod(axis=1)))


@njit(cache=True)
def draw_guided(prior: TermPrior, guide: Guide, term: np.ndarray, rng: Generator) -> None:
    """Overwrite `term` with one from a random box, or else from the prior."""
    if len(guide.lifts) == 0 or rng.random() < FROM_PRIOR:
        draw_term(prior, term, rng)
        return
    box = int(rng.random() * len(guide.lifts))
    for field in range(len(term)):
        term[field] = guide.low[box, field]
    for hinge in range(guide.spans.shape[1]):
        start, end = guide.spans[box, hinge, 0], guide.spans[box, hinge, 1]
        if end > start:
            term[HINGE * hinge + KNOT] = prior.knots[start + int(rng.random() * (end - start))]


@njit(cache=True)
def log_lift(guide: Guide, term: np.ndarray) -> float:
    """The log of a term's probability under `draw_guided`, over that under the prior."""
    low, high, _, lifts = guide
    total = 0.0
    for box in range(len(lifts)):
        for field in range(len(term)):
            if not low[box, field] <= term[field] <= high[box, field]:
                break
        else:
            total += lifts[box]
    return math.log(FROM_PRIOR + (1 - FROM_PRIOR) * total) if len(lifts) else 0.0


@njit(nogil=True, cache=True)
def draw_candidates(
    prior: TermPrior, guide: Guide, present: np.ndarray, size: int, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The `present` terms and guided draws, `size` in all, and the `log_lift` of each."""
    terms, log_lifts = np.zeros((size, present.shape[1])), np.empty(size)
    for row in range(size):
        if row < len(present):
            for field in range(present.shape[1]):
                terms[row, field] = present[row, field]
        else:
            draw_guided(prior, guide, terms[row], rng)
        log_lifts[row] = log_lift(guide, terms[row])
    return terms, log_lifts
