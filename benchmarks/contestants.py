"""swath and its peers behind one interface: fit to `train`, and predict `test`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import load_table, median_seconds

type Prediction = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Task:
    """A split of a data set. Peers get kilometres on a local plane, and the same covariates."""

    train: pd.DataFrame
    test: pd.DataFrame
    formula: str
    time: str | None

    def arrays(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """(locations, design) of the training and the test rows. Time is the first column."""
        import formulaic

        both = pd.concat([self.train, self.test], ignore_index=True)
        east = (both["lon"] - both["lon"].mean()) * np.cos(np.radians(both["lat"].mean()))
        X = 111.2 * np.column_stack([east, both["lat"] - both["lat"].mean()])
        if self.time:
            X = np.column_stack([pd.factorize(both[self.time], sort=True)[0], X])
        design = np.array(formulaic.model_matrix(self.formula.split("~")[1], both), dtype=float)
        design[:, 1:] = (design - design.mean(axis=0))[:, 1:] / design[:, 1:].std(axis=0)
        parts = slice(len(self.train)), slice(len(self.train), None)
        return [(X[part], design[part]) for part in parts]


def load_task(name: str) -> Task:
    table = load_table("maharashtra" if name == "maharashtra" else "heaton_satellite")
    train, test = (table[table["split"] == split] for split in ("train", "test"))
    if name == "maharashtra":
        return Task(train, test, "temp ~ center(elevation) + C(land_cover) + C(date)", "date")
    if name == "heaton-2000":
        train, test = train.sample(2000, random_state=0), test.sample(2000, random_state=0)
    return Task(train, test, "temp ~ lon + lat", None)


def swath_fit(task: Task, method: str, kernel: str | None) -> Prediction:
    import swath

    model = swath.MRAModel(
        task.formula, task.train, coords=("lon", "lat"), time=task.time, kernel=kernel
    )
    prediction = model.fit(method, random_seed=1, progressbar=False).predict(task.test)
    return prediction["mean"].values, prediction["sd"].values


def vecchia(X: np.ndarray, has_time: bool) -> object:
    import gpboost

    kernel = ("matern_space_time", 1.5) if has_time else ("exponential", 0.5)
    return gpboost.GPModel(
        gp_coords=X,
        cov_function=kernel[0],
        cov_fct_shape=kernel[1],
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=2,
    )


def gpboost_fit(task: Task) -> Prediction:
    (X, design), (X_new, design_new) = task.arrays()
    model = vecchia(X, bool(task.time))
    model.fit(y=task.train["temp"].to_numpy(), X=design)
    prediction = model.predict(gp_coords_pred=X_new, X_pred=design_new, predict_var=True)
    return prediction["mu"], np.sqrt(prediction["var"])


def _priors(X: np.ndarray, y: np.ndarray, space_time: bool) -> tuple:
    import pymc as pm

    typical = np.ptp(X, axis=0) / 10 if space_time else np.ptp(X) / 10
    sd, noise = (pm.LogNormal(name, np.log(y.std() / 2), 1.5) for name in ("sd", "noise"))
    return sd, pm.LogNormal("ls", np.log(typical), 1.5), noise


def _detrended(task: Task) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    (X, design), (X_new, design_new) = task.arrays()
    trend = np.linalg.lstsq(design, task.train["temp"])[0]
    return X, task.train["temp"].to_numpy() - design @ trend, X_new, design_new @ trend


def marginal_fit(task: Task) -> Prediction:
    import pymc as pm

    X, y, X_new, trend = _detrended(task)
    with pm.Model():
        sd, ls, noise = _priors(X, y, space_time=False)
        gp = pm.gp.Marginal(cov_func=sd**2 * pm.gp.cov.Matern12(2, ls=ls))
        gp.marginal_likelihood("y", X=X, y=y, sigma=noise)
        point = pm.find_MAP(progressbar=False, return_inferencedata=False, jitter=False)
        mean, variance = gp.predict(X_new, point=point, diag=True, pred_noise=True)
    return trend + mean, np.sqrt(variance)


def hsgp_fit(task: Task) -> Prediction:
    """HSGP at its quickest: its weights are integrated out, from sums taken once."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    X, y, X_new, trend = _detrended(task)
    sizes = [6, 16, 20] if task.time else [56, 36]
    with pm.Model() as model:
        sd, ls, noise = _priors(X, y, space_time=bool(task.time))
        cov = sd**2 * pm.gp.cov.Matern32(X.shape[1], ls=ls)
        locations = pm.Data("X", X)
        basis, root = pm.gp.HSGP(m=sizes, c=1.25, cov_func=cov).prior_linearized(locations)
        evaluate = pytensor.function([], basis)

        def bases(points: np.ndarray):  # noqa: ANN202
            for rows in np.array_split(np.arange(len(points)), 1 + len(points) // 5000):
                locations.set_value(points[rows])
                yield rows, evaluate()
            locations.set_value(X)

        gram, projection = 0.0, 0.0
        for rows, block in bases(X):
            gram, projection = gram + block.T @ block, projection + y[rows] @ block
        scale = root / noise
        factor = pt.linalg.cholesky(pt.eye(len(gram)) + scale * gram * scale[:, None])
        half = pt.linalg.solve_triangular(factor, scale * projection, lower=True)
        log_determinant = len(y) * pt.log(noise) + pt.log(pt.diag(factor)).sum()
        pm.Potential("y", (half @ half - y @ y) / (2 * noise**2) - log_determinant)
        point = pm.find_MAP(progressbar=False, return_inferencedata=False, jitter=False)
    given = {rv: point[rv.name] for rv in model.free_RVs}
    spread = pt.linalg.solve_triangular(factor, pt.diag(root), lower=True)
    spread, half = pytensor.function(list(given), [spread, half / noise])(*given.values())
    loadings = np.vstack([block @ spread.T for _, block in bases(X_new)])
    return trend + loadings @ half, np.sqrt((loadings**2).sum(axis=1) + point["noise"] ** 2)


def _likelihood_seconds(call: Callable[[float], object]) -> float:
    """Each call has a new range, so that nothing can be reused from the last."""
    lengths = iter(np.linspace(12, 13, 8))
    return median_seconds(lambda: call(next(lengths)), repeats=7)


def gpboost_likelihood(task: Task) -> float:
    X, y, *_ = _detrended(task)
    model = vecchia(X, bool(task.time))
    return _likelihood_seconds(lambda ls: model.neg_log_likelihood(np.array([0.01, 6.0, ls]), y=y))


def swath_likelihood(task: Task) -> float:
    import pymc as pm

    import swath

    X, y, *_ = _detrended(task)
    with pm.Model() as model:
        cov = 6.0 * pm.gp.cov.Matern12(2, ls=pm.Flat("ls"))
        swath.gp.MRA(cov_func=cov).marginal_likelihood("y", X=X, y=y, sigma=0.1)
    logp = model.compile_logp()
    return _likelihood_seconds(lambda ls: logp({"ls": ls}))
