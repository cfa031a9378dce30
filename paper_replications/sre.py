"""Replicate Sengupta and Cressie (2013): the exponential-family SRE model, EHM against BHM."""

from replication import main
from studies.sre import (
    aerosol,
    chain_length,
    comparison,
    confounding,
    efficiency,
    estimates,
    own_sampler,
    real_data,
    sizes,
)

if __name__ == "__main__":
    simulations = [estimates, efficiency, sizes, chain_length, comparison, own_sampler, confounding]
    main("sre", __doc__, [*simulations, aerosol, real_data])
