"""Hierarchical Bayesian models for large spatial and satellite data, in PyMC."""

import lazy_loader

from swath.garbage import collection_paused as _collection_paused

__version__ = "0.1.0"

# The names of __init__.pyi load on first use: importing PyMC takes seconds, and `swath --help`
# needs none of it.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _collection_paused()(_load)
