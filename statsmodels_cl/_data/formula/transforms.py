"""Stateful transforms, such as ``center`` and ``bs``, on columns with gaps."""

from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from .values import holds_rows, missing_rows, take_rows


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")


class Transform:
    """Learns from the values present at its first call, unless it has learned."""

    def __init__(
        self, function: Any, learned: dict[str, Any] | None, n_rows: int
    ) -> None:
        self._transform = function.__patsy_stateful_transform__()
        self._has_learned = learned is not None
        self._n_rows = n_rows
        vars(self._transform).update(learned or {})

    @property
    def learned(self) -> dict[str, Any]:
        return dict(vars(self._transform))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = [a for a in args if self._is_column(a)]
        given += [v for v in kwargs.values() if isinstance(v, pd.Series | pd.DataFrame)]
        given = [column for column in given if len(column) == self._n_rows]
        none = np.zeros(self._n_rows, bool)
        missing = np.any([none, *map(missing_rows, given)], axis=0)
        infinite = np.any([none, *map(_infinite_rows, given)], axis=0) & ~missing
        rows = np.flatnonzero(~missing & ~infinite)

        def present(value: Any) -> Any:
            is_given = any(value is column for column in given)
            return take_rows(value, rows) if is_given else value

        present_args = [present(value) for value in args]
        present_kwargs = {key: present(value) for key, value in kwargs.items()}
        if not self._has_learned:
            self._transform.memorize_chunk(*present_args, **present_kwargs)
            self._transform.memorize_finish()
            self._has_learned = True
        # A user's own transform may be there to fill the gaps.
        is_patsys = type(self._transform).__module__.startswith("patsy.")
        if len(rows) == self._n_rows or not is_patsys:
            return self._transform.transform(*args, **kwargs)
        if not len(rows):
            return np.where(infinite, np.inf, np.nan)
        result = np.asarray(self._transform.transform(*present_args, **present_kwargs))
        spread = np.full((self._n_rows, *result.shape[1:]), np.nan)
        spread[rows] = result
        spread[infinite] = np.inf
        if spread.ndim == 1 and isinstance(given[0], pd.Series):
            return pd.Series(spread, given[0].index)
        return spread

    def _is_column(self, value: Any) -> bool:
        return holds_rows(value, self._n_rows) and not isinstance(value, list)


def _infinite_rows(value: Any) -> Array:
    values = np.asarray(value).reshape(len(value), -1)
    if values.dtype.kind != "f":
        return np.zeros(len(values), bool)
    return np.any(np.isinf(values), axis=1)
