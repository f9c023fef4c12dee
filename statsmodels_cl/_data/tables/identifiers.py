"""Read the columns that say which unit, and which response, a row holds."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import warn
from ..._typing import Array
from ...exceptions import DataWarning
from . import columns
from .dates import DAY, is_duration, read_dates, read_periods
from .labelled_levels import warn_of_text_order

_NUMBERED_ID = re.compile(r"(\D*)0*(\d+)(?:\.0*)?")


def read_groups(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes that do not depend on the order of the rows, and their labels."""
    _refuse_missing(column)
    if columns.is_numeric(column):
        codes, labels = pd.factorize(column, sort=True)
        return codes, pd.Index(labels.tolist(), name=column.name)
    codes, labels = columns.as_labels(column, column.name)
    if not columns.is_categorical(column):
        _refuse_two_spellings(labels, column.name)
    order = np.argsort([str(label) for label in labels])
    return np.argsort(order)[codes], pd.Index(
        labels, name=column.name, tupleize_cols=False
    )[order]


def id_key(label: Any) -> str:
    """Return one key for 7, 7.0 and "007", and one for "P7" and "p007"."""
    text = columns.word(label)
    match = _NUMBERED_ID.fullmatch(text)
    return match[1] + match[2] if match else text.removesuffix(" 00:00:00")


def _refuse_two_spellings(labels: list[Any], name: Any) -> None:
    seen: dict[str, Any] = {}
    for label in labels:
        twin = seen.setdefault(id_key(label), label)
        # Labels that differ in case alone have been judged already.
        if columns.word(twin) != columns.word(label):
            raise ValueError(
                f"Column {name!r} has the labels {twin!r} and {label!r}, which spell one "
                "number. Write them alike, as with pandas.to_numeric, or make the column a "
                "categorical if they really differ."
            )


def find_ids(labels: pd.Index, known: pd.Index) -> Array:
    """Return each label's position among the known ones, in any type or spelling; or -1."""
    position = known.astype(object).get_indexer(labels.astype(object))
    if (position < 0).any():
        keys = pd.Series(range(len(known)), list(map(id_key, known)))
        keys = keys[~keys.index.duplicated(keep=False)]
        loose = keys.reindex(list(map(id_key, labels)), fill_value=-1).to_numpy()
        position = np.where(position < 0, loose, position)
    return position


def read_time(column: pd.Series) -> tuple[Array, list[str], Array | None]:
    """Return each row's response, the responses' names and, if known, their times."""
    _refuse_missing(column)
    if columns.is_ordered(column):
        used, codes = np.unique(column.cat.codes, return_inverse=True)
        labels = column.cat.categories[used]
        warn_of_text_order({column.name: list(labels)})
        numeric = columns.are_rising_numbers(labels)
        return (
            codes,
            [label_text(v) for v in labels],
            np.array(labels if numeric else used, float),
        )
    if (dates := read_dates(column)) is not None:
        moments, firsts, codes = np.unique(dates.elapsed, True, True)
        names = [_date_name(value) for value in column.iloc[firsts]]
        return codes, names, (moments - moments[0]) / DAY
    if (periods := read_periods(column)) is not None:
        codes, periods = pd.factorize(periods, sort=True)
        return codes, [str(period) for period in periods], periods.asi8.astype(float)
    values = columns.distinct(column)[1]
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
    return codes, [label_text(time) for time in times], times


def _date_name(value: Any) -> str:
    if isinstance(value, str):
        return value
    kind = pd.Timedelta if is_duration(value) else pd.Timestamp
    return str(kind(value)).removesuffix(" 00:00:00")


def label_text(label: Any) -> str:
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if whole else label)


def _refuse_missing(column: pd.Series) -> None:
    count = columns.is_missing(column).sum()
    if count:
        raise ValueError(
            f"Column {column.name!r} is missing in {count} rows that have data. Fill "
            "it in or drop those rows."
        )
