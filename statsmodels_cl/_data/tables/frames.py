"""The user's table: its columns by name, and other things matched to its rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning
from .missing_codes import MissingCodes

_ROWS_BESIDE_A_MATRIX = 3  # for means, standard deviations and counts


@dataclass(frozen=True, eq=False)
class UserTable:
    """A frame, with what the user has said about it."""

    frame: pd.DataFrame
    codes: MissingCodes
    has_labels: bool = True  # false where we made up the index

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: Array) -> "UserTable":
        return replace(self, frame=self.frame.iloc[rows])

    def columns(self, names: list[Any], role: str) -> pd.DataFrame:
        """Return the named columns, with NaN for every kind of missing code."""
        check_columns(self.frame, names, role)
        table = self.frame[names]
        if role in ("response", "covariate"):
            self.codes.warn_of_unmatched(table, role == "response")
        return self.codes.blank_table(table)

    def column(self, name: Any, role: str) -> pd.Series:
        return self.columns([name], role).iloc[:, 0]

    def matched(self, values: Any, what: str) -> Any:
        """Return a Series or DataFrame in the order of the rows, by its labels."""
        index = self.frame.index
        if values.index.equals(index):
            return values
        if self.has_labels and covers(values.index, index):
            return values.reindex(index)
        hint = ", or give both the same index"
        raise ValueError(
            f"The index of {what} ({len(values)} rows) does not match that of the data "
            f"({len(index)} rows). Pass an array in the order of the rows{hint}."
        )


def covers(labels: pd.Index, index: pd.Index) -> bool:
    """Whether each row of `index` has exactly one match among `labels`."""
    comparable = labels.nlevels == index.nlevels and labels.is_unique
    return comparable and index.is_unique and bool(index.isin(labels).all())


def is_numbered(labels: pd.Index) -> bool:
    """Whether the labels are the 0, 1, ... that pandas gives when there are none."""
    return labels.nlevels == 1 and labels.equals(pd.RangeIndex(len(labels)))


def has_row_labels(data: Any) -> bool:
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return pandas, polars, Arrow or dict data as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        columns = data.get_columns() if hasattr(data, "columns") else [data]
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The columns of {argument} must each have one value for every row: "
                f"{error}."
            ) from None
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
    depth = frame.columns.nlevels
    if depth > 1 and not all(isinstance(n, tuple) and len(n) == depth for n in names):
        raise ValueError(
            f"The table has {depth} header rows, so a column's name is a tuple such as "
            f"{frame.columns[0]!r}. Keep one row, as with data.columns = "
            "data.columns.get_level_values(0), or read the file with header=0 and "
            "skiprows=."
        )
    absent = [name for name in names if name not in frame.columns]
    if absent:
        raise ValueError(
            f"The {role} {listing(absent)} is not a column of the data. "
            + _name_hint(frame, absent[0])
        )
    repeated = set(frame.columns[frame.columns.duplicated()]).intersection(names)
    if repeated:
        raise ValueError(
            f"The data have several columns named {listing(repeated)}; rename them."
        )


def check_not_a_matrix(frame: pd.DataFrame) -> None:
    """Other programs fit a correlation matrix, which here would pass for a few units."""
    if len(frame) > frame.shape[1] + _ROWS_BESIDE_A_MATRIX:
        return
    numeric = np.flatnonzero([kind.kind in "iuf" for kind in frame.dtypes])
    names = [str(name) for name in frame.columns[numeric]]
    labels = list(map(str, frame.index))
    is_labelled = set(names) <= set(labels) and frame.index.dtype.kind not in "iu"
    rows = [labels.index(n) for n in names] if is_labelled else range(len(frame))
    is_square = len(rows) == len(names) > 1
    if not (is_square and _could_be_covariances(frame.iloc[list(rows), numeric])):
        return
    remedy = "Composite likelihood needs the data themselves, with a row for each unit."
    if is_labelled:
        raise ValueError(f"The data are a correlation or covariance matrix. {remedy}")
    if len(names) > 2:  # two rows may be symmetric by chance
        warn(
            f"The data look like a correlation or covariance matrix. {remedy}",
            DataWarning,
        )


def _could_be_covariances(square: pd.DataFrame) -> bool:
    """Whether the table could be a covariance matrix, perhaps with one triangle blank."""
    values = square.astype(float).to_numpy()
    values = np.where(np.isnan(values), values.T, values)
    return bool((values.diagonal() > 0).all()) and np.allclose(values, values.T, atol=0)


def _name_hint(frame: pd.DataFrame, name: Any) -> str:
    """Suggest why `name` was not found."""
    if name in frame.index.names:
        return "It is a level of the index; use data.reset_index()."
    if len(frame.columns) == 1 and re.search(r"[;\t|]", str(frame.columns[0])):
        return "The table has one column; read the file with the right sep=."
    if any(
        isinstance(c, str) and c == name for c in frame.head().to_numpy(object).flat
    ):
        return "It is in one of the first rows; read the file with the right header=."
    wanted = str(name).casefold()
    near = [column for column in frame.columns if wanted in str(column).casefold()]
    if near:
        return (
            f"Did you mean {listing(near, 3)}? In a formula, write a name with "
            'spaces or punctuation as Q("my name").'
        )
    return f"The columns are {listing(frame.columns, 8)}."
