"""Gaussian processes by the multi-resolution approximation."""

from swath.distributions.gp.covariances import Same, Skewed, VaryingSd
from swath.distributions.gp.mra import MRA

__all__ = ["MRA", "Same", "Skewed", "VaryingSd"]
