"""The cloud-mask model of Sengupta, Cressie and others (2016), section 2."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logit

from swath.data.names import list_names
from swath.data.rows import Data, Rows
from swath.distributions.cloud_confidence import CloudConfidence, check_confidence
from swath.errors import DataWarning, warn
from swath.geometry.basis import Basis, custom_basis
from swath.models.priors import is_fixed
from swath.models.sre.fitting import RandomEffectsModel
from swath.models.sre.prediction import observation_behind
from swath.models.sre.process import COVARIANCE_PARAMETERS, Default, basis_columns
from swath.results.cloud.fit import CloudFit
from swath.results.cloud.prediction import Scene, pixel_draws, pixel_maps
from swath.solvers.cloud.family import NAMES, CloudFamily
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.problem import BasisDesign, row_blocks

_ALPHAS = ("cloudy_alpha", "clear_alpha")


class CloudModel(RandomEffectsModel):
    """Clear-sky probability and cloud fraction, from a cloud mask's confidence of clear sky.

        confidence | cloudy  ~  0 with chance p_zero, else Beta(cloudy_alpha, cloudy_beta)
        confidence | clear   ~  1 with chance p_one,  else Beta(clear_alpha, clear_beta)
        clear                ~  Bernoulli(p), independently for each pixel
        logit p              =  X coefficients + S basis_weights + fine-scale term
        basis_weights        ~  N(0, K),   fine-scale term ~ N(0, fine_scale_sd^2)

    Parameters
    ----------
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
    preferred_method = "ehm"
    fit_class = CloudFit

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
        self.set_basis(basis, resolutions, covariance, not isinstance(basis, Basis | dict))
        self.set_priors(priors, ["coefficients", *COVARIANCE_PARAMETERS[covariance], *NAMES])
        self.free_alpha, self.coarse = bool(free_alpha), None
        self._fixed = self._fixed_values()

        if extra:
            self.basis += custom_basis(extra, self.observed.xy[:1], geometry=self.geometry)
        self._whole_basis = self.basis
        if coarse_covariates:
            coarsest = self.basis.resolution == 0
            if coarsest.all():
                raise ValueError("coarse_covariates needs a basis of two or more resolutions.")
            self.coarse, self.basis = self.basis.select(coarsest), self.basis.select(~coarsest)

    def _check_data(self) -> None:
        y = self.observed.y
        check_confidence(y, self.response, self.observed.frame.index)
        if 0 < y[0] < 1:
            self.require_variation()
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
        fixed = {n: 1.0 for n in _ALPHAS if not self.free_alpha and n not in self.priors}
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

    def arguments(self) -> dict[str, Any]:
        return {
            "basis": self._whole_basis.to_state(),
            "covariance": self.covariance,
            "coarse_covariates": self.coarse is not None,
            "free_alpha": self.free_alpha,
        }

    def given(self, known: Mapping[str, Any]) -> "CloudModel":
        """This model with every parameter fixed, whose fit is the paper's optimal predictor."""
        covariance = "unstructured" if "basis_covariance" in known else "structured"
        needed = ["coefficients", *COVARIANCE_PARAMETERS[covariance]]
        needed += [each.name for each in self.family.parameters]
        values = self._fixed | {name: np.asarray(x, dtype=float) for name, x in known.items()}
        if covariance == "unstructured":  # a fit's posterior has K beside the sds that imply it
            values = {
                k: v for k, v in values.items() if k not in COVARIANCE_PARAMETERS["structured"]
            }
        if absent := [name for name in needed if name not in values]:
            raise ValueError(f"known= must give every parameter; it lacks {list_names(absent)}.")
        arguments = self.arguments() | {"covariance": covariance, "priors": values}
        return CloudModel(
            self.formula, self.data, coords=self.coords, geometry=self.geometry, **arguments
        )

    @cached_property
    def family(self) -> CloudFamily:
        return CloudFamily(self._fixed)

    def row_data(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"response": rows.y}

    def covariates(self, rows: Rows) -> np.ndarray:
        if self.coarse is None:
            return super().covariates(rows)
        matrix, p = np.empty((len(rows), len(self.coefficient_names))), len(self.design.names)
        matrix[:, :p] = super().covariates(rows)
        for at in row_blocks(len(rows), 65_536):
            matrix[at, p:] = self.coarse.evaluate(rows.xy[at], rows.frame.iloc[at]).toarray()
        return matrix

    @property
    def coefficient_names(self) -> list[str]:
        count = 0 if self.coarse is None else self.coarse.size
        return [*self.design.names, *(f"coarse_{k}" for k in range(count))]

    def rough_latent(self) -> np.ndarray:
        return logit(0.1 + 0.8 * self.observed.y)

    def family_defaults(self, spread: float) -> dict[str, Default]:
        """The logit has no units, so these need no scaling. They tie low values to cloud."""
        y = self.observed.y
        p_zero = (np.sum(y == 0) + 1) / (np.sum(y < 0.5) + 2)
        p_one = (np.sum(y == 1) + 1) / (np.sum(y >= 0.5) + 2)
        return {
            "fine_scale_sd": Default(pm.HalfNormal.dist(1.0), 1.0),
            "p_zero": Default(pm.Beta.dist(1.0, 1.0), p_zero),
            "p_one": Default(pm.Beta.dist(1.0, 1.0), p_one),
            "cloudy_beta": Default(pm.LogNormal.dist(np.log(3.0), 1.0), 3.0),
            "clear_beta": Default(pm.LogNormal.dist(-np.log(3.0), 1.0), 1 / 3),
            **{name: Default(pm.LogNormal.dist(0.0, 1.0), 1.0) for name in _ALPHAS},
        }

    def _observe(self, mean: Any, values: Any) -> None:
        parameters = self.family.complete(values)._asdict()
        CloudConfidence(
            self.response, logit_p=mean, **parameters, observed=self.observed.y, dims="obs"
        )

    def _finished(self, idata: xr.DataTree) -> xr.DataTree:
        """Add the parameters that the user fixed."""
        posterior = super()._finished(idata)["posterior"]
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        for name in [name for name in self._fixed if name in self.priors]:
            posterior[name] = xr.Variable(("chain", "draw"), np.full(shape, self._fixed[name]))
        return idata

    def posterior(self, idata: xr.DataTree) -> WeightDraws:
        """The weights and all seven `CloudParameters`, draw by draw."""
        draws = self.read_draws(idata, [each.name for each in self.family.parameters])
        values = [np.broadcast_to(x, len(draws)) for x in self.family.complete(draws.values)]
        return replace(draws, values=np.array(values))

    def scene(self, rows: Rows, own_values: bool = True) -> Scene:
        """Rows as pixels. A pixel's own value is the one that the model saw there, if any."""
        self.warn_beyond_basis(rows)
        own = np.full(len(rows), np.nan)
        if own_values:
            behind = observation_behind(rows, self.observed)
            own = np.where(behind < 0, np.nan, self.observed.y[behind])

        def design(at: slice | np.ndarray) -> BasisDesign:
            return replace(self.design_at(rows[at]), rows={"response": own[at]})

        return Scene(own, design)

    def predictive(
        self, idata: xr.DataTree, rows: Rows, target: str, interval: float, rng: np.random.Generator
    ) -> Mapping[str, np.ndarray]:
        return pixel_maps(self.posterior(idata), self.scene(rows), target, interval, rng)

    def joint_draws(
        self, idata: xr.DataTree, rows: Rows, target: str, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        return pixel_draws(self.posterior(idata), self.scene(rows), target, count, rng)
