"""The cloud-mask model of Sengupta, Cressie and others (2016)."""

from swath.models.cloud.model import CloudModel

__all__ = ["CloudModel"]
