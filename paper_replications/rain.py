"""Replicate Chakraborty and others: rain from several satellites."""

from replication import main
from studies.rain import imerg, imerg_kernels, simulations

if __name__ == "__main__":
    main("rain", __doc__, [simulations, imerg, imerg_kernels])
