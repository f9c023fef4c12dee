"""Turn response columns into numbers, or into positions among ordered levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from . import columns

_MOST_LEVELS = 30
_MOST_FRACTIONAL_LEVELS = 12
_LARGEST_PLAIN = 2**31


@dataclass(frozen=True, eq=False)
class Encoded:
    """The responses as (d, n) numbers, with the labels that those stand for."""

    y: Array
    levels: list[list[Any]] | None = None
    binary_labels: list[list[Any]] | None = None
    declared: list[str] = field(default_factory=list)  # the user gave their levels
    common_levels: Array | None = None  # (d,) marks those with one set of thresholds
    has_trials: Array | None = None  # (d,), if `trials` are only for some


def numeric_responses(table: pd.DataFrame) -> Array:
    """Return the columns as the rows of a new float array."""
    if _are_plain_numbers(table):
        values = np.array(table.to_numpy().T, dtype=float, order="C")
    else:
        values = np.array([columns.as_numbers(c, name) for name, c in table.items()])
    _refuse_infinite(values, table.columns)
    return values


def _are_plain_numbers(table: pd.DataFrame) -> bool:
    return all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(table.dtypes))


def _refuse_infinite(values: Array, names: Sequence[Any]) -> None:
    infinite = np.flatnonzero(np.isinf(values).any(axis=1))
    if infinite.size:
        raise ValueError(
            f"The response {listing(names[j] for j in infinite.tolist())} has infinite "
            "values. Set them to NaN to treat them as missing."
        )


def ordinal_responses(
    table: pd.DataFrame,
    declared: Sequence[Any] | Mapping[str, Sequence[Any]] | None,
    keyword: str = "Ordinal(levels=[...])",
) -> Encoded:
    """Return each column's positions among its levels, which `keyword` declares."""
    if declared is None and (plain := _plain_ordinal(table)):
        return plain
    if isinstance(declared, Mapping):
        unknown = [name for name in declared if name not in table.columns]
        if unknown:
            raise ValueError(f"levels names {listing(unknown)}, not a response.")
    codes = np.empty(table.shape[::-1])
    levels = []
    listed = []
    for j, (name, column) in enumerate(table.items()):
        order = declared.get(name) if isinstance(declared, Mapping) else declared
        if order is not None:
            listed.append(name)
        elif columns.is_ordered(column):
            order = column.cat.categories.tolist()
        codes[j], labels = _ordinal(column, name, order, keyword)
        levels.append(labels)
    return Encoded(codes, levels, declared=listed)


def _plain_ordinal(table: pd.DataFrame) -> Encoded | None:
    """Read all columns at once, if each holds whole numbers in a short range."""
    if not (table.size and _are_plain_numbers(table)):
        return None
    y = numeric_responses(table)
    levels = []
    for row in y:
        is_seen = ~np.isnan(row)
        values = row if is_seen.all() else row[is_seen]
        if not (values.size and np.abs(values).max() < _LARGEST_PLAIN):
            return None
        whole = values.astype(np.intp)
        least = whole.min()
        if whole.max() - least >= _MOST_LEVELS or (whole != values).any():
            return None
        whole -= least
        is_used = np.bincount(whole) > 0
        row[is_seen] = (np.cumsum(is_used) - 1.0).take(whole)
        levels.append((least + np.flatnonzero(is_used)).tolist())
    return Encoded(y, levels)


def with_common_levels(encoded: Encoded, names: list[str], common: Array) -> Encoded:
    """Give the responses that `common` marks one set of thresholds."""
    assert encoded.levels is not None
    first, *others = np.flatnonzero(common)
    for j in others:
        if encoded.levels[j] != encoded.levels[first]:
            raise ValueError(
                f"thresholds='common' needs the same levels in every response, but "
                f"{names[first]!r} has {listing(encoded.levels[first], 8)} and {names[j]!r} has "
                f"{listing(encoded.levels[j], 8)}. If they are on one scale and a level was "
                "merely not chosen, declare it with Ordinal(levels=[...])."
            )
    return replace(encoded, common_levels=common)


def _ordinal(
    column: pd.Series, name: Any, order: Sequence[Any] | None, keyword: str
) -> tuple[Array, list[Any]]:
    if order is not None:
        return positions(column, name, list(order)), list(order)
    numbers = columns.read_numbers(column, name)
    if numbers is None:
        labels = columns.as_labels(column, name)[1]
        raise ValueError(
            f"The order of the labels {listing(labels)} in response {name!r} is not "
            f"known. Give it, lowest first, with {keyword} or make the "
            "column an ordered categorical. For genotypes, use allele_counts()."
        )
    _refuse_infinite(numbers[None], [name])
    codes, values = pd.factorize(numbers, sort=True)
    whole = np.array_equal(values, np.round(values))
    most = _MOST_LEVELS if whole else min(_MOST_FRACTIONAL_LEVELS, len(codes) // 2)
    if len(values) > most:
        raise ValueError(
            f"The response {name!r} has {len(values)} distinct values and looks "
            "continuous. Use families.Gaussian, group it with pandas.cut, or confirm "
            f"its levels with {keyword}."
        )
    labels = [int(value) if whole else float(value) for value in values]
    return np.where(codes < 0, np.nan, codes), labels


def positions(column: pd.Series, name: Any, order: list[Any]) -> Array:
    """Return each value's place among the declared levels."""
    if all(isinstance(level, Real) for level in order):
        numbers = columns.read_numbers(column, name)
        column = column if numbers is None else pd.Series(numbers)
    codes, labels = columns.as_labels(column, name, order)
    # Beside a label such as "None", a file's numbers have come as text.
    position: dict[Any, int] = {str(level): i for i, level in enumerate(order)}
    position |= {level: i for i, level in enumerate(order)}
    unknown = [j for j, label in enumerate(labels) if label not in position]
    if unknown:
        hint = columns.header_hint(np.isin(codes, unknown))
        raise ValueError(
            f"The response {name!r} has the value {listing(labels[j] for j in unknown)}, "
            f"which is not among the levels {listing(order, 10)}. Check case and outer "
            f"spaces, or add it to levels or to missing_values=.{hint}"
        )
    return np.array([*(position[label] for label in labels), np.nan])[codes]


def holds_labels(table: pd.DataFrame) -> bool:
    return not _are_plain_numbers(table) and any(
        columns.try_numbers(column, name) is None for name, column in table.items()
    )


def binary_responses(table: pd.DataFrame) -> Encoded:
    """Code the lower of two values as 0 and the higher as 1."""
    if all(columns.is_numeric(column) for _, column in table.items()):
        y = numeric_responses(table)
        if (np.isnan(y) | (y == 0) | (y == 1)).all():
            return Encoded(y)
    found = {name: _binary_values(column, name) for name, column in table.items()}
    ordered = [name for name, column in table.items() if columns.is_ordered(column)]
    # Sorted apart, "disagree" in one column would count like "yes" in another.
    others = {name: own for name, own in found.items() if name not in ordered}
    if all(set(own) <= {0, 1} for own in others.values()):
        shared = [0, 1]
    else:
        shared = list(dict.fromkeys(value for own in others.values() for value in own))
        if not any(columns.is_categorical(table[name]) for name in others):
            are_numbers = all(isinstance(value, Real) for value in shared)
            shared.sort(
                key=None if are_numbers else lambda value: str(value).casefold()
            )
    labels = [found[name] if name in ordered else shared for name in table.columns]
    for name, own in zip(table.columns, labels):
        if len(own) != 2:
            raise ValueError(
                "Binary responses must be coded 0/1, or with the same two numbers or "
                f"labels, but {name!r} and the others have {listing(own)}. Recode them, "
                "or make each an ordered categorical of two levels."
            )
    y = np.array(
        [positions(c, name, own) for (name, c), own in zip(table.items(), labels)]
    )
    return Encoded(
        y, binary_labels=None if all(own == [0, 1] for own in labels) else labels
    )


def _binary_values(column: pd.Series, name: Any) -> list[Any]:
    numbers = columns.read_numbers(column, name)
    if numbers is not None:
        present = np.unique(numbers[~np.isnan(numbers)]).tolist()
        values = [int(value) if value.is_integer() else value for value in present]
        if set(values) <= {0, 1}:
            return [0, 1] if columns.is_ordered(column) else values
        if not columns.is_ordered(column):
            return values
    if columns.is_categorical(column):
        categories = column.cat.categories
        used = (
            categories if len(categories) == 2 else categories[categories.isin(column)]
        )
        return used.tolist()
    return columns.as_labels(column, name)[1]
