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
from swath.models.sre.checks import check_field_priors, checked_values
from swath.models.sre.fitting import served_by
from swath.models.sre.hierarchy import SREHierarchy, family_defaults
from swath.models.sre.prediction import SREPredictor
from swath.models.sre.process import RandomEffects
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
        basis_weights   ~  N(0, K),   fine-scale term ~ N(0, fine_scale_sd² v), independently

    This is the hierarchy of Sengupta and Cressie (2013). S holds a fixed set of basis functions, so
    the cost is linear in the rows.

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
    family, link
        "gaussian", with the identity link; "poisson", "negative_binomial" or "gamma", with the log
        link; "binomial" or "bernoulli", with "logit" or "probit". A value outside the family's
        support is refused.
    exposure
        A column or number: how much was observed. It multiplies a count's mean, and is the
        number of trials of a binomial, or of values averaged in a gamma or Gaussian datum.
    offset
        A column or number: a known term on the link scale.
    fine_scale_weights
        A column or number: v, each row's multiple of the fine-scale variance.
    noise_sd
        The measurement error of Gaussian data: a number, a column, or left out and estimated. New
        rows that lack the column get its root mean square.
    resolutions
        How many resolutions of functions there are, or the cells along the longest side at each,
        such as `(2, 5)`. With two coordinates the default is 3, about 150 functions. It is 4 from
        50,000 rows, if that makes at most 600 functions; 5 for Gaussian data from 100,000 rows, if
        at most 1,300; and 2 for an unstructured K. With `time`, resolutions are dropped until
        functions × times is within those limits.
    basis
        The functions S: "bisquare", the default; "wavelet"; a `swath.Basis`; a dense or sparse
        matrix with a row for each row of `data`; a function of the coordinates; or a list of
        columns.
    standardise
        Whether each function gets mean 0 and variance 1.
    covariance
        "structured", the default, makes the resolutions independent. Within one, K is
        `basis_sd`² exp(-distance / `basis_range`). "unstructured" is the paper's free K.
    time
        A column of dates or numbers. Each distinct time then has its own basis weights, whose
        correlation over a lag is exp(-lag / `time_range`), and new rows may be at any time. It is
        refused with an unstructured K or a standardised basis, and if functions × times exceeds
        4,000.
    mask
        A column or variable that is true where the field exists: see docs/interface.md#masks.
    priors
        Replacements for the priors below, by name. A number fixes a parameter.
    paper_priors
        True makes K unstructured and takes the priors of the paper's Appendix D: normal
        `coefficients` with three times the variances of a plain GLM's estimates, a `fine_scale_sd`
        that is uniform up to ten times its centre, and a `swath.GivensCovariance`. The paper
        centres them on the truth. Here the centre is a first estimate, so the data count twice,
        unless you give a mapping with any of "coefficients", "fine_scale_sd" and
        "basis_covariance". `priors` still replaces any of them. A plain GLM ignores the field, so
        the coefficients' prior is far too narrow: use it only to compare with the paper.

    Priors
    ------
    Here s is the sd of the link-transformed data around a non-spatial GLM. It is at least 0.5
    unless the family is Gaussian.

    coefficients
        Wide normals on the standardised covariates, with the intercept held near the data's level.
        A replacement must be `pm.Normal.dist`, `pm.MvNormal.dist` or fixed values.
    basis_sd
        For each resolution, half-normal with scale 2u, where u gives it an equal share of s². With
        several resolutions it is cut off at u (1 + 3/√functions), or further out where many rows
        are zeros or all successes. Without that, overlapping resolutions take huge opposed weights
        to chase fine detail, and run wild in the gaps. Fixed at 0, it gives a non-spatial model.
    basis_range
        For each resolution, lognormal with its spacing as median, and log sd 1.
    time_range
        For each resolution, lognormal with log sd 1.5. The median is the span of the times over the
        root of the number of steps. With dates it is in days.
    basis_covariance
        An unstructured K: `swath.GivensCovariance`, centred on the structured estimate. "ehm" puts
        no prior on it.
    fine_scale_sd
        Half-normal with scale s, or s/2 for single trials.
    noise_sd, residual_sd
        Half-normal with scale 2s. Without `noise_sd`, `exposure`, `fine_scale_weights` or a prior
        on either part, Gaussian data show only the sum of the noise and fine-scale variances. One
        `residual_sd` is then fitted, and split afterwards by carrying the residuals' semivariogram
        to distance zero. Residuals that look independent count as noise.
    shape
        Lognormal with median 4/s² and log sd 2. It is the gamma shape of one value; a negative
        binomial has the variance μ + μ²/shape.

    Fit options
    -----------
    The default method is "inla". An unstructured K has too many parameters for it, and takes
    "ehm" or "bhm".

    draws
        For each chain: 1,000, or 400 beyond 200,000 rows or 600 weights. "ehm" and "inla" run one
        chain. If the effective sample size is below 100 and the data are not large, the chains run
        again, thinned by up to 8.
    exact
        Whether the true likelihood always corrects the draws. Otherwise up to 40 trial draws
        measure the sd of the quadratic approximation's error in the log likelihood, and its own
        draws are kept if that is below 0.05, or below 0.5 when rows × draws exceeds 10⁸. By default
        it is true only for "bhm" on up to 200,000 rows.
    start, tolerance, max_iterations
        For "ehm": starting values by name; the gain below which EM stops; and its most iterations,
        by default 100. The tolerance is 0.01, or 0.01 for each function under an unstructured K.
        That K's likelihood is greatest at a singular matrix, so a smaller tolerance only makes the
        fit too sure of itself.
    tune, chains, target_accept
        For "bhm": by default 300, 2 and 0.85. NUTS moves the parameters while tuning. A Student t
        is then fitted to its draws, and if independent proposals from that are the cheaper, they
        make nine moves in ten. `n_steps` in `sample_stats` is 0 for those.

    Results
    -------
    fit.predict()
        With `target="latent"` it adds `trend`, `smooth` and `fine_scale`, which sum to `mean`. A
        new row with an observation's place, time and covariates shares its fine-scale term; where
        those repeat in the data, the index label must match too. Summaries come from moments where
        the linear predictor's sd is below 0.25, and from draws elsewhere.
    fit.idata["posterior"]
        The parameters above, and `basis_weights`. With `time`, those run through the times for
        each function in turn. Under "ehm" the group holds the estimates, the draws of the weights
        are in `empirical_posterior`, and `history` has each iteration's parameters, its
        `log_likelihood`, and the `objective`, which adds the log priors and never falls.
    fit.idata.attrs
        `sampler` is "exact", or "checked" if the approximation's draws were kept. `log_weight_sd`
        is the sd that decided it.
    model.basis
        The `swath.Basis` in use.
    model.pymc_model
        Gaussian data are a `swath.LowRankNormal` there. Other families keep the weights, whitened
        by EM's fit, with the fine-scale terms integrated out.

    Examples
    --------
    >>> counties = swath.read("data/county_homicides.csv.gz")
    >>> model = swath.SREModel("homicides ~ deprivation", counties, coords=("lon", "lat"),
    ...                        family="poisson", exposure="person_years")
    >>> fit = model.fit("ehm", random_seed=1)
    >>> rates = fit.predict(counties.assign(person_years=1e5), target="process")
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
        parameters = [each.name for each in kind.every_parameter]
        if noise_sd is not None:
            parameters.remove("noise_sd")
        # With nothing to tell them apart, noise and fine-scale variation are fitted as one sum.
        has_priors = paper_priors or set(parameters) & set(priors or ())
        pooled = self.gaussian and not (noise_sd or exposure or fine_scale_weights or has_priors)
        if pooled:
            parameters.append("residual_sd")
        steps = None if time is None else TimeSteps.of(time, self.observed)
        in_time = ["time_range"] if steps else []
        self.priors = check_field_priors(priors, covariance, parameters + in_time)
        times = len(steps.times) if steps else 1
        self.basis, covered = lay_basis(self, basis, resolutions, covariance, standardise, times)
        if steps:
            steps.check(self.basis, covariance)
        self._maps_anywhere = is_known_anywhere(self.basis)

        known = {
            name: float(prior)
            for name, prior in self.priors.items()
            if is_fixed(prior) and name in parameters
        }
        noise = None if noise_sd is None else KnownNoise(noise_sd, self.observed)
        if noise is not None:  # a column of errors goes into each row's "size"
            known["noise_sd"] = 1.0 if noise.column else noise.sd
        data_model = ExponentialData(
            self.observed,
            family,
            PooledGaussian(known) if pooled else kind(known),
            self.exposure,
            self.known_offset,
            self.fine_scale_weights,
            noise,
        )
        data_model.check(self.response)
        if averaged:
            self._require_variation()
        field = RandomEffects(
            data_model,
            partial(family_defaults, data_model),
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
        self._hierarchy = SREHierarchy(self, data_model, field, unpooled=kind(known))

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
