"""Fits side by side: what a plug-in fit costs against full Bayes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from swath.data.names import list_names
from swath.data.rows import Data
from swath.results.fit import Fit
from swath.results.map_places import rows_at_one_time
from swath.results.places import find_places
from swath.results.plots import draw_map, map_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 20_000
# The colours of a ratio span at least this much, so that a trifling difference stays pale.
_LEAST_REACH = 1.25


def _reference(fits: Mapping[str, Fit], reference: str | None) -> str:
    """The named fit, or the first of those that carry the most parameter uncertainty."""
    are_fits = isinstance(fits, Mapping) and all(isinstance(f, Fit) for f in fits.values())
    if not (are_fits and fits):
        raise ValueError('Give the fits by name, such as {"ehm": one_fit, "bhm": another}.')
    responses = {fit.model.response.casefold() for fit in fits.values()}
    if len(responses) > 1:
        raise ValueError(
            f"The fits have different responses ({list_names(sorted(responses))}), so their scores "
            "are on different scales. Give each formula the same left side."
        )
    if reference is None:
        return max(fits, key=lambda name: ("ehm", "inla", "bhm").index(fits[name].method))
    if reference not in fits:
        raise ValueError(f"reference must be one of {list_names(fits)}, not {reference!r}.")
    return reference


def _process_sd(fit: Fit, places: Data) -> np.ndarray:
    return fit.predict(places, target="process")["sd"].values.ravel()


def _ratio(sd: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.divide(sd, reference, out=np.ones_like(sd), where=reference != 0)


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sample(_MOST_ROWS, random_state=0) if len(frame) > _MOST_ROWS else frame


def compare(
    fits: Mapping[str, Fit],
    test: Data | None = None,
    *,
    reference: str | None = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Fits of any models side by side, on the same held-out rows.

    Parameters
    ----------
    fits
        Fits by name, such as `{"ehm": one_fit, "bhm": another}`. All must have one response.
    test
        Held-out rows, which are also the unobserved places. Without it those are the models' gaps,
        and there are no scores.
    reference
        The name of the fit to compare with: by default the most fully Bayesian one.
    interval
        The probability of the central intervals.

    Returns
    -------
    A DataFrame with a row for each fit, and the reference's name in `attrs["reference"]`. Its
    columns are:

    method, seconds, converged
        Those of the fit.
    mae, rmse, crps, interval, coverage, width
        The scores of `swath.Fit.score` on `test`, and the mean width of the intervals there.
    sd_ratio_observed, sd_ratio_unobserved
        The median ratio of the process's predictive sd to that of the reference, over at most
        20,000 places of each kind. Below 1, a fit is surer than the reference.
    """
    reference = _reference(fits, reference)
    table, counts = {}, set()
    for name, fit in fits.items():
        row: dict[str, object] = {"method": fit.method}
        if test is not None:
            rows = find_places(fit.model, test, observed_only=True).rows
            counts.add(len(rows))
            if len(counts) > 1 and any(each.model.mask for each in fits.values()):
                raise ValueError(
                    "The fits' masks keep different rows of test, so their scores cannot be "
                    "compared. Drop the rows that are outside any mask."
                )
            prediction = fit._predict_rows(rows, "observation", interval)
            row |= fit._score_rows(rows, prediction, interval)
            row["width"] = float(np.mean(prediction["upper"] - prediction["lower"]))
        table[name] = row | {"seconds": fit.idata.attrs["seconds"], "converged": fit.converged}
    result = pd.DataFrame.from_dict(table, orient="index").rename_axis("fit")

    for kind, places in _places(fits, reference, test).items():
        ratios = np.full(len(fits), np.nan)
        if len(places):
            sds = {name: _process_sd(fit, places) for name, fit in fits.items()}
            ratios[:] = [np.median(_ratio(sd, sds[reference])) for sd in sds.values()]
        result[f"sd_ratio_{kind}"] = ratios
    result.attrs["reference"] = reference
    return result


def _places(fits: Mapping[str, Fit], reference: str, test: Data | None) -> dict[str, pd.DataFrame]:
    """Observed and unobserved rows, with the columns that every fit needs."""
    models = [fits[reference].model, *(fit.model for fit in fits.values())]
    inputs = list(dict.fromkeys(name for model in models for name in model.layout.inputs))
    same_rows = [m.data for m in models if m.data.index.equals(models[0].data.index)]
    data = pd.DataFrame({name: column for frame in same_rows for name, column in frame.items()})
    if not set(inputs) <= set(data):  # fits to other rows, with other covariates
        data = pd.DataFrame(np.nan, index=data.index, columns=inputs)
    complete = data[inputs].notna().all(axis=1)
    is_observed = models[0].is_observed
    complete &= np.logical_and.reduce([model.layout.inside(data) for model in models])
    unobserved = data[complete & ~is_observed]
    if test is not None:
        unobserved = find_places(models[0], test, also=inputs, observed_only=True).rows.frame
    return {"observed": _thinned(data[complete & is_observed]), "unobserved": _thinned(unobserved)}


def plot_comparison(
    fits: Mapping[str, Fit], new: Data | None = None, *, reference: str | None = None
) -> Figure:
    """Maps of the reference's predictive sd, and of each other fit's ratio to it.

    Parameters
    ----------
    fits
        Fits by name, such as `{"ehm": one_fit, "bhm": another}`.
    new
        The places: by default all the rows of the reference's data. Of several times, the one
        with the most gaps is mapped.
    reference
        The name of the fit to compare with: by default the most fully Bayesian one.

    Returns
    -------
    A Matplotlib figure with a map for each fit. Red marks where a fit is surer than the
    reference.
    """
    reference = _reference(fits, reference)
    model = fits[reference].model
    inputs = [name for fit in fits.values() for name in fit.model.layout.inputs]
    rows = find_places(model, new, also=inputs).rows
    rows = rows[rows_at_one_time(model, rows, None)[0]]
    sds = {name: _process_sd(fit, rows.frame) for name, fit in fits.items()}
    base = sds.pop(reference)

    figure, (first, *others) = map_axes(model, rows.xy, len(fits))
    draw_map(first, rows.xy, base, f"Predictive sd of the process, {reference}", cmap="magma")
    ratios = {name: np.maximum(_ratio(sd, base), 1e-3) for name, sd in sds.items()}
    reach = max(
        [_LEAST_REACH, *(np.exp(np.quantile(abs(np.log(r)), 0.99)) for r in ratios.values())]
    )
    for axes, (name, ratio) in zip(others, ratios.items(), strict=True):
        title = f"sd of {name} / sd of {reference} (red: too sure)"
        draw_map(
            axes, rows.xy, ratio, title, cmap="RdBu", vmin=max(2 - reach, 0), vmax=min(reach, 2)
        )
    return figure
