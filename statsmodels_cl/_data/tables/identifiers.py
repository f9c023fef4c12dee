"""Read the columns that say which unit, and which response, a row holds."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._typing import Array
from ...exceptions import DataWarning
from . import columns
from .labelled_levels import warn_of_text_order

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, pd.Period)


def read_groups(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes that do not depend on the order of the rows, and their labels."""
    _refuse_missing(column)
    if columns.is_numeric(column):
        codes, labels = pd.factorize(column, sort=True)
        return codes, pd.Index(labels.tolist(), name=column.name)
    codes, labels = columns.as_labels(column, column.name)
    order = np.argsort([str(label) for label in labels])
    return np.argsort(order)[codes], pd.Index(
        labels, name=column.name, tupleize_cols=False
    )[order]


def read_time(column: pd.Series) -> tuple[Array, list[str], Array | None]:
    """Return each row's response, the responses' names and, if known, their times."""
    _refuse_missing(column)
    if columns.is_ordered(column):
        used, codes = np.unique(column.cat.codes, return_inverse=True)
        labels = column.cat.categories[used]
        warn_of_text_order({column.name: list(labels)})
        numeric = labels.dtype.kind in "iuf" and labels.is_monotonic_increasing
        return (
            codes,
            [_name(v) for v in labels],
            np.array(labels if numeric else used, float),
        )
    values = columns.distinct(column)[1]
    if all(isinstance(v, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", v) for v in values):
        dates = pd.to_datetime(column.astype(object), format="ISO8601", errors="coerce")
        if dates.notna().all():
            column = dates
            values = list(dates.unique())
    first = values[0]
    if len({isinstance(value, _TIMES) for value in values}) > 1:
        raise ValueError(
            f"Column {column.name!r} mixes dates with other values; convert it with "
            "pandas.to_datetime."
        )
    if isinstance(first, pd.Period):
        codes, periods = pd.factorize(pd.PeriodIndex(column), sort=True)
        return codes, [str(period) for period in periods], periods.asi8.astype(float)
    if isinstance(first, _TIMES):
        codes, moments = pd.factorize(column.astype(object), sort=True)
        kind = pd.Timedelta if isinstance(first, datetime.timedelta) else pd.Timestamp
        stamps = [kind(moment) for moment in moments]
        days = [(stamp - stamps[0]) / pd.Timedelta(days=1) for stamp in stamps]
        names = [str(stamp).removesuffix(" 00:00:00") for stamp in stamps]
        return codes, names, np.array(days)
    try:
        numbers = columns.try_numbers(column, column.name)
    except ValueError:
        numbers = None  # labels such as 01.02.2024 still name the responses
    if numbers is None or not np.isfinite(numbers).all():
        codes, index = read_groups(column)
        return codes, [str(label) for label in index], None
    if column.dtype.kind in "iu":  # as floats, long ids could merge
        codes, ids = pd.factorize(column, sort=True)
        return codes, [str(i) for i in ids], np.array(ids, float)
    times, codes = np.unique(numbers, return_inverse=True)
    if len(times) < len({str(value).strip() for value in values}):
        warn(
            f"Column {column.name!r} has labels that are one number, such as '1.1' and "
            "'1.10', and they count as one. If they differ, make the column an ordered "
            "categorical.",
            DataWarning,
        )
    return codes, [_name(time) for time in times], times


def _name(label: Any) -> str:
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if whole else label)


def _refuse_missing(column: pd.Series) -> None:
    count = columns.is_missing(column).sum()
    if count:
        raise ValueError(
            f"Column {column.name!r} is missing in {count} rows that have data. Fill "
            "it in or drop those rows."
        )
