"""Turn the rows' times or coordinates into numbers, for the fit and for new rows."""

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..clock import Clock
from ..geometry.sites import (
    EUCLIDEAN,
    GREAT_CIRCLE,
    Sites,
    checked_points,
    without_rounding_error,
)
from ..tables import columns
from ..tables.dates import UNIT, Dates, read_dates, read_periods
from ..tables.identifiers import read_time


def read_places(
    table: pd.DataFrame, metric: str | None, group: Array
) -> tuple[Array, Clock | None]:
    """Return the (rows, axes) coordinates and, if they are dates, how those were read."""
    if not table.shape[1]:
        return np.empty(table.shape), None
    _check_table(table)
    dates = read_dates(table.iloc[:, 0])
    if dates is not None and metric != GREAT_CIRCLE:
        clock = Clock.of(dates, group)
        days = clock.days(dates.take(np.r_[dates.elapsed.argmin(), : len(table)]))
        return days[1:, None], clock
    return _coordinates(without_rounding_error(_sites(table, metric))), None


def new_places(
    table: pd.DataFrame, anchors: list[pd.Index], on_sphere: bool, clock: Clock | None
) -> Array:
    """Return the coordinates of a fitted row, the anchor, and then of the new rows."""
    _check_table(table)
    axes = {}
    for (name, column), anchor in zip(table.items(), anchors):
        fitted = pd.Series(anchor, name=name)
        if (first := read_dates(fitted)) is None:
            axes[name] = _after(anchor, column)
        else:
            # Files of format 9 have no clock, and counted the days that had elapsed.
            days = (clock or Clock()).days(_dates_after(first, fitted, column))
            axes[name] = pd.Series(days)
    metric = GREAT_CIRCLE if on_sphere else EUCLIDEAN
    return _coordinates(_sites(pd.DataFrame(axes), metric))


def _check_table(table: pd.DataFrame) -> None:
    for _, column in table.items():
        _refuse_rows(column, columns.is_missing(column), "missing")


def _sites(table: pd.DataFrame, metric: str | None) -> Sites:
    values = np.column_stack([_read_axis(column) for _, column in table.items()])
    sites = Sites(values, [], [str(name) for name in table], metric or EUCLIDEAN)
    return checked_points(sites, metric)


def _coordinates(sites: Sites) -> Array:
    return sites.degrees().T if sites.metric == GREAT_CIRCLE else sites.values


def _dates_after(first: Dates, fitted: pd.Series, column: pd.Series) -> Dates:
    zone = getattr(fitted.dtype, "tz", None)
    dates = read_dates(column)
    if dates is None or dates.are_durations != first.are_durations:
        kind = "durations" if first.are_durations else "dates"
        convert = "to_timedelta" if first.are_durations else "to_datetime"
        raise ValueError(
            f"The coordinate {column.name!r} held {kind} in the fit, but has "
            f"{listing(column.iloc[:1])} here. Convert it with pandas.{convert}."
        )
    if dates.has_zone != first.has_zone:
        had = "had a time zone" if first.has_zone else "had no time zone"
        raise ValueError(
            f"The coordinate {column.name!r} {had} in the fit, unlike here. Give the new "
            f"dates the same, with .dt.tz_localize({zone and str(zone)!r})."
        )
    on_wall = dates.on_wall
    if zone is not None:
        stamps = pd.to_datetime(dates.elapsed, unit=UNIT, utc=True).tz_convert(zone)
        on_wall = stamps.tz_localize(None).as_unit(UNIT).asi8
    return Dates(np.r_[first.elapsed, dates.elapsed], np.r_[first.on_wall, on_wall])


def _after(anchor: pd.Index, column: pd.Series) -> pd.Series:
    """Put a fitted value before the new ones, so that both are read on one scale."""
    if isinstance(anchor, pd.CategoricalIndex) and anchor.ordered:
        is_unknown = ~column.isin(anchor.categories).to_numpy()
        _refuse_rows(column, is_unknown, "not among the fitted categories")
        return pd.Series(pd.Categorical([*anchor, *column], dtype=anchor.dtype))
    fitted = pd.Series(anchor)
    if (periods := read_periods(fitted)) is not None:
        column = _as_periods(column, periods.freq)
    elif read_dates(column) is not None or read_periods(column) is not None:
        raise ValueError(
            f"The coordinate {column.name!r} held numbers in the fit, but has dates here. "
            "Give the new rows on the fit's scale."
        )
    return pd.concat([fitted, column], ignore_index=True)


def _as_periods(column: pd.Series, frequency: pd.DateOffset) -> pd.Series:
    if not columns.is_numeric(column):
        try:
            return pd.Series(pd.PeriodIndex(column, freq=frequency))
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"The coordinate {column.name!r} held periods in the fit, but has "
        f"{listing(column.iloc[:1])} here. Convert it with pandas.PeriodIndex."
    )


def _read_axis(column: pd.Series) -> Array:
    if columns.is_numeric(column):
        values = columns.floats(column)
        _refuse_rows(column, np.isinf(values), "infinite")
        return values
    codes, names, times = read_time(column)
    if times is None:
        raise ValueError(
            f"The coordinate {column.name!r} has labels, such as {listing(names, 3)}, that "
            "are not finite numbers. Make it numeric, dates (with pandas.to_datetime) or "
            "an ordered categorical."
        )
    return times[codes]


def _refuse_rows(column: pd.Series, marks: Array, fault: str) -> None:
    if marks.any():
        raise ValueError(
            f"The coordinate {column.name!r} is {fault} in the row "
            f"{listing(column.index[marks], 3)}, which has data. Correct it, or drop the row."
        )
