"""The three methods of fitting a random effects process, and the draws that they leave."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from swath.inference.sre.fit import Sampling, full_bayes, importance, plug_in
from swath.models.priors import is_fixed
from swath.models.sre.process import COVARIANCE_PARAMETERS, RandomEffectsProcess
from swath.solvers.sre.draws import WeightDraws
from swath.solvers.sre.start import unstructured_start


class RandomEffectsModel(RandomEffectsProcess):
    """A subclass adds `arguments`, `predictive` and `joint_draws`."""

    on_cluster = ("ehm", "inla", "bhm", "predict")

    @property
    def methods(self) -> tuple[str, ...]:
        """Importance sampling cannot serve the r(r + 1)/2 parameters of an unstructured K."""
        return ("ehm", "inla", "bhm") if self.covariance == "structured" else ("ehm", "bhm")

    def _fit_ehm(
        self,
        *,
        rng: np.random.Generator,
        progressbar: bool,
        draws: int | None = None,
        exact: bool = False,
        start: Mapping[str, Any] | None = None,
        tolerance: float | None = None,
        max_iterations: int = 100,
    ) -> xr.DataTree:
        sampling = Sampling(self._draw_count(draws), rng, 1, exact, progressbar)
        start, free = self._checked_start(start), None
        given = self.covariance == "unstructured" and is_fixed(self.priors.get("basis_covariance"))
        if self.covariance == "unstructured" and not given:
            free = start.get("basis_covariance")
            if free is None:
                free = unstructured_start(self.problem.design.basis, self.trend[1] ** 2)
        estimate = self.estimate(
            "unstructured" if given else "structured",
            start=start,
            unstructured=free,
            tolerance=tolerance,
            max_iterations=max_iterations,
            progressbar=progressbar,
        )
        return self._finished(plug_in(self.problem, estimate, sampling))

    def _fit_inla(
        self,
        *,
        rng: np.random.Generator,
        progressbar: bool,
        draws: int | None = None,
        exact: bool = False,
    ) -> xr.DataTree:
        sampling = Sampling(self._draw_count(draws), rng, 1, exact, progressbar)
        hierarchy = self.hierarchy("structured")
        return self._finished(importance(hierarchy, self.structured_estimate, sampling))

    def _fit_bhm(
        self,
        *,
        rng: np.random.Generator,
        progressbar: bool,
        draws: int | None = None,
        tune: int = 300,
        chains: int = 2,
        target_accept: float = 0.85,
        exact: bool | None = None,
    ) -> xr.DataTree:
        exact = len(self.observed) <= 200_000 if exact is None else exact
        sampling = Sampling(self._draw_count(draws), rng, chains, exact, progressbar)
        hierarchy, estimate = self.hierarchy(self.covariance), self.structured_estimate
        return self._finished(full_bayes(hierarchy, estimate, sampling, tune, target_accept))

    def _draw_count(self, draws: int | None) -> int:
        small = len(self.observed) <= 200_000 and self.basis.size <= 600
        return (1000 if small else 400) if draws is None else draws

    def _checked_start(self, start: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        shapes = {"coefficients": self.trend[0].shape, "basis_covariance": (self.basis.size,) * 2}
        shapes |= {name: np.shape(default.start) for name, default in self.defaults.items()}
        names = ["coefficients", *COVARIANCE_PARAMETERS[self.covariance]]
        names += [each.name for each in self.family.parameters]
        checked = {name: np.asarray(value, dtype=float) for name, value in (start or {}).items()}
        for name, value in checked.items():
            if name not in names:
                raise ValueError(f"start= names {name!r}, but the parameters are {names}.")
            if value.shape != shapes[name] or not np.isfinite(value).all():
                raise ValueError(f"start[{name!r}] must be finite, with shape {shapes[name]}.")
        if (
            "basis_covariance" in checked
            and np.linalg.eigvalsh(checked["basis_covariance"])[0] <= 0
        ):
            raise ValueError("start['basis_covariance'] must be positive definite.")
        return checked

    def _finished(self, idata: xr.DataTree) -> xr.DataTree:
        """Put the coefficients on the user's scale."""
        for group in {"posterior", "history"} & set(idata.children):
            coefficients = np.asarray(idata[group]["coefficients"])
            coefficients[...] = coefficients @ self.unstandardise.T
            if group == "posterior" and is_fixed(self.priors.get("coefficients")):
                coefficients[...] = self.priors["coefficients"]
        return idata

    def read_draws(self, idata: xr.DataTree, names: Sequence[str]) -> WeightDraws:
        """The weights for `design_at`, and the parameters `names`, draw by draw."""
        posterior = idata["posterior"].to_dataset()
        basis_weights = np.asarray(
            idata.children.get("empirical_posterior", posterior)["basis_weights"]
        )
        shape, p = basis_weights.shape[:2], len(self.coefficient_names)
        coefficients = posterior["coefficients"].values @ np.linalg.inv(self.unstandardise).T
        weights = np.dstack([basis_weights, np.broadcast_to(coefficients, (*shape, p))])
        values = [np.broadcast_to(posterior[name].values, shape).ravel() for name in names]
        draws = WeightDraws.of(weights.reshape(shape[0] * shape[1], -1), np.array(values))
        if "gaussian" in idata.children:
            return draws.with_moments(
                np.asarray(idata["gaussian/mean"]), np.asarray(idata["gaussian/cov"])
            )
        return draws

    def pointwise_log_likelihood(self, idata: xr.DataTree) -> np.ndarray:
        """With each row's fine-scale term integrated out, so leave-one-out is stable."""
        problem = self.problem
        draws = self.read_draws(idata, [each.name for each in self.family.parameters])
        result = np.empty((len(draws), len(problem.design)))
        for at, (weights, own) in enumerate(zip(draws.weights, draws.values.T, strict=True)):
            result[at] = np.concatenate(
                [problem.terms(block, weights, own).value for block in problem.blocks]
            )
        return result.reshape(idata["posterior"].sizes["chain"], -1, len(problem.design))

    def summary_variables(self, idata: xr.DataTree) -> list[str]:
        hidden = ("basis_weights", "basis_covariance")
        return [str(name) for name in idata["posterior"].data_vars if name not in hidden]

    def memory_needed(self, method: str, **options: Any) -> tuple[float, str]:
        n, r, p = len(self.observed), self.basis.size, len(self.coefficient_names)
        sample = self.observed[:: max(1, n // 1000)]
        per_row = self.basis.evaluate(sample.xy, sample.frame).sparse.nnz / len(sample)
        draws = self._draw_count(options.get("draws")) * (options.get("chains") or 2)
        kept = r * r if (method, self.covariance) == ("bhm", "unstructured") else r
        needed = n * (16 * per_row + 8 * p + 64) + 8 * 40 * (r + p) ** 2 + 24 * draws * kept
        return needed, f"Lower resolutions= (there are {r:,} basis functions) or draws=."
