"""The probabilities of ordinal levels, with their derivatives.

Level c is the latent interval from threshold c - 1 to threshold c, each less eta.
`Symmetric.log_probability` has the formulas for its two limits. Here the variables are eta
and then the T thresholds. Arrays end in (terms, units).
"""

import math

from .._typing import Array
from .decorators import compiled, inlined
from .elementary import exp, normal_cdf

_ROOT_2PI = math.sqrt(2 * math.pi)


@inlined
def _normal(z: float) -> tuple[float, float]:
    """Return the distribution function and the density."""
    return normal_cdf(z), exp(-0.5 * z * z) / _ROOT_2PI


@inlined
def _logistic(z: float) -> tuple[float, float]:
    odds = exp(-abs(z))
    return (odds if z < 0 else 1.0) / (1 + odds), odds / (1 + odds) ** 2


@inlined
def _interval(
    is_reflected: bool, bottom: tuple[float, float], top: tuple[float, float]
) -> tuple[float, float, float]:
    """Return P, and the derivatives of log P by the lower and the upper limit."""
    probability = top[0] - bottom[0]
    inverse = 1 / probability
    at_low = top[1] if is_reflected else bottom[1]
    at_high = bottom[1] if is_reflected else top[1]
    return probability, -at_low * inverse, at_high * inverse


@compiled
def first_derivatives(
    ends: Array, codes: Array, eta: Array, is_logit: bool, found: Array, first: Array
) -> None:
    """Fill in the derivatives of log P, (1 + T, m, n), and what the second ones need.

    `ends` has the thresholds below and above each code, (2, m, codes). `found` gets P, the
    derivatives of log P by the two limits, and the limits themselves.
    """
    for term in range(len(eta)):
        code = codes[term]
        probability = found[0, term]
        by_low = found[1, term]
        by_high = found[2, term]
        low = found[3, term]
        high = found[4, term]
        for i in range(len(code)):
            low[i] = ends[0, term, code[i]] - eta[term, i]
            high[i] = ends[1, term, code[i]] - eta[term, i]
        # Reflected into the lower tail, where the cdf has full relative accuracy.
        for i in range(len(code) if is_logit else 0):
            probability[i], by_low[i], by_high[i] = _interval(
                low[i] > -high[i],
                _logistic(min(low[i], -high[i])),
                _logistic(min(high[i], -low[i])),
            )
        for i in range(0 if is_logit else len(code)):
            probability[i], by_low[i], by_high[i] = _interval(
                low[i] > -high[i],
                _normal(min(low[i], -high[i])),
                _normal(min(high[i], -low[i])),
            )
        for i in range(len(code)):
            first[0, term, i] = -by_low[i] - by_high[i]
        for t in range(len(first) - 1):
            for i in range(len(code)):
                first[1 + t, term, i] = _of_threshold(t, code[i], by_low[i], by_high[i])


@inlined
def _of_threshold(t: int, code: int, of_low: float, of_high: float) -> float:
    """Threshold t is the upper limit of level t, and the lower one of the next."""
    return of_high if code == t else (of_low if code == t + 1 else 0.0)


@inlined
def _density_slope(z: float, is_logit: bool) -> float:
    """The derivative of the log-density."""
    return 1 - 2 * _logistic(z)[0] if is_logit else -z


@compiled
def second_derivatives(
    codes: Array, is_logit: bool, found: Array, twice: Array, second: Array
) -> None:
    """Fill in those of log P, (3, 1 + T, m, n). `twice` is (2, n) scratch space.

    Each variable has its derivative with itself, with eta, and with the next threshold.
    """
    low_twice = twice[0]
    high_twice = twice[1]
    for term in range(len(codes)):
        code = codes[term]
        by_low = found[1, term]
        by_high = found[2, term]
        for end in range(2):
            for i in range(len(code)):
                slope = _density_slope(found[3 + end, term, i], is_logit)
                by_end = found[1 + end, term, i]
                twice[end, i] = by_end * (slope - by_end)
        for i in range(len(code)):
            both = -by_low[i] * by_high[i]
            second[0, 0, term, i] = low_twice[i] + 2 * both + high_twice[i]
        for t in range(second.shape[1] - 1):
            itself = second[0, 1 + t, term]
            with_eta = second[1, 1 + t, term]
            with_next = second[2, 1 + t, term]
            for i in range(len(code)):
                both = -by_low[i] * by_high[i]
                itself[i] = _of_threshold(t, code[i], low_twice[i], high_twice[i])
                with_eta[i] = -itself[i] - _of_threshold(t, code[i], both, both)
                with_next[i] = _of_threshold(t, code[i], both, 0.0)
