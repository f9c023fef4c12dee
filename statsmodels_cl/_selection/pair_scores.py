"""What each pair says about its own correlation, for the `PairCriterion`."""

import numpy as np

from .._inference.influence import scores_along
from .._likelihood import sums
from .._likelihood.base import Likelihood
from .._numerics import NEGLIGIBLE_SHARE
from .._parameters.base import DEPENDENCE, PAIR, UNUSED
from .._terms.base import MARGINAL, PAIRWISE
from .._typing import Array
from .sampler.criteria.pair_criterion import PairCriterion


def free_factor_parameters(likelihood: Likelihood, free: Array) -> Array:
    """The free loadings, factor correlations and residual covariances, if any."""
    positions = likelihood.factor_parameters
    return positions[free[positions]]


def suits_pair_criterion(
    likelihood: Likelihood, weights: Array, free: Array, target: Array
) -> bool:
    """Whether the target is part of a factor model with one correlation for each term."""
    kinds = likelihood.terms.kind[weights > 0]
    return bool(
        likelihood.kernel is not None
        and np.isin(target, free_factor_parameters(likelihood, free)).all()
        and np.isin(kinds, [MARGINAL, PAIRWISE]).all()
    )


def pair_criterion(
    simulated: Likelihood,
    params: Array,
    weights: Array,
    free: Array,
    target: Array,
    n_units: int,
) -> PairCriterion:
    """Build the criterion from simulated units' scores, for a sample of `n_units`."""
    likelihood = simulated.unrestricted
    reported = simulated.map.expand(params)
    kept = weights > 0
    jacobian = _correlation_jacobian(likelihood, reported)
    scores, information = _efficient_scores(likelihood, reported, jacobian, kept)
    size = simulated.panel.n_rows
    # A margin has no such score, and a weight of its own scales a term's H and K.
    scores *= np.sqrt(weights[kept] / np.where(information > 0, information, np.inf))[
        :, None
    ]
    correlations = scores @ scores.T
    correlations *= 1 + len(scores) / size * np.eye(len(scores))
    others = np.setdiff1d(free_factor_parameters(simulated, free), target)
    moves = simulated.map.expand_changes(np.eye(len(params))[:, np.r_[target, others]])
    lengths = np.sqrt(weights[kept] * information * n_units / size)
    return PairCriterion.of(
        jacobian[kept] @ moves * lengths[:, None], correlations, len(target)
    )


def _correlation_jacobian(likelihood: Likelihood, params: Array) -> Array:
    """The derivatives of each term's correlation, (M, P); a marginal term's are zero."""
    terms = likelihood.terms
    own = terms.of_kind(PAIRWISE)
    pairs = terms.own_pairs(likelihood.panel, own)
    jacobian = np.zeros((len(terms), len(params)))
    jacobian[own] = likelihood.kernel._jacobian(params, pairs).toarray()
    return jacobian


def _efficient_scores(
    likelihood: Likelihood, params: Array, jacobian: Array, kept: Array
) -> tuple[Array, Array]:
    """Return the kept terms' efficient scores for rho, (M, n), and their information.

    A pair's efficient score is its score for its own correlation, less the regression
    of that on its scores for the parameters of its two margins.
    """
    index = likelihood.index
    squares = (jacobian**2).sum(axis=1, keepdims=True)
    # Along these, each term's correlation rises by one.
    directions = np.take_along_axis(jacobian, index, 1) * (index != UNUSED)
    directions = (directions / np.where(squares > 0, squares, np.inf))[:, :, None]
    outer = sums.totals(likelihood, params, kept, "opg").information
    of_margins = ~np.isin(
        index, [UNUSED, *likelihood.parameters.with_role(DEPENDENCE, PAIR)]
    )
    sizes = np.sqrt(np.einsum("mqq->mq", outer))
    scale = (of_margins / np.where(sizes > 0, sizes, np.inf))[:, :, None]
    scaled = scale * outer * scale.swapaxes(1, 2)
    inverse = np.linalg.pinv(scaled, NEGLIGIBLE_SHARE, hermitian=True)
    directions -= scale * (inverse @ (scale * (outer @ directions)))
    scores = np.zeros((np.count_nonzero(kept), likelihood.panel.n_rows))
    row = kept.cumsum() - 1

    def fill(piece: sums.Piece) -> None:
        own = directions[piece.terms, : piece.width]
        scores[row[piece.terms], piece.place] = scores_along(piece, own)[:, 0]

    list(sums.map_units(fill, likelihood, sums.local(likelihood, params), kept))
    information = (directions.swapaxes(1, 2) @ outer @ directions)[:, 0, 0]
    return scores, information[kept]
