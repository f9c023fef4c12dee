"""A rectangle's probability from its corners or, where that loses digits, by quadrature.

The integral is that of g(x) P(second interval | x) over the first interval.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._latent import Elliptical
from .._typing import Array

SMALL = 1e-5  # below it, differences of the cdf keep too few digits
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_STEEPEST = 4.0  # one panel is exact to rounding if the log-integrand changes by less
_AT_ONCE = 2000  # rectangles, each with hundreds of nodes


@dataclass(frozen=True)
class Rectangles:
    """Each array is a column, with a row for each rectangle."""

    copula: Elliptical
    low_a: Array
    high_a: Array
    low_b: Array
    high_b: Array
    rho: Array

    def take(self, rows: Array) -> "Rectangles":
        columns = self.low_a, self.high_a, self.low_b, self.high_b, self.rho
        return Rectangles(self.copula, *(column[rows] for column in columns))

    def rarer_first(self) -> "Rectangles":
        a = np.hstack([self.low_a, self.high_a])
        b = np.hstack([self.low_b, self.high_b])
        swap = self.copula.log_interval(*b.T) < self.copula.log_interval(*a.T)
        limits = np.where(swap[:, None], np.hstack([b, a]), np.hstack([a, b]))
        return Rectangles(self.copula, *np.hsplit(np.hstack([limits, self.rho]), 5))

    def conditional_sd(self, x: Array) -> Array:
        return np.sqrt((1 - self.rho) * (1 + self.rho)) * self.copula.spread(x)

    def log_integrand(self, x: Array) -> Array:
        sd = self.conditional_sd(x)
        low = (self.low_b - self.rho * x) / sd
        high = (self.high_b - self.rho * x) / sd
        return self.copula.log_density(x) + self.copula.given_other.log_interval(
            low, high
        )


def log_integral(log_integrand: Callable[[Array], Array], edges: Array) -> Array:
    """Gauss-Legendre quadrature on the panels between each row's sorted edges."""
    half = np.diff(edges)[:, :, None] / 2
    nodes = (edges[:, :-1, None] + half * (1 + _NODES)).reshape(len(edges), -1)
    weights = (half * _WEIGHTS).reshape(nodes.shape)
    values = np.where(weights > 0, log_integrand(nodes), -np.inf)
    return special.logsumexp(values, b=weights, axis=1)


def by_four_corners(
    cdf: Callable[[Array, Array, Array], Array],
) -> Callable[..., Array]:
    return lambda low_a, high_a, low_b, high_b, rho: (
        cdf(high_a, high_b, rho)
        - cdf(low_a, high_b, rho)
        - cdf(high_a, low_b, rho)
        + cdf(low_a, low_b, rho)
    )


def log_probability(
    copula: Elliptical,
    limits: tuple[Array, Array, Array, Array, Array],
    from_corners: Callable[..., Array] | None,
    wide_integral: Callable[[Rectangles], Array],
) -> Array:
    """`limits` are low_a, high_a, low_b, high_b and rho. Without `from_corners`, integrate."""
    arrays = np.broadcast_arrays(*np.atleast_1d(*limits))
    low_a, high_a, low_b, high_b, _ = arrays
    probability = np.zeros(low_a.shape)
    if from_corners is not None and probability.size:
        probability = from_corners(low_a, high_a, low_b, high_b, limits[-1])
    proper = (low_a < high_a) & (low_b < high_b)
    values = np.where(proper, np.log(np.maximum(probability, SMALL)), -np.inf)
    small = proper & (probability < SMALL)
    if small.any():
        columns = [array[small, None] for array in arrays]
        columns[:4] = [c.clip(-copula.infinity, copula.infinity) for c in columns[:4]]
        values[small] = _integrated(
            Rectangles(copula, *columns).rarer_first(), wide_integral
        )
    return values


def _integrated(
    rectangles: Rectangles, wide_integral: Callable[[Rectangles], Array]
) -> Array:
    """A large count has so narrow an interval that one panel covers it."""
    ends = np.hstack([rectangles.low_a, rectangles.high_a])
    is_narrow = np.all(np.diff(ends) < rectangles.conditional_sd(ends), axis=1)
    with np.errstate(invalid="ignore"):
        is_narrow &= np.abs(np.diff(rectangles.log_integrand(ends))[:, 0]) < _STEEPEST
    values = np.empty(len(ends))
    if is_narrow.any():
        narrow = rectangles.take(is_narrow)
        values[is_narrow] = log_integral(narrow.log_integrand, ends[is_narrow])
    wide = np.flatnonzero(~is_narrow)
    for start in range(0, len(wide), _AT_ONCE):
        rows = wide[start : start + _AT_ONCE]
        values[rows] = wide_integral(rectangles.take(rows))
    return values


def nearest_to_zero(low: Array, high: Array) -> Array:
    return np.abs(np.clip(0, low, high))
