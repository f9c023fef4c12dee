"""What an expression gives: a number, several numbers or a label for each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._typing import Array
from ..tables import columns

_Box = type(patsy.builtins.C([]))


def is_boxed(value: Any) -> bool:
    """Whether the value came from C()."""
    return isinstance(value, _Box)


def unboxed(value: Any) -> Any:
    return value.data if is_boxed(value) else value


def holds_rows(value: Any, n_rows: int) -> bool:
    kinds = pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray
    is_array = isinstance(value, kinds | np.ndarray) and value.ndim in (1, 2)
    return (is_array or isinstance(value, list)) and len(value) == n_rows


def take_rows(value: Any, rows: Array) -> Any:
    return value.iloc[rows] if hasattr(value, "iloc") else value[rows]


def missing_rows(value: Any) -> Array:
    if isinstance(value, list) or value.ndim == 1:
        return columns.is_missing(as_series(value))
    return np.any(np.asarray(pd.isna(value)), axis=1)


def as_series(value: Any) -> pd.Series:
    if isinstance(value, np.ndarray) and value.dtype == np.float16:
        value = value.astype(float)  # pandas cannot index by these
    return pd.Series(value)


@dataclass(frozen=True, eq=False)
class Value:
    """An expression's value in the rows where it has one."""

    known: Array  # (rows,)
    data: pd.Series | Array  # one column of any type, or several of numbers
    is_declared: bool = False  # by C(), as labels
    contrast: Any = None
    levels: Any = None
    is_numpy: bool = False  # patsy names the levels of an array by NumPy's scalars

    @classmethod
    def nowhere(cls, n_rows: int) -> "Value":
        return cls(np.zeros(n_rows, bool), pd.Series([], dtype=float))

    @classmethod
    def of(cls, result: Any, rows: Array, hidden: Array) -> "Value":
        """Take `result`, computed on the rows that the mask `rows` marks."""
        data = unboxed(result)
        is_numpy = isinstance(data, np.ndarray)
        if isinstance(data, list) or data.ndim == 1:
            data = as_series(data)
        else:
            data = pd.DataFrame(data).to_numpy(dtype=float, na_value=np.nan)
        present = ~(hidden | missing_rows(data))
        known = rows.copy()
        known[rows] = present
        data = take_rows(data, np.flatnonzero(present))
        if is_boxed(result):
            return cls(known, data, True, result.contrast, result.levels, is_numpy)
        return cls(known, data, is_numpy=is_numpy)

    @property
    def is_numeric(self) -> bool:
        return not self.is_declared and self.data.dtype.kind in "iuf"

    def at(self, rows: Array) -> Any:
        """The data in the given positions, all of which must be known."""
        return take_rows(self.data, (np.cumsum(self.known) - 1)[rows])

    def numbers(self, rows: Array) -> Array:
        data = self.at(rows)
        return columns.floats(data) if isinstance(data, pd.Series) else data

    def agrees(self, row: int, alone: "Value") -> bool:
        """Whether a row has the value that it has when it is computed alone."""
        if self.known[row] != alone.known[0] or not alone.known[0]:
            return bool(self.known[row] == alone.known[0])
        here = np.array([row])
        there = np.array([0])
        if self.is_numeric and alone.is_numeric:
            first = self.numbers(here)
            second = alone.numbers(there)
            # Far looser than rounding, in single precision too.
            return first.shape == second.shape and np.allclose(
                first, second, 1e-4, 1e-9
            )
        return list(self.at(here)) == list(alone.at(there))
