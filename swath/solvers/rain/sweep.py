"""Many reversible jumps of the rain model's two splines, with the scalars fixed.

The weights are those of `weights`, less the scalars. A proposal is screened at the coarse sites,
and only one that passes costs a likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from swath.compiled import njit
from swath.solvers.hamiltonian import Position
from swath.solvers.mars.guide import Guide
from swath.solvers.mars.jumps import OLD, forecast, leap, log_acceptance, plan_jump, update_root
from swath.solvers.mars.prior import TermPrior
from swath.solvers.mars.proposals import NO_MOVE, propose
from swath.solvers.mars.terms import HINGE, INPUT, SIGN, fill_column
from swath.solvers.rain.coarse import ROUNDING, CoarseSites
from swath.solvers.rain.given_scalars import SiteCurves, curve_likelihood
from swath.solvers.rain.sites import PROBIT, RATE
from swath.solvers.rain.weights import dot, make_surfaces, project


class Density(NamedTuple):
    """What the weights' posterior depends on, beside the terms."""

    curves: SiteCurves
    basis: np.ndarray
    knot_precision: np.ndarray
    weight_sds: np.ndarray


class Splines(NamedTuple):
    """Both splines. `terms`, `active` and `columns` have a row for each slot."""

    prior: TermPrior
    inputs: np.ndarray
    terms: np.ndarray
    active: np.ndarray
    columns: np.ndarray


@njit(nogil=True, cache=True)
def fill_scaled(prior: TermPrior, term: np.ndarray, inputs: np.ndarray, column: np.ndarray) -> None:
    """Write a term into `column`, on inputs of unit width."""
    scale = 1.0
    for hinge in range(0, len(term), HINGE):
        if term[hinge + SIGN] != 0:
            scale /= prior.widths[int(term[hinge + INPUT])]
    fill_column(term, inputs, scale, column)


@njit(nogil=True, cache=True)
def survey(
    prior: TermPrior, terms: np.ndarray, inputs: np.ndarray, sites: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each term's column at some `sites`, and its product with the `slopes` at all."""
    column = np.empty(len(slopes), dtype=np.float32)
    columns, products = np.empty((len(terms), len(sites))), np.empty(len(terms))
    for row in range(len(terms)):
        fill_scaled(prior, terms[row], inputs, column)
        products[row] = dot(column, slopes)
        for i, site in enumerate(sites):
            columns[row, i] = column[site]
    return columns, products


@njit(cache=True)
def _evaluate(density: Density, splines: Splines, weights: np.ndarray) -> Position:
    basis, columns = density.basis, splines.columns
    surfaces, slopes = np.zeros((2, basis.shape[1])), np.empty((2, basis.shape[1]))
    make_surfaces(weights, basis, columns, surfaces)
    total = curve_likelihood(density.curves, surfaces, slopes)
    gradient, knots = np.empty(len(weights)), len(basis)
    project(slopes, basis, columns, splines.active, gradient)
    at_knots = np.dot(density.knot_precision, weights[:knots])
    for k in range(len(weights)):
        if k < knots:
            pull = at_knots[k]
        else:
            pull = weights[k] / density.weight_sds[2 * (k - knots) // len(columns)] ** 2
        total -= pull * weights[k] / 2
        gradient[k] -= pull
    return Position(weights, total, gradient, slopes)


@njit(cache=True)
def _enter(
    density: Density, splines: Splines, coarse: CoarseSites, here: Position, slot: int
) -> np.ndarray:
    """Activate a term, fill in its columns and gradient, and return its row of the precision."""
    column = splines.columns[slot]
    fill_scaled(splines.prior, splines.terms[slot], splines.inputs, column)
    splines.active[slot] = True
    surface, place = 2 * slot // len(splines.active), len(coarse.basis) + slot
    here.gradient[place] = dot(column, here.slope[surface])
    fisher, weighted = coarse.fisher[surface], np.empty((2, len(coarse.sites)))
    for i, site in enumerate(coarse.sites):
        coarse.columns[slot, i] = value = column[site]
        weighted[RATE, i], weighted[PROBIT, i] = fisher[RATE, i] * value, fisher[PROBIT, i] * value
    cross = np.empty(len(here.values))
    project(weighted, coarse.basis, coarse.columns, splines.active, cross)
    cross[place] += ROUNDING * cross[place] + density.weight_sds[surface] ** -2
    return cross


@njit(nogil=True, cache=True)
def sweep(
    density: Density,
    splines: Splines,
    guides: tuple[Guide, Guide],
    coarse: CoarseSites,
    root: np.ndarray,
    weights: np.ndarray,
    proposals: int,
    tally: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The weights after this many `proposals`, made for each spline in turn.

    `splines`, `coarse` and `root`, the square root of the weights' covariance, are kept up to
    date. `tally` counts by (tried or taken, spline, move).
    """
    prior, _, terms, active, _ = splines
    here = _evaluate(density, splines, weights)
    for turn in range(proposals):
        surface = turn % 2
        sd, stop = density.weight_sds[surface], (surface + 1) * len(active) // 2
        start = stop - prior.max_terms - 1
        move, old, new, log_odds = propose(
            prior, guides[surface], sd, terms[start:stop], active[start:stop], rng
        )
        if move == NO_MOVE:
            continue
        tally[0, surface, move] += 1
        first = len(density.basis) + start
        cross = _enter(density, splines, coarse, here, start + new) if new >= 0 else here.gradient
        jump = plan_jump(
            root, cross, first + old if old >= 0 else -1, first + new if new >= 0 else -1
        )
        screen, mean = forecast(jump, here.values, here.gradient, log_odds, np.int64(OLD))
        dropped = new
        if rng.random() < math.exp(screen):
            there = _evaluate(density, splines, leap(jump, here.values, mean, rng))
            if rng.random() < math.exp(log_acceptance(jump, log_odds, here, there)):
                here, dropped = there, old
                tally[1, surface, move] += 1
                update_root(root, jump)
        if dropped >= 0:
            active[start + dropped] = False
    return here.values
