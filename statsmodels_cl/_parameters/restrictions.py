"""Linear equality constraints on named parameters, and their solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import listing
from .._numerics import NEGLIGIBLE_SHARE
from .._state.fields import SavedFields
from .._typing import Array
from ..exceptions import EstimationError
from .base import Parameters


@dataclass(frozen=True)
class Restriction(SavedFields):
    """The sum of each factor times its parameter equals the constant."""

    factors: dict[str, float]
    constant: float

    def __str__(self) -> str:
        left = [(name, f) for name, f in self.factors.items() if f > 0]
        right = [(name, -f) for name, f in self.factors.items() if f < 0]
        if not left:
            return f"{_sum_text(right, 0)} = {_sum_text([], -self.constant)}"
        return f"{_sum_text(left, 0)} = {_sum_text(right, self.constant)}"


def _sum_text(parts: list[tuple[str, float]], constant: float) -> str:
    texts = [name if factor == 1 else f"{factor:g} * {name}" for name, factor in parts]
    if constant:
        texts.append(f"{constant:g}")
    return " + ".join(texts).replace("+ -", "- ") or "0"


def solve(
    restrictions: Sequence[Restriction], parameters: Parameters
) -> dict[int, tuple[dict[int, float], float]]:
    """Write some parameters as a combination of the others plus a constant.

    This is Gauss-Jordan elimination. Each constraint removes its last parameter, an
    unbounded one if it has any.
    """
    position = {name: j for j, name in enumerate(parameters.names)}
    names = {name for restriction in restrictions for name in restriction.factors}
    if absent := sorted(names - position.keys()):
        # A resample can lose a level, and its thresholds with it.
        raise EstimationError(f"The constrained parameter {listing(absent)} is absent.")
    involved = np.array(sorted(position[name] for name in names))
    columns = parameters.named(involved)
    is_unbounded = np.isinf(parameters.lower[involved])
    rows = np.empty((0, len(involved) + 1))  # the last column has the constants
    pivots: list[int] = []
    for restriction in restrictions:
        row = np.array(
            [*(restriction.factors.get(n, 0.0) for n in columns), restriction.constant]
        )
        row = _difference(row, row[pivots] @ rows, np.abs(row[pivots]) @ np.abs(rows))
        present = np.flatnonzero(row[:-1])
        if not present.size:
            if row[-1]:
                raise ValueError(
                    f"The constraints are contradictory: '{restriction}' cannot hold "
                    "together with the others."
                )
            continue
        preferred = present[is_unbounded[present]]
        pivots.append(int(preferred[-1] if preferred.size else present[-1]))
        row /= row[pivots[-1]]
        removed = np.outer(rows[:, pivots[-1]], row)
        rows = np.vstack([_difference(rows, removed, np.abs(removed)), row])
    return {
        int(involved[pivot]): (
            {int(involved[j]): -row[j] for j in np.flatnonzero(row[:-1]) if j != pivot},
            row[-1],
        )
        for pivot, row in zip(pivots, rows)
    }


def _difference(values: Array, removed: Array, size: Array) -> Array:
    """With zeros where only rounding is left."""
    left = values - removed
    return np.where(np.abs(left) > NEGLIGIBLE_SHARE * size, left, 0.0)
