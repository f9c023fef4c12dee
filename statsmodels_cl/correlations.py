"""Spatial correlation structures for the Gaussian and ordinal families.

The other structures need no set-up and are named by a string:
``"exchangeable"``, ``"ar1"``, ``"toeplitz"`` and ``"unstructured"``.
"""

from ._structures.spatial import Exponential, Matern

__all__ = ["Exponential", "Matern"]
