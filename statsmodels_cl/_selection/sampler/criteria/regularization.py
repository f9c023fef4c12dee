"""Denoise the terms' sensitivities, variances and correlations.

Up to `COMMUNITY_SIZE` terms are treated as a whole. More are split into communities of
related terms, tied together by a few factors, so that no matrix is M by M.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...._numerics import NEGLIGIBLE_SHARE
from ...._parallel import threaded
from ...._typing import Array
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
from .standardized import Standardized

COMMUNITY_SIZE = 256
_MOST_FACTORS = 16
_GROUPS_FOR_EDGES = 600
_RUNS_FOR_AN_AVERAGE = 32  # two million numbers
_COMMUNITIES_FOR_AN_EDGE = 3


@dataclass(frozen=True, eq=False)
class _Factors:
    """The standardised scores have ``sizes @ patterns`` in common."""

    sizes: Array  # (M, factors)
    patterns: Array  # (factors, groups)
    loadings: Array  # (M, factors) denoised


def find_communities(scores: TermScores) -> list[Array]:
    """Split the terms into communities, keeping clearly correlated ones together."""
    n_terms = scores.n_terms
    if n_terms <= COMMUNITY_SIZE:
        return [np.arange(n_terms)]
    stride = max(scores.n_groups // _GROUPS_FOR_EDGES, 1)
    some = scores.canonical_order[::stride]
    standardized = Standardized.of(scores.score[:, 0].take(some, axis=1))
    runs = row_runs(n_terms, len(some))
    z = np.concatenate([standardized.rows(run).astype(np.float32) for run in runs])
    least = np.sqrt((4 * np.log(n_terms) + 2) / _effective_size(z))
    z /= np.sqrt(z.shape[1])

    def edges_from(start: int) -> Array:
        strip = z[start : start + COMMUNITY_SIZE] @ z.T
        np.abs(strip, out=strip)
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
    scores: TermScores, communities: list[Array], groups: Array, with_factors: bool
) -> Moments:
    """Return the moments of the groups that the mask marks, with the terms by community.

    K is taken to be diagonal, as it is under all terms. Unless `with_factors`, nothing
    ties the communities together.
    """
    order = np.concatenate(communities)
    sizes = [len(community) for community in communities]
    starts = np.cumsum([0, *sizes[:-1]])
    parts = [slice(start, start + size) for start, size in zip(starts, sizes)]
    sensitivity = _sensitivities(scores, groups)[order]
    p = scores.n_coordinates
    loadings = np.zeros((p, len(order), _MOST_FACTORS if with_factors else 0))
    within = np.zeros((p, len(order), max(sizes)))
    for j in range(p):
        z = Standardized(scores.score[:, j], order, groups)
        variances = _variances(z, sensitivity[:, j, j], scores.have_own_scales)
        sd = np.sqrt(_without_noiseless_terms(variances, sensitivity[:, j, j]))
        factors = _common_factors(z) if with_factors else None
        if factors is not None:
            loadings[j, :, : len(factors.patterns)] = factors.loadings * sd[:, None]
            sd = sd * np.sqrt(uniqueness(factors.loadings))
        estimates = threaded(partial(_correlation, z, factors), parts, len(parts) > 1)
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


def _correlation(scores: Standardized, factors: _Factors | None, terms: slice) -> Array:
    """Return these terms' denoised correlations, apart from the common factors."""
    z = scores.rows(terms)
    if factors is not None:
        residuals = z - factors.sizes[terms] @ factors.patterns
        z = Standardized.of(residuals).rows(slice(None))
    sample = z @ z.T / z.shape[1]
    np.fill_diagonal(sample, 1)
    return denoised_correlation(sample, _effective_size(z, sample))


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
        runs = row_runs(*left.shape)
        outer = np.concatenate([(left[run] * right[run]).dot(counted) for run in runs])
        products = (left[run] * right[run] for run in _some(runs))
        guide = None
        if outer.var() > tuning.CLEAR_SPREAD * mean_contrast_noise(products, groups):
            guide = outer / outer.std()
        shrunk[:, a, b] = shrunk[:, b, a] = shrink(own[:, a, b], noise, guide)
    return _within_own_range(shrunk, own)


def _some(runs: list[slice]) -> list[slice]:
    """Thin the runs of terms for an average over them."""
    return runs[:: -(-len(runs) // _RUNS_FOR_AN_AVERAGE)]


def _within_own_range(shrunk: Array, own: Array) -> Array:
    """Undo the shrinkage of a term's sensitivity in directions where it had none."""
    values, vectors = np.linalg.eigh(own)
    informed = np.abs(values) > NEGLIGIBLE_SHARE * np.abs(values).max()
    projection = (vectors * informed[:, None]) @ vectors.swapaxes(1, 2)
    return projection @ shrunk @ projection


def _variances(z: Standardized, sensitivity: Array, have_own_scales: bool) -> Array:
    """Shrink log-variances to their trend with the sensitivities."""
    squares = z.squares
    varies = squares > 0
    if varies.sum() < 2:
        return squares
    # The jackknife's change in each log-variance, which sees what outliers do.
    varying = np.flatnonzero(varies)
    factor = -0.999 / z.n_groups
    runs = row_runs(len(varying), z.n_groups)
    changes = (np.log1p(factor * z.rows(varying[run]) ** 2) for run in _some(runs))
    noise = mean_contrast_noise(changes, np.ones(z.n_groups, bool))
    own = sensitivity[varies]
    logs = np.log(squares[varies])
    trend = np.log(own) if (own > 0).all() else None
    shrunk = squares.copy()
    if trend is not None and have_own_scales:
        # Each term's own estimated scale is in both, so the trend is the noise.
        # Shrink instead the variance of each term's estimate.
        shrunk[varies] = np.exp(shrink(logs - 2 * trend, noise) + 2 * trend)
    else:
        shrunk[varies] = np.exp(shrink(logs, noise, trend))
    return shrunk


def _without_noiseless_terms(variances: Array, sensitivity: Array) -> Array:
    """Give a constant score the variance that the others have for their sensitivity.

    A rare event that no unit had would otherwise seem to inform without any noise.
    """
    information = np.abs(sensitivity)
    varies = variances > 0
    if not information[varies].any():
        return variances
    typical_ratio = variances.sum() / information[varies].sum()
    return np.where(varies, variances, typical_ratio * information)


def _common_factors(z: Standardized) -> _Factors | None:
    """Find a few factors that stand clear of noise and of the communities, if any do."""
    size = len(z.squares)
    n = z.n_groups
    # Subspace iteration; its fixed start is no source of chance worth an argument.
    basis = np.random.default_rng(0).standard_normal((size, min(_MOST_FACTORS + 8, n)))
    for _ in range(3):
        factors = np.linalg.qr(z.transposed_times(basis))[0]
        basis = z.times(factors)
    left, singular, right = np.linalg.svd(basis, full_matrices=False)
    values = singular[:_MOST_FACTORS] ** 2 / n
    # Some of the terms show how noisy and how large correlations are.
    some = z.rows(slice(None, None, -(-size // 500)))
    sample = some @ some.T / n
    np.fill_diagonal(sample, 1)
    effective = _effective_size(some, sample)
    mean_square = ((sample**2).sum() - len(some)) / (len(some) * (len(some) - 1))
    rank = count_factors(
        values, size, size + mean_square * size * (size - 1), effective
    )
    sizes = left[:, :rank] * singular[:rank]
    patterns = right[:rank] @ factors.T
    if rank == _MOST_FACTORS:
        # So many may be only the top of a crowd of local sets, or of outlying groups.
        is_clear = values > _local_edge(z, sizes, patterns, effective)
        is_clear &= (patterns**2).max(axis=1) < 1 / 2
        sizes = sizes[:, is_clear]
        patterns = patterns[is_clear]
    if not len(patterns):
        return None
    return _Factors(sizes, patterns, denoised_loadings(sizes / np.sqrt(n), effective))


def _local_edge(z: Standardized, sizes: Array, patterns: Array, n: float) -> float:
    """Return the largest eigenvalue that sets of related terms would give by chance.

    It is the Marchenko-Pastur edge if every set were as large as those that the factors
    leave in a few communities.
    """
    n_terms = len(sizes)
    largest = []
    for start in np.linspace(0, n_terms - COMMUNITY_SIZE, _COMMUNITIES_FOR_AN_EDGE):
        terms = slice(int(start), int(start) + COMMUNITY_SIZE)
        residuals = z.rows(terms) - sizes[terms] @ patterns
        largest.append(np.linalg.eigvalsh(residuals @ residuals.T)[-1] / z.n_groups)
    return float((np.sqrt(np.median(largest)) + np.sqrt(n_terms / n)) ** 2)
