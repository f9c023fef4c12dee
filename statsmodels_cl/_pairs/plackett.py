"""The bivariate normal distribution function, as an integral over the correlation.

By Plackett's identity, P(X <= h, Y <= k) is Phi(h) Phi(k) plus the integral of the
density at (h, k) over the correlations from 0 to rho. With Fisher's z as the variable,
the integrand is

    exp(-((h - k)^2 (1 + exp(2 z)) + (h + k)^2 (1 + exp(-2 z))) / 8) / (2 pi cosh z).

It stays smooth as rho nears 1, so Gauss-Legendre quadrature serves for any rho, with
more nodes as z grows. Its error is absolute, so it does not suit a far tail.
"""

from functools import cache

import numpy as np
from scipy import special

from .._typing import Array

# These keep the error below 1e-15.
_FEWEST_NODES = 4
_NODES_PER_Z = 10
LARGEST_Z = 5.0  # rho = 0.99991, beyond where a fit stops
_LEAST_EXPONENT = -300.0  # numbers near underflow would be slow to compute with


def node_counts(z: Array) -> Array:
    """Return the quadrature nodes that each correlation needs, given its Fisher's z."""
    return np.ceil(_FEWEST_NODES + _NODES_PER_Z * np.abs(z)).astype(np.int64)


@cache
def rules() -> Array:
    """``rules()[n, :, :n]`` has n nodes on (0, 1), and their weights over 2 pi."""
    most = int(node_counts(np.array(LARGEST_Z)))
    table = np.zeros((most + 1, 2, most))
    for count in range(_FEWEST_NODES, most + 1):
        nodes, weights = special.roots_legendre(count)
        table[count, :, :count] = (nodes + 1) / 2, weights / (4 * np.pi)
    return table


def dependent_part(h: Array, k: Array, z: Array) -> Array:
    """The integral, for (m, n) finite limits whose rows each have one of the m `z`."""
    squares = np.stack([(h - k) ** 2, (h + k) ** 2], axis=1)
    counts = node_counts(z)
    integral = np.empty(h.shape)
    for count in np.unique(counts):
        rows = counts == count
        nodes, weights = rules()[count, :, :count]
        ends = z[rows, None]
        factors = -(1 + np.exp(np.multiply.outer(ends * nodes, [2, -2]))) / 8
        heights = factors @ squares[rows]
        np.exp(np.maximum(heights, _LEAST_EXPONENT, out=heights), out=heights)
        weights = weights * ends / np.cosh(ends * nodes)
        integral[rows] = (weights[:, None] @ heights)[:, 0]
    return integral
