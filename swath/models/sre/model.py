"""The spatial random effects model: its arguments."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from swath.data.checks import check_column_or_number
from swath.data.rows import Data
from swath.models.base import SpatialModel
from swath.models.coherence import CoherenceCheckedFit
from swath.models.families import (
    AVERAGED,
    FAMILIES,
    ExponentialData,
    check_arguments,
    resolve_family,
)
from swath.models.noise import KnownNoise
from swath.models.priors import is_fixed
from swath.models.sre import fitting
from swath.models.sre.basis import basis_columns, is_known_anywhere, lay_basis
from swath.models.sre.fitting import served_by
from swath.models.sre.hierarchy import SREHierarchy, family_defaults
from swath.models.sre.prediction import SREPredictor
from swath.models.sre.process import RandomEffects, check_field_priors, checked_values
from swath.models.sre.steps import TimeSteps
from swath.solvers.families.exponential import PooledGaussian

_FAMILIES = ("gaussian", "poisson", "negative_binomial", "binomial", "bernoulli", "gamma")


def _columns(*arguments: Any) -> list[str]:
    return [each for each in arguments if isinstance(each, str)]


def _resolve_covariance(covariance: str | None, paper_priors: Any) -> str:
    if not isinstance(paper_priors, bool | Mapping) or paper_priors == {}:
        raise ValueError(
            f"paper_priors must be True, False, or values by name, not {paper_priors!r}."
        )
    if paper_priors and covariance == "structured":
        raise ValueError("paper_priors are for an unstructured K. Leave covariance= out.")
    if covariance is None:
        return "unstructured" if paper_priors else "structured"
    return covariance


class SREModel(SpatialModel[CoherenceCheckedFit]):
    """A spatial random effects model for counts, proportions, positive or Gaussian data.

        datum | latent  ~  family, with link(mean) = latent
        latent          =  offset + X coefficients + S basis_weights + fine-scale term
        basis_weights   ~  N(0, K),   fine-scale term ~ N(0, fine_scale_sd^2 v), independently

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
    family, link
        "gaussian", "poisson", "negative_binomial", "gamma", "binomial" or "bernoulli". The last
        two take the link "logit" or "probit".
    resolutions, basis, standardise
        The functions S: bisquares at some resolutions; "wavelet"; a `swath.Basis`; a dense or
        sparse matrix with a row for each row of `data`; a function of the coordinates; or a list
        of columns. `standardise` gives each function mean 0 and variance 1.
    covariance
        "structured", the default, gives K an sd and a range for each resolution. "unstructured"
        leaves it free.
    time
        A column of dates or numbers. The basis weights then change from one time to the next,
        as an autoregression, and new rows may be at any time.
    exposure
        A column or number: how much was observed. It multiplies a count's mean, and is the
        number of trials of a binomial, or of values averaged in a gamma or Gaussian datum.
    offset, fine_scale_weights
        Columns: a known term on the link scale, and v.
    noise_sd
        The measurement error of Gaussian data: a number, a column, or left out and estimated.
    priors
        By name: "coefficients", "basis_sd", "basis_range" or "basis_covariance",
        "time_range", "fine_scale_sd", and "shape" or "noise_sd". A number fixes a parameter.
    mask
        A column or variable that is true where the field exists, as in `MRAModel`.
    paper_priors
        Whether the default priors are those of the paper's Appendix D, with an unstructured K.
        They are centred on a first estimate, or on the values in a mapping with any of
        "coefficients", "fine_scale_sd" and "basis_covariance".

    Examples
    --------
    >>> model = swath.SREModel("cases ~ income", data, coords=("lon", "lat"),
    ...                        family="poisson", exposure="population")
    >>> fits = {method: model.fit(method) for method in ("ehm", "bhm")}
    >>> swath.compare(fits, test)
    """

    name = "sre"
    _on_cluster = ("ehm", "inla", "bhm", "predict")
    _takes_new_times = True
    _fitting = fitting
    _predictor_class = SREPredictor
    _fit_class = CoherenceCheckedFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        resolutions: int | Sequence[int] | None = None,
        basis: Any = None,
        standardise: bool = False,
        covariance: str | None = None,
        exposure: str | float | None = None,
        offset: str | float | None = None,
        fine_scale_weights: str | None = None,
        noise_sd: str | float | None = None,
        time: str | None = None,
        mask: str | None = None,
        paper_priors: bool | Mapping[str, Any] = False,
    ) -> None:
        self.family_name, self.link = family, link = resolve_family(family, link)
        if family not in _FAMILIES:
            raise ValueError(f"SREModel has no {family} family. Use MRAModel(family={family!r}).")
        self.gaussian = family == "gaussian"
        self.exposure = check_column_or_number("exposure", exposure)
        finite = isinstance(offset, Real) and np.isfinite(float(offset))
        if not (finite or offset is None or isinstance(offset, str)):
            raise ValueError(f"offset must be a number or the name of a column, not {offset!r}.")
        self.known_offset = float(offset) if isinstance(offset, Real) else offset
        self.fine_scale_weights = check_column_or_number("fine_scale_weights", fine_scale_weights)
        self.noise_sd = check_column_or_number("noise_sd", noise_sd)
        check_arguments(family, exposure, noise_sd)
        if not (time is None or isinstance(time, str)):
            raise ValueError(f"time must be the name of a column, not {time!r}.")
        self.time, self.paper_priors = time, paper_priors
        self.covariance = covariance = _resolve_covariance(covariance, paper_priors)

        # An average's size and an error belong to a measurement, so a gap need not have them.
        averaged = family in AVERAGED
        inputs = _columns(time, offset, fine_scale_weights, None if averaged else exposure)
        inputs += basis_columns(basis)
        extras = _columns(noise_sd, exposure if averaged else None)
        super().__init__(
            formula, data, coords=coords, geometry=geometry, inputs=inputs, extras=extras, mask=mask
        )
        kind = FAMILIES[family][link]
        names = [each.name for each in kind.every_parameter]
        names = names[:1] if noise_sd is not None else names
        has_priors = paper_priors or set(names) & set(priors or ())
        pooled = self.gaussian and not (noise_sd or exposure or fine_scale_weights or has_priors)
        steps = None if time is None else TimeSteps.of(time, self.observed)
        others = names + ["residual_sd"] * pooled + ["time_range"] * bool(steps)
        self.priors = check_field_priors(priors, covariance, others)
        times = len(steps.times) if steps else 1
        self.basis, covered = lay_basis(self, basis, resolutions, covariance, standardise, times)
        if steps:
            steps.check(self.basis, covariance)
        self._maps_anywhere = is_known_anywhere(self.basis)

        known = {
            name: float(prior)
            for name, prior in self.priors.items()
            if is_fixed(prior) and name in (*names, "residual_sd")
        }
        noise = None if noise_sd is None else KnownNoise(noise_sd, self.observed)
        if noise is not None:  # a column of errors goes into each row's "size"
            known["noise_sd"] = 1.0 if noise.column else noise.sd
        fitted = (PooledGaussian if pooled else kind)(known)
        columns = self.exposure, self.known_offset, self.fine_scale_weights
        level = ExponentialData(self.observed, family, fitted, *columns, noise)
        level.check(self.response)
        if averaged:
            self._require_variation()
        defaults = partial(family_defaults, level)
        field = RandomEffects(
            level,
            defaults,
            self.observed,
            self.design,
            self.priors,
            covariance,
            self.basis,
            covered,
            steps=steps,
            paper_centre=self._paper_centre(),
        )
        self.methods = served_by(covariance)
        self._hierarchy = SREHierarchy(self, level, field, kind(known))

    def _paper_centre(self) -> dict[str, np.ndarray] | None:
        if not isinstance(self.paper_priors, Mapping):
            return {} if self.paper_priors else None
        shapes = {
            "coefficients": (len(self.design.names),),
            "fine_scale_sd": (),
            "basis_covariance": (self.basis.size,) * 2,
        }
        return checked_values("paper_priors", self.paper_priors, shapes)

    def _arguments(self) -> dict[str, Any]:
        centre = {name: value.tolist() for name, value in (self._paper_centre() or {}).items()}
        return {
            "family": self.family_name,
            "link": self.link,
            "basis": self.basis.to_state(),
            "covariance": self.covariance,
            "exposure": self.exposure,
            "offset": self.known_offset,
            "fine_scale_weights": self.fine_scale_weights,
            "noise_sd": self.noise_sd,
            "time": self.time,
            "mask": self.mask,
            "paper_priors": centre or bool(self.paper_priors),
        }
