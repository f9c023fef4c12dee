"""Read dates and durations, however they are stored."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from . import columns

# Microseconds span any history, where nanoseconds overflow after three centuries.
UNIT = "us"
DAY = 86_400 * 10**6

_DURATIONS = (datetime.timedelta, np.timedelta64)
_TIMES = (datetime.date, np.datetime64, pd.Period, *_DURATIONS)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:.*)?")


@dataclass(frozen=True)
class Dates:
    """Each row's date or duration, in whole microseconds."""

    elapsed: Array
    on_wall: Array  # by the local clock, which summer time moves
    has_zone: bool = False
    are_durations: bool = False

    def take(self, rows: Array) -> "Dates":
        return Dates(
            self.elapsed[rows], self.on_wall[rows], self.has_zone, self.are_durations
        )


def read_dates(column: pd.Series) -> Dates | None:
    """Return None unless the column, which has no gaps, holds dates or durations."""
    if columns.is_numeric(column) or columns.is_ordered(column):
        return None
    if column.dtype.kind == "m":
        return _durations(column.to_numpy())
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        stamps = pd.DatetimeIndex(column).as_unit(UNIT)
        return Dates(stamps.asi8, stamps.tz_localize(None).asi8, stamps.tz is not None)
    codes, values = columns.distinct(column)
    found = _of_values(values, column.name)
    return found and found.take(codes)


def _durations(values: Any) -> Dates:
    lengths = pd.TimedeltaIndex(values).as_unit(UNIT).asi8
    return Dates(lengths, lengths, are_durations=True)


def _of_values(values: list[Any], name: Any) -> Dates | None:
    if all(isinstance(value, pd.Period) for value in values):
        return None
    if all(isinstance(value, _DURATIONS) for value in values):
        return _durations(values)
    is_date = [isinstance(value, _TIMES) for value in values]
    is_text = [isinstance(v, str) and _ISO_DATE.fullmatch(v.strip()) for v in values]
    try:
        if all(date or text for date, text in zip(is_date, is_text)):
            return _of_stamps([pd.Timestamp(value) for value in values])
    except (TypeError, ValueError):
        pass  # there is no such day, or the kinds of time differ
    if any(is_date):
        raise ValueError(
            f"Column {name!r} mixes dates with other values; convert it with "
            "pandas.to_datetime."
        )
    return None


def _of_stamps(stamps: list[pd.Timestamp]) -> Dates:
    """Each may have its own offset from UTC, as in a file that spans summer time."""
    (has_zone,) = {stamp.tz is not None for stamp in stamps}
    elapsed, on_wall = (
        np.array([stamp.as_unit(UNIT).asm8 for stamp in own]).astype(np.int64)
        for own in (stamps, (stamp.tz_localize(None) for stamp in stamps))
    )
    return Dates(elapsed, on_wall, has_zone)


def read_periods(column: pd.Series) -> pd.PeriodIndex | None:
    if columns.is_ordered(column) or not isinstance(column.iloc[0], pd.Period):
        return None
    return pd.PeriodIndex(column)


def is_duration(value: Any) -> bool:
    return isinstance(value, _DURATIONS)
