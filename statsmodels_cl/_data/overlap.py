"""What the units that have both responses of a pair can tell of their dependence."""

import numpy as np
from scipy import sparse

from .._typing import Array
from .panel import Panel

_ROWS_FOR_A_FIRST_LOOK = 128  # these clear nearly every pair
_CELLS_AT_ONCE = 2**18
_BY_CHANCE = 1e-6  # low, as there may be thousands of pairs


def units_with_both(panel: Panel, a: Array, b: Array) -> Array:
    if panel.observed.all() or not len(a):
        return np.full(len(a), panel.nobs)
    seen = sparse.csr_array(panel.observed).astype(float)
    together = seen @ sparse.diags(panel.copies) @ seen.T
    return np.ravel(sparse.csr_array(together)[a, b])


def constant_beside(panel: Panel, a: Array, b: Array) -> Array:
    """The one value that each `a` has wherever its `b` is observed, or else NaN.

    A response that has one value everywhere is another fault, and gives NaN too.
    """
    y = panel.y
    observed = panel.observed
    varies = np.fmin.reduce(y, axis=1) < np.fmax.reduce(y, axis=1)
    suspects = np.flatnonzero(varies[a] & ~np.all(observed, axis=1)[b])
    values = np.full(len(a), np.nan)
    for step in -(-panel.n_rows // _ROWS_FOR_A_FIRST_LOOK), 1:
        some = y[:, ::step]
        n_parts = len(suspects) * some.shape[1] // _CELLS_AT_ONCE + 1
        left = []
        for part in np.array_split(suspects, n_parts):
            beside = np.where(observed[b[part], ::step], some[a[part]], np.nan)
            low = np.fmin.reduce(beside, axis=1)
            is_cleared = low < np.fmax.reduce(beside, axis=1)
            values[part] = np.where(is_cleared, np.nan, low)
            left.append(part[~is_cleared])
        suspects = np.concatenate(left)
    return values


def are_one_sided(panel: Panel, a: Array, b: Array) -> Array:
    """Mark the pairs whose table has one row or one column."""
    both_ways = [constant_beside(panel, a, b), constant_beside(panel, b, a)]
    return ~np.all(np.isnan(both_ways), axis=0)


def look_routed(panel: Panel, a: Array, b: Array) -> Array:
    """Mark the one-sided pairs that chance does not explain, as under skip logic."""
    counts = units_with_both(panel, a, b)
    found = np.zeros(len(a), bool)
    for own, other in (a, b), (b, a):
        values = constant_beside(panel, own, other)
        for m in np.flatnonzero(~np.isnan(values)):
            share = panel.copies @ (panel.y[own[m]] == values[m])
            share /= panel.n_observed[own[m]]
            found[m] |= share ** counts[m] < _BY_CHANCE
    return found
