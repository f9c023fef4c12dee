"""Correlation structures that take arguments.

The plain ones are named by a string: ``"exchangeable"``, ``"ar1"``, ``"toeplitz"``
and ``"unstructured"``.
"""

from ._structures.ar1 import AR1
from ._structures.exchangeable import Exchangeable
from ._structures.factor import Factor
from ._structures.random_intercepts import RandomIntercepts
from ._structures.spatial import Exponential, Matern
from ._structures.unstructured import Unstructured

__all__ = [
    "AR1",
    "Exchangeable",
    "Exponential",
    "Factor",
    "Matern",
    "RandomIntercepts",
    "Unstructured",
]
