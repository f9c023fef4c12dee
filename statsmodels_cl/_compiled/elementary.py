"""The exponential and the normal distribution function, as plain arithmetic.

A call to the C library would keep a loop from working on several numbers at once,
which is worth a factor of five. Both keep their relative accuracy in the tails.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import special

from .decorators import inlined

_LOG_2 = math.log(2)
_LEAST_POWER = -1000.0  # of two; anything smaller is zero
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
# Taylor's series of 2^x, highest power first. It is exact to rounding for |x| < 1/2.
_POWER_SERIES = np.array([_LOG_2**j / math.factorial(j) for j in range(12, -1, -1)])

_PIVOT = 4.0  # t = (z - pivot) / (z + pivot) maps the half line into (-1, 1)
_TAIL_DEGREE = 20
_TAIL_DOMAIN = (-1.0, 0.82)  # up to z = 40, where the tail has underflowed


def _tail_series() -> np.ndarray:
    """Fit (z + pivot) exp(z^2 / 2) P(Z > z), which is smooth, by a polynomial in t."""
    t = np.interp(chebyshev.chebpts1(10 * _TAIL_DEGREE), (-1, 1), _TAIL_DOMAIN)
    z = _PIVOT * (1 + t) / (1 - t)
    smooth = (z + _PIVOT) * special.erfcx(z / math.sqrt(2)) / 2
    series = Chebyshev.fit(t, smooth, _TAIL_DEGREE, _TAIL_DOMAIN)
    return series.convert(kind=Polynomial, domain=(-1, 1)).coef[::-1].copy()


_TAIL_SERIES = _tail_series()


@inlined
def exp(x: float) -> float:
    """For x below 700. It is 2^n 2^r, and 2^n is written straight into the bits."""
    power = x * (1 / _LOG_2)
    is_zero = not power > _LEAST_POWER
    power = _LEAST_POWER if is_zero else power
    whole = np.rint(power)
    rest = power - whole
    value = 0.0
    for j in range(len(_POWER_SERIES)):
        value = value * rest + _POWER_SERIES[j]
    bits = np.int64((np.int32(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return value * (0.0 if is_zero else bits.view(np.float64))


@inlined
def normal_cdf(z: float) -> float:
    inverse = 1 / (abs(z) + _PIVOT)
    t = (abs(z) - _PIVOT) * inverse
    value = 0.0
    for j in range(len(_TAIL_SERIES)):
        value = value * t + _TAIL_SERIES[j]
    tail = value * inverse * exp(-0.5 * z * z)
    return tail if z < 0 else 1 - tail


@inlined
def normal_interval(low: float, high: float) -> float:
    """P(low < Z <= high), reflected into the lower tail."""
    return normal_cdf(min(high, -low)) - normal_cdf(min(low, -high))
