"""The distributions that terms come from.

A statsmodels GLM family, such as ``sm.families.Poisson()``, serves as it is.
"""

from .base import Family
from .gaussian import Gaussian
from .ising import Ising
from .ordinal import Ordinal

__all__ = ["Family", "Gaussian", "Ising", "Ordinal"]
