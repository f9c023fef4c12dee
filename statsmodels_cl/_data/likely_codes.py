"""Notice numbers such as -99 that probably stand for "missing"."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import listing, warn
from .._typing import Array
from ..exceptions import DataWarning

_NINES = [10**digits - 1 for digits in range(2, 10)]
_POSITIVE = [
    *(nines - less for nines in _NINES for less in (0, 1, 2)),  # 99, 98, 97
    *(nines // 9 * digit for nines in _NINES for digit in (7, 8)),  # 77, 88
    *(nines + decimals for nines in _NINES[:3] for decimals in (0.9, 0.99)),
]
_NEGATIVE = [-7, -8, -9, *(-code for code in _POSITIVE)]
_CODES = np.sort(np.array([9, *_POSITIVE, *_NEGATIVE], np.float32))
_FEWEST_OTHERS = 10  # fewer values say nothing about what is far
# The gap from the other values, in units of their range. One value may be an outlier,
# but a heap of one number may not. Counts often reach 9.
_FAR = 1.0
_FAR_FOR_A_HEAP = 0.4
_FAR_FOR_NINES = 0.9
_BEYOND_A_SCALE = 1.25  # times the highest other value; 99 after 95 is a year


def is_customary(values: Any) -> Array:
    """Mark the values that surveys use as codes, in single precision too."""
    with np.errstate(over="ignore"):
        single = np.asarray(values, np.float32)
    return _CODES[np.searchsorted(_CODES[:-1], single)] == single


def likely_codes(values: Array) -> list[float]:
    """Return the customary codes that stand far from a column's other values."""
    values = values[np.isfinite(values)]
    customary = is_customary(values)
    if -9 not in values:  # by themselves they are more often days before a baseline
        customary &= ~np.isin(values, (-7, -8))
    others = values[~customary]
    if len(others) < _FEWEST_OTHERS:
        return []
    found = zip(*np.unique(values[customary], return_counts=True))
    return [float(code) for code, count in found if _stands_apart(code, count, others)]


def _stands_apart(code: float, count: int, others: Array) -> bool:
    low = others.min()
    high = others.max()
    if code < 0 <= low:
        return True  # the only negative values of a count, an age or an income
    if low == high or 0 < code < _BEYOND_A_SCALE * high:
        return False
    gap = max(low - code, code - high) / (high - low)
    if code == 9:
        return bool(count > 1 and gap > _FAR_FOR_NINES)
    return bool(gap > (_FAR if count == 1 else _FAR_FOR_A_HEAP))


def warn_of_likely_codes(columns: Iterable[tuple[list[str], Array]]) -> None:
    """Look through sets of named columns, each given as (columns, rows) numbers."""
    found: dict[str, list[float]] = {}
    for names, values in columns:
        if not values.size:
            continue
        ends = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        for j in np.flatnonzero(is_customary(ends[0]) | is_customary(ends[1])):
            if codes := likely_codes(values[j]):
                found[names[j]] = codes
    if found:
        every = sorted({code for codes in found.values() for code in codes})
        shown = ", ".join(
            f"{code:.0f}" if code % 1 == 0 else f"{code:g}" for code in every
        )
        warn(
            f"Column {listing(found)} has the value {shown}, far from its other values. "
            f"If that is a code for missing, give missing_values=[{shown}]; if it is "
            "real, missing_values=[] says so.",
            DataWarning,
        )
