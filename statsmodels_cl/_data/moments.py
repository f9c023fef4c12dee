"""The sample correlations of pairs of responses, from which a fit starts."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array

_UNITS_FOR_A_START = 5000
_PAIRS_AT_ONCE = 256
_MATRIX_GAIN = 10  # one matrix product is at least so much faster for each pair


@dataclass(frozen=True)
class PairMoments:
    """Of each pair's two normal scores, shaped like its other features."""

    product: Array  # their mean product
    square: Array | float  # their mean square
    count: Array | float


def pair_moments(scores: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return each pair's uncentred correlation and its number of units."""
    scores = scores[:, :: -(-scores.shape[1] // _UNITS_FOR_A_START)]
    seen = 1.0 * ~np.isnan(scores)
    values = np.nan_to_num(scores)
    squares = values**2
    spread = (_products(squares, seen, a, b) + _products(squares, seen, b, a)) / 2
    r = _products(values, values, a, b) / np.where(spread > 0, spread, 1)
    return r, _products(seen, seen, a, b)


def _products(left: Array, right: Array, a: Array, b: Array) -> Array:
    """The inner product of each ``left[a]`` with its ``right[b]``."""
    if len(left) ** 2 <= _MATRIX_GAIN * len(a):
        return (left @ right.T)[a, b]
    parts = (slice(i, i + _PAIRS_AT_ONCE) for i in range(0, len(a), _PAIRS_AT_ONCE))
    return np.concatenate(
        [np.einsum("mn,mn->m", left[a[p]], right[b[p]]) for p in parts]
    )
