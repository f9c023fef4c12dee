"""Values that stand for "missing": declared, or marked so by Stata or SPSS."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ..._checks import listing, warn
from ..._state.fields import SavedFields
from ..._typing import Array
from ...exceptions import DataWarning
from . import columns
from .labelled_levels import non_answers

# A label, or a number as the closed range (low, high).
Code = str | tuple[float, float]
# Stata's missing doubles start here, and SPSS's is the most negative double.
_SYSTEM_MISSING = 2.0**1023


@dataclass(frozen=True)
class MissingCodes(SavedFields):
    """A checked ``missing_values``."""

    everywhere: list[Code] | None = None
    by_column: dict[str, list[Code]] = field(default_factory=dict)

    @classmethod
    def read(
        cls, given: Any, names: list[Any], attrs: Mapping[Any, Any]
    ) -> "MissingCodes":
        """`attrs` may hold the codes that an SPSS or Stata file declares."""
        by_column = {
            str(name): _read_codes(codes)
            for key in ("missing_ranges", "missing_user_values")
            if isinstance(attrs.get(key), Mapping)
            for name, codes in attrs[key].items()
        }
        if not isinstance(given, Mapping | pd.Series):
            return cls(None if given is None else _read_codes(given), by_column)
        known = set(map(str, names))
        _check_names(dict(given), known, names)
        declared = {
            str(name): _read_codes(codes)
            for name, codes in given.items()
            if str(name) in known
        }
        return cls(None, by_column | declared)

    def of(self, name: Any) -> list[Code]:
        return [*(self.everywhere or []), *self.by_column.get(str(name), [])]

    def is_settled(self, name: Any) -> bool:
        """Whether the user has told us all of this column's codes."""
        return self.everywhere == [] or str(name) in self.by_column

    def warn_of_unmatched(self, table: pd.DataFrame, are_responses: bool) -> None:
        """A file's reader may have replaced the declared numbers by their labels."""
        names = []
        for name in table.columns if self.everywhere or self.by_column else []:
            labels = _unmatched_labels(table[name], self.of(name))
            # A list for all columns is seldom meant for a covariate such as sex.
            is_meant = are_responses or self.by_column.get(str(name))
            if labels and (is_meant or non_answers(labels)):
                names.append(name)
        if names:
            labels = columns.distinct(table[names[0]])[1]
            warn(
                f"Column {listing(names)} holds labels, such as "
                f"{listing(non_answers(labels) or labels, 3)}, which the numbers declared "
                "as missing cannot match, so nothing is removed there. List the labels in "
                "missing_values=, read the file without its value labels or, if the "
                "numbers are for other columns, give them by column.",
                DataWarning,
            )

    def blank_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table, itself if it has no code."""
        suspect = np.array(
            [
                bool(self.of(name))
                or not isinstance(kind, np.dtype)
                or kind.kind == "O"
                for name, kind in zip(table.columns, table.dtypes)
            ],
            bool,
        )
        doubles = (table.dtypes == np.float64).to_numpy()
        if doubles.any():
            values = (table if doubles.all() else table.loc[:, doubles]).to_numpy()
            suspect[doubles] |= (np.abs(values) >= _SYSTEM_MISSING).any(axis=0)
        if not suspect.any():
            return table
        unlabelled = table.reset_index(drop=True).items()
        blanked = [
            blank(column, self.of(name)) if is_suspect else column
            for (name, column), is_suspect in zip(unlabelled, suspect)
        ]
        return (
            pd.concat(blanked, axis=1)
            .set_axis(table.index)
            .set_axis(table.columns, axis=1)
        )


def _check_names(given: dict[Any, Any], known: set[str], names: list[Any]) -> None:
    """A whole file's ``missing_ranges`` may name columns that were left behind."""
    unknown = [name for name in given if str(name) not in known]
    is_of_a_file = any(
        isinstance(codes, list) and any(isinstance(code, Mapping) for code in codes)
        for codes in given.values()
    )
    if is_of_a_file:
        spellings = set(map(columns.word, known))
        unknown = [name for name in unknown if columns.word(name) in spellings]
    if unknown:
        raise ValueError(
            f"missing_values names {listing(unknown)}, which is not a column; "
            f"those are {listing(names, 8)}."
        )
    if given and known.isdisjoint(map(str, given)):
        warn(
            f"missing_values names {listing(given)}, and none of the columns "
            f"{listing(names, 8)}, so it removes nothing. Were they renamed?",
            DataWarning,
        )


def _unmatched_labels(column: pd.Series, codes: list[Code]) -> list[Any]:
    """A column's labels, if its codes are all numbers and it has none of them."""
    are_numbers = all(
        isinstance(code, tuple) or np.isfinite(columns.number(code)) for code in codes
    )
    if not (codes and are_numbers and column.dtype.kind in "OU"):
        return []
    try:
        values = columns.distinct(_without_stata_missing(column))[1]
    except ValueError:  # it holds lists
        return []
    if _is_code(np.array([columns.number(v) for v in values]), codes, None).any():
        return []
    return columns.text_labels(values)


def _read_codes(given: Any) -> list[Code]:
    several = np.iterable(given) and not isinstance(given, str | Mapping)
    codes: list[Code] = []
    for code in given if several else [given]:
        low = high = code
        if isinstance(code, Mapping) and set(code) == {"lo", "hi"}:
            low = code["lo"]  # as pyreadstat gives SPSS's ranges
            high = code["hi"]
        if isinstance(low, str):
            codes.append(low.strip())
        elif (
            isinstance(low, Real)
            and isinstance(high, Real)
            and not isinstance(low, bool)
        ):
            codes.append((float(low), float(high)))
        elif code is not None and code is not pd.NA:
            raise ValueError(
                f"missing_values has {code!r}; give numbers or labels, as a list for "
                "all columns or a mapping by column."
            )
    return codes


def blank(column: pd.Series, codes: list[Code]) -> pd.Series:
    """Set a column's codes to missing, keeping whole numbers whole."""
    column = columns.without_arrow_dictionary(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        labels = blank(pd.Series(categories, dtype=object), codes)
        # In pandas 2.0, remove_categories would also sort the levels that remain.
        return column.cat.set_categories(categories[~columns.is_missing(labels)])
    if column.dtype.kind in "bmMc":
        return column
    if columns.is_numeric(column):
        values = columns.floats(column)
        is_system = (np.abs(values) >= _SYSTEM_MISSING) & np.isfinite(values)
        coded = is_system | _is_code(values, codes, column.dtype)
        if coded.any() and column.dtype.kind in "iu":
            column = column.astype("Int64")
        return column.mask(coded) if coded.any() else column
    column = _without_stata_missing(column)
    if not codes:
        return column
    positions, labels = columns.distinct(column)
    texts = [str(label).strip() for label in labels]
    coded = _is_code(np.array([columns.number(text) for text in texts]), codes, None)
    coded |= np.array([text in codes for text in texts], bool)
    return column.mask(np.append(coded, False)[positions])


def _without_stata_missing(column: pd.Series) -> pd.Series:
    if column.dtype != object or StataMissingValue not in set(map(type, column)):
        return column
    marks = np.array([isinstance(value, StataMissingValue) for value in column])
    return column.mask(marks)


def _is_code(values: Array, codes: list[Code], dtype: Any) -> Array:
    coded = np.zeros(len(values), bool)
    for code in codes:
        ends = np.array([columns.number(code)] * 2 if isinstance(code, str) else code)
        if str(dtype).lower().startswith(("float32", "float[")):
            with np.errstate(over="ignore"):
                ends = ends.astype(np.float32)  # the column holds -99.9 only roughly
        coded |= (values >= ends[0]) & (values <= ends[1])
    return coded
