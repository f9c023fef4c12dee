"""The likelihood ratio of a structured model within the unstructured one.

With the larger model's H, and T for how its parameters move with the smaller one's, let
Q = inv(H) - T inv(T' H T) T'. The ratio is nearly s' Q s for the total score s, which is
a sum over the units' products g_ij = s_i' Q s_j. Its mean is estimated by the sum of
the g_ii, and its variance by twice the sum of the other g_ij squared. Both are positive,
so the chi-square that matches them has positive degrees of freedom. Leaving the g_ii
out of the variance keeps the test's size where the constraints are many for the units.
"""

import numpy as np

from .._estimation.linear import Solver
from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array


def tangent_basis(solver: Solver, tangents: Array) -> Array:
    """Columns that span the free rows of T, and are orthonormal under H."""
    tangents = tangents * solver.free[:, None]
    gram = tangents.T @ (solver.matrix @ tangents)
    size = np.sqrt(np.diag(gram))
    size[size == 0] = 1
    values, vectors = np.linalg.eigh(gram / size / size[:, None])
    is_real = values > NEGLIGIBLE_SHARE
    return tangents / size @ (vectors[:, is_real] / np.sqrt(values[is_real]))


def matched_ratio(
    ratio: float, scores: Array, projected: Array, counts: Array, n_constraints: int
) -> tuple[float, float]:
    """Return the statistic and its degrees of freedom, given (P, groups) scores s and Q s."""
    n = counts.sum()
    own = np.einsum("pg,pg->g", scores, projected)
    is_long = len(counts) > len(scores)
    products = projected @ scores.T if is_long else scores.T @ projected
    between = np.einsum("ab,ba->", products, products) - (own**2 / counts).sum()
    mean = own.sum() * n / (n - 1)
    half_variance = max(between * n / (n - 1), mean**2 / n_constraints)
    df = mean**2 / half_variance
    return float(ratio * df / mean), float(df)
