"""The four tests of one set of responses, and their combination."""

import numpy as np
from scipy import stats

from .._numerics import NEGLIGIBLE_SHARE
from .._parallel import Ticker
from .._selection.sampler.chain import quench
from .._selection.sampler.criteria.moments import factored_moments
from .._selection.sampler.criteria.sandwich_criterion import SandwichCriterion
from .._typing import Array
from .deviates import LEAST_PVALUE, Deviates, NullScores
from .normal_tails import JointNormal

# Each part's share in the combination. The last two mostly find the same effects, while
# the selected composition finds what no other part does.
SHARES = {"all_terms": 0.25, "selected": 0.4, "squares": 0.15, "largest": 0.2}
COLUMNS = ["n_terms", *SHARES, "pvalue"]
_DRAWS = 10_000
_LEAST_CALIBRATED = 0.005  # a level that 50 of the draws reach


def row_of_set(
    shared: tuple[NullScores, Array], responses: Array, tick: Ticker
) -> list[float]:
    """Return the set's row of the table."""
    scores, weights = shared
    responses = responses[scores.scores[responses].any(axis=(1, 2))]
    if not responses.size:
        return [0, *[np.nan] * len(COLUMNS[1:])]
    scores = scores.take(responses)
    weights = weights[responses]
    selected = weights * _least_variance(scores, weights)
    of_all, of_selected, of_terms = found = [
        own.standardized()
        for own in (scores.summed(weights), scores.summed(selected), scores)
    ]
    terms = JointNormal(of_terms.root)
    pvalues = np.array(
        [
            JointNormal(of_all.root).squares_tail(of_all.sum_of_squares),
            JointNormal(of_selected.root).squares_tail(of_selected.sum_of_squares),
            terms.squares_tail(_stretched_squares(of_terms, terms, scores.counts)),
            terms.largest_tail(of_terms.z.max()),
        ]
    ).clip(LEAST_PVALUE, 1)
    simulated = _simulated_pvalues([own.root for own in found])
    return [len(responses), *pvalues, _combined(pvalues, simulated)]


def _stretched_squares(deviates: Deviates, joint: JointNormal, counts: Array) -> float:
    """Return the sum of squares, spread as widely as the estimated correlations imply.

    Their noise inflates the sum of their squares, and so the variance of the reference
    distribution. With many terms that would make the test reject far too seldom.
    """
    count = len(deviates.z)
    parts = deviates.root**2
    noise = (parts.sum(axis=0) ** 2 - (parts**2).sum(axis=0)) @ (1 / counts)
    estimated = joint.eigenvalues @ joint.eigenvalues
    stretch = np.sqrt(estimated / max(estimated - noise, count))
    return float(count + stretch * (deviates.sum_of_squares - count))


def _least_variance(scores: NullScores, weights: Array) -> Array:
    """Choose a composition from the residuals, which say nothing of the covariate's effect."""
    root = scores.residuals * np.sqrt(scores.copies)
    root *= (weights * np.sqrt(scores.covariate_squares.sum(axis=1)))[:, None]
    distinct = _without_copies(root)
    information = (weights * scores.information)[distinct]
    moments = factored_moments(root[distinct], information, scores.copies.sum())
    criterion = SandwichCriterion(np.arange(len(distinct)), moments.basis, moments)
    composition = np.zeros(len(weights))
    composition[distinct] = quench(criterion, np.ones(len(distinct)), 0.0)
    return composition


def _without_copies(root: Array) -> Array:
    """List the first of any rows that copy or mirror each other."""
    # Random draws could be those of a simulated covariate, to which residuals are orthogonal.
    probe = np.sin(np.arange(root.shape[1]) ** 2.0 + 1)
    keys = np.abs(root @ probe) / np.linalg.norm(root, axis=1)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1) > NEGLIGIBLE_SHARE)
    return np.sort(np.minimum.reduceat(order, starts))


def _simulated_pvalues(roots: list[Array]) -> Array:
    """Draw the (4, draws) p-values under the null, from the scores' joint normal."""
    ends = np.cumsum([len(root) for root in roots[:-1]])
    statistics = []
    for draws in JointNormal(np.concatenate(roots)).draws(_DRAWS):
        parts = np.split(draws**2, ends)
        statistics.append([*(own.sum(axis=0) for own in parts), parts[-1].max(axis=0)])
    return (stats.rankdata(-np.hstack(statistics), axis=1) - 0.5) / _DRAWS


def _combined(pvalues: Array, simulated: Array) -> float:
    """Calibrate the harmonic mean, which is nearly a p-value itself when it is small."""
    shares = np.array(list(SHARES.values()))
    mean = 1 / (shares @ (1 / pvalues))
    null = np.sort(1 / (shares @ (1 / simulated)))
    level = max(mean, _LEAST_CALIBRATED)
    chance = np.interp(level, null, (np.arange(_DRAWS) + 0.5) / _DRAWS)
    return float(chance * mean / level)
