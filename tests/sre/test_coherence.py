"""The warning of coherent residuals: given for rough fields, and not for the model's own data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import swath

pytestmark = pytest.mark.filterwarnings("error::swath.DataWarning")
SIDE = 40
DRAW = {
    "gaussian": lambda latent, rng: latent + rng.normal(0, 0.3, len(latent)),
    "poisson": lambda latent, rng: rng.poisson(np.exp(latent)),
    "bernoulli": lambda latent, rng: rng.binomial(1, expit(3 * latent)),
}


def fit_to(family, patch):
    """A smooth field, plus a term that is constant over squares of this side."""
    rng = np.random.default_rng(0)
    xy = np.indices((SIDE, SIDE), dtype=float).reshape(2, -1).T
    basis = swath.bisquare_basis(xy, 1)
    rough = np.kron(rng.normal(size=(SIDE // patch,) * 2), np.ones((patch, patch))).ravel()
    latent = basis.evaluate(xy) @ rng.normal(size=basis.size) + rough
    data = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": DRAW[family](latent, rng)})
    data["z"] = data["z"].mask((xy < 8).all(axis=1))
    model = swath.SREModel("z ~ 1", data, coords=("x", "y"), family=family, basis=basis)
    return model.fit("ehm", draws=400, random_seed=1, progressbar=False)


@pytest.mark.parametrize("family", DRAW)
def test_the_models_own_data_give_no_warning(family):
    fit = fit_to(family, patch=1)
    fit.aggregate(by=fit.model.is_observed, draws=10)
    assert fit._predictor.coherence.correlation() == 0


@pytest.mark.parametrize("family", DRAW)
def test_coherent_residuals_are_named_with_the_cure(family):
    with pytest.warns(swath.DataWarning, match=rf"blurs.*MRAModel\(family='{family}'\)"):
        fit = fit_to(family, patch=4)
    fit.aggregate(draws=10)
    with pytest.warns(swath.DataWarning, match="1 regions that are mostly without data.*MRAModel"):
        fit.aggregate(by=fit.model.is_observed, draws=10)
