"""How an expression sees a column. The fit decides, and new data follow."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._state.labels import decode_labels, encode_labels
from ...exceptions import DataWarning
from ..tables import columns

NUMBER = "number"
WHOLE = "whole"
TRUTH = "truth"
LABELS = "labels"
CATEGORIES = "categories"
DATES = "dates"
DURATIONS = "durations"
AS_GIVEN = "as given"
# For saved files that do not say how the fit read a column.
GUESSED = "guessed"
GUESSED_LABELS = "guessed labels"

_BY_KIND = {"b": TRUTH, "i": WHOLE, "u": WHOLE, "f": NUMBER, "M": DATES, "m": DURATIONS}
_MOST_CODES = 12  # whole numbers in text that are more likely categories than amounts
_LARGEST_WHOLE = 2.0**63


@dataclass(frozen=True)
class Reading:
    """One of the kinds above, with the categories of a categorical."""

    kind: str
    categories: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: Any, name: str, keeps_text: bool) -> "Reading":
        """Text that holds numbers is read as numbers, unless `keeps_text`."""
        if not isinstance(column, pd.Series):
            return cls(AS_GIVEN)
        if columns.is_categorical(column):
            categories = column.cat.categories
            return cls(CATEGORIES, categories.tolist(), bool(column.cat.ordered))
        if column.dtype.kind in _BY_KIND:
            return cls(_BY_KIND[column.dtype.kind])
        if isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
            return cls(AS_GIVEN)
        if keeps_text or columns.try_numbers(column, name) is None:
            return cls(LABELS)
        return cls(TRUTH if columns.holds_truths(column) else NUMBER)

    def state(self) -> tuple[str, Any, bool]:
        return self.kind, encode_labels(self.categories), self.ordered

    @classmethod
    def from_state(cls, state: tuple[str, Any, bool]) -> "Reading":
        kind, categories, ordered = state
        return cls(kind, decode_labels(categories), ordered)

    def read(self, column: Any, name: str) -> Any:
        """Return the column in a form that NumPy and pandas compute with rightly."""
        if self.kind == AS_GIVEN:
            return column
        if self.kind in (GUESSED, GUESSED_LABELS):
            as_labels = self.kind == GUESSED_LABELS or columns.is_categorical(column)
            plain = column.astype(object) if columns.is_categorical(column) else column
            return Reading.of(plain, name, as_labels).read(plain, name)
        if self.kind == LABELS:
            values = np.where(columns.is_missing(column), np.nan, column.astype(object))
            return pd.Series(values, column.index, object, column.name)
        if self.kind == CATEGORIES:
            return self._categorical(column, name)
        if self.kind in (DATES, DURATIONS):
            return self._times(column, name)
        return self._numbers(column, name)

    def _numbers(self, column: pd.Series, name: str) -> pd.Series:
        """Narrow types would overflow in x**2, and NumPy does not know pd.NA."""
        if self.kind == NUMBER and column.dtype == np.float32:
            return column
        values = columns.as_numbers(column, name)
        known = values[~np.isnan(values)]
        if self.kind == TRUTH and not np.isin(known, (0, 1)).all():
            raise ValueError(
                f"Column {name!r} held True and False in the fit, but now has "
                f"{known[~np.isin(known, (0, 1))][0]:g}."
            )
        is_complete = len(known) == len(values)
        if self.kind == TRUTH and is_complete:
            values = values.astype(bool)
        elif self.kind == WHOLE and is_complete and _are_whole(values):
            exact = column if column.dtype.kind in "iu" else values
            values = np.asarray(exact, np.int64)
        return pd.Series(values, column.index, name=column.name)

    def _categorical(self, column: pd.Series, name: str) -> pd.Series:
        categories = pd.Index(self.categories, tupleize_cols=False)
        codes, labels = columns.distinct(column)
        position = {category: j for j, category in enumerate(self.categories or [])}
        unknown = [label for label in labels if label not in position]
        if unknown:
            raise ValueError(
                f"Column {name!r} has the value {listing(unknown)}, which is not among "
                f"its categories in the fit, {listing(categories, 10)}."
            )
        recoded = np.array([*(position[label] for label in labels), -1])[codes]
        values = pd.Categorical.from_codes(recoded, categories, self.ordered)
        return pd.Series(values, column.index, name=column.name)

    def _times(self, column: pd.Series, name: str) -> pd.Series:
        if _BY_KIND.get(column.dtype.kind) == self.kind:
            return column
        try:
            if columns.is_numeric(column) and column.notna().any():
                raise ValueError("it has numbers")
            if self.kind == DURATIONS:
                return pd.to_timedelta(column.astype(object))
            return pd.to_datetime(column.astype(object), format="ISO8601")
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {name!r} held {self.kind} in the fit, so it must here too."
            ) from None


def _are_whole(values: Any) -> bool:
    return bool(
        ((values == np.round(values)) & (np.abs(values) < _LARGEST_WHOLE)).all()
    )


def warn_of_codes_in_text(column: pd.Series, name: str) -> None:
    """For text that is read as numbers, where statsmodels would make categories."""
    texts = [value for value in columns.distinct(column)[1] if isinstance(value, str)]
    numbers = columns.as_numbers(column.dropna(), name)
    if not _are_whole(numbers[~np.isnan(numbers)]):
        return
    is_padded = any(re.match(r"\s*0\d", text) for text in texts)
    if is_padded or 2 < len(texts) <= _MOST_CODES:
        warn(
            f"Column {name!r} holds whole numbers as text and is used as a number. "
            f"Write C({name}) if they are category codes.",
            DataWarning,
        )
