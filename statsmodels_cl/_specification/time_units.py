"""The unit of lags: settle it, say it in the summary, and read limits in it."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_positive, listing, warn
from .._data.assembly.alignment import Extras
from .._data.assembly.assemble import Dataset
from .._data.clock import Clock
from .._data.geometry.lags import ordered_times
from .._data.panel import Panel
from .._data.tables import columns
from .._data.tables.dates import is_duration, read_periods
from .._data.tables.labelled_levels import is_sorted_as_text
from .._families.base import Distribution
from .._terms.base import Terms
from .._typing import Array
from ..exceptions import DataWarning

# A year with its month, week, quarter or day, as one number.
_YEAR = r"(1[89]|20)\d\d"
_PACKED_DATES = {
    "yyyymmdd": rf"({_YEAR}(0[1-9]|1[0-2]))(0[1-9]|[12]\d|3[01])",
    "yyyymm": rf"({_YEAR})(0[1-9]|1[0-2])",
    "yyyyww": rf"({_YEAR})(0[1-9]|[1-4]\d|5[0-3])",
    "yyyyq": rf"({_YEAR})[1-4]",
    "yyyy.mm": rf"({_YEAR})\.(0[1-9]|1[12]?)",
    "yyyy.q": rf"({_YEAR})\.[1-4]",
}
_FEWEST_PACKED = 5  # fewer numbers may have such a form by chance
_MOST_PACKED = 1000  # that are looked at
_FAR_BEYOND = 10  # times the span of the data; a longer limit needs no longer calendar


def read_reach(name: str, value: Any, panel: Panel) -> float:
    """Return ``max_lag`` or ``max_distance`` on the scale of the panel's times."""
    clock = panel.clock
    if is_duration(value):
        if clock is None:
            raise ValueError(
                f"{name} is a duration, but the times are not dates. Give it as a number, "
                "in their own unit."
            )
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    reach = check_positive(name, value)
    if clock is None:
        return reach
    times = ordered_times(panel, name)
    return clock.reach(min(reach, _FAR_BEYOND * float(np.ptp(times)) or reach))


def with_time_unit(
    dataset: Dataset,
    family: Distribution,
    terms: Terms,
    extras: Extras,
    is_thinned: bool,
) -> Dataset:
    """If the gaps in time matter, choose their unit, check them, and remark on them."""
    panel = dataset.panel
    kernel = family.kernel
    if panel.groups.geometry is not None:
        return replace(dataset, remarks=dataset.remarks + _on_times(panel, extras))
    has_lags = kernel is not None and kernel._depends_on_time(panel)
    are_columns = not dataset.layout.is_long and extras.wide_times is None
    if are_columns and (has_lags or is_thinned or panel.dropout is not None):
        _check_order_of_visits(panel.responses)
    if not (has_lags or is_thinned):
        return dataset
    clock = panel.clock
    if kernel is not None and clock is not None and clock.step not in (None, 1):
        in_steps = replace(panel, clock=replace(clock, lags_in_steps=True))
        if has_lags and kernel._needs_steps(
            in_steps, lambda: family.bind(in_steps, terms).start
        ):
            panel = in_steps
    column = extras.time if extras.coords is None else extras.coords.iloc[:, 0]
    remarks = _on_unit(panel, column, are_columns)
    return replace(dataset, panel=panel, remarks=dataset.remarks + remarks)


def _on_times(panel: Panel, extras: Extras) -> list[str]:
    """The unit of each column that a part of the correlation reads as a time."""
    groups = panel.row_groups
    assert groups.geometry is not None
    remarks = []
    for space in groups.geometry.located:
        if space.is_time:
            assert extras.coords is not None
            names = groups.names_of(space)
            remarks += _on_unit(panel.on(names), extras.coords[names[0]], False)
    return remarks


def _check_order_of_visits(responses: list[str]) -> None:
    stems = pd.Series(responses).str.replace(r"\d.*", "", regex=True)
    outcomes = pd.Series(responses).groupby(stems)
    if any(is_sorted_as_text(list(visits)) for _, visits in outcomes):
        warn(
            f"The responses are in the order of text, not of their numbers: "
            f"{listing(responses, 6)}. They are taken as visits in that order, so reorder "
            "them, or give their times as time=.",
            DataWarning,
        )


def _on_unit(panel: Panel, column: pd.Series | None, are_columns: bool) -> list[str]:
    if are_columns:
        return ["The responses are taken as one unit of time apart, in their order."]
    if column is None:
        return ["Lags are in the units of time=."]
    if panel.clock is not None:
        return [_on_dates(panel.clock)]
    column = column.dropna()
    if (periods := read_periods(column)) is not None:
        return [f"Lags are in periods of {periods.freqstr!r}."]
    if columns.is_ordered(column):
        labels = column.cat.remove_unused_categories().cat.categories
        if not columns.are_rising_numbers(labels):
            return [f"Lags are in steps from one level of {column.name!r} to the next."]
        unit = f"Lags are the gaps between the numbers that label {column.name!r}."
    else:
        unit = f"Lags are in the units of {column.name!r}."
    if panel.groups.site_times(panel.times) is None:
        return []  # the kernel refuses labels without an order
    return [unit, *on_packed_dates(ordered_times(panel, "A lag"), column.name)]


def _on_dates(clock: Clock) -> str:
    step = clock.step_name
    if clock.lags_in_steps:
        return f"The correlation's lags are in steps of {step}. max_lag is in days."
    if clock.is_business and clock.step == 1:
        return "Lags are in business days, so Monday is one day after Friday."
    if clock.step in (None, 1):
        return "Lags are in days."
    return (
        f"Lags are in days, and so a correlation or range is per day. The usual gap of "
        f"{step} counts as {clock.step:.4g} days."
    )


def on_packed_dates(times: Array, name: Any) -> list[str]:
    """Warn of numbers such as 201012 and 201101, which are a month apart and not 89."""
    texts = [f"{time:.10g}" for time in np.unique(times)[:_MOST_PACKED]]
    for form, pattern in _PACKED_DATES.items():
        found = [re.fullmatch(pattern, text) for text in texts]
        if len(texts) >= _FEWEST_PACKED and all(found):
            if len({match[1] for match in found if match}) < 2:
                return []
            message = (
                f"The times in {name!r} look like dates written as {form}, but their gaps "
                "are taken as those of numbers. Convert them with pandas.to_datetime or "
                "pandas.PeriodIndex."
            )
            warn(message, DataWarning)
            return [f"Warning: {message}"]
    return []
