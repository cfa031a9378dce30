"""Warnings of data that a finished fit does not serve well."""

import numpy as np
from scipy import special

from swath.data.checks import describe_rows
from swath.data.rows import Rows
from swath.errors import ConvergenceWarning, DataWarning, warn
from swath.models.mra.hierarchy import MRAHierarchy
from swath.models.mra.prediction import LEAST_VARIANCE, MRAPredictor
from swath.solvers.cluster.context import locally
from swath.solvers.mra.posterior import Posterior
from swath.solvers.propagation.likelihood import BoundLikelihood
from swath.solvers.propagation.stand_ins import Cavities

# In units of the typical error. Real images have errors of ten or more, and harm no fit by them.
_GROSS = 25.0
# A smaller error counts too, if it alone makes this share of all the squared errors.
_LARGE, _SHARE = 8.0, 0.2
# The share of the field's variance at a typical row that all the other rows may leave unknown.
_UNEXPLAINED = 0.9
_MOST_EXCESS = 0.05
# In nats. Such a gain is that of moving each row's prediction by about a fifth of its sd.
_MOST_GAIN, _MOST_GAIN_IN_ALL = 0.02, 20.0
# Where predictions have a finer partition, only the estimates are at stake.
_MOST_GAIN_IF_REFINED = 0.05
_FEWEST_KNOTS_TO_JUDGE = 24
# A second solver doubles the memory, so larger fits are judged only on request.
_MOST_ROWS_TO_JUDGE = 2_000_000


def check_gaussian_rows(hierarchy: MRAHierarchy, posterior: Posterior) -> None:
    """Judge each value, and the field, by the value's prediction from all the others."""
    mean, variance = posterior.leave_one_out()
    if outliers := _gross_outliers(hierarchy.observed, (posterior.y - mean) / np.sqrt(variance)):
        warn(outliers, DataWarning)
        return  # they also make the field look like noise
    noise_is_open = "noise_sd" in hierarchy.names and "noise_sd" not in hierarchy.priors
    # A varying coefficient's variance is in other units than the rows'.
    if noise_is_open and not any(term.multiplier for term in hierarchy.components):
        _warn_of_white_field(posterior, variance)


def _warn_of_white_field(posterior: Posterior, left_out_variance: np.ndarray) -> None:
    """A field that changes wholly between neighbours fits the data as well as noise does.

    The posterior then has a mode for each, and the default priors favour the field.
    """
    field, noise = posterior.kernel.variance, posterior.noise_variance
    if field > np.median(noise) and np.median(left_out_variance - noise) > _UNEXPLAINED * field:
        warn(
            "The fitted field is nearly uncorrelated between neighbouring rows, so the data cannot "
            "tell it from noise. If it is noise, noise_sd is too small, and intervals for the "
            "process are far too wide; those for a new observation hold either way. Pass noise_sd= "
            "if you know it, or give it a prior with priors=.",
            DataWarning,
        )


def _gross_outliers(observed: Rows, errors: np.ndarray) -> str | None:
    """In words, if there are any."""
    # Outliers inflate the fitted noise and move the level, so the other rows must set both.
    errors = np.abs(errors - np.median(errors))
    typical = np.quantile(errors, 0.8) / special.ndtri(0.9)  # the sd, if they were normal
    dominant = (errors > _LARGE * typical) & (errors**2 > _SHARE * np.sum(errors**2))
    gross = dominant | (errors > _GROSS * typical)
    # An outlier also spoils its neighbours' predictions, by less than its own.
    gross &= errors > 0.5 * errors.max()
    if not (typical > 0 and gross.any()):
        return None
    worst = np.argmax(errors)
    return (
        f"The data have gross outliers, in {describe_rows(observed.frame, gross)}. The worst, "
        f"{observed.y[worst]:g}, misses its prediction from the other rows by "
        f"{errors[worst] / typical:,.0f} times the typical error, which distorts a Gaussian "
        "fit. Set wrong values to NaN, or use family='student_t'."
    )


def _more_knots(hierarchy: MRAHierarchy) -> int:
    return max(2 * hierarchy.arguments()["knots"], _FEWEST_KNOTS_TO_JUDGE)


def likelihood_gain(predictor: MRAPredictor, posterior: Posterior) -> float:
    """How much the log likelihood of a row rises, on average, with twice the knots."""
    hierarchy = predictor.hierarchy
    if len(hierarchy.X) <= hierarchy.arguments()["leaf_size"] and not hierarchy.footprints:
        return 0.0
    with locally():
        return predictor.gain_with(_more_knots(hierarchy), posterior)


def prediction_errors(predictor: MRAPredictor, rows: Rows) -> dict[str, float]:
    """How far predictions are from those on a partition with other cuts and twice the knots."""
    hierarchy, values = predictor.hierarchy, predictor.medians()
    own = hierarchy.finer_solver or hierarchy.solver
    knots = max(2 * hierarchy.prediction_knots, _more_knots(hierarchy))
    mean, variance = predictor.moments_on(own, rows, values)
    best_mean, best_variance = predictor.moments_on(hierarchy.solver_with(knots, 1), rows, values)
    # At a row that was measured without error, both variances are rounding.
    floor = LEAST_VARIANCE * hierarchy.kernel_at(values).variance
    in_sds = np.abs(mean - best_mean) / np.sqrt(best_variance + floor)
    widths = np.abs(np.sqrt((variance + floor) / (best_variance + floor)) - 1)
    return {
        "typical_mean_error": float(np.sqrt(np.mean(in_sds**2))),
        "worst_mean_error": float(in_sds.max()),
        "typical_sd_error": float(np.sqrt(np.mean(widths**2))),
        "worst_sd_error": float(widths.max()),
    }


def warn_of_coarseness(predictor: MRAPredictor, posterior: Posterior) -> None:
    """Judge the approximation by a finer one, at the fitted parameters."""
    hierarchy = predictor.hierarchy
    if len(hierarchy.X) > _MOST_ROWS_TO_JUDGE:
        return
    gain = likelihood_gain(predictor, posterior)
    most = _MOST_GAIN_IF_REFINED if hierarchy.prediction_knots else _MOST_GAIN
    if gain > most and gain * len(hierarchy.X) > _MOST_GAIN_IN_ALL:
        knots = _more_knots(hierarchy)
        warn(
            f"The multi-resolution approximation is coarse for these data: knots={knots} would "
            f"raise the log likelihood by {gain:.3f} a row. The estimates and predictions may be "
            "off. Raise knots=, and see fit.check_approximation().",
            ConvergenceWarning,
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
