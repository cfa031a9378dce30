"""Giving an "inla" fit's parameters the doubt that they owe to weights which it held.

Importance sampling gives the parameters' posterior at the weights' mode. In coordinates that whiten
it (a) and the weights' Gaussian (b), the whole log density is taken to be those two, plus

    tilt' a + slope' b - a' coupling b.

`coupling` is the curvature between the two. `tilt` and `slope` are the gradients that are left, on
average over the posterior. They move its mean away from the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from swath.inference.importance import blended_moments
from swath.inference.laplace import skew_normal_marginals
from swath.inference.mode import root_of
from swath.inference.progress import progress
from swath.inference.verdict import record_verdict
from swath.inference.weights import JointMode, mirrored_normals

_MIRRORED_PAIRS = 8
# The weights' own curvature is approximate, so a measured correlation can even exceed one.
_MOST_CORRELATION = 0.9
_NOT_FINITE = (
    "the density is not finite at some draws of the weights of the varying sds; use method 'bhm', "
    "or nonstationary=False"
)


@dataclass(frozen=True, eq=False)
class _Link:
    """The three terms of the formula above."""

    coupling: np.ndarray
    tilt: np.ndarray
    slope: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of b, with a integrated out."""
        return np.linalg.inv(np.eye(self.coupling.shape[1]) - self.coupling.T @ self.coupling)

    @property
    def pull(self) -> np.ndarray:
        """The gradient in b at zero, likewise."""
        return self.slope - self.coupling.T @ self.tilt

    @property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a and of b."""
        b = self.covariance @ self.pull
        return self.tilt - self.coupling @ b, b

    @property
    def log_volume(self) -> float:
        """What the link adds to the log evidence."""
        squares = self.tilt @ self.tilt + self.pull @ self.covariance @ self.pull
        return float(squares + np.linalg.slogdet(self.covariance)[1]) / 2

    def draws(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws of b, and the mean of a given each."""
        errors = mirrored_normals(count, len(self.covariance), rng)
        b = self.means[1] + errors @ np.linalg.cholesky(self.covariance).T
        return b, self.tilt - b @ self.coupling.T


def _measured_link(
    gradient: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    parameters: int,
    weights: int,
    rng: np.random.Generator,
) -> _Link:
    """By differences of the `gradient` in a and in b, over one sd."""
    centre, flat = np.zeros(parameters), np.zeros(weights)
    pull_on_a, pull_on_b = gradient(centre, flat)
    above = np.array([gradient(step, flat)[1] for step in np.eye(parameters)])
    below = np.array([gradient(-step, flat)[1] for step in np.eye(parameters)])
    left, correlations, right = np.linalg.svd((below - above) / 2, full_matrices=False)
    coupling = left * np.minimum(correlations, _MOST_CORRELATION) @ right

    # Signs along the principal axes have the right variances exactly, however few they are.
    root = root_of(_Link(coupling, centre, flat).covariance)
    steps = rng.choice([-1.0, 1.0], (_MIRRORED_PAIRS, weights)) @ root.T
    from_spread_of_a = np.sum((above + below) / 2 - pull_on_b, axis=0)

    def mean_pulls(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pulls = [gradient(a - coupling @ step, b + step) for step in (*steps, *-steps)]
        on_a, on_b = (np.mean(each, axis=0) for each in zip(*pulls, strict=True))
        # With the weights held, the importance draws have already balanced the pull on a.
        return on_a - pull_on_a, on_b + from_spread_of_a

    tilt, slope = mean_pulls(centre, flat)
    means = _Link(coupling, tilt, slope).means
    # Along a ridge that bends, those means lie too far out. Stop where the pull on them reverses.
    at_start = np.hstack([tilt, slope]) @ np.hstack(means)
    at_end = np.hstack(mean_pulls(*means)) @ np.hstack(means)
    share = at_start / (at_start - at_end) if at_end < 0 else 1.0
    return _Link(coupling, share * tilt, share * slope)


def _spread(idata: xr.DataTree) -> tuple[np.ndarray, np.ndarray]:
    """The parameters' mean, and a root of their covariance. Few draws leave it near Laplace's."""
    importance, laplace = idata["importance"].to_dataset(), idata["laplace"].to_dataset()
    points, chances = importance["point"].values, importance["weight"].values
    root = laplace["root"].values
    mean, covariance, _ = blended_moments(points, chances, idata.attrs["ess"], root @ root.T)
    return mean, root_of(covariance)


def released(
    idata: xr.DataTree, mode: JointMode, rng: np.random.Generator, progressbar: bool
) -> xr.DataTree:
    """A fit of `mode.of_the_rest()`, with each draw moved to suit its own draw of the weights."""
    objective, rest, weights = mode.objective, mode.rest, mode.weights
    (centre, root), weights_root = _spread(idata), mode.root[np.ix_(weights, weights)]
    sources = np.ravel(idata["sample_stats"]["source"])
    held = np.asarray(idata["importance"]["point"])[sources]
    values: list[float] = []

    def joined(parameters: np.ndarray, b: np.ndarray) -> np.ndarray:
        point = objective.start
        point[rest] = parameters
        point[weights] += weights_root @ b
        return point

    with progress("Drawing the weights", None, progressbar) as tick:

        def gradient(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, whole = mode.value_and_gradient(joined(centre + root @ a, b))
            values.append(value)
            tick()
            return whole[rest] @ root, whole[weights] @ weights_root

        link = _measured_link(gradient, len(rest), len(weights), rng)
        b, moves = link.draws(len(held), rng)
        points, draws = np.array(list(map(joined, held + moves @ root.T, b))), []
        for index, (value, variables) in enumerate(objective.values_and_variables(list(points))):
            if not np.isfinite(value):
                points[index] = joined(held[index], np.zeros(len(weights)))
                variables = objective.value_and_variables(points[index])[1]
            values.append(value)
            draws.append(variables)
            tick()

    posterior = objective.dataset([draws])
    for name, drawn in mode.with_scales(points, rng).items():
        posterior[name].values[0] = drawn
    idata.attrs["evaluations"] += len(values)
    idata.attrs["log_evidence"] += mode.log_volume + link.log_volume
    attrs = {name: idata.attrs.get(name, old) for name, old in idata["posterior"].attrs.items()}
    idata["posterior"] = posterior.assign_attrs(attrs)
    labels, equal = mode.of_the_rest().labels, np.full(len(held), 1 / len(held))
    idata["marginals"] = skew_normal_marginals(points[:, rest], equal, labels)
    earlier = idata.attrs["problems"]
    problems = objective.anchor.problem, None if np.isfinite(values).all() else _NOT_FINITE
    new = [problem for problem in problems if problem and problem not in earlier]
    return record_verdict(idata, [*new, earlier]) if new else idata
