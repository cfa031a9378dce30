"""Opening a saved fit."""

import json
import os
import warnings
from importlib import import_module
from typing import Any

from swath.errors import ConvergenceWarning, DataWarning, warn
from swath.garbage import collection_paused
from swath.models.priors import decode_prior
from swath.results.fit import Fit
from swath.results.saving import read_fit

MODELS = {name.lower(): f"{name}Model" for name in ("MRA", "SRE", "Cloud", "Tree", "Rain")}


def model_class(name: str) -> Any:
    """The class of the model with this short name."""
    if name not in MODELS:
        raise ValueError(f"There is no model {name!r}; this swath has {', '.join(MODELS)}.")
    with collection_paused():
        return getattr(import_module(f"swath.models.{name}.model"), MODELS[name])


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit. No code from the file is run.

    Parameters
    ----------
    path
        A file that `fit.save` or `swath fit --save` wrote, in this release or an earlier one.

    Returns
    -------
    The `swath.Fit`, with its model and data. It predicts exactly what it did before it was saved.
    If it did not converge, it warns again.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, no saved fit, or in a newer format than this swath reads.
    """
    saved = read_fit(path)
    recipe = saved.recipe
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # given when the model was first built
        kind = model_class(recipe["model"])
        model = kind(
            recipe["formula"],
            saved.data,
            coords=recipe["coords"],
            geometry=recipe["geometry"],
            priors={name: decode_prior(name, prior) for name, prior in recipe["priors"].items()},
            **{**kind._when_not_saved, **recipe["arguments"]},
        )
    model._hierarchy.unsaved = json.loads(saved.idata.attrs.get("added_terms", "[]"))
    fit: Fit = Fit(model, saved.idata)
    if not fit.converged:
        warn(f"This fit did not converge: {saved.idata.attrs['problems']}.", ConvergenceWarning)
    return fit
