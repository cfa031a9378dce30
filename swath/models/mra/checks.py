"""Warnings of data that a finished fit does not serve well."""

import numpy as np
from scipy import special

from swath.data.checks import describe_rows
from swath.data.rows import Rows
from swath.errors import DataWarning, warn
from swath.solvers.mra.posterior import Posterior
from swath.solvers.propagation.likelihood import BoundLikelihood
from swath.solvers.propagation.stand_ins import Cavities

# In units of the typical error. Real images have errors of ten or more, and harm no fit by them.
_GROSS = 25.0
# A smaller error counts too, if it alone makes this share of all the squared errors.
_LARGE, _SHARE = 8.0, 0.2
_MOST_EXCESS = 0.05


def warn_of_outliers(observed: Rows, posterior: Posterior) -> None:
    """Judge each value by its prediction from all the others."""
    mean, variance = posterior.leave_one_out()
    errors = (posterior.y - mean) / np.sqrt(variance)
    # Outliers inflate the fitted noise and move the level, so the other rows must set both.
    errors = np.abs(errors - np.median(errors))
    typical = np.quantile(errors, 0.8) / 1.28
    dominant = (errors > _LARGE * typical) & (errors**2 > _SHARE * np.sum(errors**2))
    gross = dominant | (errors > _GROSS * typical)
    # An outlier also spoils its neighbours' predictions, by less than its own.
    gross &= errors > 0.5 * errors.max()
    if typical > 0 and gross.any():
        worst = np.argmax(errors)
        warn(
            f"The data have gross outliers, in {describe_rows(observed.frame, gross)}. The worst, "
            f"{observed.y[worst]:g}, misses its prediction from the other rows by "
            f"{errors[worst] / typical:,.0f} times the typical error, which distorts a Gaussian "
            "fit. Set wrong values to NaN, or use family='student_t'.",
            DataWarning,
        )


def warn_of_inflated_means(likelihood: BoundLikelihood, cavities: Cavities) -> None:
    """Under a log link, compare the mean of exp f under the Gaussian with that given the datum.

    A zero rules out a high field, but says little of how low it is. The Gaussian keeps both tails.
    """
    mean, variance = cavities.mean, cavities.variance
    here, moved = likelihood.tilt(mean, variance), likelihood.tilt(mean + variance, variance)
    tilted = mean + variance / 2 + moved.value - here.value
    gaussian = mean + variance * (here.slope + (1 - variance * here.curvature) / 2)
    excess = special.logsumexp(gaussian) - special.logsumexp(tilted)
    if excess > np.log1p(_MOST_EXCESS):
        warn(
            "With so many zeros and so variable a field, the approximation overstates the data's "
            f"total by {np.expm1(min(excess, 50)):.0%}, and the means and sds among the zeros by "
            "more. There, rely on the intervals or on target='latent'; or sample the field itself "
            "with swath.gp.MRA.prior.",
            DataWarning,
        )
