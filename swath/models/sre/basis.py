"""The functions S of a random effects model, laid over its data."""

from typing import Any

import numpy as np
from scipy import sparse

from swath.data.rows import Rows
from swath.errors import DataWarning, warn
from swath.geometry.basis import Basis, resolve_basis
from swath.geometry.user_basis import Columns, Tabular
from swath.results.fittable import Fittable

_CHECKED_ROWS = 50_000


def basis_columns(basis: Any) -> list[str]:
    """The columns of the data that a `basis=` argument reads."""
    if isinstance(basis, dict):
        basis = Basis.from_state(basis)
    if isinstance(basis, Basis):
        return list(basis.columns)
    names = basis if isinstance(basis, list | tuple) else []
    return [name for name in names if isinstance(name, str)]


def lay_basis(
    model: Fittable,
    basis: Any,
    resolutions: Any,
    covariance: str,
    standardise: bool,
    times: int = 1,
) -> tuple[Basis, np.ndarray]:
    """The basis over every located row, gaps included, and the places that it covers."""
    located = model.layout.usable(model.data)
    frame = model.data[located]
    is_matrix = len(getattr(basis, "shape", ())) > 0
    if is_matrix and len(frame) < len(located) == basis.shape[0]:
        basis = (sparse.csr_array(basis) if sparse.issparse(basis) else basis)[located]
    xy = model.observed.xy if len(frame) == len(model.observed) else model.layout.rows(frame).xy
    choices: Any = [resolutions]
    if resolutions is None and (basis is None or isinstance(basis, str)):
        choices = _default_resolutions(model, covariance == "structured", basis == "wavelet", times)
    # Only Gaussian data, whose weights need no MCMC, get many.
    most = 1300 if model.gaussian and len(model.observed) >= 100_000 else 600
    for levels in choices:
        laid = resolve_basis(basis, xy, model.geometry, levels, standardise, frame)
        if laid.size * times <= most:
            break
    return laid, xy


def _default_resolutions(model: Fittable, structured: bool, wavelets: bool, times: int) -> range:
    """Numbers of resolutions, in order of preference. The last is taken whatever its size.

    The usual number gives about 150 functions, and each further one 2^d times as many.
    """
    rows, axes = len(model.observed), len(model.coords)
    usual = 6 // axes if structured else 2
    usual = max(1, usual - 1 if wavelets else usual)
    if times > 1:
        return range(usual, 0, -1)
    more = 0
    if structured and axes <= 2 and rows >= 50_000:
        more = 2 if model.gaussian and rows >= 100_000 else 1
    return range(usual + more, usual - 1, -1)


def warn_beyond_basis(basis: Basis, covered: np.ndarray, rows: Rows) -> None:
    """Where there are no functions the smooth field has no variance, however far the data."""
    xy = rows.xy
    if len(xy) > _CHECKED_ROWS:
        xy = xy[np.random.default_rng(0).integers(len(xy), size=_CHECKED_ROWS)]
    far = basis.unreached(xy, covered)
    if far.any():
        place = ", ".join(f"{each:g}" for each in xy[far][0])
        warn(
            f"{100 * far.mean():.3g}% of these rows, such as ({place}), lie beyond the basis "
            "functions, so their intervals are too narrow. Add such places to the model's "
            "data with a missing response, and fit again.",
            DataWarning,
        )


def is_known_anywhere(basis: Basis) -> bool:
    """Whether the functions can be computed from coordinates alone."""
    return not any(isinstance(part, Columns | Tabular) for part in basis.parts)
