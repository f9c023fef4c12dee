"""Two denoised estimates of the correlations among the terms' scores.

A factor model suits broad dependence and a tree suits tight sets and neighbours.
They err in different ways, and their average selects better than either.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ...._typing import Array
from .. import tuning
from .shrinkage import denoise_correlations

_LEAST_VARIANCE = 1e-4  # keeps identical terms from dividing by zero
_REFITS = 8
_MOST_ROTATIONS = 40


def denoised_correlation(sample: Array, n: float) -> Array:
    """Return a positive definite estimate, given the effective sample size."""
    if len(sample) == 1:
        return sample
    of_factors = _factor_model(sample, n)
    average = (of_factors + _tree_model(sample, n)) / 2
    # As units come to outnumber terms, the factor model takes over.
    units_per_term = n / len(sample)
    share = 1 / (1 + (units_per_term / tuning.TREE_FADES) ** 2)
    return share * average + (1 - share) * of_factors


def _tree_model(sample: Array, n: float) -> Array:
    """Give each pair the mean correlation between the clusters that join it."""
    signs = _aligning_signs(sample, n)
    aligned = squareform(sample * signs * signs[:, None], checks=False)
    # Rounded so that ties, as of identical terms, always break the same way.
    tree = hierarchy.linkage((1 - aligned).clip(0).round(10), "average")
    joined = 1 - hierarchy.cophenet(tree)
    pooled = denoise_correlations(aligned[None], joined[None], n)[0].clip(0)
    return squareform(pooled) * signs * signs[:, None] + np.eye(len(sample))


def _aligning_signs(sample: Array, n: float) -> Array:
    """Flip terms until their clear correlations are mostly positive."""
    clear = np.where(
        np.abs(sample) > np.tanh(tuning.CLEAR_CORRELATION / np.sqrt(n)), sample, 0
    )
    np.fill_diagonal(clear, 0)
    signs = np.ones(len(sample))
    signed_sums = clear.sum(axis=1)
    while (agreement := signs * signed_sums).min() < -1e-9:
        term = agreement.argmin()
        signs[term] *= -1
        signed_sums += 2 * signs[term] * clear[term]
    return signs


def _factor_model(sample: Array, n: float) -> Array:
    """Denoise the loadings of a few factors, and then what they leave over."""
    size = len(sample)
    values, vectors = linalg.eigh(
        sample, subset_by_value=(_noise_edge(size, n), np.inf), check_finite=False
    )
    rank = count_factors(values[::-1], size, float((sample**2).sum()), n)
    kept = slice(len(values) - rank, None)
    loadings = vectors[:, kept] * np.sqrt(values[kept])
    # Principal components overstate loadings; these steps refit off the diagonal.
    reduced = sample.copy()
    for _ in range(_REFITS if rank else 0):
        np.fill_diagonal(reduced, 1 - uniqueness(loadings))
        basis = np.linalg.qr(reduced @ loadings)[0]
        values, vectors = np.linalg.eigh(basis.T @ reduced @ basis)
        loadings = basis @ vectors * np.sqrt(values.clip(0))
    scale = np.sqrt(uniqueness(loadings))
    residual = squareform(
        (sample - loadings @ loadings.T) / scale / scale[:, None], checks=False
    )
    (residual,) = denoise_correlations(
        residual[None], residual[None].clip(-1, 1), n - rank, tuning.PRIOR_ZEROS
    )
    residual = _positive_definite(squareform(residual) + np.eye(size))
    loadings = denoised_loadings(loadings, n)
    scale = np.sqrt(uniqueness(loadings))
    return loadings @ loadings.T + residual * scale * scale[:, None]


def uniqueness(loadings: Array) -> Array:
    """Return the share of each term's variance that the factors leave unexplained."""
    return (1 - (loadings**2).sum(axis=1)).clip(_LEAST_VARIANCE)


def count_factors(leading: Array, size: int, sum_of_squares: float, n: float) -> int:
    """Count the eigenvalues that stand clear of noise and of local dependence.

    Each is compared with the Marchenko-Pastur edge of the eigenvalues after it,
    widened by how uneven those are, and must come near the edge of pure noise.
    """
    leading = leading[: int(min(n, size) // 2)]
    taken = np.arange(1, len(leading) + 1)
    left = size - taken
    mean = ((size - leading.cumsum()) / left).clip(1e-12)
    ratio = left / np.maximum(n - taken - 1, 1)
    unevenness = (sum_of_squares - (leading**2).cumsum()) / left / mean**2 - ratio
    edge = mean * unevenness.clip(1) * (1 + np.sqrt(ratio)) ** 2
    clear = leading > np.maximum(edge, _noise_edge(size, n))
    return int(taken[clear].max(initial=0))


def _noise_edge(size: int, n: float) -> float:
    """Return a share of the Marchenko-Pastur edge, the largest eigenvalue of pure noise."""
    return float(tuning.NOISE_EDGE * (1 + np.sqrt(size / n)) ** 2)


def denoised_loadings(loadings: Array, n: float) -> Array:
    """Rotate so that each factor loads on few terms, then denoise each."""
    if not loadings.shape[1]:
        return loadings
    columns = _varimax(loadings).T
    columns = columns * np.where(columns.sum(axis=1, keepdims=True) < 0, -1, 1)
    return denoise_correlations(columns, columns, n, tuning.PRIOR_ZEROS).T


def _varimax(loadings: Array) -> Array:
    """Rotate the loadings by Kaiser's varimax criterion."""
    rotated = loadings.copy()
    for _ in range(_MOST_ROTATIONS if loadings.shape[1] > 1 else 0):
        squares = rotated**2
        u, _, vt = np.linalg.svd(
            loadings.T @ (rotated * (squares - squares.mean(axis=0)))
        )
        before = rotated
        rotated = loadings @ (u @ vt)
        if np.abs(rotated - before).max() < 1e-3:
            break
    return rotated


def _positive_definite(matrix: Array) -> Array:
    """Raise the eigenvalues that are too small, or negative."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix - _LEAST_VARIANCE * np.eye(len(matrix)))
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(_LEAST_VARIANCE)) @ vectors.T
