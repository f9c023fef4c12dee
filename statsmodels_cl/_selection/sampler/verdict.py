"""Whether the proposed composition is used and, if not, why."""

from dataclasses import dataclass

import numpy as np

from ..._state.fields import SavedFields
from ..._typing import Array
from . import tuning

NO_GAIN = "no gain"  # none was promised, or held-out units did not bear it out
LOSS = "loss"  # a parameter of the target, or a loading, clearly lost precision
SHIFT = "shift"  # the Hausman test clearly rejected
UNFITTED = "unfitted"  # the proposed terms have no estimate of their own


@dataclass(frozen=True)
class Verdict(SavedFields):
    """The predicted and the observed gain from selecting, and any reason to refuse it.

    A gain is the fall in the log-determinant of the target's variance, divided by the
    number of its parameters.
    """

    predicted: float  # by the criterion
    gain: float = np.nan  # on units whose scores the choice did not see
    error: float = np.nan  # standard error of `gain`
    refusal: str | None = None

    @property
    def passed(self) -> bool:
        return self.refusal is None


def is_worthwhile(gain: float, dimension: int) -> bool:
    """Whether a fall in log-variance of `gain` a parameter justifies a selection."""
    return bool(gain * dimension > tuning.LEAST_GAIN)


def is_clear_shift(pvalue: float, predicted: float) -> bool:
    """Whether the Hausman test rejects clearly enough to give up the predicted gain."""
    at_stake = max(np.expm1(predicted), tuning.FALSE_ALARM / tuning.HAUSMAN_LEVEL)
    level = tuning.FALSE_ALARM / at_stake
    return bool(pvalue < level)


def judge(
    predicted: float, trusted: bool, everything: Array, selected: Array, bias: Array
) -> Verdict:
    """Compare the groups' (p, groups) effects under all terms and under selection.

    The squared `bias` counts as variance. The prediction counts too if `trusted`.
    """
    p, n_groups = everything.shape
    everything = everything - everything.mean(axis=1, keepdims=True)
    scale = np.linalg.norm(everything, axis=1, keepdims=True)
    selected = np.column_stack([selected, bias]) / scale
    volumes = []
    leverages = []
    for effects in everything / scale, selected:
        matrix = effects @ effects.T
        volumes.append(np.linalg.slogdet(matrix)[1])
        leverages.append((np.linalg.pinv(matrix) @ effects * effects).sum(axis=0))
    gain = (volumes[0] - volumes[1]) / p
    # A group's leverage is its influence on the log-determinant.
    error = np.sqrt(n_groups) * np.std(leverages[0] - leverages[1][:-1], ddof=1) / p
    trust = tuning.TRUST if trusted else 0.0
    passed = is_worthwhile(trust * predicted + (1 - trust) * gain, p)
    return Verdict(predicted, float(gain), float(error), None if passed else NO_GAIN)


def has_clear_loss(
    everything: Array,
    selected: Array,
    bias: Array | float = 0.0,
    limit: float = tuning.CLEAR_LOSS,
    n_errors: float = 0.0,
) -> bool:
    """Whether any one parameter is clearly less precise; the arguments are `judge`'s.

    Its log variance ratio must pass the log of `limit` by `n_errors` standard errors.
    """
    variances = (selected**2).sum(axis=1) + bias**2
    reference = everything.var(axis=1) * everything.shape[1]
    if n_errors:
        shares = [
            own**2 / (own**2).sum(axis=1)[:, None] for own in (selected, everything)
        ]
        errors = np.sqrt(selected.shape[1]) * np.std(shares[0] - shares[1], axis=1)
        reference = reference * np.exp(n_errors * errors)
    return bool((variances > limit * reference).any())
