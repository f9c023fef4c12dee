"""How times become numbers, and the unit that they are then in.

Dates are counted in days. Where they follow a calendar whose steps differ in length, as
months and business days do, every step counts the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warnings_silenced
from .._state.fields import SavedFields
from .._typing import Array
from .tables.dates import DAY, UNIT, Dates

_MONTH = 365.25 / 12  # days
_EVEN_OFFSETS = (pd.offsets.Tick, pd.offsets.Day, pd.offsets.Week)
_RUNS_TRIED = 50  # of three dates each, in case gaps hide the frequency of the whole
# Fewer dates may skip a weekend by chance, as visits on days 0, 1 and 4 do.
_FEWEST_BUSINESS_DAYS = 10
_STEPS_IN_A_CYCLE = 50  # after which months, or working hours, repeat their lengths
_HALF_MONTHS = {"year": 24, "quarter": 6, "month": 2, "half-month": 1}
_MICROSECONDS = {
    "week": 7 * DAY,
    "day": DAY,
    "hour": DAY // 24,
    "minute": 60 * 10**6,
    "second": 10**6,
    "millisecond": 10**3,
    "microsecond": 1,
}


@dataclass(frozen=True)
class Clock(SavedFields):
    """The reading of one column of dates or durations."""

    reads_wall: bool = False  # the local time, so that a day of 23 hours is a day
    # The name and the keywords of a pandas offset. Its alias differs between versions.
    calendar: tuple[str, dict[str, Any]] | None = None
    day_of_month: int = 1  # of monthly dates; a shorter month has them on its last
    step: float | None = None  # in days; all gaps are whole steps, and most are one
    lags_in_steps: bool = False  # then a correlation's lags are not in days

    @classmethod
    def of(cls, dates: Dates, group: Array) -> "Clock":
        """Return the first reading under which each group's dates are regular."""
        plain = [cls(), cls(reads_wall=True)] if dates.has_zone else [cls()]
        for clock in [*_calendars(dates), *plain]:
            step = _regular_step(clock.days(dates), group)
            if step is not None and (not clock.is_business or step == clock.tick):
                return replace(clock, step=step)
        return cls(reads_wall=dates.has_zone and not np.ptp(dates.on_wall % DAY))

    @property
    def _offset(self) -> Any:
        assert self.calendar is not None
        name, keywords = self.calendar
        return getattr(pd.offsets, name)(**keywords)

    @property
    def is_business(self) -> bool:
        return self.calendar is not None and self.tick <= 1

    @property
    def tick(self) -> float:
        """The days that one step of the calendar counts as."""
        start = pd.Timestamp("2001-01-01") + self._offset
        days = (start + self._offset - start) / pd.Timedelta(days=1)
        return days if days <= 1 else _MONTH * round(2 * days / _MONTH) / 2

    def days(self, dates: Dates) -> Array:
        """Return the days since the first row's date."""
        if self.calendar is None:
            moments = dates.on_wall if self.reads_wall else dates.elapsed
            return (moments - moments[0]) / DAY
        ticks = self._ticks(dates)
        return (ticks - ticks[0]) * self.tick

    def _ticks(self, dates: Dates) -> Array:
        """Count the calendar's steps. A date between two of them gets a fraction."""
        moments = _moved_to_first(dates.on_wall, self.day_of_month)
        first = moments[0] + DAY * ((moments.min() - moments[0]) // DAY)
        start, end = _stamps(np.array([first, moments.max()]))
        offset = self._offset
        grid = pd.date_range(start - offset, end + 2 * offset, freq=offset, unit=UNIT)
        return np.interp(moments - first, grid.asi8 - first, np.arange(len(grid)))

    def reach(self, days: float) -> float:
        """Turn a limit into the most steps that can lie within so many real days."""
        if self.calendar is None:
            return days
        count = int(days / self.tick) + _STEPS_IN_A_CYCLE
        grid = pd.date_range("2001", periods=count, freq=self._offset, unit=UNIT).asi8
        last = np.searchsorted(grid, grid + round(days * DAY), "right") - 1
        return float((last - np.arange(count)).max() * self.tick) or days

    @property
    def has_whole_days(self) -> bool:
        """Whether every step is the same number of whole days, or business days."""
        is_even = self.calendar is None or self.is_business
        return is_even and (self.step or 1) % 1 == 0

    @property
    def step_name(self) -> str:
        """Such as "one quarter" or "15 minutes"."""
        step = self.step or 1.0
        if self.is_business:
            return "one business day" if step == 1 else "one business hour"
        lengths, size = _HALF_MONTHS, round(2 * step / _MONTH)
        if self.calendar is None:
            lengths, size = _MICROSECONDS, round(step * DAY)
        name = next(name for name, length in lengths.items() if size % length == 0)
        count = size // lengths[name]
        return f"one {name}" if count == 1 else f"{count} {name}s"


def _stamps(moments: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(moments.astype(f"datetime64[{UNIT}]"))


def _moved_to_first(moments: Array, day: int) -> Array:
    """Move dates on this day of the month to the first, where pandas knows them."""
    days = np.minimum(_stamps(moments).days_in_month.to_numpy(np.int64), day)
    return moments - (days - 1) * DAY


def _calendars(dates: Dates) -> Iterator[Clock]:
    """Yield the calendars of uneven steps that pandas infers, and that have every date."""
    stamps = _stamps(np.unique(dates.on_wall))
    if dates.are_durations or len(stamps) < 3:
        return
    day = int(stamps.day.max())
    if (stamps.day != np.minimum(stamps.days_in_month, day)).any():
        day = 1
    stamps = _stamps(_moved_to_first(stamps.asi8, day))
    runs = [stamps[i : i + 3] for i in range(min(len(stamps) - 2, _RUNS_TRIED))]
    with warnings_silenced():  # pandas is changing the type that it returns; both serve
        inferred = dict.fromkeys(map(pd.infer_freq, [stamps, *runs]))
    for frequency in filter(None, inferred):
        offset = pd.tseries.frequencies.to_offset(frequency)
        if isinstance(offset, _EVEN_OFFSETS):
            continue
        clock = Clock(True, (type(offset).__name__, offset.kwds), day)
        is_chance = clock.is_business and len(stamps) < _FEWEST_BUSINESS_DAYS
        if not (is_chance or (clock._ticks(dates) % 1).any()):
            yield clock


def _regular_step(days: Array, group: Array) -> float | None:
    """The shortest gap within a group, if it is also the usual one and divides the rest."""
    order = np.lexsort([days, group])
    gaps = np.diff(days[order])[np.diff(group[order]) == 0]
    gaps = np.round(gaps[gaps > 0] * DAY).astype(np.int64)
    if not gaps.size or (gaps % gaps.min()).any() or np.median(gaps) > gaps.min():
        return None
    return float(gaps.min() / DAY)
