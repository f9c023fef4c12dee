"""The columns behind a design, kept so that it can be built again with one changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._state.labels import decode_index, encode_index
from ..._typing import Array, State
from .values import take_rows


@dataclass(frozen=True, eq=False)
class Variables:
    """Each entry is a Series, or an array of several numbers, with the rows used."""

    columns: dict[str, Any]  # as the expressions read them
    # The values, by their code, of the expressions that depend on other rows.
    settled: dict[str, Any]

    def take(self, rows: Array) -> "Variables":
        return Variables(rows_of(self.columns, rows), rows_of(self.settled, rows))

    def state(self) -> State:
        return {"columns": _encoded(self.columns), "settled": _encoded(self.settled)}

    @classmethod
    def from_state(cls, state: State) -> "Variables":
        return cls(_decoded(state["columns"]), _decoded(state["settled"]))


def rows_of(columns: Mapping[str, Any], rows: Array) -> dict[str, Any]:
    """Some rows of each column, numbered anew."""
    taken = {name: take_rows(values, rows) for name, values in columns.items()}
    return {
        name: values.reset_index(drop=True) if hasattr(values, "iloc") else values
        for name, values in taken.items()
    }


def _encoded(columns: Mapping[str, Any]) -> State:
    def encoded(values: Any) -> Any:
        if isinstance(values, pd.DataFrame):
            return _encoded(dict(values.items()))
        if isinstance(values, pd.Series):
            return [encode_index(pd.Index(values, tupleize_cols=False))]
        return np.asarray(values)

    return {name: encoded(values) for name, values in columns.items()}


def _decoded(state: State) -> dict[str, Any]:
    def decoded(saved: Any) -> Any:
        if isinstance(saved, dict):
            return pd.DataFrame(_decoded(saved))
        return pd.Series(decode_index(saved[0])) if isinstance(saved, list) else saved

    return {name: decoded(saved) for name, saved in state.items()}
