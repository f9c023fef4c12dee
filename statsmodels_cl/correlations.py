"""Correlation structures that take arguments.

The plain ones are named by a string: ``"exchangeable"``, ``"ar1"``, ``"toeplitz"``
and ``"unstructured"``.
"""

from ._kernels.ar1 import AR1
from ._kernels.exchangeable import Exchangeable
from ._kernels.factor import Factor
from ._kernels.random_intercepts import RandomIntercepts
from ._kernels.spatial import Exponential, Matern
from ._kernels.unstructured import Unstructured

__all__ = [
    "AR1",
    "Exchangeable",
    "Exponential",
    "Factor",
    "Matern",
    "RandomIntercepts",
    "Unstructured",
]
