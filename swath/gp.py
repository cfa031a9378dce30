"""Gaussian processes for large data, in the manner of `pymc.gp`."""

from swath.distributions.gp import MRA, Same, Skewed, VaryingSd

__all__ = ["MRA", "Same", "Skewed", "VaryingSd"]
