"""Checks of the priors and values that a user gives a random effects process."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swath.models.priors import check_priors

COVARIANCE_PARAMETERS = {
    "structured": ("basis_sd", "basis_range"),
    "unstructured": ("basis_covariance",),
}


def check_field_priors(priors: Any, covariance: str, others: list[str]) -> dict[str, Any]:
    """The user's priors, for this process and for the `others` of its data model."""
    if covariance not in COVARIANCE_PARAMETERS:
        raise ValueError(f"covariance must be 'structured' or 'unstructured', not {covariance!r}.")
    names = ["coefficients", *COVARIANCE_PARAMETERS[covariance], *others]
    sds = ("basis_sd", "fine_scale_sd")
    return check_priors(priors, names, signed=["basis_covariance"], may_vanish=sds)


def checked_values(
    argument: str, given: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """A user's values of some of the parameters, whose `shapes` are known."""
    checked = {name: np.asarray(value, dtype=float) for name, value in given.items()}
    for name, value in checked.items():
        if name not in shapes:
            raise ValueError(f"{argument}= names {name!r}, but the parameters are {list(shapes)}.")
        if value.shape != shapes[name] or not np.isfinite(value).all():
            raise ValueError(f"{argument}[{name!r}] must be finite, with shape {shapes[name]}.")
    if "basis_covariance" in checked and np.linalg.eigvalsh(checked["basis_covariance"])[0] <= 0:
        raise ValueError(f"{argument}['basis_covariance'] must be positive definite.")
    if checked.get("fine_scale_sd", 1.0) <= 0:
        raise ValueError(f"{argument}['fine_scale_sd'] must be positive.")
    return checked
