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
    """What `MRAModel`, `SREModel`, `CloudModel`, `TreeModel` and `RainModel` share.

    Each is made as `Model(formula, data, *, coords, geometry=None, priors=None, ...)`. Making one
    checks the data, and fits nothing. Models pickle, and show as tables in a notebook.

    Parameters
    ----------
    formula
        `"response ~ terms"` in formulaic's syntax, within the rules below. With a response such as
        `log(aod)`, predictions and scores are on that scale.
    data
        A DataFrame, a GeoDataFrame, or an xarray Dataset or DataArray. Rows whose response is
        missing are the gaps. A row with a response needs every coordinate and covariate. Names
        match exactly first, and then without regard to letter case and stray spaces.
    coords
        The names of the coordinates.
    geometry
        "sphere", which takes degrees and gives lengths in kilometres, or "plane". The default is
        the sphere when the names say longitude and latitude, in either order. With other names,
        the sphere takes longitude first.
    priors
        Replacements for the default priors, by name. Each is a distribution such as
        `pm.LogNormal.dist(0, 1)`, a number that fixes the parameter, or a function that takes the
        name and returns a PyMC variable. An unknown name gets the list of known ones.
    mask
        For `MRAModel` and `SREModel`: a column or variable that is true, or 1, where the field
        exists, and false, 0 or missing elsewhere. On a grid it may lack the time dimension. Any
        response outside it is ignored, with a warning if that is most of them. New places are
        masked by their own column of that name; without one they are all predicted, and a grid
        gets a warning. A sensor whose data lack the column is wholly inside, and a footprint is
        inside or outside as a whole.

    Attributes
    ----------
    formula, coords, geometry, priors, mask
        As given, with longitude first on the sphere.
    data
        A copy of the columns in use, as a DataFrame with the gaps included.
    is_observed
        Which rows of `data` have a response and are inside the mask.
    response
        The observed variable's name in `pymc_model` and in a fit's `idata`.

    Formulas
    --------
    A formula is computed again when a saved fit is loaded, so it may use only columns,
    arithmetic, comparisons, `np.pi` and these functions:

    - `C`, `I`, `center`, `scale`, `poly`, `bs`, `cr` and `cc`, each of one value and with
      constant options;
    - `log`, `log2`, `log10`, `log1p`, `exp`, `sqrt`, `square`, `abs`, `minimum`, `maximum`,
      `sin`, `cos`, `tan`, `tanh`, `arcsinh`, `radians`, `deg2rad` and `floor`, with or without
      `np.` in front.

    A name with spaces goes between backticks.

    | Written | Means |
    |---|---|
    | `I(x^2)`, `I(x**2)` | The square |
    | `(a + b)^2` | `a + b + a:b` |
    | `log(x, 10)` | The logarithm to that base |
    | `I((a > 1) & (b < 2))`, `I(1 < a < 2)` | 1 where both hold, else 0. A bar means either |
    | `C(qa >> 2 & 3)` | Bits of a whole number |
    | `x^2` or `x * 2` as a term, `a - b` as the response | Refused: put it inside `I(...)` |
    | `I(a > 1 & b)`, `minimum(a, b, c)`, `poly(a, b)` | Refused, since R and Python differ |

    Arithmetic is in floating point. The limits are 2,000 terms, 10,000 columns, 8 categories in
    one term, a `degree` of 30 and a `df` of 1,000. Levels, centres and knots are learned from the
    observed rows, and new rows may show only some of the levels. An unseen level, a value beyond
    the bounds of `bs` and an infinite term count as missing covariates. Confounded terms fit, with
    a warning that names them.

    On the sphere, longitudes are wrapped to within 180° of the data's centre, itself between -180°
    and 180°. A trend in longitude therefore has no jump at the date line and does not depend on
    the convention. Its intercept refers to the wrapped values.

    Dates in formulas
    -----------------
    A column of dates counts days since the first observed one. So `date`, `center(date)`,
    `scale(date)`, `poly(date, 2)`, `bs(date, df=5)` and `date:elevation` are trends, and `C(date)`
    gives each date a level. A bare `date`, alone, crossed or as `I(date)`, warns that it is a
    trend; `center(date)` does not. Dates may be of any type, zone or calendar, but ISO text counts
    as a date only in the model's `time` column. Beside text, as in `I(date >= "2012-05-21")`, a
    date is its ISO text.

    In `MRAModel` and `SREModel`, `C(date)` of the `time` column also predicts at a time with no
    observations. That time's level is a new draw, shared by its rows, with the mean and spread of
    the n fitted levels. The spread is widened to give Student's 95% interval for one more of n
    values, so it is wide when n is small, and it needs n > 1. Slopes, as in `C(date) * elevation`,
    are drawn jointly with the level. The draw ignores the order of the dates.

    Groups
    ------
    In `MRAModel`, `+ (1|station)` gives each level of a column an independent N(0, `station_sd`²)
    effect, which is integrated out. New rows need the column. An unseen level there is a new
    draw, shared by the rows that have it; 7, 7.0 and "7" are one level. For a slope by group, put
    `same(station) * linear(w)` in the kernel. Other forms with a bar are refused, and so is a
    group in any other model.
    """

    # A model's constructor makes its `_hierarchy`, and its `_fitting` module and
    # `_predictor_class` work on that alone. docs/architecture.md lists what each must offer.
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
        """The method that `fit` takes if it is given none.

        It is "inla", but "ehm" for `CloudModel` or an unstructured covariance, and "bhm" for
        `RainModel` ("ehm" under `field="mra"`).
        """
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
            A cap on all the threads used, BLAS included, by the fit and by its predictions. By
            default, every core that the process may use.
        client
            A `dask.distributed.Client` to spread the work over: see docs/dask.md.
        **options
            Settings of the method. The usual ones are `max_iterations` for a search; `draws`; and
            under "bhm", `tune`, `chains` and `target_accept`. They differ by model, and an
            unknown one gets the list of those that there are.

        Returns
        -------
        A `swath.Fit`. If it did not converge there is a `swath.ConvergenceWarning`, and printing
        it says why. A term added to `pymc_model` is honoured, or refused by name.

        Raises
        ------
        MemoryError
            Before any work is done, if the fit would need more memory than is free.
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
            f"{gaps:,} gaps on the {self.geometry}{masked}\nWith {self._choices()}"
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
