"""Correlation structures that take arguments.

The plain ones are named by a string: ``"exchangeable"``, ``"ar1"``, ``"toeplitz"``
and ``"unstructured"``.
"""

from ._kernels import (
    AR1,
    Exchangeable,
    Exponential,
    Factor,
    Matern,
    RandomIntercepts,
    Unstructured,
)

__all__ = [
    "AR1",
    "Exchangeable",
    "Exponential",
    "Factor",
    "Matern",
    "RandomIntercepts",
    "Unstructured",
]
