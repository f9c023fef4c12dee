"""Two derivatives of a smooth formula by central differences."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from .._typing import Array

# Of a variable's unit. With Richardson's extrapolation, the errors of truncation and of
# rounding are then both near 1e-9.
_STEP = 2e-3


def differenced(
    function: Callable[..., Array], point: Sequence[Array], units: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Return the value, the (c, ...) first derivatives and the (c, c, ...) second ones.

    The function works entry by entry on its c arguments. Each has a unit, over which the
    function changes noticeably.
    """
    value = function(*point)
    size = len(point)

    def with_step(step: float) -> tuple[Array, Array]:
        def at(moves: Array) -> Array:
            return function(*(x + step * m * u for x, m, u in zip(point, moves, units)))

        first = np.empty((size, *value.shape))
        bends = np.empty((size, size, *value.shape))
        axes = np.eye(size)
        for j, axis in enumerate(axes):
            up, down = at(axis), at(-axis)
            first[j] = (up - down) / (2 * step * units[j])
            bends[j, j] = up + down - 2 * value
        for j, k in combinations(range(size), 2):
            both = at(axes[j] + axes[k]) + at(-axes[j] - axes[k]) - 2 * value
            bends[j, k] = bends[k, j] = (both - bends[j, j] - bends[k, k]) / 2
        for j, k in np.ndindex(size, size):
            bends[j, k] /= step**2 * units[j] * units[k]
        return first, bends

    first, second = (
        (4 * fine - coarse) / 3
        for fine, coarse in zip(with_step(_STEP), with_step(2 * _STEP))
    )
    return value, first, second
