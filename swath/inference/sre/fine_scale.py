"""How well the data fix a fine-scale sd that flattens the link.

A larger sd and a proportionally steeper field give nearly the same likelihood, so EM's estimate is
one point on a long ridge. This is the posterior of the sd along that ridge.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from swath.inference.sre.em import Estimate

# On the unconstrained scale: fine enough for a sharp peak, and wide enough for a prior.
_OFFSETS = 0.02 * np.sinh(np.linspace(-6.5, 6.5, 81))


def fine_scale_quantiles(
    estimate: Estimate, basis_cov: np.ndarray, rescaled: bool, levels: np.ndarray
) -> np.ndarray:
    """The sd's quantiles at these `levels`, with the coefficients profiled out.

    The sd is the family's first parameter, and the others stay at their estimates. K is
    `basis_cov`, which is `rescaled` along the ridge unless it is known.
    """
    parameters, surrogate = estimate.parameters, estimate.surrogate
    stretch, axes = surrogate.coordinates.stretch, np.eye(len(estimate.point))
    # Find the sd's place in the unconstrained vector.
    moved = [parameters.at(estimate.point + 0.1 * axis).setting.values[0] for axis in axes]
    axis = axes[np.argmax(np.abs(np.array(moved) - estimate.setting.values[0]))]

    sds, log_density = np.empty((2, len(_OFFSETS)))
    for at, offset in enumerate(_OFFSETS):
        _, log_prior, setting = parameters.at(estimate.point + offset * axis)
        scale = stretch(setting.values)[0] / stretch(estimate.setting.values)[0] if rescaled else 1
        log_likelihood = surrogate.marginal(
            scale**2 * basis_cov, setting.values, profile=True, gradient=False
        )[0]
        sds[at], log_density[at] = setting.values[0], log_prior + log_likelihood
    below = cumulative_trapezoid(np.exp(log_density - log_density.max()), _OFFSETS, initial=0)
    return np.sort(np.interp(levels, below / below[-1], sds))
