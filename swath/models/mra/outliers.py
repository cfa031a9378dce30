"""A warning of values that would ruin a Gaussian fit."""

import numpy as np

from swath.data.checks import describe_rows
from swath.data.rows import Rows
from swath.errors import DataWarning, warn
from swath.solvers.mra.posterior import Posterior

# In units of the typical error. Real images have errors of ten or more, and harm no fit by them.
_GROSS = 25.0
# A smaller error counts too, if it alone makes this share of all the squared errors.
_LARGE, _SHARE = 8.0, 0.2


def warn_of_outliers(observed: Rows, posterior: Posterior) -> None:
    """Judge each value by its prediction from all the others."""
    mean, variance = posterior.leave_one_out()
    errors = np.abs(posterior.y - mean) / np.sqrt(variance)
    # An outlier inflates the fitted noise, so the other rows' errors must set the scale.
    typical = np.quantile(errors, 0.9) / 1.645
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
