"""The standard normal distribution, in logarithms."""

import numpy as np
from scipy import special

from ._typing import Array

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_NEAR_UNDERFLOW = -30.0


def log_density(z: Array) -> Array:
    return -0.5 * z**2 - _LOG_ROOT_2PI


def log_interval(lower: Array, upper: Array) -> Array:
    """Log of P(lower < Z <= upper)."""
    # Reflected into the lower tail, where the cdf has full relative accuracy.
    low = np.minimum(lower, -upper)
    high = np.minimum(upper, -lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(special.ndtr(high) - special.ndtr(low))
        far = high < _NEAR_UNDERFLOW
        if far.any():
            top = special.log_ndtr(high[far])
            values[far] = top + np.log(-np.expm1(special.log_ndtr(low[far]) - top))
    return values
