"""Judge selection on units that it has not seen."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .scores import TermScores

_LEAST_GAIN = 0.025


@dataclass(frozen=True, eq=False)
class Folds:
    fold: Array  # (groups,) the fold that holds each group out
    weights: Array  # (folds, M) the composition chosen without each fold


@dataclass(frozen=True)
class HeldOutCheck:
    """Falls in log-variance from selecting, for an average coordinate of the target."""

    predicted: float  # by the criterion
    gain: float  # on held-out units
    error: float  # standard error of `gain`
    passed: bool


def assign_folds(scores: TermScores, n_folds: int, rng: np.random.Generator) -> Array:
    fold = np.empty(scores.n_groups, int)
    fold[scores.canonical_order()] = rng.permutation(scores.n_groups) % n_folds
    return fold


def check_on_held_out(
    scores: TermScores, folds: Folds, predicted: float
) -> HeldOutCheck:
    """Compare each unit's influence under all terms and under its fold's choice."""
    everything = scores.deletion_effects(np.ones(scores.n_terms))
    selected = np.empty_like(everything)
    for k, weights in enumerate(folds.weights):
        held_out = folds.fold == k
        selected[held_out] = scores.deletion_effects(weights)[held_out]
    n, p = everything.shape
    if not np.isfinite(everything + selected).all():
        return HeldOutCheck(predicted / p, np.nan, np.nan, False)
    volumes, shares = [], []
    for effects in everything, selected:
        matrix = effects.T @ effects
        volumes.append(np.linalg.slogdet(matrix)[1])
        shares.append(((effects @ np.linalg.pinv(matrix)) * effects).sum(axis=1))
    error = np.sqrt(n) * np.std(shares[0] - shares[1], ddof=1)
    predicted, gain, error = predicted / p, (volumes[0] - volumes[1]) / p, error / p
    # The criterion's gain is optimistic and the held-out one noisy, so both count.
    worthwhile = min(predicted, (predicted + gain) / 2) > _LEAST_GAIN
    return HeldOutCheck(
        predicted, float(gain), float(error), bool(worthwhile and gain > -error / 2)
    )
