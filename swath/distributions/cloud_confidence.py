"""A cloud mask's confidence that a pixel is clear, with the pixel's true state summed out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import betaln, check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.math import logit
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from swath.custom_ops.logit_normal import MarginalLogitOp
from swath.solvers.cloud.reading import INSIDE


class CloudConfidenceRV(SymbolicRandomVariable):
    name = "cloud_confidence"
    extended_signature = "[rng],[size],(),(),(),(),(),(),()->[rng],()"
    _print_name = ("CloudConfidence", "\\operatorname{CloudConfidence}")

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner = [param.type() for param in params]
        logit_p, p_zero, p_one, cloudy_alpha, cloudy_beta, clear_alpha, clear_beta = inner
        shape = size
        if rv_size_is_none(size):
            shape = implicit_size_from_params(*inner, ndims_params=[0] * 7)
        next_rng, state = pt.random.uniform(size=shape, rng=rng, return_next_rng=True)
        next_rng, sureness = pt.random.uniform(size=shape, rng=next_rng, return_next_rng=True)
        clear = state < pt.sigmoid(logit_p)
        next_rng, between = pt.random.beta(
            pt.where(clear, clear_alpha, cloudy_alpha),
            pt.where(clear, clear_beta, cloudy_beta),
            rng=next_rng,
            return_next_rng=True,
        )
        sure = sureness < pt.where(clear, p_one, p_zero)
        draws = pt.where(sure, clear, pt.clip(between, *INSIDE))
        return cls([rng, size, *inner], [next_rng, draws])(rng, size, *params)


class CloudConfidence(Continuous):
    """A mixture of zero-inflated and one-inflated Beta distributions on [0, 1].

    A pixel is clear with chance `p`. If clear it reads exactly 1 with chance `p_one`, and
    otherwise Beta(`clear_alpha`, `clear_beta`). If cloudy it reads exactly 0 with chance
    `p_zero`, and otherwise Beta(`cloudy_alpha`, `cloudy_beta`). These are equations (1) to (4)
    of Sengupta, Cressie and others (2016), who fix both alphas at 1.

    The point masses make it a distribution for observed values: NUTS cannot sample it.

    Parameters
    ----------
    p, logit_p
        The chance of clear sky, or its logit. Give one.
    p_zero, p_one
        The chances that a cloudy pixel reads exactly 0, and a clear one exactly 1.
    cloudy_alpha, cloudy_beta, clear_alpha, clear_beta
        The Beta distributions of the other readings in each state. Both alphas default to 1.
    fine_scale_sd
        One number or scalar variable. If given, each pixel's logit also has an independent normal
        term with this sd, which is integrated out.

    Examples
    --------
    >>> with pm.Model():
    ...     swath.CloudConfidence(
    ...         "confidence",
    ...         logit_p=pm.Normal("intercept") + pm.Normal("slope") * latitude,
    ...         p_zero=pm.Uniform("p_zero"),
    ...         p_one=pm.Uniform("p_one"),
    ...         cloudy_beta=pm.LogNormal("cloudy_beta", 1),
    ...         clear_beta=pm.LogNormal("clear_beta", -1),
    ...         observed=confidence,
    ...     )
    """

    rv_type = CloudConfidenceRV
    rv_op = CloudConfidenceRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if observed is not None and not isinstance(observed, pt.Variable):
            values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            check_confidence(values.ravel(), name, range(values.size))
            if np.isnan(values).any():
                raise ValueError(
                    f"'{name}' has missing values, which a sampler cannot impute. Leave those "
                    "pixels out, or use CloudModel, which predicts them."
                )
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        p: Any = None,
        *,
        logit_p: Any = None,
        p_zero: Any,
        p_one: Any,
        cloudy_beta: Any,
        clear_beta: Any,
        cloudy_alpha: Any = 1.0,
        clear_alpha: Any = 1.0,
        fine_scale_sd: Any = None,
        **kwargs: Any,
    ) -> Any:
        """The unnamed distribution, for `pm.draw` and `pm.logp`.

        Parameters
        ----------
        p, logit_p, p_zero, p_one, fine_scale_sd
            As for the class.
        cloudy_alpha, cloudy_beta, clear_alpha, clear_beta
            As for the class.
        """
        if (p is None) == (logit_p is None):
            raise ValueError("Give the chance of clear sky as either p or logit_p.")
        if logit_p is None:
            logit_p = logit(pt.as_tensor_variable(p).astype("float64"))
        if fine_scale_sd is not None:
            logit_p = MarginalLogitOp()(logit_p, fine_scale_sd)[0]
        params = logit_p, p_zero, p_one, cloudy_alpha, cloudy_beta, clear_alpha, clear_beta
        return super().dist([pt.as_tensor_variable(x).astype("float64") for x in params], **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> Any:
        """For PyMC: a value inside the support, from which a sampler may start."""
        return pt.full_like(rv, 0.5)

    def logp(value: Any, logit_p: Any, p_zero: Any, p_one: Any, *shapes: Any) -> Any:
        """For PyMC: the log density of `value`, with the state summed out."""
        between = (value > 0) & (value < 1)
        # A stand-in at 0 and 1 keeps the unused branch's gradient finite.
        safe = pt.where(between, value, 0.5).astype("float64")
        cloudy, clear = -pt.softplus(logit_p), -pt.softplus(-logit_p)

        def beta(a: Any, b: Any) -> Any:
            return (a - 1) * pt.log(safe) + (b - 1) * pt.log1p(-safe) - betaln(a, b)

        mixture = pt.logaddexp(
            cloudy + pt.log1p(-p_zero) + beta(*shapes[:2]),
            clear + pt.log1p(-p_one) + beta(*shapes[2:]),
        )
        result = pt.where(between, mixture, -np.inf)
        result = pt.where(pt.eq(value, 0), cloudy + pt.log(p_zero), result)
        result = pt.where(pt.eq(value, 1), clear + pt.log(p_one), result)
        return check_parameters(
            result,
            ~pt.isnan(logit_p),
            *((atom >= 0) & (atom <= 1) for atom in (p_zero, p_one)),
            *(shape > 0 for shape in shapes),
            msg="0 <= p, p_zero, p_one <= 1, Beta parameters > 0, fine_scale_sd >= 0",
        )


@_default_transform.register(CloudConfidenceRV)
def _no_transform(op: CloudConfidenceRV, rv: Any) -> None:
    return None


def check_confidence(values: np.ndarray, name: str, labels: Any) -> None:
    """Refuse values outside [0, 1], and say what they look like. Missing values pass."""
    outside = np.flatnonzero((values < 0) | (values > 1))
    if not len(outside):
        return
    wrong = values[outside]
    if np.all(np.abs(wrong - 0.5) < 0.5 + 1e-4):
        cure = "They look like rounding errors: clip them to [0, 1]."
    elif wrong.min() > 0 and wrong.max() <= 100:
        cure = (
            "They look like percentages: divide the column by 100, and take it from 1 if it is "
            "the chance of cloud."
        )
    else:
        cure = (
            "Set fill values to NaN, and rescale the rest so that 0 is cloudy and 1 is clear "
            "(divide percentages by 100)."
        )
    raise ValueError(
        f"'{name}' must be a confidence of clear sky in [0, 1], but {len(outside):,} values lie "
        f"outside, from {wrong.min():.8g} to {wrong.max():.8g}, first in rows "
        f"{', '.join(str(labels[at]) for at in outside[:5])}. {cure}"
    )
