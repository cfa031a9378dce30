"""The mass-balanced tree of Huang, Cressie and Gabrosek (2000)."""

from swath.models.tree.fit import TreeFit
from swath.models.tree.model import TreeModel

__all__ = ["TreeFit", "TreeModel"]
