"""The step method that `pm.sample` assigns to a `MARS` surface."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from swath.distributions.mars_conditional import Conditional, compile_likelihood
from swath.distributions.mars_table import TermTableRV
from swath.solvers.hamiltonian import Position, adapt_step_size, covariance_root, hamiltonian_move
from swath.solvers.mars.guide import make_guide
from swath.solvers.mars.jumps import OLD, forecast, leap, log_acceptance, plan_jump
from swath.solvers.mars.prior import empty_table, make_table
from swath.solvers.mars.proposals import MOVES, NO_MOVE, propose
from swath.solvers.mars.terms import evaluate


@dataclass_state
class ReversibleJumpState(StepMethodState):
    tune: bool
    iteration: int
    step_size: float
    anchor: np.ndarray
    tally: np.ndarray


class ReversibleJump(BlockedStep):
    """Births, deaths and changes of spline terms, then a Hamiltonian move of their weights.

    Each draw tries `jumps` moves; set it by `pm.sample(reversible_jump={"jumps": 30})`. The
    statistics `accept_birth`, `accept_death` and `accept_change` are running acceptance rates,
    which restart when tuning ends.
    """

    name = "reversible_jump"
    default_blocked = False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        f"accept_{move}": (np.float64, []) for move in (*MOVES, "weights")
    }
    _state_class = ReversibleJumpState

    def __init__(
        self,
        vars: Any,
        *,
        jumps: int = 12,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        blocked: bool = False,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        if len(self.vars) != 1 or not self.competence(model.values_to_rvs[self.vars[0]], False):
            raise ValueError("ReversibleJump samples the '<name>_terms' variable of one MARS.")
        if jumps < 1:
            raise ValueError(f"jumps must be at least 1, not {jumps!r}.")
        self.jumps = jumps
        self.prior = model.values_to_rvs[self.vars[0]].owner.op.held.prior
        self.no_guide = make_guide(self.prior, empty_table(self.prior))
        self.value_names = [value.name for value in model.value_vars]
        self.function, self.inputs = compile_likelihood(model, self.vars[0], compile_kwargs)
        self.rng = get_random_generator(rng)
        self.reset_tuning()

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        is_table = isinstance(getattr(var.owner, "op", None), TermTableRV)
        return Competence.IDEAL if is_table else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        self.tune, self.iteration, self.step_size = True, 0, 1.0
        self.anchor = np.zeros(self.inputs.shape[1])
        self.tally = np.zeros((2, len(MOVES) + 1))  # proposed, accepted

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.reset_tuning()

    def stop_tuning(self) -> None:
        self.tune = False
        self.tally[:] = 0

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        name = self.vars[0].name
        arguments = [np.asarray(point[value]) for value in self.value_names]
        place = self.value_names.index(name)

        def likelihood(table: np.ndarray, surface: np.ndarray) -> tuple[float, np.ndarray]:
            arguments[place] = table
            logp, slope, _ = self.function(surface, *arguments)
            return float(logp), slope

        if self.tune:
            self.anchor = evaluate(point[name], self.inputs.T)
        sigma = float(self.function(self.anchor, *arguments)[2])
        # Overflow in a wild proposal only means that it is refused.
        with np.errstate(all="ignore"):
            spline = Conditional(
                self.prior, self.inputs, point[name], sigma, likelihood, self.anchor
            )
            weights = self._move_weights(spline, self._jump(spline)).values
        # The prior is exchangeable, so the rows' order should say nothing of a term's age.
        order = [0, *self.rng.permutation(np.flatnonzero(spline.active)[1:])]
        table = make_table(self.prior, spline.terms[order], weights[order])
        rates = self.tally[1] / np.maximum(self.tally[0], 1)
        stats = {f"accept_{m}": rate for m, rate in zip((*MOVES, "weights"), rates, strict=True)}
        return {**point, name: table}, [stats]

    def _jump(self, spline: Conditional) -> Position:
        here = spline.evaluate(spline.start, spline.active)
        for _ in range(self.jumps):
            move, removed, added, log_odds = propose(
                self.prior,
                self.no_guide,
                spline.sigma,
                spline.terms[1:],
                spline.active[1:],
                self.rng,
            )
            if move == NO_MOVE:
                continue
            self.tally[0, move] += 1
            removed, added = (slot + 1 if slot >= 0 else -1 for slot in (removed, added))
            slots = np.arange(len(spline.active))
            either = spline.active | (slots == added)
            if added >= 0:
                spline.prepare(added)
                here.gradient[added] = spline.columns[added] @ here.slope
            precision = spline.precision(either)
            root = covariance_root(precision, spline.active)
            jump = plan_jump(root, precision[added], removed, added)
            screen, mean = forecast(jump, here.values, here.gradient, log_odds, OLD)
            if screen < -self.rng.standard_exponential():
                continue
            after = either & (slots != removed)
            there = spline.evaluate(leap(jump, here.values, mean, self.rng), after)
            if log_acceptance(jump, log_odds, here, there) > -self.rng.standard_exponential():
                here, spline.active = there, after
                self.tally[1, move] += 1
        return here

    def _move_weights(self, spline: Conditional, here: Position) -> Position:
        root = covariance_root(spline.precision(spline.active), spline.active)
        density = partial(spline.evaluate, active=spline.active)
        here, acceptance = hamiltonian_move(here, density, root, self.step_size, 1.5, self.rng)
        self.tally[:, -1] += 1, acceptance
        if self.tune:
            self.step_size = adapt_step_size(self.step_size, acceptance, self.iteration)
            self.iteration += 1
        return here
