"""One criterion for all the coefficients of covariates that a unit's responses share.

A marginal term's score in a unit is then its residual times the unit's covariates. So H and
K of any composition are nearly multiples of those of all terms, h H and k K, and the
log-determinant for p coefficients is p log(k / h^2) and a constant. Choosing for that costs
what choosing for one coefficient does, and all p inform the terms' correlations.
"""

import numpy as np

from ...._typing import Array
from ..scores import TermScores

_TERMS_FOR_AXES = 256  # these show the direction of a unit's covariates as well as all


def pooled_scores(scores: TermScores, sensitivity: Array) -> TermScores:
    """Return scores with one coordinate, given the (M, groups) mean of p sensitivities.

    Each group's scores are taken along its own axis, on which nearly all of them lie.
    """
    some = scores.score[:: -(-scores.n_terms // _TERMS_FOR_AXES)]
    by_group = np.ascontiguousarray(some.transpose(2, 1, 0))
    axes = np.linalg.eigh(by_group @ by_group.swapaxes(1, 2))[1][:, :, -1]
    score = np.einsum("mpg,pg->mg", scores.score, np.ascontiguousarray(axes.T))
    totals = score.sum(axis=0)
    # An axis has no sign. These do not depend on rounding, or on how the target is coded.
    alternating = np.empty(scores.n_groups)
    alternating[scores.canonical_order] = np.resize([1, -1], scores.n_groups)
    score *= np.where(totals < 0, -alternating, alternating) / np.linalg.norm(totals)
    mean_unit = np.exp(np.linalg.slogdet(scores.basis)[1] / scores.dimension)
    return TermScores(
        score[:, None],
        sensitivity[:, None, None],
        np.full((1, 1), mean_unit),
        scores.classes,
        scores.have_own_scales,
    )
