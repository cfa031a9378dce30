"""One Markov chain for the rain model.

The latent rate at each site and the probit's auxiliary variables are integrated out. What is
left is one vector (see `swath.solvers.rain.weights`), the splines' terms, the sds of their
weights, and the range. An iteration updates the scales, moves the whole vector by
Hamiltonian dynamics, and then moves the terms.
"""

from typing import Any

import numpy as np

from swath.inference.rain.metric import FisherWindow, MassMetric
from swath.inference.rain.problem import RainProblem
from swath.inference.rain.scale_moves import move_scales
from swath.inference.rain.spline_moves import move_terms
from swath.solvers.hamiltonian import Position, adapt_step_size, covariance_root, hamiltonian_move
from swath.solvers.mars.guide import make_guide
from swath.solvers.mars.prior import make_table, term_widths
from swath.solvers.mars.proposals import MOVES
from swath.solvers.mars.terms import WEIGHT, count_terms, fill_column
from swath.solvers.rain.scalar_priors import look_up
from swath.solvers.rain.sites import LOG_NOISE, LOG_SD, PER_SENSOR, PROBIT, RATE
from swath.solvers.rain.weights import log_likelihood, make_surfaces

PATH = 1.4  # of a Hamiltonian move
TETHER = 0.1  # the sd, on the log scale, of the copy of the process's sd
CANDIDATES_TO_A_TERM, FEWEST_CANDIDATES, MOST_CANDIDATES = 9, 12, 400


class RainChain:
    """The state of a chain, and its moves. Each move leaves the posterior invariant."""

    metric: MassMetric

    def __init__(
        self, problem: RainProblem, state: dict[str, Any], rng: np.random.Generator
    ) -> None:
        self.problem, self.rng = problem, rng
        scalars, knots = len(problem.scalar_priors), len(problem.among_knots)
        self.slots = len(problem.trend) + problem.term_prior.max_terms + 2
        # Where the vector of values holds the process at the knots, and the first spline weight.
        self.knots, self.first = slice(scalars, scalars + knots), scalars + knots
        self.scales = np.array([prior.scale for prior in problem.scalar_priors])
        self.step_size = 0.3
        self.window = FisherWindow(problem)
        self._information: dict[int, np.ndarray] = {}
        self.reselections = np.zeros((2, 2), dtype=np.int64)  # (tried or taken, spline)
        self.tally = np.zeros((2, 2, len(MOVES)), dtype=np.int64)  # (tried or taken, spline, move)
        self._restore(state)
        self.learn(np.zeros_like(state["tables"]))

    def _restore(self, state: dict[str, Any]) -> None:
        """Move to a state of the kind that `state()` returns."""
        problem = self.problem
        self.range_index = int(state["range_index"])
        self.weight_sds = np.array(state["weight_sds"], dtype=float)
        trend = len(problem.trend)
        tables = np.pad(state["tables"], ((0, 0), (trend, 1), (0, 0)))
        tables[:, :trend, WEIGHT] = state["trend_weights"]
        self.active = (np.arange(self.slots) <= trend + count_terms(tables)[:, None]).ravel()
        tables = tables.reshape(2 * self.slots, -1)
        self.terms = tables[:, :WEIGHT].copy()
        widths = term_widths(problem.term_prior, tables)
        self.columns = np.zeros((len(tables), problem.inputs.shape[1]), dtype=np.float32)
        for slot in np.flatnonzero(self.active):
            fill_column(self.terms[slot], problem.inputs, 1 / widths[slot], self.columns[slot])
        self.columns[:trend] = self.columns[self.slots : self.slots + trend] = problem.trend
        values = [state["scalars"], state["knot_values"], tables[:, WEIGHT] * widths]
        self.here = self.evaluate(np.concatenate(values))

    def state(self) -> dict[str, Any]:
        """Everything that is sampled."""
        values, trend = self.here.values, len(self.problem.trend)
        weights, tables = values[self.first :].reshape(2, -1), []
        for surface, active in enumerate(self.active.reshape(2, -1)):
            slots = np.flatnonzero(active)[trend:]
            terms = self.terms[slots + surface * self.slots]
            tables.append(make_table(self.problem.term_prior, terms, weights[surface, slots]))
        return {
            "scalars": values[: self.knots.start].copy(),
            "knot_values": values[self.knots].copy(),
            "trend_weights": weights[:, :trend].copy(),
            "tables": np.array(tables),
            "weight_sds": self.weight_sds.copy(),
            "range_index": self.range_index,
        }

    @property
    def free(self) -> np.ndarray:
        """Which of the values are sampled now."""
        at_knots = np.ones(len(self.problem.among_knots), dtype=bool)
        return np.concatenate([self.scales > 0, at_knots, self.active])

    def prior_precision(self, log_sd: float, range_index: int) -> np.ndarray:
        """The prior precision of the process at the knots, and of the splines' weights."""
        at_knots = self.problem.kriging(range_index).precision * np.exp(-2 * log_sd)
        knots, size = len(at_knots), len(at_knots) + 2 * self.slots
        out = np.zeros((size, size))
        out[:knots, :knots] = at_knots
        out.flat[knots * (size + 1) :: size + 1] = self.weight_sds.repeat(self.slots) ** -2
        return out

    def information_at(self, range_index: int) -> np.ndarray:
        """The metric's information among all the values, kept until the terms or it change."""
        if range_index not in self._information:
            basis = self.problem.kriging(range_index).weights
            self._information[range_index] = self.metric.information(
                basis, self.columns, self.active
            )
        return self._information[range_index]

    def surfaces(self) -> np.ndarray:
        """The mean of the log rate less its centre, and the probit surface."""
        basis, out = self.problem.kriging(self.range_index).weights, np.zeros_like(self.here.slope)
        make_surfaces(self.here.values, basis, self.columns, out)
        return out

    def evaluate(self, values: np.ndarray, range_index: int | None = None) -> Position:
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
            self.active,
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

    def observe(self) -> None:
        """Add the information at the present state to the window."""
        residual = self.problem.kriging(self.range_index).residual
        self.window.add(self.here.values[: self.knots.start], self.surfaces(), residual, self.rng)

    def adopt(self) -> None:
        """Take the window's information as the metric."""
        self.metric = MassMetric(self.window)
        self._information.clear()

    def learn(self, tables: np.ndarray) -> None:
        """Fit the guides, and the numbers of candidates, to tables (..., spline, row, field)."""
        prior = self.problem.term_prior
        self.guides = tuple(make_guide(prior, tables[..., s, :, :]) for s in (RATE, PROBIT))
        wanted = CANDIDATES_TO_A_TERM * count_terms(tables).reshape(-1, 2).mean(axis=0)
        self.candidates = wanted.clip(FEWEST_CANDIDATES, MOST_CANDIDATES).astype(int).tolist()

    def root(self, log_sd: float) -> np.ndarray:
        """A square root of the approximate posterior covariance of the values that are free."""
        problem = self.problem
        of_scalars = np.where(self.scales > 0, self.scales, 1.0) ** -2
        # The fine-scale variance and the noise trade along a curve, which `move_process_sd`
        # follows. Either may come to be the whole sum, with an information of twice the readings.
        wet = np.bincount(problem.readings.sensors, minlength=len(self.scales) // PER_SENSOR)
        of_scalars[LOG_NOISE::PER_SENSOR] += wet / 4
        of_scalars[LOG_SD] += wet.max() / 4 + 2 * len(problem.among_knots) + TETHER**-2
        precision, start = self.information_at(self.range_index).copy(), self.knots.start
        precision[:start, :start] += np.diag(of_scalars)
        precision[start:, start:] += self.prior_precision(log_sd, self.range_index)
        return covariance_root(precision, self.free)

    def iterate(self, jumps: int, tuning: int | None = None) -> float:
        """Every move in turn. `tuning` counts the iterations for which the step has adapted."""
        # Overflow in a wild proposal only means that it is refused.
        with np.errstate(all="ignore"):
            move_scales(self)
            acceptance = self._glide()
            if jumps and self.problem.term_prior.max_terms:
                move_terms(self, jumps)
                self._information.clear()
        if tuning is not None:
            self.step_size = adapt_step_size(self.step_size, acceptance, tuning)
        return acceptance

    def _glide(self) -> float:
        """A Hamiltonian move of all the values.

        Its metric needs the process's sd, but may not depend on what it moves. So it takes a noisy
        copy of that sd, an auxiliary variable to which the sd is tethered meanwhile.
        """
        copy = self.here.values[LOG_SD] + TETHER * self.rng.standard_normal()

        def tethered(at: Position, sign: int = 1) -> Position:
            stretch, gradient = (at.values[LOG_SD] - copy) / TETHER, at.gradient.copy()
            gradient[LOG_SD] -= sign * stretch / TETHER
            return Position(at.values, at.log_density - sign * stretch**2 / 2, gradient, at.slope)

        there, acceptance = hamiltonian_move(
            tethered(self.here),
            lambda values: tethered(self.evaluate(values)),
            self.root(copy),
            self.step_size,
            PATH,
            self.rng,
        )
        self.here = tethered(there, -1)
        return acceptance
