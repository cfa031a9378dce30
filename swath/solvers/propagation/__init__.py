"""Expectation propagation: any likelihood on the MRA, through Gaussian stand-ins for the rows."""
