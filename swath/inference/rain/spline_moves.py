"""Moves of the splines' terms. The scalars stay fixed, so their precision may depend on them."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from swath.solvers.hamiltonian import covariance_root
from swath.solvers.mars.guide import draw_candidates
from swath.solvers.mars.subsets import choose_subset
from swath.solvers.rain.coarse import ROUNDING, CoarseSites
from swath.solvers.rain.given_scalars import SiteCurves, site_curves
from swath.solvers.rain.sites import LOG_SD
from swath.solvers.rain.sweep import Density, Splines, fill_scaled, survey, sweep
from swath.solvers.rain.weights import project

CANDIDATES_TO_A_TRY = 150  # of reselection, in an iteration


class Given(NamedTuple):
    """At the present scalars: the likelihood, its information, and the weights' prior precision."""

    curves: SiteCurves
    coarse: CoarseSites
    prior: np.ndarray


class Approximation(NamedTuple):
    """The gradient and precision in the candidates' weights, when the other weights follow.

    Those are the values at `held`, and they move by -`following` times the candidates' step.
    """

    gradient: np.ndarray
    precision: np.ndarray
    held: np.ndarray
    following: np.ndarray


def move_terms(chain: Any, jumps: int) -> None:
    """Choose the splines' terms afresh, and then try this many single jumps."""
    problem, kriging = chain.problem, chain.problem.kriging(chain.range_index)
    scalars = chain.here.values[: chain.knots.start]
    curves = site_curves(problem.readings, scalars, kriging.residual)
    coarse = chain.metric.given_scalars(curves, kriging.weights, chain.columns)
    given = Given(curves, coarse, chain.prior_precision(scalars[LOG_SD], chain.range_index))
    for surface, size in enumerate(chain.candidates):
        # Many terms can be arranged in many ways, so a large spline gets more of the time.
        for _ in range(int(size / CANDIDATES_TO_A_TRY + chain.rng.random())):
            if _reselect(chain, surface, given):
                coarse.columns[:] = chain.columns[:, coarse.sites]
    _jump(chain, jumps, given)


def _jump(chain: Any, jumps: int, given: Given) -> None:
    problem, start, (curves, coarse, prior) = chain.problem, chain.knots.start, given
    free, root = chain.free[start:], np.zeros_like(prior)
    root[:, free] = covariance_root(coarse.information(chain.active) + prior, free)
    knots = slice(len(coarse.basis))
    basis = problem.kriging(chain.range_index).weights
    density = Density(curves, basis, prior[knots, knots].copy(), chain.weight_sds)
    splines = Splines(problem.term_prior, problem.inputs, chain.terms, chain.active, chain.columns)
    values, taken = chain.here.values.copy(), chain.tally[1].sum()
    values[start:] = sweep(
        density, splines, chain.guides, coarse, root, values[start:], jumps, chain.tally, chain.rng
    )
    if chain.tally[1].sum() > taken:
        chain.here = chain.evaluate(values)


def _reselect(chain: Any, surface: int, given: Given) -> bool:
    """Propose a whole new set of terms, and say whether it was taken.

    One shape has several sets of terms, which differ in a few at once, and single jumps pass from
    one to another only rarely. Here the terms join candidates from the guide, and thousands of
    jumps are made among them under a normal approximation that does not depend on the weights.
    The other weights follow as in a jump. The true density then corrects for the approximation.
    """
    problem, rng, sd = chain.problem, chain.rng, chain.weight_sds[surface]
    term_prior, size = problem.term_prior, chain.candidates[surface]
    own = np.arange(-term_prior.max_terms - 1, 0) + (surface + 1) * chain.slots
    present, most = own[chain.active[own]], min(term_prior.max_terms, size - 1)
    if len(present) > most:
        return False
    terms, log_lifts = draw_candidates(
        term_prior, chain.guides[surface], chain.terms[present], size, rng
    )
    weights = np.zeros(size)
    weights[: len(present)] = chain.here.values[chain.first + present]
    active = chain.active.copy()
    active[own] = False
    gradient, precision, held, following = _approximate(
        chain, given, surface, active, terms, weights
    )

    log_odds = np.log(term_prior.mean_terms / sd) - log_lifts
    linear = gradient + precision @ weights
    if (chosen := choose_subset(precision, linear, log_odds, len(present), most, rng)) is None:
        return False
    (subset, drawn), step = chosen, -weights
    step[subset] += drawn
    values, slots = chain.here.values.copy(), own[: len(subset)]
    values[held] -= following @ step
    values[chain.first + own] = 0.0
    values[chain.first + slots], active[slots] = drawn, True

    before = chain.terms, chain.active, chain.columns
    chain.terms, chain.active, chain.columns = chain.terms.copy(), active, chain.columns.copy()
    chain.terms[slots] = terms[subset]
    for slot in slots:
        fill_scaled(term_prior, chain.terms[slot], problem.inputs, chain.columns[slot])
    there, expected = chain.evaluate(values), step @ (gradient - precision @ step / 2)
    taken = bool(
        there.log_density - chain.here.log_density - expected > -rng.standard_exponential()
    )
    chain.reselections[:, surface] += 1, taken
    if taken:
        chain.here = there
    else:
        chain.terms, chain.active, chain.columns = before
    return taken


def _approximate(
    chain: Any,
    given: Given,
    surface: int,
    active: np.ndarray,
    terms: np.ndarray,
    weights: np.ndarray,
) -> Approximation:
    """For candidate `terms` that now have these `weights`, beside the `active` slots."""
    problem, start, (curves, coarse, prior) = chain.problem, chain.knots.start, given
    slopes = chain.metric.normal_slopes(curves, chain.surfaces(), coarse.fisher)
    of_others = np.empty(len(prior))
    project(slopes, problem.kriging(chain.range_index).weights, chain.columns, active, of_others)
    of_others -= prior @ chain.here.values[start:]

    columns, gradient = survey(
        problem.term_prior, terms, problem.inputs, coarse.sites, slopes[surface]
    )
    cross, precision = coarse.information_of(columns, surface, active)
    ridge = ROUNDING * precision.diagonal() + chain.weight_sds[surface] ** -2

    held = np.flatnonzero(np.append(np.ones(len(coarse.basis), dtype=bool), active))
    lower = np.linalg.cholesky((coarse.information(active) + prior)[held][:, held])
    cross = dtrtrs(lower, cross, lower=1)[0]
    return Approximation(
        gradient - ridge * weights - dtrtrs(lower, of_others[held], lower=1)[0] @ cross,
        precision + np.diag(ridge) - cross.T @ cross,
        start + held,
        dtrtrs(lower, cross, lower=1, trans=1)[0],
    )
