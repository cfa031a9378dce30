"""Simulation-based calibration (Talts and others, 2018) of the models.

Each study draws a truth from fixed priors, and data from that truth, in NumPy alone.
"""

from calibration_studies import footprints, mra, nonstationary, rain, random_effects, tree

STUDIES = {
    "mra": mra.GAUSSIAN,
    "bernoulli": mra.BERNOULLI,
    "poisson": mra.POISSON,
    "gamma": mra.GAMMA,
    "nonstationary": nonstationary.STUDY,
    "footprints": footprints.STUDY,
    "sre": random_effects.POISSON,
    "cloud": random_effects.CLOUD,
    "tree": tree.STUDY,
    "rain": rain.STUDY,
}
