"""Bivariate normal probabilities, accurate far into the tails."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from .._latent import NORMAL
from .._typing import Array
from . import plackett
from .rectangle_integrals import (
    Rectangles,
    by_four_corners,
    log_integral,
    log_probability,
    nearest_to_zero,
)

_FAR = 40.0  # the normal tail underflows before this
# The panels' edges need not be exact. The search for the mode ends where the log-integrand
# changes by less than _LEVEL, and an edge is at one of these shares of the way to a limit.
_LEVEL = 1.0
_MOST_ZOOMS = 13
_SHARES = np.geomspace(2.0**-30, 1, 61)
_FALLS = np.array([2, 12, 40])  # of the log-integrand, from its mode to the edges


def cdf(h: Array, k: Array, rho: Array) -> Array:
    """P(X <= h, Y <= k) for standard normals, to an absolute error of 1e-15.

    It is zero for a correlation beyond Plackett's rules, so that a rectangle is integrated.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.arctanh(np.atleast_1d(rho))
    has_rule = np.abs(z) <= plackett.LARGEST_Z
    h, k, by_case = np.broadcast_arrays(h, k, np.where(has_rule, z, 0))
    width = h.shape[-1] if z.shape[-1] == 1 else 1  # cases with one correlation
    first, second = (own.clip(-_FAR, _FAR).reshape(-1, width) for own in (h, k))
    dependent = plackett.dependent_part(first, second, by_case.reshape(-1, width)[:, 0])
    values = special.ndtr(h) * special.ndtr(k) + dependent.reshape(h.shape)
    return np.where(has_rule, values, np.where(np.isfinite(z), 0, np.nan))


def log_rectangle(
    low_a: Array,
    high_a: Array,
    low_b: Array,
    high_b: Array,
    rho: Array,
    row_length: int | None = None,
) -> Array:
    """Log of P(low_a < X <= high_a, low_b < Y <= high_b).

    With a `row_length`, the last axis runs through the cells of tables with such rows.
    """
    limits = low_a, high_a, low_b, high_b, rho
    from_corners = by_four_corners(cdf)
    if row_length is not None and rho.shape[-1] == 1:
        from_corners = partial(_by_shared_corners, row_length)
    return log_probability(NORMAL, limits, from_corners, _log_wide_rectangle)


def _by_shared_corners(
    row_length: int,
    low_a: Array,
    high_a: Array,
    low_b: Array,
    high_b: Array,
    rho: Array,
) -> Array:
    """Three of a cell's corners are mostly the upper corners of earlier cells."""
    upper = cdf(high_a, high_b, rho)
    h = np.stack([low_a, high_a, low_a])
    k = np.stack([high_b, low_b, low_b])
    corners, their_h, their_k = (
        np.stack([np.roll(own, by, -1) for by in (row_length, 1, row_length + 1)])
        for own in (upper, high_a, high_b)
    )
    is_zero = np.minimum(h, k) <= -_FAR
    corners[is_zero] = 0
    if (is_new := ~is_zero & ((h != their_h) | (k != their_k))).any():
        corners[is_new] = cdf(
            h[is_new], k[is_new], np.broadcast_to(rho, h.shape)[is_new]
        )
    return upper - corners[0] - corners[1] + corners[2]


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
    for _ in range(_MOST_ZOOMS):
        grid = low + (high - low) * np.linspace(0, 1, 9)
        heights = integrand(grid)
        best = heights.argmax(axis=1)[:, None]
        low = np.take_along_axis(grid, (best - 1).clip(0), 1)
        high = np.take_along_axis(grid, (best + 1).clip(max=8), 1)
        if (heights.min(axis=1) > heights.max(axis=1) - _LEVEL).all():
            break
    mode = (low + high) / 2
    falls = _edges_of_falls(integrand, mode, np.c_[left, right])
    slope = np.where(np.abs(rho) < 1e-3, 1e-3, rho)
    turns = [
        (edge + root * np.array([-7, -2, 2, 7])) / slope for edge in (low_b, high_b)
    ]
    ends = falls.min(axis=1, keepdims=True), falls.max(axis=1, keepdims=True)
    edges = np.sort(np.hstack([falls, mode, *turns]).clip(*ends))
    return log_integral(integrand, edges)


def _edges_of_falls(
    integrand: Callable[[Array], Array], mode: Array, limits: Array
) -> Array:
    """On each side of the mode, a point just beyond each of the `_FALLS`, or else the limit."""
    points = mode[..., None] + (limits - mode)[..., None] * _SHARES
    fallen = integrand(mode) - integrand(points.reshape(len(mode), -1))
    is_before = fallen.reshape(points.shape)[..., None, :-1] < _FALLS[:, None]
    return np.take_along_axis(points, is_before.sum(axis=3), 2).reshape(len(mode), -1)
