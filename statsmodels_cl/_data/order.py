"""Orders and blocks of the sites of one field."""

import numpy as np

from .._typing import Array
from .distances import without_rounding

_BITS = 52  # in a site's code, which a float then holds exactly
_MOST_HALVINGS = 20  # of each axis
# An irrational margin keeps the sites of a regular grid off the edges of the cells, where
# rounding would decide between two.
_MARGIN = np.sqrt(2) / 1000


def coarse_to_fine(points: Array) -> Array:
    """Order the sites so that any first few of them cover the region evenly.

    The region is halved again and again, along each axis in turn. A site comes at the first
    halving that leaves it first in a cell. That is close to the maximin order, under which
    Vecchia's approximation is most accurate (Guinness, 2018), and takes only two sorts.
    """
    points = points[:, :_BITS]
    n_bits = min(_BITS // points.shape[1], _MOST_HALVINGS)
    width = np.ptp(points, axis=0).max() or 1.0
    shares = ((points - points.min(axis=0)) / width + _MARGIN) / (1 + 3 * _MARGIN)
    cells = (shares * 2**n_bits).astype(np.int64).T.copy()
    code = np.zeros(len(points), np.int64)  # Morton's: the axes' bits, interleaved
    for bit in reversed(range(n_bits)):
        for axis in cells:
            code = 2 * code + (axis >> bit & 1)
    along_curve = np.argsort(code, kind="stable")
    code = code[along_curve]
    # The highest bit in which a site differs from the last is the halving that parts them.
    parting = np.r_[_BITS + 1, np.frexp(code[1:] ^ code[:-1])[1]]
    return along_curve[np.argsort(-parting, kind="stable")]


def compact_blocks(points: Array, count: int) -> Array:
    """Label `count` blocks of equally many sites, by cutting across the longest side."""
    labels = np.empty(len(points), int)
    pending = [(np.arange(len(points)), 0, count)]
    while pending:
        sites, first, count = pending.pop()
        if count == 1:
            labels[sites] = first
            continue
        own = points[sites]
        longest = without_rounding(np.ptp(own, axis=0)).argmax()
        sites = sites[np.lexsort([*own.T, own[:, longest]])]
        half = count // 2
        cut = len(sites) * half // count
        pending += [
            (sites[:cut], first, half),
            (sites[cut:], first + half, count - half),
        ]
    return labels
