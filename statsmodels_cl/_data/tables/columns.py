"""Read one column as people really store it."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning

# Among numbers only. The last are SPSS's in a spreadsheet, and Stata's and SAS's.
_MISSING_WORD = re.compile(r"|na|nan|n/a|#n/a|<na>|null|none|#null!|\.[a-z]?")
_TRUTH_WORDS = {"false": 0.0, "true": 1.0}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_LOOKS_NUMERIC = re.compile(
    r"[^\w\s(\[]{0,2}\s?\d[\d.,'\s]*(e[+-]?\d+)?\s?[^\w\s]?"
    r"|\(\d[\d,]*\.\d+\)"  # an accountant's negative number
)
_ALLELE_PAIRS = re.compile(r"(([a-z])[/|]?\2)+", re.IGNORECASE)
_MOST_HEADER_ROWS = 3


def without_arrow_dictionary(column: pd.Series) -> pd.Series:
    """Turn an Arrow dictionary into a categorical."""
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow, "ordered"):
        return column
    values = column.array.__arrow_array__().to_pandas().array
    return pd.Series(values, column.index, name=column.name)


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_ordered(column: pd.Series) -> bool:
    return is_categorical(column) and bool(column.dtype.ordered)


def are_rising_numbers(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iuf" and bool(labels.is_monotonic_increasing)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def is_missing(column: pd.Series) -> Array:
    """Mark NaN, None, pd.NA and blank text."""
    if is_numeric(column):
        return np.isnan(floats(column))
    missing = np.array(column.isna(), bool)
    if column.dtype.kind in "mM":
        return missing
    try:
        return distinct(column)[0] < 0
    except ValueError:  # it holds lists, which an expression may still use
        return missing


def floats(column: pd.Series) -> Array:
    """A numeric column of any storage, with NaN where it is missing."""
    if isinstance(column.dtype, np.dtype | pd.SparseDtype):
        return np.asarray(column, dtype=float)
    return column.astype("Float64").to_numpy(dtype=float, na_value=np.nan)


def distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return codes, -1 where missing, and the values they stand for."""
    if not isinstance(column.dtype, pd.StringDtype):  # which is quicker as it is stored
        column = column.astype(object)
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise ValueError(
            f"Column {column.name!r} holds lists or the like; give one value a cell."
        ) from None
    values = values.astype(object)
    blank = np.array([isinstance(v, str) and not v.strip() for v in values], bool)
    recode = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)
    return recode[codes], list(values[~blank])


def word(value: Any) -> str:
    """A label without its case, outer spaces and typographic variants."""
    text = unicodedata.normalize("NFC", str(value))
    return text.strip().casefold().replace("\N{MINUS SIGN}", "-")


def number(label: Any) -> float:
    """The number that one label spells, or NaN."""
    try:
        return float(word(label).replace(",", "."))
    except ValueError:
        return np.nan


def _filled_words(values: list[Any]) -> list[str]:
    return [text for text in map(word, values) if not _MISSING_WORD.fullmatch(text)]


def text_labels(values: list[Any]) -> list[str]:
    """Those that spell neither a number, a truth nor a missing value."""
    return [
        value
        for value in values
        if isinstance(value, str)
        and np.isnan(number(value))
        and not (_MISSING_WORD.fullmatch(word(value)) or word(value) in _TRUTH_WORDS)
    ]


def holds_truths(column: pd.Series) -> bool:
    """Whether an object column holds only True and False, as such or as text."""
    words = _filled_words(distinct(column)[1])
    return bool(words) and all(text in _TRUTH_WORDS for text in words)


def try_numbers(column: pd.Series, name: Any) -> Array | None:
    """Return the column as floats, or None if it holds labels.

    A column that is mostly numbers but cannot be read in one way is an error.
    """
    if is_numeric(column):
        return floats(column)
    codes, values = distinct(column)
    words = [word(value) for value in values]
    filled = _filled_words(values)
    if all(text in _TRUTH_WORDS for text in filled):
        parsed = [_TRUTH_WORDS.get(text, np.nan) for text in words]
    elif all(_PLAIN.fullmatch(text) for text in filled) or _has_decimal_commas(filled):
        parsed = [
            np.nan if _MISSING_WORD.fullmatch(text) else float(text.replace(",", "."))
            for text in words
        ]
    else:
        _refuse_damaged_numbers(name, codes, values, words)
        return None
    return np.append(parsed, np.nan)[codes]


def _has_decimal_commas(words: list[str]) -> bool:
    """Whether commas can only be decimal marks, as in 1,5 but not 1,500."""
    return all(_DECIMAL_COMMA.fullmatch(text) for text in words) and any(
        "," in text and not _THOUSANDS.fullmatch(text) for text in words
    )


def _refuse_damaged_numbers(
    name: Any, codes: Array, values: list[Any], words: list[str]
) -> None:
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(text)) for text in words])
    if numeric[codes[codes >= 0]].mean() <= 0.5:
        return
    odd = [
        j
        for j, text in enumerate(words)
        if not _MISSING_WORD.fullmatch(text) and not _PLAIN.fullmatch(text)
    ]
    if censored := [
        values[j] for j in odd if words[j].startswith(("<", ">", "≤", "≥"))
    ]:
        raise ValueError(
            f"Column {name!r} has values beyond a limit, such as {listing(censored, 3)}. Replace "
            "each by its number and, for a response, give the limits as limits=(lower, upper)."
        )
    raise ValueError(
        f"Column {name!r} holds numbers as text, but {listing([values[j] for j in odd], 3)} "
        "cannot be read as a number in one way only. Read the file with decimal= or "
        "thousands=, list codes in missing_values=, or convert the column with "
        "pandas.to_numeric. If these are labels, make the column an ordered categorical "
        f"or, for a covariate, use C().{header_hint(np.isin(codes, odd))}"
    )


def header_hint(is_odd: Array) -> str:
    """Explain odd values that fill the first rows and no others."""
    count = int(is_odd.sum())
    if not 0 < count <= _MOST_HEADER_ROWS < len(is_odd) or not is_odd[:count].all():
        return ""
    return (
        " That is at the top of the table: if the file has several header rows, read it "
        f"with skiprows={list(range(1, count + 1))}."
    )


def read_numbers(column: pd.Series, name: Any) -> Array | None:
    """As `try_numbers`, for a column that will be used as numbers if it can be."""
    numbers = try_numbers(column, name)
    if numbers is None or is_numeric(column) or np.isnan(numbers).all():
        return numbers
    for answer in distinct(column[np.isnan(numbers)])[1]:
        if word(answer) == "none":
            warn(
                f"Column {name!r} has {answer!r} among its numbers, and it is read as "
                "missing. If it is an answer, recode it or list it in "
                f"Ordinal(levels=); if not, say so with missing_values=[{answer!r}].",
                DataWarning,
            )
    return numbers


def as_numbers(column: pd.Series, name: Any) -> Array:
    values = read_numbers(column, name)
    if values is None:
        raise ValueError(
            f"Column {name!r} must be numeric but holds "
            f"{listing(distinct(column)[1], 3)}. Recode it as numbers; ordered "
            "labels as responses need families.Ordinal."
        )
    return values


def as_labels(
    column: pd.Series, name: Any, declared: list[Any] | None = None
) -> tuple[Array, list[Any]]:
    """Return codes and labels, refusing look-alikes that the user has not declared."""
    codes, labels = distinct(column)
    message = None if is_categorical(column) else look_alikes(labels, name, declared)
    if message:
        raise ValueError(message)
    return codes, labels


def look_alikes(labels: list[Any], name: Any, declared: Any = None) -> str | None:
    """Describe two labels that are probably one, if there are such."""
    seen: dict[str, Any] = {}
    for label in labels:
        twin = seen.setdefault(_meaning(label), label)
        if twin is label or (declared and twin in declared and label in declared):
            continue
        return (
            f"Column {name!r} has the labels {twin!r} and {label!r}, which differ only "
            "in case, outer spaces or type. Tidy them, for instance with "
            ".str.strip().str.lower(), or make the column a categorical if they really "
            "differ."
        )
    return None


def _meaning(label: Any) -> str:
    """Return a key that is equal for labels that probably mean the same.

    Case is kept where it carries meaning, as in the genotype ``Aa``.
    """
    if isinstance(label, str) and _ALLELE_PAIRS.fullmatch(label.strip()):
        return "".join(sorted(label.strip()))
    return word(label)
