"""A prior for an unstructured covariance matrix, through its eigenvalues and Givens angles."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transform_value import TransformedValue
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param

from swath.custom_ops.givens import GivensCoordinates, GivensDensity, GivensMatrix
from swath.custom_ops.log_density import LogDensityOp
from swath.solvers.givens import GivensPrior


class GivensCovarianceRV(SymbolicRandomVariable):
    name = "givens_covariance"
    extended_signature = "[rng],[size]->[rng],(r,r)"
    _print_name = ("GivensCovariance", "\\operatorname{GivensCovariance}")
    prior: GivensPrior

    @classmethod
    def rv_op(cls, *, prior: GivensPrior, size: Any = None, rng: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        batch = () if rv_size_is_none(size) else tuple(size)
        next_rng, free = pt.random.normal(
            size=(*batch, prior.free_size), rng=rng, return_next_rng=True
        )
        op = cls([rng, size], [next_rng, GivensMatrix(prior)(free)])
        op.prior = prior
        return op(rng, size)

    def rebuild_rv(self, **kwargs: Any) -> Any:
        return self.rv_op(prior=self.prior, **kwargs)


class GivensCovariance(Continuous):
    """The Givens-angle and ordered-eigenvalue prior (Sengupta and Cressie 2013, Appendix D).

    The value is an r by r covariance matrix P diag(λ) P', where P is a product of r(r - 1)/2 plane
    rotations by angles θ. The eigenvalues decrease: those of a resolution are the order statistics
    of lognormal variables, cut off at the smallest of the resolution before. The angles' logits,
    log((π/2 + θ) / (π/2 - θ)), are independent normals.

    `logp` is the joint density of the eigenvalues and angles, as in the paper, and not a density of
    the entries. Its gradient is available through the default transform, which maps r(r + 1)/2
    independent standard normals onto the prior. So NUTS never breaks the eigenvalues' order, where
    the paper rejects the Metropolis steps that do.

    The hyperparameters are known numbers. For an unknown overall scale, multiply the matrix by it.

    Parameters
    ----------
    resolution
        Each row's resolution, such as `Basis.resolution`; or r, for r rows of one resolution.
        Coarser resolutions get the larger eigenvalues.
    centre
        A covariance matrix from which to take every hyperparameter that is not given, by the
        paper's (D.8) and (D.9). (D.8) misplaces a bracket, and is read as the variance of the log
        eigenvalues. An sd so taken is at least 0.05, and is 1 if it rests on one value. Zeros in
        the matrix can give right angles, whose logits are infinite: a group of angles that holds
        one gets mean 0 and sd π/√3, which is close to uniform.
    log_eigenvalue_mean, log_eigenvalue_sd
        Of the lognormal: one number, or one per resolution. Without `centre`, 0 and 1.
    angle_mean, angle_sd
        Of the logit of an angle between two rows of one resolution: one number, or one per
        resolution. Without `centre`, 0 and 0.5.
    cross_angle_sd
        The same for rows of different resolutions, whose mean is 0. Without `centre`, 0.25.

    Examples
    --------
    >>> with pm.Model():
    ...     cov = swath.GivensCovariance("cov", resolution=basis.resolution)
    ...     swath.LowRankNormal("y", basis=basis.evaluate(xy), cov=cov, var=0.1, observed=y)
    """

    rv_type = GivensCovarianceRV
    rv_op = GivensCovarianceRV.rv_op

    @classmethod
    def dist(
        cls,
        resolution: ArrayLike,
        *,
        centre: ArrayLike | None = None,
        log_eigenvalue_mean: ArrayLike | None = None,
        log_eigenvalue_sd: ArrayLike | None = None,
        angle_mean: ArrayLike | None = None,
        angle_sd: ArrayLike | None = None,
        cross_angle_sd: float | None = None,
        **kwargs: Any,
    ) -> Any:
        """The unnamed distribution, for `pm.draw`, `pm.logp` and `priors=`.

        Parameters
        ----------
        resolution, centre, log_eigenvalue_mean, log_eigenvalue_sd
            As for the class.
        angle_mean, angle_sd, cross_angle_sd
            As for the class.
        """
        prior = _default_prior(_resolution_numbers(resolution), centre)
        given = {
            "log_eigenvalue_mean": log_eigenvalue_mean,
            "log_eigenvalue_sd": log_eigenvalue_sd,
            "angle_mean": angle_mean,
            "angle_sd": angle_sd,
            "cross_angle_sd": cross_angle_sd,
        }
        changes: dict[str, Any] = {
            name: _hyperparameter(name, value, np.shape(getattr(prior, name)))
            for name, value in given.items()
            if value is not None
        }
        return super().dist([], prior=replace(prior, **changes), **kwargs)


def _resolution_numbers(resolution: ArrayLike) -> np.ndarray:
    given = np.asarray(resolution)
    if given.dtype.kind not in "iu" or given.ndim > 1 or (given.size if given.ndim else given) < 1:
        raise ValueError(
            "resolution must be a whole number for each row of the matrix, or the number of "
            f"rows, not {resolution!r}."
        )
    return np.unique(given, return_inverse=True)[1] if given.ndim else np.zeros(given, dtype=int)


def _default_prior(resolution: np.ndarray, centre: ArrayLike | None) -> GivensPrior:
    if centre is None:
        ones = np.ones(resolution.max() + 1)
        return GivensPrior(resolution, 0 * ones, ones, 0 * ones, 0.5 * ones, 0.25)
    matrix, size = np.asarray(centre, dtype=float), len(resolution)
    if matrix.shape != (size, size):
        raise ValueError(f"centre must have shape {(size, size)}, not {matrix.shape}.")
    try:
        return GivensPrior.centred_on(matrix, resolution)
    except np.linalg.LinAlgError as error:
        raise ValueError(f"centre must be a covariance matrix. {error}") from error


def _hyperparameter(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(value, Variable):
        raise ValueError(
            f"{name} must be a known number. For an unknown scale, multiply the matrix by it."
        )
    values = np.asarray(value, dtype=float)
    if values.shape not in ((), shape) or not np.isfinite(values).all():
        each = f", or one for each of the {shape[0]} resolutions" if shape else ""
        raise ValueError(f"{name} must be one finite number{each}, not {value!r}.")
    if name.endswith("_sd") and np.any(values <= 0):
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return np.broadcast_to(values, shape)


def _density(prior: GivensPrior, free: Any) -> Any:
    return pt.vectorize(LogDensityOp(GivensDensity(prior)), signature="(m)->()")(free)


class GivensTransform(Transform):
    """To the coordinates in which the prior is a standard normal."""

    name = "givens"
    ndim_supp = 2

    def __init__(self, prior: GivensPrior) -> None:
        self.prior = prior

    def forward(self, value: Any, *inputs: Any) -> Any:
        return GivensCoordinates(self.prior)(value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return GivensMatrix(self.prior)(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        # The map carries one density onto the other, so its Jacobian is their ratio.
        standard = -0.5 * pt.sum(value**2 + np.log(2 * np.pi), axis=-1)
        return standard - _density(self.prior, value)


@_default_transform.register(GivensCovarianceRV)
def _transform(op: GivensCovarianceRV, rv: Any) -> GivensTransform:
    return GivensTransform(op.prior)


@_logprob.register(GivensCovarianceRV)
def _log_density(op: GivensCovarianceRV, values: Any, *params: Any, **kwargs: Any) -> Any:
    (value,) = values
    if value.owner and isinstance(value.owner.op, TransformedValue):
        value = value.owner.inputs[0]
    # Recovering many angles from a matrix is ill-conditioned, so a sampler's own are used.
    if value.owner and value.owner.op == GivensMatrix(op.prior):
        return _density(op.prior, value.owner.inputs[0])
    return _density(op.prior, GivensCoordinates(op.prior)(value))


@_support_point.register(GivensCovarianceRV)
def _median(op: GivensCovarianceRV, rv: Any, *params: Any) -> Any:
    return pt.full_like(rv, op.prior.covariance(np.zeros(op.prior.free_size)))
