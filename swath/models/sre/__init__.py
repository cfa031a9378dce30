"""Spatial random effects for exponential-family data (Sengupta and Cressie, 2013)."""

from swath.models.sre.model import SREModel

__all__ = ["SREModel"]
