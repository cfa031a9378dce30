"""What a `Fit` asks of its model. `swath.models.base.SpatialModel` adds the fitting."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.random import Generator

from swath.data.formula import parse_formula
from swath.data.rows import Data, Rows, learn_layout, resolve_coords, select_columns
from swath.results.predictive import Summary


class Predictor(Protocol):
    """The predictive distribution of one fit."""

    def summary(self, rows: Rows, target: str, interval: float, rng: Generator) -> Summary:
        """The pointwise distribution of `target`."""

    def draws(self, rows: Rows, target: str, count: int, rng: Generator) -> Iterator[np.ndarray]:
        """`count` joint draws at the rows, in batches (draw, row) small enough for memory."""

    def log_likelihood(self) -> np.ndarray:
        """(chain, draw, observation) log densities, fit for leave-one-out by ArviZ."""


class Fittable(ABC):
    """A model's data, and the questions that its fits put to it.

    Every answer is a function of the data, `_arguments()` and the DataTree alone. That is what
    lets a saved fit predict.

    Attributes
    ----------
    data, grid
        A copy of the columns in use, gaps included, and the grid that they came from, if any.
    observed, is_observed
        The rows with a response, and the mask that picks them out of `data`.
    design
        Names and scales of the formula's columns.
    """

    name: ClassVar[str]
    #: Whether a new observation is Gaussian enough to score by its mean and sd. Otherwise
    #: CRPS comes from draws.
    gaussian: bool = True
    #: The column of times, in a model that has one.
    time: str | None = None
    #: The methods, and "predict", that can spread their work over a Dask cluster.
    on_cluster: ClassVar[tuple[str, ...]] = ()
    priors: dict[str, Any]
    _hierarchy: Any
    _fitting: Any
    _predictor_class: Any

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        inputs: Sequence[str] = (),
        extras: Sequence[str] = (),
    ) -> None:
        """`inputs` are further columns that every row needs; new rows may lack the `extras`."""
        self.formula = formula
        parsed = parse_formula(formula)
        self.coords, self.geometry = resolve_coords(coords, geometry)
        needed = tuple(dict.fromkeys([*self.coords, *parsed.term_columns, *inputs]))
        self.optional_columns = (*parsed.response_columns, *extras)
        table = select_columns(data, [*self.optional_columns, *needed])
        self.data, self.grid = table.frame, table.grid
        self.layout, self.observed, self.is_observed = learn_layout(
            parsed, self.data, self.coords, self.geometry, needed
        )
        self.design = self.layout.design
        #: The observed variable's name in `pymc_model` and in the DataTree.
        self.response = re.sub(r"[^\w.+-]+", "_", str(parsed.response)).strip("_.+-") or "y"

    @property
    def units(self) -> str | None:
        """The response's units, if its grid gave them and the formula leaves it as it is."""
        known = {} if self.grid is None else self.grid.attrs
        by_name = {name.casefold(): attrs.get("units") for name, attrs in known.items()}
        return by_name.get(str(self.layout.formula.response).casefold())

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The model's own constructor arguments, with every default resolved.

        Values are JSON values, NumPy arrays, and lists and dicts of those. Resolving defaults
        keeps a saved fit's meaning when a later release changes them.
        """

    def _maker(self) -> Callable[..., Self]:
        """A function from data to this model of them. It refers to none of the present data."""
        common = {"coords": self.coords, "geometry": self.geometry, "priors": self.priors}
        return partial(type(self), self.formula, **(common | self._arguments()))

    @property
    def pymc_model(self) -> Any:
        """The hierarchy as a PyMC model, with the dimensions `obs` and `coefficient`."""
        return self._hierarchy.pymc_model

    def with_data(self, data: Data) -> Self:
        """The same model, with the same settings and priors, on other data."""
        return self._maker()(data)

    def _require_cluster_support(self, work: str) -> None:
        """Refuse a Dask client for a method, or for "predict", that would leave it idle."""
        if work not in self.on_cluster:
            able = " and ".join([*map(repr, self.on_cluster), "swath.cross_validate"])
            raise ValueError(
                f"{type(self).__name__} cannot spread {work!r} over a Dask cluster, so run it "
                f"without one. With this model, only {able} can use a cluster."
            )

    @abstractmethod
    def fit(self, method: str | None = None, **options: Any) -> Any:
        """Fit the model, and return its `Fit`."""

    @abstractmethod
    def _saved_priors(self) -> dict[str, Any]:
        """The user's priors as plain values."""
