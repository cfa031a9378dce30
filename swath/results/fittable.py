"""What a `Fit` asks of its model. `swath.models.base.SpatialModel` adds the fitting."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import cloudpickle
import numpy as np
import xarray as xr
from numpy.random import Generator

from swath.data.formula import parse_formula
from swath.data.gathering import Gathering, Sources, check_footprint, footprint_column
from swath.data.grid import units_of
from swath.data.names import list_names
from swath.data.rows import Rows, learn_layout, resolve_coords
from swath.results.predictive import Summary

_CHOICES = (
    *("family", "link", "readings", "field", "covariance", "structure", "correlation"),
    *("kernel", "anisotropic", "nonstationary", "patterns"),
)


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
        The rows with a response, and which of `data` those are. None is outside the `mask`.
    design
        Names and scales of the formula's columns.
    """

    name: ClassVar[str]
    #: Whether a new observation is Gaussian enough to score by its mean and sd. Otherwise
    #: CRPS comes from draws.
    gaussian: bool = True
    #: The column of times, in a model that has one.
    time: str | None = None
    #: Whether a row may be the average over an area.
    _takes_areas: bool = False
    #: The methods, and "predict", that can spread their work over a Dask cluster.
    _on_cluster: tuple[str, ...] = ()
    #: Whether the formula may have terms `(1|column)`.
    _takes_groups: bool = False
    #: Whether `C(time)` may meet a time with no observations, whose level is then a new draw.
    _takes_new_times: bool = False
    #: Whether coordinates suffice to place a new row in the field, so that a map can be drawn.
    _maps_anywhere: bool = True
    priors: dict[str, Any]
    _hierarchy: Any
    _fitting: Any
    _fit_class: Any
    _predictor_class: Any

    def __init__(
        self,
        formula: str,
        data: Sources,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        inputs: Sequence[str] = (),
        extras: Sequence[str] = (),
        sensor: str | None = None,
        footprint: Any = False,
        mask: str | None = None,
    ) -> None:
        """`inputs` are further columns that every row needs; new rows may lack the `extras`."""
        if not (mask is None or isinstance(mask, str)):
            raise ValueError(
                f"mask must be the name of a column or variable, not a {type(mask).__name__}. Add "
                'it to the data, as in data.assign(sea=...), and pass mask="sea".'
            )
        self.formula, self.mask = formula, mask
        parsed = parse_formula(formula)
        if parsed.groups and not self._takes_groups:
            raise ValueError(
                f"{type(self).__name__} cannot fit the group effect (1|{parsed.groups[0]}). Use "
                f"MRAModel, or C({parsed.groups[0]}) for a coefficient on each level."
            )
        self.coords, self.geometry = resolve_coords(coords, geometry)
        needed = tuple(dict.fromkeys([*self.coords, *parsed.term_columns, *parsed.groups, *inputs]))
        self.optional_columns = (*parsed.response_columns, *extras, *([mask] if mask else []))
        self._gathering = Gathering(
            self.coords,
            self.geometry,
            required=[*self.optional_columns, *needed],
            responses=parsed.response_columns,
            covariates=[n for n in parsed.term_columns if n not in (*self.coords, self.time)],
            sensor=sensor,
            footprint=check_footprint(footprint),
            areas=self._takes_areas,
            mask=mask,
        )
        table, self._footprint = self._gathering.gather(data)
        self.data, self.grid = table.frame, table.grid
        areas = footprint_column(self._footprint) if self._takes_areas else None
        if isinstance(self._footprint, str):
            self.optional_columns += (self._footprint,)
        self.layout, self.observed, self.is_observed = learn_layout(
            parsed,
            self.data,
            self.coords,
            self.geometry,
            needed,
            areas,
            self.time,
            self._takes_new_times,
            mask,
        )
        self.design = self.layout.design
        #: The observed variable's name in `pymc_model` and in the DataTree.
        self.response = re.sub(r"[^\w.+-]+", "_", str(parsed.response)).strip("_.+-") or "y"

    @property
    def units(self) -> str | None:
        """The response's units, if its grids gave them and the formula leaves it as it is."""
        return units_of(self.data, str(self.layout.formula.response))

    @property
    def _gaps(self) -> np.ndarray:
        """Which rows of `data` are there to be filled."""
        return self.layout.inside(self.data) & ~self.is_observed

    @property
    def _groups(self) -> Sequence[str]:
        """The inputs in which a new row may have a level that no observation has."""
        return ()

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The model's own constructor arguments, with every default resolved.

        Values are JSON values, NumPy arrays, and lists and dicts of those. Resolving defaults
        keeps a saved fit's meaning when a later release changes them.
        """

    def _choices(self) -> str:
        """The arguments that say most about what kind of model this is, as a call has them."""
        arguments = self._arguments()
        return ", ".join(f"{name}={arguments[name]!r}" for name in _CHOICES if arguments.get(name))

    def _maker(self) -> Callable[..., Self]:
        """A function from data to this model of them. It refers to none of the present data."""
        common = {"coords": self.coords, "geometry": self.geometry, "priors": self.priors}
        return partial(type(self), self.formula, **(common | self._arguments()))

    def _require_no_terms(self, action: str) -> None:
        """Refuse to make the model again if that would drop what the user added to it."""
        if names := self._hierarchy.term_names():
            raise ValueError(
                f"{action} builds the model again, and would drop {list_names(names)}, added to "
                "pymc_model. Use priors=, or build each model yourself and add the terms to it."
            )

    @property
    def pymc_model(self) -> Any:
        """The hierarchy as a `pm.Model`, with the dimensions `obs` and `coefficient`.

        `pm.sample` works on it, and `swath.Fit(model, idata)` predicts from those draws. A term
        that you add to it is honoured by `fit`, or refused by name.
        """
        return self._hierarchy.pymc_model

    @pymc_model.setter
    def pymc_model(self, model: Any) -> None:
        self._hierarchy.pymc_model = model

    def with_data(self, data: Sources) -> Self:
        """The same model on other data.

        Parameters
        ----------
        data
            A DataFrame, Dataset or DataArray with the same columns.

        Returns
        -------
        A new model with this one's formula, priors and resolved settings. Default priors, which
        scale with the data, follow the new data. A model with terms added to its `pymc_model`
        refuses, since the new one would lack them.
        """
        self._require_no_terms("with_data")
        return self._maker()(data)

    def __getstate__(self) -> bytes:
        # Priors and bases may be lambdas, which pickle itself refuses.
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def _require_cluster_support(self, work: str) -> None:
        """Refuse a Dask client for a method, or for "predict", that would leave it idle."""
        if work not in self._on_cluster:
            able = " and ".join([*map(repr, self._on_cluster), "swath.cross_validate"])
            raise ValueError(
                f"{type(self).__name__} cannot spread {work!r} over a Dask cluster, so run it "
                f"without one. With this model, only {able} can use a cluster."
            )

    @abstractmethod
    def fit(self, method: str | None = None, **options: Any) -> Any:
        """Fit the model, and return its `Fit`."""

    @abstractmethod
    def _adopted(self, idata: Any) -> xr.DataTree:
        """Draws that another sampler took from `pymc_model`, as `fit` would have left them."""

    @abstractmethod
    def _saved_priors(self) -> dict[str, Any]:
        """The user's priors as plain values."""
