"""What local ranges and local directions would add to a varying sd, by dense algebra on windows.

The covariance is Paciorek and Schervish's (2006), with an ellipse at each place. Local roughness
and local grain are read off the training rows, and the likelihood says how far to follow each. The
table has the held-out CRPS, as a share of that with a varying sd alone.
"""

import warnings

import numpy as np
import pandas as pd
from defaults import Case
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial import KDTree

import swath
from swath.results.scores import gaussian_crps

# Which parameters move: the log sd, range and noise, and the pull of the sd, range and direction.
VARIANTS = {"sd": [0, 1, 2, 3], "ranges": [0, 1, 2, 3, 4], "directions": [0, 1, 2, 3, 5]}


def local_structure(xy: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each place, the log roughness and the grain as a complex number. The first rows have z."""
    tree = KDTree(xy[: len(z)])
    near = tree.query(tree.data, 7)[1]
    steps = tree.data[near] - tree.data[near].mean(axis=1, keepdims=True)
    slopes = (np.linalg.pinv(steps) @ z[near][..., None])[..., 0] @ [1, 1j]
    distance, near = tree.query(xy, 100)
    weights = (1 - (distance / distance[:, -1:]) ** 2) ** 2
    squares = (weights * np.abs(slopes[near]) ** 2).sum(axis=1)
    roughness = np.log(squares / weights.sum(axis=1)) / 2
    return roughness - roughness.mean(), -(weights * slopes[near] ** 2).sum(axis=1) / squares


def covariance(
    numbers: np.ndarray, xy: np.ndarray, roughness: np.ndarray, grain: np.ndarray
) -> np.ndarray:
    """A Matérn 3/2, plus a constant and noise."""
    sd, length, noise, by_sd, by_range, by_direction = numbers
    size, stretch = np.exp(2 * (length - by_range * roughness)), by_direction * np.abs(grain)
    turn = np.sinh(stretch) * grain / np.abs(grain)
    ellipses = size * [np.cosh(stretch) + turn.real, np.cosh(stretch) - turn.real, turn.imag]
    a, b, c = (np.add.outer(each, each) / 2 for each in ellipses)
    (dx, dy), area = (np.subtract.outer(each, each) for each in xy.T), a * b - c**2
    r = np.sqrt(3 * (b * dx**2 + a * dy**2 - 2 * c * dx * dy) / area)
    scale = np.exp(by_sd * roughness)
    amplitude = np.exp(sd) * scale * np.sqrt(size)
    field = np.outer(amplitude, amplitude) / np.sqrt(area) * (1 + r) * np.exp(-r)
    return field + 10 + np.diag((np.exp(noise) * scale) ** 2)


def compare(name: str) -> dict[str, float]:
    case = Case(name, 1100)
    points, count = np.vstack(case.points), len(case.train)
    points = points - points.mean(axis=0)
    xy = points @ np.linalg.svd(points, full_matrices=False)[2][:2].T / points.std()
    z, held = (
        (t["z"].to_numpy() - case.train["z"].mean()) / case.train["z"].std()
        for t in (case.train, case.test)
    )
    local, best, scores = (xy, *local_structure(xy, z)), np.array([0, -0.5, -2, 0.5, 0, 0]), {}
    for variant, free in VARIANTS.items():
        numbers = best.copy()

        def loss(values: np.ndarray, numbers: np.ndarray = numbers, free: list = free) -> float:
            numbers[free] = values
            factor = cho_factor(covariance(numbers, *(each[:count] for each in local)))
            return (z @ cho_solve(factor, z) / 2 + np.log(np.diag(factor[0])).sum()) / count

        bounds = np.array([(-3, 2), (-4, 2), (-6, 1), (-1, 2), (-1, 2), (-1, 3)])[free]
        numbers[free] = minimize(
            loss, numbers[free], bounds=bounds, tol=1e-4, options={"eps": 1e-5}
        ).x
        best, K = numbers if variant == "sd" else best, covariance(numbers, *local)
        gain = np.linalg.solve(K[:count, :count], K[:count, count:])
        variance = np.diag(K)[count:] - (gain * K[:count, count:]).sum(axis=0)
        scores[variant] = gaussian_crps(held, z @ gain, np.sqrt(variance)).mean()
    return {variant: score / scores["sd"] for variant, score in scores.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", swath.DataWarning)
    names = "heaton", "terrain", "houses", "malvinas", "aerosol", "ozone"
    table = pd.DataFrame({name: compare(name) for name in names}).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.round(3))
