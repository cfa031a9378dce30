"""One Markov chain for the rain model.

The latent rate at each site and the probit's auxiliary variables are integrated out. What is
left is one vector (see `swath.solvers.rain.weights`), the splines' terms, the sds of their
weights, and the range. An iteration updates the scales, moves the whole vector by
Hamiltonian dynamics, and tries a number of reversible jumps.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from swath.inference.rain.metric import FisherWindow, MassMetric
from swath.inference.rain.problem import RainProblem
from swath.inference.rain.scale_moves import (
    move_probit_scale,
    move_process_sd,
    move_range,
    move_weight_sds,
)
from swath.solvers.hamiltonian import Position, adapt_step_size, covariance_root, hamiltonian_move
from swath.solvers.mars.jumps import complete_jump, plan_jump, update_covariance
from swath.solvers.mars.prior import MOVES, NO_MOVE, UNIFORMS, make_table, term_widths
from swath.solvers.mars.terms import WEIGHT, count_terms, fill_column
from swath.solvers.rain.scalar_priors import look_up
from swath.solvers.rain.sites import BIAS, LOG_SD, RATE
from swath.solvers.rain.weights import log_likelihood, make_surfaces, screen_jumps

# The terms mix far more slowly than the weights, so beside jumps a short path is enough.
PATH_BESIDE_JUMPS, PATH_ALONE = 0.9, 1.6
# A jump that passes the screen costs a likelihood. A spline that gets this many through in an
# iteration is mixing well, and needs no more proposals.
SCREENED_JUMPS = 2.0


class RainChain:
    """The state of a chain, and its moves. Each move leaves the posterior invariant."""

    metric: MassMetric
    metric_log_scale: float

    def __init__(
        self, problem: RainProblem, state: dict[str, Any], rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        scalars, knots = len(problem.scalar_priors), len(problem.among_knots)
        self.slots = problem.term_prior.max_terms + 2
        self.knots, self.first = slice(scalars, scalars + knots), scalars + knots
        self.step_size = 0.3
        self.pass_rates = np.full(2, 0.2)
        self.tally = np.zeros((2, 2, len(MOVES)), dtype=np.int64)  # (tried or taken, spline, move)
        self.restore(state)

    def restore(self, state: dict[str, Any]) -> None:
        """Move to a state of the kind that `state()` returns."""
        problem = self.problem
        self.range_index = int(state["range_index"])
        self.weight_sds = np.array(state["weight_sds"], dtype=float)
        tables = np.pad(state["tables"], ((0, 0), (0, 1), (0, 0)))
        self.active = (np.arange(self.slots) <= count_terms(tables)[:, None]).ravel()
        tables = tables.reshape(2 * self.slots, -1)
        self.terms = tables[:, :WEIGHT].copy()
        widths = term_widths(problem.term_prior, tables)
        self.columns = np.zeros((len(tables), problem.inputs.shape[1]), dtype=np.float32)
        for slot in np.flatnonzero(self.active):
            fill_column(self.terms[slot], problem.inputs, 1 / widths[slot], self.columns[slot])
        values = [state["scalars"], state["knot_values"], tables[:, WEIGHT] * widths]
        self.here = self.evaluate(np.concatenate(values))

    def state(self) -> dict[str, Any]:
        """Everything that is sampled."""
        values, tables = self.here.values, []
        for surface in (RATE, BIAS):
            slots = np.flatnonzero(self.active.reshape(2, -1)[surface]) + surface * self.slots
            weights = values[self.first + slots]
            tables.append(make_table(self.problem.term_prior, self.terms[slots], weights))
        return {
            "scalars": values[: self.knots.start].copy(),
            "knot_values": values[self.knots].copy(),
            "tables": np.array(tables),
            "weight_sds": self.weight_sds.copy(),
            "range_index": self.range_index,
        }

    def evaluate(
        self, values: np.ndarray, used: np.ndarray | None = None, range_index: int | None = None
    ) -> Position:
        """The log posterior, less the parts that depend only on the terms and the weight sds."""
        problem = self.problem
        index = self.range_index if range_index is None else range_index
        kriging = problem.kriging(index)
        total, gradient, slope = log_likelihood(
            values,
            problem.readings,
            kriging.weights,
            kriging.residual,
            self.columns,
            self.active if used is None else used,
        )
        for k, prior in enumerate(problem.scalar_priors):
            if prior.scale:
                log_prior, derivative = look_up(*prior, values[k])
                total += log_prior
                gradient[k] += derivative
        at_knots, weights = values[self.knots], values[self.first :]
        pull = kriging.precision @ at_knots * np.exp(-2 * values[LOG_SD])
        squares = pull @ at_knots
        total -= (squares + kriging.log_determinant) / 2 + len(at_knots) * values[LOG_SD]
        gradient[LOG_SD] += squares - len(at_knots)
        gradient[self.knots] -= pull
        pull = weights / self.weight_sds.repeat(self.slots) ** 2
        gradient[self.first :] -= pull
        total += problem.range_log_prior[index] - pull @ weights / 2
        return Position(values, total, gradient, slope)

    def observe(self, window: FisherWindow) -> None:
        """Add the information at the present state to a tuning window."""
        kriging = self.problem.kriging(self.range_index)
        surfaces = np.zeros_like(self.here.slope)
        make_surfaces(self.here.values, kriging.weights, self.columns, surfaces)
        window.add(self.here.values[: self.knots.start], surfaces, kriging.residual, self.rng)

    def adopt(self, window: FisherWindow) -> None:
        """Take a window's information as the metric."""
        self.metric = MassMetric(
            window, self.problem.kriging(self.range_index).weights, self.columns
        )
        roughness = self.problem.log_roughness[self.range_index]
        self.metric_log_scale = self.here.values[LOG_SD] + roughness

    def root(self) -> np.ndarray:
        """A square root of the approximate posterior covariance of the values that are free."""
        problem = self.problem
        scales = np.array([prior.scale for prior in problem.scalar_priors])
        log_sd = self.metric_log_scale - problem.log_roughness[self.range_index]
        knots = problem.kriging(self.range_index).precision
        diagonal = np.zeros(len(self.here.values))
        diagonal[: len(scales)] = np.where(scales > 0, scales, 1.0) ** -2
        diagonal[LOG_SD] += 2 * len(knots)
        diagonal[self.first :] = self.weight_sds.repeat(self.slots) ** -2
        diagonal += 1e-12 * self.metric.information.diagonal()
        precision = self.metric.information + np.diag(diagonal)
        precision[self.knots, self.knots] += knots * math.exp(-2 * log_sd)
        free = np.concatenate([scales > 0, np.ones(len(knots), dtype=bool), self.active])
        return covariance_root(precision, free)

    def iterate(self, jumps: int, tuning: int | None = None) -> float:
        """Every move in turn. `tuning` counts the iterations for which the step has adapted."""
        jumps = jumps if self.problem.term_prior.max_terms else 0
        path = PATH_BESIDE_JUMPS if jumps else PATH_ALONE
        # Overflow in a wild proposal only means that it is refused.
        with np.errstate(all="ignore"):
            move_weight_sds(self)
            move_range(self)
            (move_process_sd if self.rng.random() < 0.5 else move_probit_scale)(self)
            root = self.root()
            self.here, acceptance = hamiltonian_move(
                self.here, self.evaluate, root, self.step_size, path, self.rng
            )
            if jumps:
                proposals = np.minimum(jumps / 2, SCREENED_JUMPS / self.pass_rates)
                proposals = np.ceil(proposals).astype(int)
                passed = self._jump(root @ root.T, proposals)
                if tuning is not None:
                    self.pass_rates += 0.02 * (passed / proposals - self.pass_rates)
        if tuning is not None:
            self.step_size = adapt_step_size(self.step_size, acceptance, tuning)
        return acceptance

    def _jump(self, covariance: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        """Make this many proposals for each spline, and count those that pass the screen."""
        problem, metric, passed = self.problem, self.metric, np.zeros(2)
        uniforms = self.rng.random((proposals.sum(), UNIFORMS + 2))
        uniforms[:, -1] = np.repeat([RATE, BIAS], proposals)
        cross = np.zeros(len(covariance))
        while len(uniforms):
            consumed, move, removed, added, log_odds = screen_jumps(
                uniforms,
                problem.term_prior,
                self.weight_sds,
                problem.inputs,
                self.terms,
                self.active,
                self.columns,
                metric.basis,
                metric.fisher,
                covariance,
                self.here.values,
                self.here.gradient,
                self.here.slope,
                cross,
                self.tally[0],
            )
            uniforms = uniforms[consumed:]
            if move == NO_MOVE:
                break
            surface = (max(removed, added) - self.first) // self.slots
            passed[surface] += 1
            jump = plan_jump(covariance, cross, removed, added)
            either = self.active.copy()
            if added >= 0:
                either[added - self.first] = True
            density = partial(self.evaluate, used=either)
            if there := complete_jump(jump, log_odds, self.here, density, self.rng):
                self.here, self.active = there, either
                self.tally[1, surface, move] += 1
                update_covariance(covariance, jump)
                if removed >= 0:
                    self.active[removed - self.first] = False
                if added >= 0:
                    cross[added] -= self.weight_sds[surface] ** -2
                    metric.information[added] = metric.information[:, added] = cross
        return passed
