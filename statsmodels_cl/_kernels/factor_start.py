"""Starting values for a factor model, from a correlation matrix.

Each factor's loadings are the principal axis of its own items, which gives reversed
items their sign. A factor whose items all belong to a larger one, as in a bifactor
model, takes what that one leaves. Least squares then gives the factors' correlations,
and shares a cross-loading item out among its factors.
"""

from itertools import combinations

import numpy as np

from .._typing import Array

_ROUNDS = 10  # of the principal axis
_TYPICAL_LOADING = 0.7
_LEAST_LOADING = 0.1  # at zero, a factor's likelihood is flat
_LARGEST_COMMUNALITY = 0.9
_LARGEST_CORRELATION = 0.9
_LEAST_EIGENVALUE = 0.05
_RIDGE = 0.01


def start_matrices(r: Array, pattern: Array, is_fitted: Array) -> tuple[Array, Array]:
    """Return the loadings, where the (items, factors) `pattern` has some, and Phi.

    `is_fitted` marks the entries of `r` to fit: observed, and with no residual covariance.
    """
    n_factors = pattern.shape[1]
    loadings = np.zeros(pattern.shape)
    lies_within = ~np.any(pattern[:, :, None] & ~pattern[:, None], axis=0)
    for f in np.argsort(-pattern.sum(axis=0), kind="stable"):
        own = np.flatnonzero(pattern[:, f])
        larger = loadings[own][:, lies_within[f]]
        block = np.ix_(own, own)
        loadings[own, f] = _principal_axis(
            r[block] - larger @ larger.T, is_fitted[block]
        )
    is_nested = lies_within.sum(axis=1) > 1
    phi = np.eye(n_factors)
    for f, g in combinations(np.flatnonzero(~is_nested), 2):
        products = np.outer(
            loadings[:, f] * ~pattern[:, g], loadings[:, g] * ~pattern[:, f]
        )
        products *= is_fitted
        phi[f, g] = phi[g, f] = (products * r).sum() / ((products**2).sum() + _RIDGE)
    phi = _proper(phi)
    for item in np.flatnonzero(pattern[:, ~is_nested].sum(axis=1) > 1):
        own = np.flatnonzero(pattern[item] & ~is_nested)
        design = (loadings @ phi)[is_fitted[item]][:, own]
        gram = design.T @ design + _RIDGE * np.eye(len(own))
        loadings[item, own] = np.linalg.solve(gram, design.T @ r[item, is_fitted[item]])
    loadings = pattern * np.copysign(np.abs(loadings).clip(_LEAST_LOADING), loadings)
    communalities = (loadings @ phi * loadings).sum(axis=1, keepdims=True)
    return loadings / np.sqrt((communalities / _LARGEST_COMMUNALITY).clip(1)), phi


def _principal_axis(r: Array, is_fitted: Array) -> Array:
    """Return one factor's loadings, by iterated principal axis factoring.

    The diagonal, and the entries that are not to be fitted, are replaced at each step
    by the correlations that the current loadings imply.
    """
    if not is_fitted.any():
        return np.full(len(r), _TYPICAL_LOADING)
    axis = np.zeros(len(r))
    for _ in range(_ROUNDS):
        values, vectors = np.linalg.eigh(np.where(is_fitted, r, np.outer(axis, axis)))
        axis = vectors[:, -1] * np.sqrt(max(values[-1], 0))
    return axis


def _proper(phi: Array) -> Array:
    """Shrink the correlations until their matrix is safely positive definite."""
    identity = np.eye(len(phi))
    between = (phi - identity).clip(-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    excess = -np.linalg.eigvalsh(between)[0] / (1 - _LEAST_EIGENVALUE)
    return identity + between / max(excess, 1)
