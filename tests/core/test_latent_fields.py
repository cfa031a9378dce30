"""ehm and inla start from the joint mode, so they must notice a latent field."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import swath

XY = np.random.default_rng(0).random((250, 2))


def mra_prior():
    cov = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls"))
    return swath.gp.MRA(cov_func=cov).prior("f", X=XY)


def hilbert_space():
    cov = pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern32(2, ls=0.3)
    return pm.gp.HSGP(m=[15, 15], c=1.5, cov_func=cov).prior("f", X=XY)


def centred(size=250):
    return pm.Normal("f", 0, pm.LogNormal("sd"), shape=size)


def non_centred():
    return pm.LogNormal("sd") * pm.Normal("f", shape=250)


@pytest.mark.parametrize("method", [swath.ehm, swath.inla])
@pytest.mark.parametrize("field", [mra_prior, hilbert_space, centred, non_centred])
def test_a_large_field_is_refused(method, field):
    with pm.Model():
        pm.Poisson("y", pm.math.exp(field()), observed=np.ones(250))
        with pytest.raises(ValueError, match=r"'f\w*' is a latent field with \d{3} .*pm.sample"):
            method()


def test_the_mode_of_a_smaller_field_is_doubted():
    y = np.random.default_rng(0).normal(0, 2, 60)
    with pm.Model(), pytest.warns(swath.ConvergenceWarning, match="60 latent weights 'f'"):
        pm.Normal("y", centred(60), 0.1, observed=y)
        swath.ehm(progressbar=False)


def test_many_coefficients_with_a_fixed_prior_are_no_field():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400, 220)), rng.normal(size=400)
    with pm.Model():
        pm.Normal("y", X @ pm.Normal("b", shape=220), pm.LogNormal("sd"), observed=y)
        idata = swath.ehm(progressbar=False)
    ridge = np.linalg.solve(X.T @ X + idata.posterior["sd"].item() ** 2 * np.eye(220), X.T @ y)
    np.testing.assert_allclose(idata.posterior["b"].squeeze(), ridge, atol=1e-3)
    assert idata.attrs["converged"]


def test_a_model_in_single_precision_is_refused_with_the_setting():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("y", pm.Normal("mean"), observed=[1.0, 2.0])
        with pytest.raises(ValueError, match=r"mean has single precision.*floatX"):
            swath.ehm()
