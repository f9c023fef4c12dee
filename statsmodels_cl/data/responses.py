"""Turn response columns into numbers, or into positions among ordered levels."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from . import columns

_MOST_LEVELS = 30
_MOST_FRACTIONAL_LEVELS = 12


def numeric_responses(table: pd.DataFrame) -> Array:
    """Return the columns as the rows of a new float array."""
    if all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(table.dtypes)):
        values = np.array(table.to_numpy().T, dtype=float, order="C")
    else:
        values = np.array([columns.as_numbers(c, name) for name, c in table.items()])
    _refuse_infinite(values, table.columns)
    return values


def _refuse_infinite(values: Array, names: Sequence[Any]) -> None:
    infinite = np.flatnonzero(np.isinf(values).any(axis=1))
    if infinite.size:
        raise ValueError(
            f"The response {listing(names[j] for j in infinite.tolist())} has infinite "
            "values. Set them to NaN to treat them as missing."
        )


def ordinal_responses(
    table: pd.DataFrame, declared: Sequence[Any] | Mapping[str, Sequence[Any]] | None
) -> tuple[Array, list[list[Any]]]:
    """Return each column's positions among its levels, and those levels."""
    if isinstance(declared, Mapping):
        unknown = [name for name in declared if name not in table.columns]
        if unknown:
            raise ValueError(f"levels names {listing(unknown)}, not a response.")
    codes = np.empty(table.shape[::-1])
    levels = []
    for j, (name, column) in enumerate(table.items()):
        order = declared.get(name) if isinstance(declared, Mapping) else declared
        codes[j], labels = _ordinal(columns.plain(column), name, order)
        levels.append(labels)
    return codes, levels


def _ordinal(
    column: pd.Series, name: Any, order: Sequence[Any] | None
) -> tuple[Array, list[Any]]:
    if order is None and columns.is_ordered(column):
        order = column.cat.categories.tolist()
    if order is not None:
        return _positions(column, name, list(order)), list(order)
    numbers = columns.try_numbers(column, name)
    if numbers is None:
        labels = columns.as_labels(column, name)[1]
        raise ValueError(
            f"The order of the labels {listing(labels)} in response {name!r} is not "
            "known. Give it, lowest first, with Ordinal(levels=[...]) or make the "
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
            "its levels with Ordinal(levels=[...])."
        )
    labels = [int(value) if whole else float(value) for value in values]
    return np.where(codes < 0, np.nan, codes), labels


def _positions(column: pd.Series, name: Any, order: list[Any]) -> Array:
    if all(isinstance(level, Real) for level in order):
        numbers = columns.try_numbers(column, name)
        column = column if numbers is None else pd.Series(numbers)
    codes, labels = columns.as_labels(column, name)
    position = {level: i for i, level in enumerate(order)}
    unknown = [label for label in labels if label not in position]
    if unknown:
        raise ValueError(
            f"The response {name!r} has the value {listing(unknown)}, which is not "
            f"among the levels {listing(order, 10)}. Check case and outer spaces, add "
            "it to levels, or set it to NaN."
        )
    return np.array([*(position[label] for label in labels), np.nan])[codes]
