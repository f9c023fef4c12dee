"""Denoise the terms' sensitivities, variances and correlations.

Up to `COMMUNITY_SIZE` terms are treated as a whole. More are split into communities of
related terms, tied together by a few factors, so that no matrix is M by M.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._numerics import NEGLIGIBLE_SHARE
from ..._parallel import threaded
from ..._typing import Array
from .. import tuning
from ..scores import TermScores
from .correlation_models import (
    count_factors,
    denoised_correlation,
    denoised_loadings,
    uniqueness,
)
from .moments import Moments
from .shrinkage import contrast_noise, mean_contrast_noise, row_runs, shrink

COMMUNITY_SIZE = 256
_MOST_FACTORS = 16
_GROUPS_FOR_EDGES = 600


def find_communities(scores: TermScores) -> list[Array]:
    """Split the terms into communities, keeping clearly correlated ones together."""
    n_terms = scores.n_terms
    if n_terms <= COMMUNITY_SIZE:
        return [np.arange(n_terms)]
    stride = max(scores.n_groups // _GROUPS_FOR_EDGES, 1)
    z = scores.score[:, 0].take(scores.canonical_order()[::stride], axis=1)
    _standardize((z[run] for run in row_runs(z)), z)
    z = z.astype(np.float32)
    least = np.sqrt((4 * np.log(n_terms) + 2) / _effective_size(z))
    z /= np.sqrt(z.shape[1])

    def edges_from(start: int) -> Array:
        strip = np.abs(z[start : start + COMMUNITY_SIZE] @ z.T)
        rows = np.arange(len(strip))
        strip[rows, start + rows] = 0
        edges = []
        for _ in range(3):  # each term's nearest few
            nearest = strip.argmax(axis=1)
            clear = np.arctanh(strip[rows, nearest].clip(max=0.999)) > least
            edges.append(np.c_[start + rows, nearest][clear])
            strip[rows, nearest] = 0
        return np.concatenate(edges)

    starts = range(0, n_terms, COMMUNITY_SIZE)
    ends = np.concatenate(list(threaded(edges_from, starts, True))).T
    graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (n_terms, n_terms))
    component = connected_components(graph, directed=False)[1]
    order = np.argsort(component, kind="stable")
    # Cut between components where one ends in the second half of a community.
    breaks = np.r_[np.flatnonzero(np.diff(component[order])) + 1, n_terms]
    cuts = [0]
    while cuts[-1] + COMMUNITY_SIZE < n_terms:
        limit = cuts[-1] + COMMUNITY_SIZE
        near = breaks[(breaks > limit - COMMUNITY_SIZE // 2) & (breaks <= limit)]
        cuts.append(int(near.max()) if near.size else limit)
    return np.split(order, cuts[1:])


def denoised_moments(
    scores: TermScores, communities: list[Array], groups: Array
) -> Moments:
    """Return the moments of the groups that the mask marks, with the terms by community.

    K is taken to be diagonal, as it is under all terms.
    """
    order = np.concatenate(communities)
    sizes = [len(community) for community in communities]
    starts = np.cumsum([0, *sizes[:-1]])
    parts = [slice(start, start + size) for start, size in zip(starts, sizes)]
    sensitivity = _sensitivities(scores, groups)[order]
    p = scores.n_coordinates
    several = len(communities) > 1
    loadings = np.zeros((p, len(order), _MOST_FACTORS if several else 0))
    within = np.zeros((p, len(order), max(sizes)))
    columns = np.flatnonzero(groups)
    z = np.empty((len(order), len(columns)))
    for j in range(p):
        own = (scores.score[order[run], j].take(columns, 1) for run in row_runs(z))
        sd = np.sqrt(_variances(z, _standardize(own, z), sensitivity[:, j, j]))
        if several:
            common = _remove_factors(z)
            loadings[j, :, : common.shape[1]] = common * sd[:, None]
            sd = sd * np.sqrt(uniqueness(common))
        estimates = threaded(_correlation, [z[part] for part in parts], several)
        for correlation, part in zip(estimates, parts):
            within[j, part, : len(correlation)] = (
                correlation * sd[part] * sd[part, None]
            )
    used = np.ascontiguousarray(loadings[:, :, loadings.any(axis=(0, 1))])
    return Moments(
        sensitivity=sensitivity,
        entries=np.column_stack([np.arange(p), np.arange(p)]),
        loadings=used,
        within=within,
        community_start=np.repeat(starts, sizes),
        basis=scores.basis,
    )


def _correlation(z: Array) -> Array:
    """Return the denoised correlation matrix of standardised scores, (terms, groups)."""
    sample = z @ z.T / z.shape[1]
    np.fill_diagonal(sample, 1)
    return denoised_correlation(sample, _effective_size(z, sample))


def _standardize(runs: Iterable[Array], z: Array) -> Array:
    """Fill `z` from its runs of rows, with mean 0 and variance 1.

    Returns the rows' former sums of squares.
    """
    squares = np.empty(len(z))
    for run, rows in zip(row_runs(z), runs, strict=True):
        rows -= rows.mean(axis=1, keepdims=True)
        own = squares[run] = np.einsum("mn,mn->m", rows, rows)
        scale = np.sqrt(z.shape[1] / np.where(own > 0, own, np.inf))
        np.multiply(rows, scale[:, None], out=z[run])
    is_constant = squares < 1e-24 * squares.max()
    squares[is_constant] = 0
    z[is_constant] = 0
    return squares


def _effective_size(z: Array, sample: Array | None = None) -> float:
    """Return the number of normal units whose correlations would be as noisy as these."""
    size, n = z.shape
    squares = z * z
    own = np.einsum("mn,mn->", squares, squares) / n
    products = (squares.sum(axis=0) ** 2).mean() - own
    normal = size * (size - 1) + (
        0 if sample is None else 2 * ((sample**2).sum() - size)
    )
    return max(n / max(products / max(normal, 1), 1), 2)


def _sensitivities(scores: TermScores, groups: Array) -> Array:
    """Shrink the sensitivities to their mean, or to their trend with the scores.

    A weak term's Hessian is mostly noise that is correlated with its score, so
    choosing on it brings bias. Its score's outer product is a steadier guide.
    """
    counted = groups * 1.0
    own = scores.sensitivity @ counted
    shrunk = np.empty_like(own)
    for a, b in zip(*np.triu_indices(scores.n_coordinates)):
        noise = contrast_noise(scores.sensitivity[:, a, b], groups)
        left = scores.score[:, a]
        right = scores.score[:, b]
        runs = row_runs(left)
        outer = np.concatenate([(left[run] * right[run]).dot(counted) for run in runs])
        products = (left[run] * right[run] for run in runs)
        guide = None
        if outer.var() > tuning.CLEAR_SPREAD * mean_contrast_noise(products, groups):
            guide = outer / outer.std()
        shrunk[:, a, b] = shrunk[:, b, a] = shrink(own[:, a, b], noise, guide)
    return _within_own_range(shrunk, own)


def _within_own_range(shrunk: Array, own: Array) -> Array:
    """Undo the shrinkage of a term's sensitivity in directions where it had none."""
    values, vectors = np.linalg.eigh(own)
    informed = np.abs(values) > NEGLIGIBLE_SHARE * np.abs(values).max()
    projection = (vectors * informed[:, None]) @ vectors.swapaxes(1, 2)
    return projection @ shrunk @ projection


def _variances(z: Array, squares: Array, sensitivity: Array) -> Array:
    """Shrink log-variances to their trend with the sensitivities."""
    varies = squares > 0
    if varies.sum() < 2:
        return squares
    # The jackknife's change in each log-variance, which sees what outliers do.
    varying = z if varies.all() else z[varies]
    factor = -0.999 / z.shape[1]
    changes = (np.log1p(factor * varying[run] ** 2) for run in row_runs(varying))
    noise = mean_contrast_noise(changes, np.ones(z.shape[1], bool))
    own = sensitivity[varies]
    logs = np.log(squares[varies])
    trend = np.log(own) if (own > 0).all() else None
    shrunk = squares.copy()
    if trend is not None and np.var(logs - trend) < noise / 4 < np.var(trend):
        # Each term's own estimated scale is in both, so the trend is the noise.
        # Shrink instead the variance of each term's estimate.
        shrunk[varies] = np.exp(shrink(logs - 2 * trend, noise) + 2 * trend)
    else:
        shrunk[varies] = np.exp(shrink(logs, noise, trend))
    return shrunk


def _remove_factors(z: Array) -> Array:
    """Take a few common factors out of `z`, and return their denoised loadings."""
    size, n = z.shape
    # Subspace iteration; its fixed start is no source of chance worth an argument.
    basis = np.random.default_rng(0).standard_normal((size, min(_MOST_FACTORS + 8, n)))
    for _ in range(3):
        factors = np.linalg.qr((basis.T @ z).T)[0]
        basis = (factors.T @ z.T).T  # BLAS is faster this way round
    left, singular, right = np.linalg.svd(basis, full_matrices=False)
    values = singular[:_MOST_FACTORS] ** 2 / n
    # Some of the terms show how noisy and how large correlations are.
    some = np.ascontiguousarray(z[:: -(-size // 500)])
    sample = some @ some.T / n
    np.fill_diagonal(sample, 1)
    effective = _effective_size(some, sample)
    mean_square = ((sample**2).sum() - len(some)) / (len(some) * (len(some) - 1))
    rank = count_factors(
        values, size, size + mean_square * size * (size - 1), effective
    )
    if not rank:
        return np.zeros((size, 0))
    sizes = left[:, :rank] * singular[:rank]
    patterns = right[:rank] @ factors.T
    _standardize((z[run] - sizes[run] @ patterns for run in row_runs(z)), z)
    return denoised_loadings(left[:, :rank] * np.sqrt(values[:rank]), effective)
