"""INLA-MRA: a regression with a Gaussian field in space, or in space and time."""

from swath.models.mra.model import MRAModel

__all__ = ["MRAModel"]
