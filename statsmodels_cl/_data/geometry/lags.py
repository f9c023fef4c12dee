"""Gaps in time between responses."""

import numpy as np

from ..._checks import listing
from ..._typing import Array
from ..panel import Panel

SAME_LAG = 1e-9  # relative; far above the rounding of a subtraction


def ordered_times(panel: Panel, purpose: str) -> Array:
    if panel.times is None:
        raise ValueError(
            f"{purpose} needs the order of the labels {listing(panel.responses, 3)} in "
            "time. Make that column numeric, dates or an ordered categorical."
        )
    return panel.times


def lags_between(panel: Panel, a: Array, b: Array, purpose: str) -> Array:
    times = ordered_times(panel, purpose)
    lags = np.abs(times[a] - times[b])
    # The lag from 1.3 to 2.3 is whole, however the subtraction rounds.
    return np.where(np.isclose(lags, lags.round(), SAME_LAG, 0), lags.round(), lags)
