"""What the five models share: `fit`, and a fit from the draws of another sampler."""

import json
import time
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from swath.data.names import list_names
from swath.errors import whole_number
from swath.inference.mcmc import chain_problems
from swath.inference.objective import double_precision
from swath.inference.verdict import record_verdict
from swath.models.priors import encode_prior
from swath.models.pymc_draws import add_deterministics, checked_draws
from swath.results.fit import Fit
from swath.results.fittable import Fittable
from swath.results.html import model_html
from swath.results.memory import require_memory
from swath.solvers.cluster.context import current_cluster, use_client
from swath.solvers.threads import limit_threads

# The options that count something, with their smallest values.
_LEAST = dict.fromkeys(("draws", "chains", "thin", "jumps", "rounds", "max_iterations"), 1)
_LEAST["tune"] = 0


class SpatialModel[F: Fit](Fittable):
    """The base of the model zoo.

    A model's constructor makes its `_hierarchy`, and its `_fitting` module and `_predictor_class`
    work on that alone. docs/architecture.md lists what each must offer.
    """

    _preferred_method: str = "inla"
    _fit_class: Any = Fit
    #: What a saved fit meant by the arguments that it lacks, where that is not today's default.
    _when_not_saved: Mapping[str, Any] = MappingProxyType({})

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
    ) -> F:
        """Fit the model.

        Parameters
        ----------
        method
            "ehm" estimates the parameters and plugs them in. "inla" integrates over them by
            Laplace approximation and importance sampling. "bhm" is full MCMC. `methods` lists
            those that serve this model, and `default_method` is taken if none is given.
        random_seed
            An integer or a NumPy generator. It fixes the fit and the draws of its predictions.
        progressbar
            Whether to show progress, on standard error.
        threads
            A cap on all the threads used, BLAS included, by the fit and by its predictions.
        client
            A `dask.distributed.Client` to spread the work over: see docs/dask.md.
        **options
            Settings of the method, such as `draws`, `tune` and `chains`. An unknown one gets the
            list of those that there are.

        Returns
        -------
        A `Fit`. If it did not converge there is a `ConvergenceWarning`, and printing it says why.
        A term added to `pymc_model` is honoured, or refused by name.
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
        self._require_saved_terms()
        with limit_threads(threads), use_client(client), double_precision():
            require_memory("This fit", *fitting.memory_needed(hierarchy, method, options))
            idata = fitting.fit(hierarchy, method, rng, progressbar=progressbar, **options)
            idata.attrs["method"] = method
            idata = self._completed(idata, rng)
        idata.attrs["seconds"] = time.perf_counter() - started
        return self._fit_class(self, idata, threads=threads, progressbar=progressbar)

    def _adopted(self, idata: Any) -> xr.DataTree:
        idata = checked_draws(self._hierarchy, idata)
        idata.attrs.setdefault("method", "bhm")
        idata.attrs["seconds"] = float(idata["posterior"].attrs.get("sampling_time", np.nan))
        idata = self._completed(idata, np.random.default_rng(0))
        if "converged" in idata.attrs:
            return idata
        watched = self._fitting.summary_variables(self._hierarchy, idata)
        return record_verdict(idata, chain_problems(idata, watched or None))

    def _completed(self, idata: xr.DataTree, rng: np.random.Generator) -> xr.DataTree:
        """With everything that predictions, ArviZ and PyMC's calls look for."""
        hierarchy = self._hierarchy
        idata = self._fitting.complete(hierarchy, idata, rng)
        add_deterministics(hierarchy, idata, hierarchy.added("deterministics"))
        seen = idata.children.get("observed_data", xr.DataTree()).to_dataset()
        seen = seen.assign_coords(obs=np.flatnonzero(self.is_observed))
        idata["observed_data"] = seen.assign({self.response: ("obs", self.observed.y)})
        idata.attrs["prediction_seed"] = int(rng.integers(2**31))
        if names := hierarchy.term_names():
            idata.attrs["added_terms"] = json.dumps(names)
        return idata

    def _require_saved_terms(self) -> None:
        present = {term.name for term in self._hierarchy.added()}
        if lost := [name for name in self._hierarchy.unsaved if name not in present]:
            raise ValueError(
                f"This model had {list_names(lost)} added to its pymc_model, and a saved fit holds "
                "no code. The fit still predicts; to fit again, first add those terms again."
            )

    def _saved_priors(self) -> dict[str, Any]:
        return {name: encode_prior(prior) for name, prior in self.priors.items()}

    def _repr_html_(self) -> str:
        return model_html(self, self.methods)

    def __repr__(self) -> str:
        gaps = self._gaps.sum()
        outside = len(self.data) - len(self.observed) - gaps
        masked = f", and {outside:,} rows outside the mask {self.mask!r}" if self.mask else ""
        return (
            f"{type(self).__name__}({self.formula!r}): {len(self.observed):,} observations and "
            f"{gaps:,} gaps on the {self.geometry}{masked}"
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
