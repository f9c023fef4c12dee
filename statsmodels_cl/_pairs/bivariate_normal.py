"""Bivariate normal probabilities, accurate far into the tails."""

import numpy as np
from scipy import special

from .._latent import NORMAL
from .._typing import Array
from .rectangle_integrals import (
    Rectangles,
    log_integral,
    log_probability,
    nearest_to_zero,
)

_FAR = 40.0  # the normal tail underflows before this


def cdf(h: Array, k: Array, rho: Array) -> Array:
    """P(X <= h, Y <= k) for standard normals with correlation `rho`."""
    h, k, rho = np.broadcast_arrays(*np.atleast_1d(h, k, rho))
    values = special.ndtr(np.minimum(h, k))
    inside = (np.abs(h) < _FAR) & (np.abs(k) < _FAR)
    values[inside] = _owen(h[inside], k[inside], rho[inside])
    return values


def _owen(h: Array, k: Array, rho: Array) -> Array:
    """Owen's (1956) reduction to two T functions.

    P = (Phi(h) + Phi(k)) / 2 - T(h, a_h) - T(k, a_k), less a half if h and k differ
    in sign, where a_h = (k - rho h) / (h sqrt(1 - rho^2)).

    It is as fast as a compiled 20-point quadrature, which loses digits as rho nears 1.
    """
    # The formula divides by each limit, and is continuous in them.
    h, k = (np.where(np.abs(limit) < 1e-150, 1e-150, limit) for limit in (h, k))
    root = np.sqrt((1 - rho) * (1 + rho))
    return (
        (special.ndtr(h) + special.ndtr(k) - ((h < 0) != (k < 0))) / 2
        - special.owens_t(h, (k - rho * h) / (h * root))
        - special.owens_t(k, (h - rho * k) / (k * root))
    ).clip(0, 1)


def log_rectangle(
    low_a: Array, high_a: Array, low_b: Array, high_b: Array, rho: Array
) -> Array:
    """Log of P(low_a < X <= high_a, low_b < Y <= high_b)."""
    limits = low_a, high_a, low_b, high_b, rho
    return log_probability(NORMAL, limits, cdf, _log_wide_rectangle)


def _log_wide_rectangle(rectangles: Rectangles) -> Array:
    """Integrate P(low_b < Y <= high_b | X) over X, in logarithms.

    The integrand is log-concave. Panels end at its mode, where it has fallen by
    set amounts, and around the two places where it can turn sharply.
    """
    rho = rectangles.rho
    root = np.sqrt((1 - rho) * (1 + rho))
    integrand = rectangles.log_integrand
    low_b = rectangles.low_b
    high_b = rectangles.high_b
    reach = _FAR + np.maximum(
        nearest_to_zero(rectangles.low_a, rectangles.high_a),
        nearest_to_zero(low_b, high_b),
    )
    left = np.maximum(rectangles.low_a, -reach)
    right = np.minimum(rectangles.high_a, reach)
    low = left
    high = right
    for _ in range(13):
        grid = low + (high - low) * np.linspace(0, 1, 9)
        best = integrand(grid).argmax(axis=1)[:, None]
        low = np.take_along_axis(grid, (best - 1).clip(0), 1)
        high = np.take_along_axis(grid, (best + 1).clip(max=8), 1)
    mode = (low + high) / 2
    level = integrand(mode) - np.array([40, 12, 2, 2, 12, 40])
    inner = mode
    outer = np.repeat(np.c_[left, right], 3, axis=1)
    for _ in range(30):
        middle = (inner + outer) / 2
        above = integrand(middle) > level
        inner = np.where(above, middle, inner)
        outer = np.where(above, outer, middle)
    slope = np.where(np.abs(rho) < 1e-3, 1e-3, rho)
    turns = [
        (edge + root * np.array([-7, -2, 2, 7])) / slope for edge in (low_b, high_b)
    ]
    edges = np.sort(np.hstack([outer, mode, *turns]).clip(outer[:, :1], outer[:, -1:]))
    return log_integral(integrand, edges)
