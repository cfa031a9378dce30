"""What the five models share: the root of their hierarchies, and `fit`."""

import time
from abc import ABC, abstractmethod
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr

from swath.data.names import list_names
from swath.errors import whole_number
from swath.models.priors import add_parameter, encode_prior
from swath.results.fit import Fit
from swath.results.fittable import Fittable
from swath.results.memory import require_memory
from swath.solvers.cluster.context import current_cluster, use_client
from swath.solvers.threads import limit_threads

# The options that count something, with their smallest values.
_LEAST = dict.fromkeys(("draws", "chains", "thin", "jumps", "rounds", "max_iterations"), 1)
_LEAST["tune"] = 0


@dataclass(eq=False)
class Hierarchy(ABC):
    """The observations and the priors above them: all that fitting and prediction may read."""

    model: InitVar[Fittable]

    def __post_init__(self, model: Fittable) -> None:
        self.observed, self.design, self.response = model.observed, model.design, model.response
        self.coords, self.geometry = model.coords, model.geometry
        self.is_observed, self.priors = model.is_observed, model.priors

    @cached_property
    def pymc_model(self) -> pm.Model:
        coords = {"obs": np.flatnonzero(self.is_observed), "coefficient": self.design.names}
        # With no parent, this stays a model of its own even inside a user's `with` block.
        with pm.Model(coords=coords, model=None) as model:
            self.build()
        return model

    @abstractmethod
    def build(self) -> None:
        """Add the variables to the current PyMC model, naming the observed one `self.response`."""

    def parameter(self, name: str, default: Any, dims: str | tuple[str, ...] | None = None) -> Any:
        """Add a parameter to the current PyMC model, with the user's prior or else `default`."""
        return add_parameter(name, self.priors.get(name, default), dims)


class SpatialModel(Fittable):
    """The base of the model zoo.

    A model's constructor makes its `_hierarchy`, and its `_fitting` module and `_predictor_class`
    work on that alone. docs/architecture.md lists what each must offer.
    """

    _preferred_method: ClassVar[str] = "inla"
    _fit_class: ClassVar[type[Fit]] = Fit

    def _require_variation(self) -> None:
        """Refuse a constant response, from which no variance can be learned."""
        if np.ptp(self.observed.y) == 0:
            raise ValueError(
                f"The response {self.response!r} is constant ({self.observed.y[0]:g} in every "
                "row), so there is no variation to model. Check that the formula names the "
                "right column."
            )

    @cached_property
    def methods(self) -> tuple[str, ...]:
        """The methods that can fit this model."""
        return tuple(self._fitting.OPTIONS)

    @property
    def default_method(self) -> str:
        """The method that `fit` takes if it is given none."""
        return self._preferred_method if self._preferred_method in self.methods else "ehm"

    def fit(
        self,
        method: str | None = None,
        *,
        random_seed: Any = None,
        progressbar: bool = True,
        threads: int | None = None,
        client: Any = None,
        **options: Any,
    ) -> Any:
        """Fit the model, and return a `Fit`.

        Parameters
        ----------
        method
            "ehm" estimates the parameters and plugs them in. "inla" integrates over them by
            Laplace approximation and importance sampling. "bhm" is full MCMC.
        threads
            A cap on all the threads used, BLAS included, by the fit and by its predictions.
        client
            A `dask.distributed.Client` to spread the work over: see docs/dask.md.
        **options
            Settings of the method, such as `draws`, `tune` and `chains`.
        """
        method = method or self.default_method
        if method not in self.methods:
            raise ValueError(
                f"The method {method!r} cannot fit this {type(self).__name__}. "
                f"Use {' or '.join(map(repr, self.methods))}."
            )
        fitting, hierarchy = self._fitting, self._hierarchy
        options = _with_defaults(fitting.OPTIONS[method], method, options)
        rng = np.random.default_rng(random_seed)
        started = time.perf_counter()
        if client is not None or current_cluster() is not None:
            self._require_cluster_support(method)
        with limit_threads(threads), use_client(client):
            require_memory("This fit", *fitting.memory_needed(hierarchy, method, options))
            idata = fitting.fit(hierarchy, method, rng, progressbar=progressbar, **options)
            idata = fitting.complete(hierarchy, idata, rng)
        if "observed_data" not in idata.children:
            obs = {"obs": np.flatnonzero(self.is_observed)}
            idata["observed_data"] = xr.Dataset({self.response: ("obs", self.observed.y)}, obs)
        seconds, seed = time.perf_counter() - started, int(rng.integers(2**31))
        idata.attrs.update(method=method, seconds=seconds, prediction_seed=seed)
        return self._fit_class(self, idata, threads=threads, progressbar=progressbar)

    def _saved_priors(self) -> dict[str, Any]:
        return {name: encode_prior(prior) for name, prior in self.priors.items()}

    def __repr__(self) -> str:
        gaps = len(self.data) - len(self.observed)
        return (
            f"{type(self).__name__}({self.formula!r}): {len(self.observed):,} observations and "
            f"{gaps:,} gaps on the {self.geometry}"
        )


def _with_defaults(known: dict[str, Any], method: str, options: dict[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in options if name not in known]:
        raise ValueError(
            f"The method {method!r} has no option {list_names(unknown)} for this model. "
            f"Its options are {list_names(known)}, beside random_seed, progressbar and threads."
        )
    for name, value in options.items():
        if name in _LEAST and not (value is None and known[name] is None):
            whole_number(name, value, _LEAST[name])
    return known | options
