"""Matérn's function f(t), with its derivatives by u = log t and by the smoothness nu.

Bessel's function is slow. So it is computed once for each nu, on a fine grid in u, and the
pairs look their values up in a cubic spline.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from .._derivatives.differences import differenced
from .._typing import Array

LARGEST_NU = 30  # the Bessel function overflows for near sites soon after
# Above this nu, the series of f(t) begins as 1 - t^2 / (4 (nu - 1)) + O(t^4).
_SMOOTH = 3
_NEAR = 1e-5  # in ranges; t^4 is then lost in rounding
# The spline's error is below 1e-13 with this step. Past the grid's end, f is zero.
_STEP = 2.0**-9
_GRID = np.arange(-12, 7, _STEP)
# At these nu, f(t) and t f'(t) are polynomials times exp(-t), with no Bessel function.
_POLYNOMIALS: dict[float, Callable[[Array], tuple[Any, Array]]] = {
    0.5: lambda t: (1.0, -t),
    1.5: lambda t: (1 + t, -(t**2)),
    2.5: lambda t: (1 + t + t**2 / 3, -(t**2) * (1 + t) / 3),
}


def matern(t: Array, nu: float, count: int = 2) -> list[Array]:
    """Return the first `count` of f, f_u, f_nu, f_(u, nu) and f_(nu, nu)."""
    if not 0 < nu <= LARGEST_NU:
        return [np.full(t.shape, np.nan)] * count
    if nu in _POLYNOMIALS and count <= 2:
        decay = np.exp(-t)
        return [own * decay for own in _POLYNOMIALS[nu](t)[:count]]
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = (np.log(t) - _GRID[0]) / _STEP
    is_tiny = steps < 0
    steps = steps.clip(0, len(_GRID) - 1.5)
    cell = np.nan_to_num(steps).astype(np.intp)
    within = (steps - cell) * _STEP
    found = []
    for powers in _spline(nu, count > 2)[:count]:
        value = powers[0].take(cell)
        for own in powers[1:]:
            value *= within
            value += own.take(cell)
        found.append(value)
    if is_tiny.any():
        distinct, place = np.unique(t[is_tiny], return_inverse=True)
        for value, exact in zip(found, _with_slopes(distinct, nu, count > 2)[0]):
            value[is_tiny] = exact[place]
    return found


def curvature(t: Array, nu: float | Array, value: Array, slope: Array) -> Array:
    """Return f_(u, u), from Bessel's equation."""
    return t**2 * value + 2 * nu * slope


@lru_cache(8)
def _spline(nu: float, by_nu: bool) -> Array:
    """The coefficients of each function in each cell, (functions, 4, cells)."""
    from scipy.interpolate import CubicHermiteSpline  # which is slow to import

    values, slopes = _with_slopes(np.exp(_GRID), nu, by_nu)
    spline = CubicHermiteSpline(_GRID, values.T, slopes.T)
    return np.ascontiguousarray(spline.c.transpose(2, 0, 1))


def _with_slopes(t: Array, nu: float, by_nu: bool) -> tuple[Array, Array]:
    """Return the functions that `matern` lists, and their derivatives by u."""
    if not by_nu:
        exact = _exact(t, nu)
        return exact[:2], exact[1:]
    at = np.array(nu)
    exact, (first,), ((second,),) = differenced(lambda own: _exact(t, own), [at], [at])
    return (
        np.vstack([exact[:2], first[:2], second[:1]]),
        np.vstack([exact[1:], first[1:], second[1:2]]),
    )


def _exact(t: Array, nu: Any) -> Array:
    """Return f, f_u and f_(u, u), by (t^nu K_nu)' = -t^nu K_(nu - 1)."""
    # Where K_nu would overflow, two terms of the series are exact to rounding.
    is_near = t < (_NEAR if nu > _SMOOTH else np.finfo(float).tiny ** (1 / _SMOOTH))
    apart = np.where(is_near, 1, t)
    log_constant = (1 - nu) * np.log(2) - special.gammaln(nu)
    # kve is the Bessel function times exp(t).
    factor = np.exp(log_constant + nu * np.log(apart) - apart)
    fall = np.where(is_near, t, 0) ** 2 / (4 * max(nu - 1, 1))
    value = np.where(is_near, 1 - fall, factor * special.kve(nu, apart))
    slope = np.where(is_near, -2 * fall, -apart * factor * special.kve(nu - 1, apart))
    return np.array([value, slope, curvature(t, nu, value, slope)])
