"""What every model's `hierarchy.py` starts from, and the terms that a user adds to it."""

from abc import ABC, abstractmethod
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from swath.data.names import list_names
from swath.inference.objective import double_precision
from swath.models.pickled_terms import dump_additions, restore_additions
from swath.models.priors import add_parameter
from swath.models.pymc_calls import WatchedModel
from swath.results.fittable import Fittable


@dataclass(eq=False)
class Hierarchy(ABC):
    """The observations and the priors above them: all that fitting and prediction may read."""

    model: InitVar[Fittable]

    def __post_init__(self, model: Fittable) -> None:
        self.observed, self.design, self.response = model.observed, model.design, model.response
        self.coords, self.geometry = model.coords, model.geometry
        self.is_observed, self.priors = model.is_observed, model.priors
        self.row_layout = model.layout
        self._own: set[Any] = set()
        #: The terms that had been added to the model of a saved fit, whose file holds no code.
        self.unsaved: list[str] = []

    @cached_property
    def pymc_model(self) -> pm.Model:
        coords = {"obs": np.flatnonzero(self.is_observed), "coefficient": self.design.names}
        # With no parent, this stays a model of its own even inside a user's `with` block.
        with double_precision(), WatchedModel(coords=coords, model=None) as model:
            self.build()
        model.describe(self.response, self.integrated_out, self.joint_likelihood)
        self._own = set(model.named_vars.values())
        return model

    @abstractmethod
    def build(self) -> None:
        """Add the variables to the current PyMC model, naming the observed one `self.response`."""

    @property
    def integrated_out(self) -> str:
        """In words, what the rows share that is no variable of `pymc_model`."""
        return ""

    @property
    def joint_likelihood(self) -> bool:
        """Whether `pm.compute_log_likelihood` gives one term for all the observations."""
        return bool(self.integrated_out)

    def parameter(self, name: str, default: Any, dims: str | tuple[str, ...] | None = None) -> Any:
        """Add a parameter to the current PyMC model, with the user's prior or else `default`."""
        return add_parameter(name, self.priors.get(name, default), dims)

    def added(self, *kinds: str) -> list[Any]:
        """What the user put in `pymc_model`: by default, whatever changes its density."""
        model = self.__dict__.get("pymc_model")  # one that was never built has no additions
        kinds = kinds or ("basic_RVs", "potentials")
        every = [variable for kind in kinds for variable in getattr(model, kind, ())]
        return [variable for variable in every if variable not in self._own]

    def term_names(self) -> list[str]:
        """The names of the added terms, with those that a saved fit could not keep."""
        return list(dict.fromkeys([*self.unsaved, *(term.name for term in self.added())]))

    def refuse_terms(self, terms: list[Any], honoured: str) -> None:
        """Refuse added terms that a sampler of swath's own would not see."""
        if terms:
            raise ValueError(
                f"fit cannot honour {list_names(term.name for term in terms)}, added to "
                f"pymc_model: this model has a sampler of its own, which takes {honoured}. Use "
                "priors=, or swath.Fit(model, pm.sample(model=model.pymc_model))."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Without the PyMC model, which is built again, unless it is one that the user assigned."""
        state = dict(self.__dict__)
        named = set(getattr(state.get("pymc_model"), "named_vars", {}).values())
        if self._own and self._own <= named:
            model, state["_own"] = state.pop("pymc_model"), set()
            if named != self._own:
                state["additions"] = dump_additions(model, self._own)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        additions = state.pop("additions", None)
        self.__dict__.update(state)
        if additions is not None:
            restore_additions(self.pymc_model, additions)
