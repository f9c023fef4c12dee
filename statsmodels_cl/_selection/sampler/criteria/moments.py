"""The terms' sensitivities and variabilities, which give any composition's variance."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...._numerics import NEGLIGIBLE_SHARE
from ...._typing import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """H and K of the weighted score, as functions of the weights w.

    H is w @ sensitivity. Each listed entry of K is a quadratic form w' C w, where
    C is loadings @ loadings.T plus a matrix for each community of related terms; the
    other entries are zero. Of the q coordinates, the first p are the target's.
    """

    sensitivity: Array  # (M, q, q)
    entries: Array  # (E, 2) positions in K's upper triangle
    loadings: Array  # (E, M, factors)
    within: Array  # (E, M, width) each term's row within its community
    community_start: Array  # (M,)
    basis: Array  # (p, p) turns the target's coordinates into the parameters' own

    @cached_property
    def _community_edges(self) -> list[int]:
        return [*np.unique(self.community_start), len(self.community_start)]

    def products(self, weights: Array) -> Array:
        """C w for each entry, (E, M)."""
        along = weights @ self.loadings
        products = np.einsum("emf,ef->em", self.loadings, along)
        for start, stop in pairwise(self._community_edges):
            own = self.within[:, start:stop, : stop - start]
            products[:, start:stop] += own @ weights[start:stop]
        return products

    def variability(self, weights: Array, products: Array) -> Array:
        """K, given the `products` of the weights."""
        matrix = np.zeros(self.sensitivity.shape[1:])
        a, b = self.entries.T
        matrix[a, b] = matrix[b, a] = products @ weights
        return matrix

    def target_variances(self, weights: Array) -> Array:
        """The diagonal of inv(H) K inv(H), for the target in its own units."""
        inverse = _inverse(self.sensitivity.T @ weights)
        rows = self.basis @ inverse[: len(self.basis)]
        variability = self.variability(weights, self.products(weights))
        return np.einsum("ja,ab,jb->j", rows, variability, rows)


def _inverse(sensitivity: Array) -> Array:
    """Return a pseudo-inverse of H, which may be singular once a fold is left out."""
    return np.linalg.pinv(sensitivity, NEGLIGIBLE_SHARE, hermitian=True)


def sample_moments(
    score: Array,
    sensitivity: Array,
    basis: Array,
    ridge: float,
    may_misfit: bool = False,
) -> Moments:
    """Take K from (M, q, units) scores as they are.

    Each term's own variance is raised by the share `ridge`, so that weights cannot
    exploit a chance cancellation between terms.

    Where terms see parts of the design, a slightly wrong mean biases any weighting of them,
    by too little for a test to see. With `may_misfit`, the variance of an estimate's gap
    from that of all terms stands for the squared bias, and is added to its variance.
    """
    n_terms, q, n_units = score.shape
    centred = (score - score.mean(axis=2, keepdims=True)).reshape(-1, n_units)
    gram = centred @ centred.T
    gram *= 1 + ridge * np.kron(np.eye(n_terms), np.ones((q, q)))
    if may_misfit:
        # The gap is inv(H) times the weighted sum of s_m - H_m inv(H_all) s_all.
        shares = sensitivity.reshape(-1, q) @ _inverse(sensitivity.sum(axis=0))
        residual = np.eye(len(gram)) - np.tile(shares, n_terms)
        gram += residual @ gram @ residual.T
    gram = gram.reshape(n_terms, q, n_terms, q)
    a, b = np.triu_indices(q)
    within = (gram[:, a, :, b] + gram[:, b, :, a]) / 2
    return Moments(
        sensitivity=np.ascontiguousarray(sensitivity),
        entries=np.column_stack([a, b]),
        loadings=np.zeros((len(a), n_terms, 0)),
        within=np.ascontiguousarray(within),
        community_start=np.zeros(n_terms, int),
        basis=basis,
    )


def factored_moments(root: Array, sensitivity: Array, n_units: float) -> Moments:
    """For one parameter, take K as ``root @ root.T``, which is never formed.

    The ridge is the share of a variance that weights can remove by chance.
    """
    n_terms = len(root)
    root = root / np.linalg.norm(root)
    ridge = n_terms / n_units * np.einsum("mn,mn->m", root, root)
    return Moments(
        sensitivity=(sensitivity / sensitivity.sum())[:, None, None],
        entries=np.zeros((1, 2), int),
        loadings=root[None],
        within=ridge[None, :, None],
        community_start=np.arange(n_terms),
        basis=np.ones((1, 1)),
    )
