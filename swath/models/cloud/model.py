"""The cloud-mask model: its arguments, and the checks of its data."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from swath.data.names import list_names
from swath.data.rows import Data
from swath.distributions.cloud_confidence import check_confidence
from swath.errors import DataWarning, warn
from swath.geometry.basis import Basis, custom_basis
from swath.models.base import SpatialModel
from swath.models.cloud import fitting
from swath.models.cloud.fit import CloudFit
from swath.models.cloud.hierarchy import ALPHAS, CloudHierarchy, CloudMask
from swath.models.cloud.measurement import MaskMeasurement, choose_readings, make_states
from swath.models.cloud.mra_prediction import MRACloudPredictor
from swath.models.cloud.prediction import CloudPredictor
from swath.models.fields import check_field, unless_default
from swath.models.mra import fitting as mra_fitting
from swath.models.mra.kernel import kernel_columns
from swath.models.mra.settings import mra_hierarchy
from swath.models.priors import is_fixed
from swath.models.sre.basis import basis_columns, is_known_anywhere, lay_basis
from swath.models.sre.checks import COVARIANCE_PARAMETERS, check_field_priors
from swath.models.sre.fitting import served_by
from swath.models.sre.process import RandomEffects
from swath.solvers.cloud.family import NAMES, CloudFamily
from swath.solvers.cloud.links import link_named


class CloudModel(SpatialModel[CloudFit]):
    """Clear-sky probability and cloud fraction, from a cloud mask's confidence of clear sky.

        confidence | cloudy  ~  0 with chance p_zero, else Beta(cloudy_alpha, cloudy_beta)
        confidence | clear   ~  1 with chance p_one,  else Beta(clear_alpha, clear_beta)
        clear                ~  Bernoulli(p), independently for each pixel
        logit p              =  X coefficients + S basis_weights + fine-scale term
        basis_weights        ~  N(0, K),   fine-scale term ~ N(0, fine_scale_sd²)

    This is the model of Sengupta, Cressie and others (2016). Their analysis is "clear ~ lat" with
    `covariance="unstructured", extra_basis=["glint"], coarse_covariates=True`. With `field="mra"`,
    logit p is X coefficients plus the field of `swath.MRAModel`, which follows the edges of clouds.

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
        The response lies in [0, 1], with 1 for clear. A scene that is all clear, all cloudy, only 0
        and 1, or never 0 or 1 is fitted, with a warning of what the data cannot determine.
    field
        "sre", the paper's basis functions and fine-scale term, or "mra". Each refuses the
        arguments of the other.
    link
        "logit", or "probit" to put the normal quantile of p in its place.
    free_alpha
        Whether the first Beta parameters are estimated. The paper fixes them at 1.
    priors
        Replacements for the priors below, by name. A number fixes a parameter.
    resolutions, basis, covariance
        Under "sre", the functions S and the form of K, as in `swath.SREModel`. The default is
        bisquares at 3 resolutions. Functions are standardised, unless they come as a `swath.Basis`.
    extra_basis
        Under "sre", columns of the data, such as a sun-glint flag, to add to S as they are.
    coarse_covariates
        Under "sre", whether the coarsest resolution moves from S to X.
    readings
        Under "mra", what each state reads. "beta" is the mixture above. "learned" shares the mask's
        own histogram out between the states: of the pixels that read q, a share w is clear, with
        logit w = `steepness` (logit q - logit `midpoint`). Rounded values keep their levels, up to
        256; others go into at most that many bins, and a plateau stays one value. By default it is
        "beta", unless the best Beta mixture misplaces over 2% of the pixels or the mask is only 0
        and 1. `free_alpha`, or a prior for a parameter of either form, also chooses.
    footprint, footprint_nodes
        Under "mra", the area that each pixel covers, as in `swath.MRAModel`: "cell" for a grid's
        cells. Its logit is then the mean over that area, and `fit.downscale` looks inside it.
    kernel, anisotropic, angle, shifts
        Under "mra", the field, as in `swath.MRAModel`.
    knots, leaf_size, neighbours, knot_growth, knot_scheme, splits
        Under "mra", the approximation, as in `swath.gp.MRA`.

    Priors
    ------
    p_zero, p_one
        The paper's P0 and P1: Uniform(0, 1).
    cloudy_beta, clear_beta
        Its α0 and α1: LogNormal(log 3, 1) and LogNormal(-log 3, 1).
    cloudy_alpha, clear_alpha
        1, or with `free_alpha` LogNormal(0, 1).
    fine_scale_sd
        Under "sre", the paper's σξ: HalfNormal(1), or 1.7 times narrower under the probit link.
    coefficients, basis_sd, basis_range, basis_covariance
        Under "sre", as in `swath.SREModel`.
    field_sd
        Under "mra": HalfNormal(10), or 1.7 times narrower under the probit link. `range` and
        `coefficients` are as in `swath.MRAModel`.
    steepness
        For learned readings: LogNormal(0, 1). It is 1 for a calibrated mask, and large for a cut at
        `midpoint`. It is learned from how readings lie among their neighbours.
    midpoint
        For learned readings: fixed at 0.5. It says what counts as cloud, so set it to suit the
        product. Given a prior it goes to whichever contour is smoothest, and differs widely between
        parts of one scene. A mask of only 0 and 1 has neither parameter, and is a Bernoulli model.

    Fit options
    -----------
    The default method is "ehm". The methods and their options are those of `swath.SREModel`, or
    under "mra" those of `swath.MRAModel`.

    Results
    -------
    fit
        A [`CloudFit`][swath.models.cloud.fit.CloudFit], which describes the predictions.
    fit.idata["fine_scale"]["sd"]
        Under "sre", 50 quantiles of `fine_scale_sd`. "ehm" finds them along the ridge of the
        likelihood, with the coefficients profiled out. A saved fit that lacks the group predicts
        from its estimate or its draws alone.
    model.readings
        The form that was taken.

    Examples
    --------
    >>> part = slice(420, 720, 5)
    >>> scene = xr.load_dataset("data/sentinel2_cloud.nc").isel(x=part, y=part)
    >>> model = swath.CloudModel("clear ~ 1", scene, coords=("x", "y"), resolutions=2)
    >>> fit = model.fit("ehm", random_seed=1)
    >>> sky = fit.predict(target="process")
    >>> blocks = fit.cloud_fraction(block=5)
    """

    name = "cloud"
    gaussian = False
    _on_cluster = ("ehm", "inla", "bhm", "predict")
    _preferred_method = "ehm"
    _fitting: Any = fitting
    _predictor_class: Any = CloudPredictor
    _fit_class = CloudFit

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        coords: Sequence[str],
        geometry: str | None = None,
        priors: Mapping[str, Any] | None = None,
        resolutions: int | Sequence[int] | None = None,
        basis: Any = None,
        covariance: str = "structured",
        extra_basis: str | Sequence[str] = (),
        coarse_covariates: bool = False,
        free_alpha: bool = False,
        field: str = "sre",
        readings: str | None = None,
        kernel: str | None = None,
        anisotropic: bool | None = None,
        angle: float | None = None,
        shifts: int = 1,
        knots: int | None = None,
        leaf_size: int | None = None,
        neighbours: int | Literal["all"] | None = None,
        knot_growth: float | None = None,
        knot_scheme: str = "boundary",
        splits: Sequence[int] | None = None,
        footprint: str | float | bool | None = None,
        footprint_nodes: int | None = None,
        link: str = "logit",
    ) -> None:
        self.link = link_named(link).name
        extra = [extra_basis] if isinstance(extra_basis, str) else list(extra_basis)
        if not all(isinstance(name, str) for name in extra):
            raise ValueError("extra_basis must name columns of the data, such as ['glint'].")
        of_sre = {
            "resolutions": resolutions,
            "basis": basis,
            "covariance": unless_default(covariance, "structured"),
            "extra_basis": extra or None,
            "coarse_covariates": coarse_covariates or None,
        }
        of_mra = {
            "kernel": kernel,
            "anisotropic": anisotropic,
            "angle": angle,
            "shifts": unless_default(shifts, 1),
            "knots": knots,
            "leaf_size": leaf_size,
            "neighbours": neighbours,
            "knot_growth": knot_growth,
            "knot_scheme": unless_default(knot_scheme, "boundary"),
            "splits": splits,
            "footprint_nodes": footprint_nodes,
        }
        of_mask = {"readings": unless_default(readings, "beta"), "footprint": footprint or None}
        self.field = check_field(field, {"sre": of_sre, "mra": of_mra | of_mask})
        inputs = [*basis_columns(basis), *extra, *kernel_columns(kernel)]
        self._takes_areas = field == "mra"
        super().__init__(
            formula,
            data,
            coords=coords,
            geometry=geometry,
            inputs=inputs,
            footprint=footprint if self._takes_areas else False,
        )
        y, self.free_alpha, self.readings = self.observed.y, bool(free_alpha), "beta"
        check_confidence(y, self.response, self.observed.frame.index)
        if 0 < y[0] < 1:  # a scene that is all clear or all cloudy can be fitted
            self._require_variation()
        if field == "mra":
            settings = {name: value for name, value in of_mra.items() if value is not None}
            self._lay_mra(priors or {}, readings, settings)
        else:
            self._lay_sre(priors, resolutions, basis, covariance, extra, coarse_covariates)
        self._warn_of_little_information()

    def _lay_mra(
        self, priors: Mapping[str, Any], readings: str | None, settings: dict[str, Any]
    ) -> None:
        self._fitting, self._predictor_class = mra_fitting, MRACloudPredictor
        y = self.observed.y
        self.readings = choose_readings(readings, y, self.free_alpha, priors)
        states = make_states(self.readings, y, self.free_alpha, priors)
        mask = MaskMeasurement(y, states, link_named(self.link))
        self._hierarchy = mra_hierarchy(self, mask, priors, **settings)
        self._fixed_values(mask.names)  # for its checks
        self.coefficient_names = list(self.design.names)

    def _lay_sre(
        self,
        priors: Mapping[str, Any] | None,
        resolutions: int | Sequence[int] | None,
        basis: Any,
        covariance: str,
        extra: list[str],
        coarse_covariates: bool,
    ) -> None:
        if resolutions is None and basis is None and len(self.coords) == 2:
            # The paper's three. Finer ones separate clear from cloudy, which slows the sampler.
            resolutions = 3
        self.priors = check_field_priors(priors, covariance, list(NAMES))
        self.covariance = covariance
        standardise = not isinstance(basis, Basis | dict)
        self.basis, covered = lay_basis(self, basis, resolutions, covariance, standardise)
        self._maps_anywhere = is_known_anywhere(self.basis)
        if extra:
            self.basis += custom_basis(extra, self.observed.xy[:1], geometry=self.geometry)
        self._whole_basis, coarse = self.basis, None
        if coarse_covariates:
            coarsest = self.basis.resolution == 0
            if coarsest.all():
                raise ValueError("coarse_covariates needs a basis of two or more resolutions.")
            coarse, self.basis = self.basis.select(coarsest), self.basis.select(~coarsest)

        ones = {} if self.free_alpha else {n: 1.0 for n in ALPHAS if n not in self.priors}
        family = CloudFamily(ones | self._fixed_values(NAMES), link_named(self.link))
        mask = CloudMask(self.observed.y, family)
        field = RandomEffects(
            mask,
            mask.defaults,
            self.observed,
            self.design,
            self.priors,
            covariance,
            self.basis,
            covered,
            coarse,
        )
        self.coefficient_names = field.coefficient_names
        self.methods = served_by(covariance)
        self._hierarchy = CloudHierarchy(self, mask, field)

    def _warn_of_little_information(self) -> None:
        y, beta = self.observed.y, self.readings == "beta"
        if np.ptp(y) == 0:
            doubt = (
                f"The scene is all {'clear' if y[0] else 'cloudy'} ({self.response!r} is "
                f"{y[0]:g} at every pixel), so the other state's parameters come from their priors."
            )
        elif beta and not np.any((y > 0) & (y < 1)):
            doubt = (
                f"{self.response!r} is only ever 0 or 1, so every observed pixel's state is known "
                "and the Beta parameters come from their priors."
            )
        elif not np.any((y == 0) | (y == 1)):
            doubt = (
                f"{self.response!r} is never exactly 0 or 1, so no pixel's state is certain, and "
                "telling cloudy from clear rests on the "
                + ("Beta distributions' shapes alone." if beta else "spatial pattern alone.")
            )
        else:
            return
        warn(doubt, DataWarning)

    def _fixed_values(self, names: Sequence[str]) -> dict[str, float]:
        """Those of these parameters that `priors` fixes. A value out of range is refused."""
        fixed = {}
        for name in names:
            if is_fixed(value := self.priors.get(name)):
                most = 1 if name in ("p_zero", "p_one", "midpoint") else np.inf
                number = np.asarray(value, dtype=float)
                switched_off = name == "fine_scale_sd" and not number.any()
                if number.ndim or not (0 < number < most or switched_off):
                    raise ValueError(
                        f"priors= fixes {name} at {value}, but it must be one number above 0"
                        f"{' and below 1' if most == 1 else ''}."
                    )
                fixed[name] = float(number)
        return fixed

    def _arguments(self) -> dict[str, Any]:
        either = {"link": self.link, "free_alpha": self.free_alpha}
        if self.field == "mra":
            own = either | {"field": "mra", "readings": self.readings}
            areas = {
                "footprint": self._footprint,
                "footprint_nodes": self._hierarchy.footprint_nodes,
            }
            return own | areas | self._hierarchy.arguments()
        return either | {
            "basis": self._whole_basis.to_state(),
            "covariance": self.covariance,
            "coarse_covariates": self._hierarchy.field.coarse is not None,
        }

    def _given(self, known: Mapping[str, Any]) -> "CloudModel":
        """This model with every parameter fixed, whose fit is the paper's optimal predictor."""
        values: dict[str, Any] = {name: np.asarray(x, dtype=float) for name, x in known.items()}
        arguments = {}
        if self.field == "mra":
            needed = self._hierarchy.names
            priors = {k: v.prior for k, v in self._hierarchy.defaults.items()} | self.priors
            values = {k: v for k, v in priors.items() if is_fixed(v)} | values
        else:
            covariance = "unstructured" if "basis_covariance" in known else "structured"
            family, arguments = self._hierarchy.mask.family, {"covariance": covariance}
            needed = [*COVARIANCE_PARAMETERS[covariance], *(p.name for p in family.parameters)]
            # A fit's posterior also holds the weights, which are no parameters.
            values = family.fixed | {k: v for k, v in values.items() if k != "weights"}
            if covariance == "unstructured":  # a fit's posterior has K beside the sds that imply it
                for name in COVARIANCE_PARAMETERS["structured"]:
                    values.pop(name, None)
        if absent := [name for name in ("coefficients", *needed) if name not in values]:
            raise ValueError(f"known= must give every parameter; it lacks {list_names(absent)}.")
        return self._maker()(self.data, priors=values, **arguments)
