"""Notice numbers that probably stand for "missing": -99, or 8 beside a scale of 1 to 5."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning

_NINES = [10**digits - 1 for digits in range(2, 10)]
_POSITIVE = [
    *(nines - less for nines in _NINES for less in (0, 1, 2)),  # 99, 98, 97
    *(nines // 9 * digit for nines in _NINES for digit in (7, 8)),  # 77, 88
    *(nines + decimals for nines in _NINES[:3] for decimals in (0.9, 0.99)),
]
_NEGATIVE = [-7, -8, -9, *(-code for code in _POSITIVE)]
# A raster fills its empty cells with an end of its type's range, or with netCDF's default.
_INTEGER_ENDS = [2**15 - 1, 2**15, 2**31 - 1, 2**31]
_SIGNED_FILLS = [*_INTEGER_ENDS, 1e20, 1e30, 3.4e38, float(np.finfo(np.float32).max)]
_UNSIGNED_FILLS = [2**8 - 1, 2**16 - 1, 2**32 - 1, 9.96921e36]
_FILL_VALUES = [*_UNSIGNED_FILLS, *_SIGNED_FILLS, *(-fill for fill in _SIGNED_FILLS)]
_CODES = np.sort(np.array([9, *_POSITIVE, *_NEGATIVE, *_FILL_VALUES], np.float32))
_FEWEST_OTHERS = 10  # fewer values say nothing about what is far
# The gap from the other values, in units of their range. One value may be an outlier,
# but a heap of one number may not. Counts often reach 9.
_FAR = 1.0
_FAR_FOR_A_HEAP = 0.4
_FAR_FOR_NINES = 0.9
_BEYOND_A_SCALE = 1.25  # times the highest other value; 99 after 95 is a year
_SCALE_ENDS = (-5, 11)  # rating scales lie within these
_MOST_CODES = 4  # distinct values beside a scale
_LEAST_SCALE_SHARE = 1 / 3  # the rest may have been routed past the question
_WIDEST_GAP = 3  # further out, the counts beside a gap predict nothing
_SHORT_CODES = (*range(-9, 0), 7, 8, 9)


@dataclass(frozen=True)
class Evidence:
    """How much evidence it takes to call a column a scale with codes beside it."""

    # A gap is not chance if the counts on either side predict this many values in it.
    expected_in_gap: float
    # Beside a scale that ends above this, a value must also look like a code.
    highest_point: float
    is_surely_a_scale: bool = False


OF_ORDINAL = Evidence(4, np.inf, is_surely_a_scale=True)
OF_RESPONSE = Evidence(14, 7)  # it may be a count, whose tail thins out
OF_COVARIATE = Evidence(14, -np.inf)  # doses and times are spaced as 0, 1, 2, 4, 12


@dataclass(frozen=True)
class Amounts:
    """Named columns of numbers."""

    names: list[str]
    values: Array  # (columns, rows)
    evidence: Evidence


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


def beside_a_scale(values: Array, evidence: Evidence) -> list[float]:
    """Return the values that a gap parts from a short run of whole numbers."""
    points, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    gaps = (np.diff(points) - 1).clip(0, _WIDEST_GAP)
    is_break = gaps * np.sqrt(counts[1:] * counts[:-1]) >= evidence.expected_in_gap
    # A scale starts at 0 or 1, or else lies evenly about 0.
    if evidence.is_surely_a_scale and np.sum(points > 0) > 2 * np.sum(points < 0):
        is_break |= (points[:-1] < 0) & (points[1:] >= 0)
    run = np.r_[0, np.cumsum(is_break)]
    shares = np.bincount(run, counts) / counts.sum()
    lengths = np.bincount(run) * (shares >= _LEAST_SCALE_SHARE)
    scale = points[run == np.lexsort((shares, lengths))[-1]]
    low = scale[0]
    high = scale[-1]
    is_short = _SCALE_ENDS[0] <= low <= len(scale) and high <= _SCALE_ENDS[1]
    if lengths.max() < 2 or not is_short or (scale % 1).any():
        return []
    is_apart = (points < min(low, 0)) | (points > high)
    codes = points[is_apart]
    # One value may be an outlier, but a heap of one number may not.
    is_heap = len(codes) <= _MOST_CODES and counts[is_apart].max(initial=0) > 1
    look_like_codes = (np.isin(codes, _SHORT_CODES) | is_customary(codes)).all()
    if is_heap and (look_like_codes or high <= evidence.highest_point):
        return codes.tolist()
    return []


def warn_of_likely_codes(columns: Iterable[Amounts]) -> None:
    found: dict[str, list[float]] = {}
    for each in columns:
        if not each.values.size:
            continue
        low = np.fmin.reduce(each.values, axis=1)
        high = np.fmax.reduce(each.values, axis=1)
        ends_in_a_code = is_customary(low) | is_customary(high)
        could_be_scale = (
            (low == low.round()) & (high == high.round()) & (high > low + 2)
        )
        for j in np.flatnonzero(ends_in_a_code | could_be_scale):
            values = each.values[j]
            codes = beside_a_scale(values, each.evidence)
            if ends_in_a_code[j]:
                codes += likely_codes(values)
            if codes:
                found[each.names[j]] = codes
    if found:
        every = sorted({code for codes in found.values() for code in codes})
        shown = ", ".join(_as_typed(code) for code in every)
        warn(
            f"Column {listing(found)} has the value {shown}, apart from its other values. "
            f"If that is a code for missing, give missing_values=[{shown}]; if it is "
            "real, missing_values=[] says so.",
            DataWarning,
        )


def _as_typed(code: float) -> str:
    """A fill value such as -3.4028234663852886e+38 must be given in full, to match."""
    return repr(code).removesuffix(".0") if code % 1 == 0 else f"{code:g}"
