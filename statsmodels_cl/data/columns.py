"""Read one column as people really store it."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._checks import listing, warn
from .._typing import Array
from ..exceptions import DataWarning

_MISSING_WORDS = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none"}
_TRUTH_WORDS = {"false": 0.0, "true": 1.0}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_LOOKS_NUMERIC = re.compile(r"[^\w\s(\[]{0,2}\s?\d[\d.,'\s]*(e[+-]?\d+)?\s?[^\w\s]?")


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return pandas, polars, Arrow or dict data as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data):
        columns = data.get_columns() if hasattr(data, "columns") else [data]
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        f"{argument} must be a DataFrame or a dict of columns, "
        f"not {type(data).__name__}."
    )


def is_polars(data: Any) -> bool:
    return type(data).__module__.split(".")[0] == "polars"


def _from_polars(column: Any) -> Any:
    # Column by column, because polars' own conversion needs pyarrow.
    if type(column.dtype).__name__ == "Enum":
        order = column.dtype.categories.to_list()
        return pd.Categorical(column.to_list(), order, ordered=True)
    return column.to_numpy()


def check_columns(frame: pd.DataFrame, names: list[Any], role: str) -> None:
    """Require each name to be exactly one column of the frame."""
    absent = [name for name in names if name not in frame.columns]
    if absent:
        raise ValueError(
            f"The {role} {listing(absent)} is not a column of the data. "
            + name_hint(frame, absent[0])
        )
    repeated = set(frame.columns[frame.columns.duplicated()]).intersection(names)
    if repeated:
        raise ValueError(
            f"The data have several columns named {listing(repeated)}; rename them."
        )


def name_hint(frame: pd.DataFrame, name: Any) -> str:
    """Suggest why `name` was not found."""
    if len(frame.columns) == 1 and re.search(r"[;\t|]", str(frame.columns[0])):
        return "The table has one column; read the file with the right sep=."
    wanted = str(name).casefold()
    near = [column for column in frame.columns if wanted in str(column).casefold()]
    if near:
        return (
            f"Did you mean {listing(near, 3)}? In a formula, write a name with "
            'spaces or punctuation as Q("my name").'
        )
    return f"The columns are {listing(frame.columns, 8)}."


def plain(column: pd.Series) -> pd.Series:
    """Unwrap Arrow dictionaries and unordered categoricals."""
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if hasattr(arrow, "ordered"):
        values = column.array.__arrow_array__().to_pandas().array
        column = pd.Series(values, column.index, name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        return column.astype(object)
    return column


def is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def is_numeric(column: pd.Series) -> bool:
    kind = getattr(column.dtype, "kind", "O")
    return kind in "biuf"


def is_missing(column: pd.Series) -> Array:
    """Mark NaN, None, pd.NA and blank text."""
    if is_numeric(column):
        return np.isnan(_floats(column))
    return _distinct(column)[0] < 0


def _floats(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float)
    return column.astype("Float64").to_numpy(dtype=float, na_value=np.nan)


def _distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return codes, -1 where missing, and the values they stand for."""
    codes, values = pd.factorize(column.astype(object))
    blank = np.array([isinstance(v, str) and not v.strip() for v in values], bool)
    recode = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)
    return recode[codes], list(values[~blank])


def _word(value: Any) -> str:
    text = unicodedata.normalize("NFC", str(value))
    return text.strip().casefold().replace("\N{MINUS SIGN}", "-")


def try_numbers(column: pd.Series, name: Any) -> Array | None:
    """Return the column as floats, or None if it holds labels.

    A column that is mostly numbers but cannot be read in one way is an error.
    """
    if is_numeric(column):
        return _floats(column)
    codes, values = _distinct(column)
    words = [_word(value) for value in values]
    filled = [word for word in words if word not in _MISSING_WORDS]
    if all(word in _TRUTH_WORDS for word in filled):
        parsed = [_TRUTH_WORDS.get(word, np.nan) for word in words]
    elif all(_PLAIN.fullmatch(word) for word in filled) or _has_decimal_commas(filled):
        parsed = [
            np.nan if word in _MISSING_WORDS else float(word.replace(",", "."))
            for word in words
        ]
    else:
        _refuse_damaged_numbers(name, codes, values, words)
        return None
    return np.append(parsed, np.nan)[codes]


def _has_decimal_commas(words: list[str]) -> bool:
    """Whether commas can only be decimal marks, as in 1,5 but not 1,500."""
    return all(_DECIMAL_COMMA.fullmatch(word) for word in words) and any(
        "," in word and not _THOUSANDS.fullmatch(word) for word in words
    )


def _refuse_damaged_numbers(
    name: Any, codes: Array, values: list[Any], words: list[str]
) -> None:
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(word)) for word in words])
    if numeric[codes[codes >= 0]].mean() <= 0.5:
        return
    odd = [
        value
        for value, word in zip(values, words)
        if word not in _MISSING_WORDS and not _PLAIN.fullmatch(word)
    ]
    raise ValueError(
        f"Column {name!r} holds numbers as text, but {listing(odd, 3)} cannot be "
        "read as a number in one way only. Read the file with decimal=, thousands= "
        "or na_values=, or convert the column with pandas.to_numeric. If these are "
        "labels, make the column an ordered categorical or, for a covariate, use C()."
    )


def as_numbers(column: pd.Series, name: Any) -> Array:
    values = try_numbers(column, name)
    if values is None:
        raise ValueError(
            f"Column {name!r} must be numeric but holds "
            f"{listing(_distinct(column)[1], 3)}. Recode it as numbers; ordered "
            "labels as responses need families.Ordinal."
        )
    return values


def as_labels(column: pd.Series, name: Any) -> tuple[Array, list[Any]]:
    """Return codes and labels, refusing labels that look like one another."""
    codes, labels = _distinct(column)
    seen: dict[str, Any] = {}
    for label in labels:
        twin = seen.setdefault(_word(label), label)
        if twin is not label:
            raise ValueError(
                f"Column {name!r} has the labels {twin!r} and {label!r}, which differ "
                "only in case, outer spaces or type. Tidy them, for instance with "
                ".str.strip().str.lower(), or rename one if they really differ."
            )
    return codes, labels


def as_covariate(column: pd.Series, name: Any, categorical: bool) -> pd.Series:
    """Return a column in a form that patsy reads rightly.

    `categorical` says that the formula treats the column as labels.
    """
    if isinstance(column.dtype, np.dtype) and is_numeric(column):
        # Narrow integers would overflow in I(x**2).
        return column.astype(np.int64) if column.dtype.kind in "iu" else column
    if types.is_datetime64_any_dtype(column.dtype):
        return column
    if is_numeric(column):
        kind = column.dtype.kind
        complete = not is_missing(column).any()
        dtype = {"b": bool, "i": np.int64, "u": np.int64}.get(kind, float)
        values = _floats(column).astype(dtype if complete else float)
        return pd.Series(values, column.index)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    numbers = None if declared or categorical else try_numbers(column, name)
    if numbers is not None:
        return _from_text(column, name, numbers)
    codes, labels = as_labels(column if declared else plain(column), name)
    if declared:
        unused = column.cat.categories.difference(pd.Index(labels), sort=False)
        return column.cat.remove_categories(unused)
    return pd.Series(np.array([*labels, None], object)[codes], column.index, object)


def _from_text(column: pd.Series, name: Any, numbers: Array) -> pd.Series:
    values = _distinct(column)[1]
    if all(_word(v) in _TRUTH_WORDS for v in values) and not np.isnan(numbers).any():
        return pd.Series(numbers.astype(bool), column.index)
    whole = np.all(np.isnan(numbers) | (numbers == np.round(numbers)))
    if whole and 2 < len(values) <= 12 and isinstance(values[0], str):
        warn(
            f"Column {name!r} holds a few whole numbers as text and is used as a "
            f"number. Write C({name}) if they are category codes.",
            DataWarning,
        )
    return pd.Series(numbers, column.index)
