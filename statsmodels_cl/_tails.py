"""Logarithms of the incomplete gamma and beta functions, far into their tails.

There each is its leading term times a continued fraction that converges in a few
steps (NIST's Digital Library of Mathematical Functions, 8.9 and 8.17).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ._typing import Array

NEAR_UNDERFLOW = 1e-200
# Beyond 4.5 standard deviations below a large shape, SciPy cuts its series short.
_FAR_BELOW_A_SHAPE = 1e-5
_NEAR_ONE = 1e-4  # nearer than this, x has lost four digits of 1 - x
_DEPTH = 40


def log_gamma_tail(shape: Array, x: Array, is_upper: Array | bool) -> Array:
    """Log of P(G <= x) or, where `is_upper`, of P(G > x), for a standard gamma G."""
    shape, x, upper = np.broadcast_arrays(shape, x, is_upper)
    values = np.empty(x.shape)
    values[upper] = _logarithm(
        special.gammaincc, _far_gamma_upper, shape[upper], x[upper]
    )
    lower = ~upper
    values[lower] = _logarithm(
        special.gammainc,
        _far_gamma_lower,
        shape[lower],
        x[lower],
        far_below=_FAR_BELOW_A_SHAPE,
    )
    return values


def log_beta_cdf(
    a: Array | float, b: Array | float, log_x: Array, log_rest: Array
) -> Array:
    """Log of I_x(a, b), given the logarithms of x and of 1 - x."""
    arguments = np.broadcast_arrays(a, b, log_x, log_rest)
    return _logarithm(_beta_cdf, _far_beta, *arguments)


def _beta_cdf(a: Array, b: Array, log_x: Array, log_rest: Array) -> Array:
    """Return I_x(a, b), from 1 - x where x is too near one to keep its digits."""
    probability = special.betainc(a, b, np.exp(log_x))
    near = log_rest < np.log(_NEAR_ONE)
    probability[near] = special.betaincc(b[near], a[near], np.exp(log_rest[near]))
    return probability


def _logarithm(
    function: Callable[..., Array],
    far_log: Callable[..., Array],
    *arguments: Array,
    far_below: float = NEAR_UNDERFLOW,
) -> Array:
    """Return the log of `function`, or `far_log` where that is below `far_below`."""
    probability = function(*arguments)
    is_far = probability < far_below
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(probability)
        if is_far.any():
            values[is_far] = far_log(*(argument[is_far] for argument in arguments))
    return values


def _log_fraction(numerator: Callable[[int], Array]) -> Array:
    """Log of 1 / (1 + d_1 / (1 + d_2 / (1 + ...)))."""
    value = 1 + numerator(_DEPTH)
    for j in range(_DEPTH - 1, 0, -1):
        value = 1 + numerator(j) / value
    return -np.log(value)


def _far_gamma_lower(a: Array, x: Array) -> Array:
    """Return log P(a, x), the lower gamma tail, by its continued fraction."""

    def numerator(j: int) -> Array:
        m = j // 2
        return (-(a + m) if j % 2 else m) * x / ((a + j - 1) * (a + j))

    return a * np.log(x) - x - special.gammaln(a + 1) + _log_fraction(numerator)


def _far_gamma_upper(a: Array, x: Array) -> Array:
    """Return log Q(a, x), the upper gamma tail, by its continued fraction."""

    def numerator(j: int) -> Array:
        m = (j + 1) // 2
        return (m - a if j % 2 else m) / x

    return (a - 1) * np.log(x) - x - special.gammaln(a) + _log_fraction(numerator)


def _far_beta(a: Array, b: Array, log_x: Array, log_rest: Array) -> Array:
    """Return log I_x(a, b) by its continued fraction."""
    x = np.exp(log_x)

    def numerator(j: int) -> Array:
        m = j // 2
        top = -(a + m) * (a + b + m) if j % 2 else m * (b - m)
        return top * x / ((a + j - 1) * (a + j))

    leading = a * log_x + b * log_rest - np.log(a) - special.betaln(a, b)
    return leading + _log_fraction(numerator)
