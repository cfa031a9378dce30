"""The cloud-mask model: its arguments, and the checks of its data."""

from collections.abc import Mapping, Sequence
from typing import Any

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
from swath.models.cloud.prediction import CloudPredictor
from swath.models.priors import is_fixed
from swath.models.sre.basis import basis_columns, lay_basis
from swath.models.sre.fitting import served_by
from swath.models.sre.process import COVARIANCE_PARAMETERS, RandomEffects, check_field_priors
from swath.solvers.cloud.family import NAMES, CloudFamily


class CloudModel(SpatialModel[CloudFit]):
    """Clear-sky probability and cloud fraction, from a cloud mask's confidence of clear sky.

        confidence | cloudy  ~  0 with chance p_zero, else Beta(cloudy_alpha, cloudy_beta)
        confidence | clear   ~  1 with chance p_one,  else Beta(clear_alpha, clear_beta)
        clear                ~  Bernoulli(p), independently for each pixel
        logit p              =  X coefficients + S basis_weights + fine-scale term
        basis_weights        ~  N(0, K),   fine-scale term ~ N(0, fine_scale_sd^2)

    Parameters
    ----------
    formula, data, coords, geometry
        "response ~ terms"; a DataFrame, Dataset or DataArray, whose missing responses are the gaps;
        the names of its coordinates; and "sphere" or "plane", by default as those names suggest.
    resolutions, basis, covariance
        The functions S and the form of K, as in `SREModel`. The functions are standardised,
        unless they come as a `swath.Basis`.
    extra_basis
        Columns of the data, such as a sun-glint flag, to add to S as they are.
    coarse_covariates
        Whether the coarsest resolution moves from S to X, as in the paper.
    free_alpha
        Whether the first Beta parameters are estimated. The paper fixes them at 1.
    priors
        By name: "coefficients", "basis_sd", "basis_range" or "basis_covariance",
        "fine_scale_sd", "p_zero", "p_one" and the four Beta parameters. A number fixes one.

    Examples
    --------
    >>> fit = swath.CloudModel("clear ~ lat", granule, coords=("lon", "lat")).fit("ehm")
    >>> fit.predict(target="process")
    >>> fit.cloud_fraction(block=5)
    """

    name = "cloud"
    gaussian = False
    _on_cluster = ("ehm", "inla", "bhm", "predict")
    _preferred_method = "ehm"
    _fitting = fitting
    _predictor_class = CloudPredictor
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
    ) -> None:
        extra = [extra_basis] if isinstance(extra_basis, str) else list(extra_basis)
        if not all(isinstance(name, str) for name in extra):
            raise ValueError("extra_basis must name columns of the data, such as ['glint'].")
        inputs = [*basis_columns(basis), *extra]
        super().__init__(formula, data, coords=coords, geometry=geometry, inputs=inputs)
        self._check_data()
        if resolutions is None and basis is None and len(self.coords) == 2:
            # The paper's three. Finer ones separate clear from cloudy, which slows the sampler.
            resolutions = 3
        self.priors = check_field_priors(priors, covariance, list(NAMES))
        self.covariance, self.free_alpha = covariance, bool(free_alpha)
        standardise = not isinstance(basis, Basis | dict)
        self.basis, covered = lay_basis(self, basis, resolutions, covariance, standardise)
        if extra:
            self.basis += custom_basis(extra, self.observed.xy[:1], geometry=self.geometry)
        self._whole_basis, coarse = self.basis, None
        if coarse_covariates:
            coarsest = self.basis.resolution == 0
            if coarsest.all():
                raise ValueError("coarse_covariates needs a basis of two or more resolutions.")
            coarse, self.basis = self.basis.select(coarsest), self.basis.select(~coarsest)

        mask = CloudMask(self.observed.y, CloudFamily(self._fixed_values()))
        process = self.priors, covariance, self.basis, covered, coarse
        field = RandomEffects(mask, mask.defaults, self.observed, self.design, *process)
        self.coefficient_names = field.coefficient_names
        self.methods = served_by(covariance)
        self._hierarchy = CloudHierarchy(self, mask, field)

    def _check_data(self) -> None:
        y = self.observed.y
        check_confidence(y, self.response, self.observed.frame.index)
        if 0 < y[0] < 1:
            self._require_variation()
        if np.ptp(y) == 0:
            doubt = (
                f"The scene is all {'clear' if y[0] else 'cloudy'} ({self.response!r} is "
                f"{y[0]:g} at every pixel), so the other state's parameters come from their priors."
            )
        elif not np.any((y > 0) & (y < 1)):
            doubt = (
                f"{self.response!r} is only ever 0 or 1, so every observed pixel's state is known "
                "and the Beta parameters come from their priors."
            )
        elif not np.any((y == 0) | (y == 1)):
            doubt = (
                f"{self.response!r} is never exactly 0 or 1, so no pixel's state is certain, and "
                "telling cloudy from clear rests on the Beta distributions' shapes alone."
            )
        else:
            return
        warn(doubt, DataWarning)

    def _fixed_values(self) -> dict[str, float]:
        fixed = {n: 1.0 for n in ALPHAS if not self.free_alpha and n not in self.priors}
        for name in NAMES:
            if is_fixed(value := self.priors.get(name)):
                most = 1 if name.startswith("p_") else np.inf
                number = np.asarray(value, dtype=float)
                if number.ndim or not (0 < number < most or (number, name) == (0, NAMES[0])):
                    raise ValueError(
                        f"priors= fixes {name} at {value}, but it must be one number above 0"
                        f"{' and below 1' if most == 1 else ''}."
                    )
                fixed[name] = float(number)
        return fixed

    def _arguments(self) -> dict[str, Any]:
        return {
            "basis": self._whole_basis.to_state(),
            "covariance": self.covariance,
            "coarse_covariates": self._hierarchy.field.coarse is not None,
            "free_alpha": self.free_alpha,
        }

    def _given(self, known: Mapping[str, Any]) -> "CloudModel":
        """This model with every parameter fixed, whose fit is the paper's optimal predictor."""
        covariance = "unstructured" if "basis_covariance" in known else "structured"
        needed = ["coefficients", *COVARIANCE_PARAMETERS[covariance]]
        family = self._hierarchy.mask.family
        needed += [each.name for each in family.parameters]
        values = family.fixed | {name: np.asarray(x, dtype=float) for name, x in known.items()}
        values.pop("weights", None)  # a fit's posterior has these too, but they are no parameter
        if covariance == "unstructured":  # a fit's posterior has K beside the sds that imply it
            values = {
                k: v for k, v in values.items() if k not in COVARIANCE_PARAMETERS["structured"]
            }
        if absent := [name for name in needed if name not in values]:
            raise ValueError(f"known= must give every parameter; it lacks {list_names(absent)}.")
        return self._maker()(self.data, covariance=covariance, priors=values)
