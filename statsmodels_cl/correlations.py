"""Correlation structures that take arguments.

The plain ones are named by a string: ``"exchangeable"``, ``"ar1"``, ``"toeplitz"``
and ``"unstructured"``. Structures can be added and multiplied, as in
``RandomIntercepts("station") + Exponential(on=["east", "north"]) * AR1(on="day")``.
"""

from ._kernels import (
    AR1,
    Areal,
    Exchangeable,
    Exponential,
    Factor,
    Known,
    Matern,
    RandomIntercepts,
    Unstructured,
)
from ._kernels import UserKernel as Kernel

__all__ = [
    "AR1",
    "Areal",
    "Exchangeable",
    "Exponential",
    "Factor",
    "Kernel",
    "Known",
    "Matern",
    "RandomIntercepts",
    "Unstructured",
]
