"""Judge selection on units that it has not seen."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .scores import TermScores

_LEAST_GAIN = 0.025
_CLEAR_LOSS = 0.25
_CLEAR_BIAS = 1.5  # standard errors
_SMALL_SAMPLE = 300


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


def _held_out_effects(scores: TermScores, folds: Folds) -> Array:
    effects = np.empty((scores.n_groups, scores.dimension))
    for k, weights in enumerate(folds.weights):
        held_out = folds.fold == k
        effects[held_out] = scores.deletion_effects(weights)[held_out]
    return effects


def check_on_held_out(
    scores: TermScores, folds: Folds, chosen: Array, predicted: float
) -> HeldOutCheck:
    """Compare each unit's influence under all terms and under its fold's choice."""
    everything = scores.deletion_effects(np.ones(scores.n_terms))
    selected = _held_out_effects(scores, folds)
    n, p = everything.shape
    final = scores.deletion_effects(chosen)
    if not np.isfinite(everything + selected + final).all():
        return HeldOutCheck(predicted / p, np.nan, np.nan, False)
    volumes, shares = [], []
    for effects in everything, selected:
        matrix = effects.T @ effects
        volumes.append(np.linalg.slogdet(matrix)[1])
        shares.append(((effects @ np.linalg.pinv(matrix)) * effects).sum(axis=1))
    error = np.sqrt(n) * np.std(shares[0] - shares[1], ddof=1)
    volumes[1] -= 2 * _log_held_out_sensitivity(scores, folds)
    predicted, gain, error = predicted / p, (volumes[0] - volumes[1]) / p, error / p
    # The criterion's gain is optimistic and the held-out one noisy, so both count.
    worthwhile = min(predicted, (predicted + gain) / 2) > _LEAST_GAIN
    # The folds vouch for the method, not for this composition; the data must too.
    worthwhile &= (np.linalg.slogdet(final.T @ final)[1] - volumes[0]) / p < _CLEAR_LOSS
    worthwhile &= _gap(scores, folds, chosen, selected)[1].max() < _CLEAR_BIAS**2
    return HeldOutCheck(
        predicted, float(gain), float(error), bool(worthwhile and gain > -error / 2)
    )


def _log_held_out_sensitivity(scores: TermScores, folds: Folds) -> float:
    """How much of the chosen terms' sensitivity the held-out units bear out.

    Terms are chosen for a high sensitivity, which flatters their influence.
    """
    whole, p = scores.sensitivity.sum(axis=3), scores.dimension
    share = np.zeros(whole.shape[1:])
    for k, weights in enumerate(folds.weights):
        held_out = np.tensordot(
            weights, scores.sensitivity @ (folds.fold == k).astype(float), 1
        )
        share += np.linalg.solve(np.tensordot(weights, whole, 1), held_out)
    return float(np.log(max(np.linalg.det(share[:p, :p]), 1e-12)))


def _gap(
    scores: TermScores, folds: Folds, weights: Array, effects: Array
) -> tuple[Array, Array]:
    """The estimate less a cross-fitted one, and that gap squared in standard errors."""
    sensitivities = scores.sensitivity.sum(axis=3)

    def step(composition: Array, groups: Array) -> Array:
        matrix = np.tensordot(composition, sensitivities, 1)
        total = composition @ (scores.score @ groups)
        return np.linalg.solve(matrix, total)[: scores.dimension]

    gap = step(weights, np.ones(scores.n_groups))
    for k, composition in enumerate(folds.weights):
        gap -= step(composition, (folds.fold == k) * 1.0)
    return gap, np.nan_to_num(gap**2 / (effects**2).sum(axis=0))


def selection_bias(scores: TermScores, folds: Folds, weights: Array) -> Array:
    """Estimate the bias that selecting brings to the target, in its own units.

    Where a score's mean is correlated with its variance or its sensitivity, the
    chosen terms are off centre. The gap from a cross-fitted estimate measures that,
    but is noisy. It counts as far as it exceeds a standard error or, in a small
    sample, as the scores are evidently skewed.
    """
    gap, size = _gap(scores, folds, weights, _held_out_effects(scores, folds))
    # A few hundred terms show the skewness as well as all would.
    centred = scores.score[:: -(-scores.n_terms // 500), : scores.dimension]
    centred = centred - centred.mean(axis=2, keepdims=True)
    centred /= centred.std(axis=2, keepdims=True).clip(1e-150)
    cubes = (centred * (centred**2 - 3)).mean(axis=0)
    evidence = cubes.sum(axis=1) ** 2 / (cubes**2).sum(axis=1).clip(1e-300)
    weight = (1 - 1 / evidence.clip(1)) * min(_SMALL_SAMPLE / scores.n_groups, 1) ** 2
    return scores.basis @ (gap * np.sqrt(np.maximum(weight, 1 - 1 / size.clip(1))))
