"""Each response's scores for a covariate, where that covariate has no effect.

A score is the product of two residuals: that of the response, and that of the covariate
given the other covariates. Each response is fitted on its own, so one SNP's tie to
ancestry, or the allele that it counts, has no bearing on another's score.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._data.panel import Panel, pick
from .._inference.term_fits import fit_separately
from .._inference.variability import variability_of
from .._likelihood import sums
from .._numerics import NEGLIGIBLE_SHARE
from .._specification.problem import Specification
from .._terms.base import MARGINAL, build_terms
from .._typing import Array
from .deviates import NullScores

_RESPONSES_AT_ONCE = 256
# A fit that leaves this share of its first information predicts its response exactly.
_SEPARATED = 1e-6


def null_scores(
    spec: Specification, panel: Panel, is_tested: Array, responses: Array
) -> NullScores:
    """Return the scores of these responses, for the columns that the mask marks."""
    residuals, information = _null_residuals(spec, panel, is_tested, responses)
    groups = variability_of(panel).units(panel)
    contrasts = _contrasts(panel.x[:, is_tested])
    others = panel.x[:, ~is_tested]
    if panel.is_ordinal.any():  # thresholds stand in for the intercept
        others = np.concatenate([others, np.ones_like(panel.x[:, :1])], axis=1)
    others = _orthonormal(others)
    shape = len(responses), contrasts.shape[1]
    scores = np.empty((*shape, len(groups.counts)))
    moments = np.empty((2, *shape))
    for start in range(0, len(responses), _RESPONSES_AT_ONCE):
        part = slice(start, start + _RESPONSES_AT_ONCE)
        own = responses[part]
        counts = panel.observed[own] * panel.copies
        weights = panel.observed[own] * pick(panel.row_weights, own, slice(None))
        adjusted = _adjusted(
            pick(contrasts, own, slice(None)), pick(others, own, slice(None)), weights
        )
        information[part] *= np.einsum("mcn,mn->m", adjusted**2, weights)
        information[part] /= weights.sum(axis=1)
        adjusted *= (weights / panel.copies)[:, None]
        scores[part] = groups.scores(residuals[part, None] * adjusted)
        for power in 2, 3:
            totals = np.einsum("mcn,mn->mc", adjusted**power, counts)
            moments[power - 2, part] = totals / counts.sum(axis=1, keepdims=True)
    n = panel.n_observed[responses]
    inflation = n / np.maximum(n - others.shape[1], 1)
    squares, cubes = moments
    return NullScores(
        scores,
        groups.counts,
        residuals,
        panel.copies,
        squares,
        cubes,
        information,
        inflation,
    )


def _null_residuals(
    spec: Specification, panel: Panel, is_tested: Array, responses: Array
) -> tuple[Array, Array]:
    """Return each unit's score for its linear predictor, and each response's information."""
    terms = build_terms(MARGINAL, panel.responses, [], spec.memory_limit)
    is_wanted = np.isin(np.arange(panel.n_responses), responses)
    names = [name for name, tested in zip(panel.columns, is_tested) if not tested]
    null = spec.family.bind(
        _with_covariates(panel, panel.x[:, ~is_tested], names), terms
    )
    start = sums.local(null, null.start)
    fitted = fit_separately(null, start, is_wanted)

    # The score of a first column of ones, whose coefficient is zero, is the residual.
    x = np.concatenate([np.ones_like(panel.x[:, :1]), null.panel.x], axis=1)
    shifted = spec.family.bind(_with_covariates(panel, x, ["shift", *names]), terms)
    start, fitted = (np.insert(theta, 0, 0, axis=1) for theta in (start, fitted))
    first, information = (
        sums.local_totals(shifted, theta, is_wanted).information[responses, 0, 0]
        for theta in (start, fitted)
    )
    residuals = np.zeros((len(responses), panel.n_rows))
    for piece in sums.plain_pieces(shifted, fitted, is_wanted):
        shift = np.eye(piece.width)[None, :, :1].repeat(len(piece.terms), axis=0)
        own = piece.tile.scores_along(shift)[:, 0] * piece.tile.share
        residuals[np.searchsorted(responses, piece.terms), piece.place] = own
    is_silent = panel.is_constant[responses] | (information < _SEPARATED * first)
    residuals[is_silent] = 0
    return residuals, information


def _with_covariates(panel: Panel, x: Array, names: list[str]) -> Panel:
    """Every coefficient is shared, which matters only to where the separate fits start."""
    shared = np.zeros(len(names), bool)
    x = np.ascontiguousarray(x)
    return replace(panel, x=x, columns=names, specific=shared, idle=None)


def _contrasts(columns: Array) -> Array:
    """Give each level of a factor its indicator, so that the coding does not matter."""
    count = columns.shape[1]
    if count == 1:
        return columns
    by_case = columns.transpose(0, 2, 1)
    levels, codes = np.unique(by_case.reshape(-1, count), axis=0, return_inverse=True)
    if len(levels) > count + 1:
        return columns
    codes = codes.reshape(len(columns), 1, -1)
    return 1.0 * (codes == np.arange(len(levels))[:, None])


def _orthonormal(columns: Array) -> Array:
    """Return (1 or d, rank, n) columns with the same span."""
    d, k, n = columns.shape
    flat = columns.transpose(0, 2, 1).reshape(d * n, k)
    basis = linalg.orth(flat / np.linalg.norm(flat, axis=0)) if k else flat
    return basis.reshape(d, n, basis.shape[1]).transpose(0, 2, 1)


def _adjusted(tested: Array, others: Array, weights: Array) -> Array:
    """Regress the tested columns on the others, with each response's (m, n) weights."""
    weighted = others * weights[:, None]
    inverse = np.linalg.pinv(
        weighted @ others.swapaxes(1, 2), NEGLIGIBLE_SHARE, hermitian=True
    )
    left = tested - (tested @ weighted.swapaxes(1, 2)) @ inverse @ others
    before, after = ((own**2 * weights[:, None]).sum(axis=2) for own in (tested, left))
    return left * (after > NEGLIGIBLE_SHARE**2 * before)[:, :, None]
