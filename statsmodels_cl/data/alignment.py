"""Line up ``subset``, ``groups``, ``offset`` and their like with a table's rows."""

import datetime
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from . import columns


@dataclass(frozen=True)
class Extras:
    """The optional columns, each with a row for every row of the table."""

    groups: pd.Series | None = None
    time: pd.Series | None = None
    offset: Array | None = None  # (rows, 1 or d), the log of exposure included
    freq_weights: Array | None = None

    def take(self, rows: Array) -> "Extras":
        values = (getattr(self, field.name) for field in fields(self))
        return Extras(*(v if v is None else v.take(rows, axis=0) for v in values))


def read_extras(
    frame: pd.DataFrame,
    responses: list[str],
    groups: Any = None,
    time: Any = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
) -> Extras:
    shift = _numbers(offset, "offset", frame, responses)
    exposed = _numbers(exposure, "exposure", frame, responses)
    if exposed is not None:
        if (exposed <= 0).any():
            raise ValueError(
                "exposure must be positive; drop the rows where it is not."
            )
        shift = np.log(exposed) + (0 if shift is None else shift)
    freq = _numbers(freq_weights, "freq_weights", frame, [])
    if freq is not None and ((freq < 0) | (freq % 1 > 0)).any():
        raise ValueError(
            "freq_weights count units, so they must be whole numbers and not "
            "negative. Sampling weights are not supported."
        )
    return Extras(
        _labels(groups, "groups", frame),
        _labels(time, "time", frame),
        shift,
        None if freq is None else freq[:, 0],
    )


def _aligned(value: Any, argument: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Return column names, an array or a pandas object in the frame's row order."""
    names = [value] if isinstance(value, str) else value
    listed = isinstance(names, list) and all(isinstance(name, str) for name in names)
    if listed and (len(names) == 1 or len(names) != len(frame)):
        columns.check_columns(frame, names, argument)
        return frame[names]
    if isinstance(value, pd.Series | pd.DataFrame):
        return _by_index(pd.DataFrame(value), argument, frame.index)
    if columns.is_polars(value):
        value = columns.as_frame(value)
    if np.ndim(value) not in (1, 2) or len(value) != len(frame):
        raise ValueError(
            f"{argument} has shape {np.shape(value)}, but the data have {len(frame)} "
            "rows. Give a column name, or one value for each row."
        )
    return pd.DataFrame(value)


def _by_index(table: pd.DataFrame, argument: str, index: pd.Index) -> pd.DataFrame:
    unlabelled = index.equals(pd.RangeIndex(len(index)))
    if table.index.equals(index):
        return table
    if table.index.is_unique and index.is_unique and index.isin(table.index).all():
        return table.reindex(index)
    hint = "" if unlabelled else ", or give it the same index"
    raise ValueError(
        f"The index of {argument} ({len(table)} rows) does not match that of the data "
        f"({len(index)} rows). Pass an array in the order of the rows{hint}."
    )


def _labels(value: Any, argument: str, frame: pd.DataFrame) -> pd.Series | None:
    if value is None:
        return None
    table = _aligned(value, argument, frame)
    if table.shape[1] != 1:
        raise ValueError(f"{argument} must be one column, not {table.shape[1]}.")
    column = table.iloc[:, 0]
    return column.rename(column.name if isinstance(column.name, str) else argument)


def _numbers(
    value: Any, argument: str, frame: pd.DataFrame, responses: list[str]
) -> Array | None:
    if value is None:
        return None
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = np.full(len(frame), value)
    table = _aligned(value, argument, frame)
    if table.shape[1] not in (1, max(len(responses), 1)):
        raise ValueError(
            f"{argument} has {table.shape[1]} columns; give one"
            + (", or one for each response." if responses else ".")
        )
    if set(table.columns) == set(responses):
        table = table[responses]
    values = np.column_stack(
        [columns.as_numbers(c, argument) for _, c in table.items()]
    )
    if np.isinf(values).any():
        raise ValueError(f"{argument} has infinite values; correct or drop those rows.")
    return values


def subset_rows(subset: Any, frame: pd.DataFrame) -> Array:
    """Return the positions that a mask or a list of index labels picks."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, slice) or callable(subset):
        numbered = frame.assign(**{" row": np.arange(len(frame))})
        return numbered.loc[subset, " row"].to_numpy()
    if np.ndim(subset) != 1:
        raise ValueError(
            f"subset must be a boolean mask or a list of index labels, not {subset!r}."
        )
    if pd.api.types.infer_dtype(pd.Series(subset), skipna=True) == "boolean":
        mask = _aligned(subset, "subset", frame).iloc[:, 0]
        return np.flatnonzero(columns.as_numbers(mask, "subset") == 1)
    labels = pd.Index(subset)
    absent = labels[~labels.isin(frame.index)]
    if len(absent):
        raise ValueError(f"subset has the label {listing(absent)}, not in the index.")
    return frame.index.get_indexer_for(
        labels if frame.index.is_unique else labels.unique()
    )


def read_groups(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes that do not depend on the order of the rows, and their labels."""
    _refuse_missing(column)
    if columns.is_numeric(column):
        codes, labels = pd.factorize(column, sort=True)
        return codes, pd.Index(labels.tolist(), name=column.name)
    codes, labels = columns.as_labels(column, column.name)
    order = np.argsort([str(label) for label in labels])
    return np.argsort(order)[codes], pd.Index(labels, name=column.name)[order]


def read_time(column: pd.Series) -> tuple[Array, list[str], Array | None]:
    """Return each row's response, the responses' names and, if known, their times."""
    _refuse_missing(column)
    column = columns.plain(column)
    if columns.is_ordered(column):
        columns.as_labels(column, column.name)
        used, codes = np.unique(column.cat.codes, return_inverse=True)
        labels = column.cat.categories[used]
        numeric = labels.dtype.kind in "iuf" and labels.is_monotonic_increasing
        return (
            codes,
            [_name(v) for v in labels],
            np.array(labels if numeric else used, float),
        )
    first = column.iloc[0]
    if isinstance(first, str) and column.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
        column = pd.to_datetime(column.astype(object), format="ISO8601")
        first = column.iloc[0]
    if isinstance(first, pd.Period):
        codes, periods = pd.factorize(pd.PeriodIndex(column), sort=True)
        return codes, [str(period) for period in periods], periods.asi8.astype(float)
    if isinstance(first, datetime.date | datetime.timedelta | np.datetime64):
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
    times, codes = np.unique(numbers, return_inverse=True)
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
