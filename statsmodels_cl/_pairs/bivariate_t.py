"""Bivariate t probabilities, accurate far into the tails."""

from functools import partial

import numpy as np

from .._latent import StudentT
from .._typing import Array
from .rectangle_integrals import (
    Rectangles,
    by_four_corners,
    log_integral,
    log_probability,
    nearest_to_zero,
)

_MOST_DF = 400  # beyond it, the recurrence is longer than the quadrature
_NEAR_ZERO = 1e-150
_PANELS = 24
_LOG_FALL = 40.0  # of the density, beyond which nothing counts
_AROUND_A_TURN = np.array([-64, -16, -4, -1, 0, 1, 4, 16, 64])  # in its own widths
_LEAST_SLOPE = 1e-3


def log_rectangle(
    copula: StudentT,
    low_a: Array,
    high_a: Array,
    low_b: Array,
    high_b: Array,
    rho: Array,
) -> Array:
    """Log of P(low_a < X <= high_a, low_b < Y <= high_b)."""
    has_recurrence = copula.df % 1 == 0 and copula.df <= _MOST_DF
    return log_probability(
        copula,
        (low_a, high_a, low_b, high_b, rho),
        by_four_corners(partial(_cdf, copula)) if has_recurrence else None,
        partial(_log_wide_rectangle, copula.df),
    )


def _cdf(copula: StudentT, h: Array, k: Array, rho: Array) -> Array:
    """Owen's (1956) reduction to two wedges holds for any elliptical distribution."""
    h, k = (np.where(np.abs(limit) < _NEAR_ZERO, _NEAR_ZERO, limit) for limit in (h, k))
    halves = (copula.cdf(h) + copula.cdf(k) - ((h < 0) != (k < 0))) / 2
    df = int(copula.df)
    return halves - _wedge(h, k, rho, df) - _wedge(k, h, rho, df)


def _wedge(h: Array, k: Array, rho: Array, df: int) -> Array:
    """I(df / 2) / (2 pi), where I(n) integrates Q^-n / (1 + x^2) from 0 to a.

    Here a = (k - rho h) / (h sqrt(1 - rho^2)), Q = A + c x^2, c = h^2 / df and
    A = 1 + c. With J(n) the integral of c Q^-n, I(n) = I(n - 1) - J(n) and
    J(n + 1) = (c a Q(a)^-n + (2 n - 1) J(n)) / (2 n A).
    """
    root_c = np.abs(h) / np.sqrt(df)
    a_root_c = np.sign(h) * (k - rho * h) / np.sqrt(df * (1 - rho) * (1 + rho))
    base = 1 + root_c**2
    at_end = base + a_root_c**2
    if df % 2:
        n = 0.5
        integral = np.arctan2(a_root_c, root_c * np.sqrt(at_end))
        part = np.zeros(1)
    else:
        n = 1.0
        part = root_c / np.sqrt(base) * np.arctan(a_root_c / np.sqrt(base))
        integral = np.arctan2(a_root_c, root_c) - part
    boundary = root_c * a_root_c / at_end**n
    while n < df / 2:
        part = (boundary + (2 * n - 1) * part) / (2 * n * base)
        integral -= part
        boundary /= at_end
        n += 1
    return integral / (2 * np.pi)


def _log_wide_rectangle(df: float, rectangles: Rectangles) -> Array:
    """Integrate over the angle s = asinh(x / sqrt(df)), whose density is cosh(s)^-df.

    Panels are even, and finer around the two places where the integrand can turn sharply.
    """
    root = np.sqrt(df)
    rho = rectangles.rho

    def angle(x: Array) -> Array:
        return np.arcsinh(x / root)

    def log_integrand(s: Array) -> Array:
        return rectangles.log_integrand(root * np.sinh(s)) + np.log(root * np.cosh(s))

    nearest = np.maximum(
        nearest_to_zero(rectangles.low_a, rectangles.high_a),
        nearest_to_zero(rectangles.low_b, rectangles.high_b),
    )
    reach = angle(nearest) + _LOG_FALL / df + np.sqrt(2 * _LOG_FALL / df)
    left = np.maximum(angle(rectangles.low_a), -reach)
    right = np.minimum(angle(rectangles.high_a), reach)
    even = left + (right - left) * np.linspace(0, 1, _PANELS + 1)
    slope = np.where(np.abs(rho) < _LEAST_SLOPE, _LEAST_SLOPE, rho)
    width = np.sqrt((1 - rho) * (1 + rho) / (df + 1)) / np.abs(slope)
    turns = [
        angle(limit / slope) + width * _AROUND_A_TURN
        for limit in (rectangles.low_b, rectangles.high_b)
    ]
    return log_integral(
        log_integrand, np.sort(np.hstack([even, *turns]).clip(left, right))
    )
