"""The priors of Sengupta and Cressie (2013), Appendix D."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from swath.distributions.givens import GivensCovariance
from swath.inference.sre.em import Estimate
from swath.solvers.sre.problem import Problem
from swath.solvers.sre.start import plain_glm


def appendix_d(
    problem: Problem,
    unstandardise: np.ndarray,
    resolution: np.ndarray,
    estimate: Estimate,
    centre: Mapping[str, np.ndarray],
) -> dict[str, Any]:
    """Priors around `centre`, which in the paper is the truth. What it lacks is the `estimate`."""
    coefficients = estimate.laplace.weights[problem.design.rank :]
    found = {
        "coefficients": unstandardise @ coefficients,
        "basis_covariance": estimate.setting.basis_cov,
    }
    centre = {**estimate.setting.named, **found, **centre}
    priors = {
        "basis_covariance": GivensCovariance.dist(resolution, centre=centre["basis_covariance"])
    }
    spatial = np.array([each.name == "fine_scale_sd" for each in problem.family.parameters])
    if spatial.any():
        priors["fine_scale_sd"] = pm.Uniform.dist(0, 10 * centre["fine_scale_sd"])
    if len(coefficients):
        glm = plain_glm(problem, np.where(spatial, 0.0, estimate.setting.values), coefficients)
        cov = np.linalg.inv(glm.information + np.linalg.inv(problem.coefficient_cov))
        variance = np.diag(unstandardise @ cov @ unstandardise.T)
        priors["coefficients"] = pm.Normal.dist(centre["coefficients"], np.sqrt(3 * variance))
    return priors
