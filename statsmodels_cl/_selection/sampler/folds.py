"""Compositions chosen without some of the units, and the bias that they reveal."""

from dataclasses import dataclass

import numpy as np

from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array
from . import tuning
from .scores import TermScores

_TERMS_FOR_SKEWNESS = 500  # these show it as well as all would


@dataclass(frozen=True, eq=False)
class Folds:
    fold: Array  # (groups,) the fold that holds each group out
    weights: Array  # (folds, terms) the composition chosen without each fold


def assign_folds(
    scores: TermScores, tied: Array, n_folds: int, rng: np.random.Generator
) -> Array:
    """Deal the sets of `tied` groups into folds at random, whatever the order of the rows."""
    in_order = tied[scores.canonical_order]
    firsts = np.sort(np.unique(in_order, return_index=True)[1])
    fold = np.empty(len(firsts), int)
    fold[in_order[firsts]] = rng.permutation(len(firsts)) % n_folds
    return fold[tied]


def selection_bias(scores: TermScores, folds: Folds, weights: Array) -> Array:
    """Estimate the bias that selecting brings to the target, in its own units.

    A skewed score's mean is correlated with its variance, so the terms chosen for a
    low variance are off centre. The gap from a cross-fitted estimate measures that,
    but is noisy, and counts only as far as the scores are evidently skewed.
    """
    gap = scores.steps(weights[None])[0]
    gap -= scores.steps(folds.weights, folds.fold).sum(axis=0)
    signal_share = 1 - 1 / _squared_skewness_statistic(scores).clip(1)
    fade = min(tuning.SMALL_SAMPLE / scores.n_groups, 1)
    return scores.basis @ (gap * np.sqrt(signal_share) * fade)


def _squared_skewness_statistic(scores: TermScores) -> Array:
    """For each coordinate, a chi-square on one degree of freedom under symmetry."""
    stride = -(-scores.n_terms // _TERMS_FOR_SKEWNESS)
    z = scores.score[::stride, : scores.dimension]
    z = z - z.mean(axis=2, keepdims=True)
    spread = z.std(axis=2, keepdims=True)
    # A term that does not inform a coordinate has only rounding error there.
    z /= np.where(spread**2 > NEGLIGIBLE_SHARE * spread.max() ** 2, spread, np.inf)
    cubes = (z * (z**2 - 3)).mean(axis=0)
    return cubes.sum(axis=1) ** 2 / (cubes**2).sum(axis=1).clip(NEGLIGIBLE_SHARE)
