"""Rain from several satellites (Chakraborty and others)."""

from swath.models.rain.model import RainModel

__all__ = ["RainModel"]
