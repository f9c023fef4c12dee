"""Gaps in time between responses, or between rows of one response."""

from dataclasses import dataclass

import numpy as np

from ..._checks import listing
from ..._state.fields import SavedFields
from ..._typing import Array
from ..panel import Panel

SAME_LAG = 1e-9  # relative; far above the rounding of a subtraction


@dataclass(frozen=True, eq=False)
class LagSummary(SavedFields):
    """What decides the parameters of a kernel in time, and their ranges."""

    typical: float  # between neighbours
    reveal_sign: bool
    distinct: Array

    def in_units_of(self, unit: float) -> "LagSummary":
        if unit == 1:
            return self
        lags = np.unique((self.distinct / unit).round())
        return LagSummary(self.typical / unit, reveal_sign(lags), lags)


def reveal_sign(lags: Array) -> bool:
    """Only whole lags allow a negative rho, and only odd ones show it."""
    return bool(np.all(lags % 1 == 0) and np.any(lags % 2 == 1))


def distinct_lags(lags: Array) -> Array:
    """Sort the lags, and merge those that differ only by rounding."""
    lags = np.unique(lags)
    return lags[np.diff(lags, prepend=0) > SAME_LAG * lags]


def ordered_times(panel: Panel, purpose: str) -> Array:
    times = panel.groups.site_times(panel.times)
    if times is None:
        raise ValueError(
            f"{purpose} needs the order of the labels {listing(panel.responses, 3)} in "
            "time. Make that column numeric, dates (with pandas.to_datetime) or an "
            "ordered categorical."
        )
    return times


def lags_between(panel: Panel, a: Array, b: Array, purpose: str) -> Array:
    times = ordered_times(panel, purpose)
    lags = np.abs(times[a] - times[b]) / panel.lag_unit
    # The lag from 1.3 to 2.3 is whole, however the subtraction rounds.
    return np.where(np.isclose(lags, lags.round(), SAME_LAG, 0), lags.round(), lags)
