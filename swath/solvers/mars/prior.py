"""The prior of a spline.

The number of terms is truncated Poisson, and the terms are independent. Each takes one of the
N kinds with equal probability. A kind is a choice of 1 to `max_order` inputs, repeats allowed, and
has a hinge in each. A hinge has either sign, and its knot is one of the input's distinct values.
Weights are normal on inputs scaled to unit width.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from swath.compiled import njit
from swath.errors import whole_number
from swath.solvers.mars.terms import HINGE, INPUT, KNOT, SIGN, WEIGHT, field_names, hinges_of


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
    whole_number("max_order", max_order)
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
    log_odds = counts * np.log(prior.mean_terms) - gammaln(counts + 1)
    return log_odds - np.logaddexp.reduce(log_odds)


def count_kinds(prior: TermPrior) -> int:
    """How many ways there are to choose a term's inputs: 1 to `max_order`, repeats allowed."""
    return math.comb(len(prior.widths) + prior.max_order, prior.max_order) - 1


def term_widths(prior: TermPrior, terms: np.ndarray) -> np.ndarray:
    """What turns the weights of a table into weights on inputs of unit width."""
    hinges = hinges_of(terms)
    widths = prior.widths[hinges[..., INPUT].astype(int)]
    return np.where(hinges[..., SIGN] != 0, widths, 1.0).prod(axis=-1)


def empty_table(prior: TermPrior) -> np.ndarray:
    """The table of the surface that is zero."""
    return np.zeros((prior.max_terms + 1, len(field_names(prior.max_order))))


def make_table(prior: TermPrior, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The table of these terms, the constant first, with weights on inputs of unit width."""
    table = empty_table(prior)
    table[: len(terms), :WEIGHT] = terms
    table[: len(terms), WEIGHT] = weights / term_widths(prior, terms)
    return table


def draw_table(prior: TermPrior, sd: float, rng: np.random.Generator) -> np.ndarray:
    """One surface from the prior."""
    count = rng.choice(prior.max_terms + 1, p=np.exp(count_log_probabilities(prior)))
    terms = empty_table(prior)[: count + 1, :WEIGHT].copy()
    for term in terms[1:]:
        draw_term(prior, term, rng)
    return make_table(prior, terms, rng.normal(0, sd, count + 1))


def structure_log_prior(prior: TermPrior, table: np.ndarray) -> float:
    """The log probability of a table's list of terms, whatever their weights."""
    count = int(np.count_nonzero(table[:, SIGN]))
    if table[0, :WEIGHT].any() or table[count + 1 :].any():
        return -np.inf
    inputs = len(prior.widths)
    total = count_log_probabilities(prior)[count] - count * math.log(count_kinds(prior))
    for term in hinges_of(table[1 : count + 1]).tolist():
        hinges = term[: sum(map(any, term))]
        used = [hinge[INPUT] for hinge in hinges]
        if len(hinges) > prior.max_order or used != sorted(used):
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
def draw_hinge(prior: TermPrior, term: np.ndarray, place: int, rng: Generator) -> None:
    """Draw a term's hinge, or its absence, given those in earlier places.

    Pólya's urn makes every kind equally likely: it starts with a ball for each input and one for
    no hinge, and gains a copy of each ball drawn.
    """
    inputs, start = len(prior.widths), HINGE * place
    which = int(rng.random() * (inputs + 1 + place))
    if which > inputs:
        earlier = HINGE * (which - inputs - 1)
        which = int(term[earlier + INPUT]) if term[earlier + SIGN] != 0 else inputs
    term[start + INPUT], term[start + SIGN], term[start + KNOT] = 0.0, 0.0, 0.0
    if which < inputs:
        pick = int(rng.random() * 2 * (prior.starts[which + 1] - prior.starts[which]))
        term[start + INPUT] = which
        term[start + SIGN] = 2 * (pick % 2) - 1
        term[start + KNOT] = prior.knots[prior.starts[which] + pick // 2]


@njit(cache=True)
def swap_hinges(term: np.ndarray, a: int, b: int) -> None:
    """Exchange the hinges that start at these two columns."""
    for field in range(HINGE):
        term[a + field], term[b + field] = term[b + field], term[a + field]


@njit(cache=True)
def sort_hinges(term: np.ndarray) -> bool:
    """Put the hinges in order of input, and the absent last. False if all are absent."""
    for a in range(0, len(term), HINGE):
        for b in range(a + HINGE, len(term), HINGE):
            if term[b + SIGN] != 0 and (term[a + SIGN] == 0 or term[b + INPUT] < term[a + INPUT]):
                swap_hinges(term, a, b)
    return term[SIGN] != 0


@njit(cache=True)
def draw_term(prior: TermPrior, term: np.ndarray, rng: Generator) -> None:
    """Overwrite `term` with one from the prior."""
    while True:
        for place in range(prior.max_order):
            draw_hinge(prior, term, place, rng)
        if sort_hinges(term):
            return
