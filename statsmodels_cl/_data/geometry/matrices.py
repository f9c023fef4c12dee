"""Read a labelled matrix of relationships, or a graph of regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import listing
from ..._typing import Array
from ..relations import Relation
from ..tables.frames import as_frame
from ..tables.identifiers import find_ids, id_key
from .graphs import listed_pairs

_SYMMETRY = 1e-6  # of the largest entry; a matrix may come from single precision

_Labelled = tuple[Any, pd.Index | None]


def read_relationships(matrix: Any, name: str, labels: Any) -> Relation:
    matrix = as_frame(matrix) if hasattr(matrix, "to_pandas") else matrix
    if isinstance(matrix, pd.Series) and matrix.index.nlevels == 2:
        matrix = matrix.reset_index(name="relationship", allow_duplicates=True)
    if not isinstance(matrix, pd.DataFrame):
        found = _numbers(matrix, "matrix"), None if labels is None else pd.Index(labels)
    elif labels is not None:
        raise ValueError("A DataFrame has labels of its own, so leave labels= out.")
    elif matrix.shape[1] == 3 and _column_order(*_with_index(matrix)) is None:
        found = _from_triples(matrix)
    else:
        found = _from_square(matrix, "matrix")
    return _relation(name, *found, argument="matrix")


def read_regions(neighbors: Any, name: str) -> Relation:
    # The weights of libpysal keep their graph as this mapping.
    if isinstance(listed := getattr(neighbors, "neighbors", None), Mapping):
        neighbors = listed
    neighbors = as_frame(neighbors) if hasattr(neighbors, "to_pandas") else neighbors
    shape: Any = getattr(neighbors, "shape", ())
    if isinstance(neighbors, pd.DataFrame) and shape[1] > 2:
        found = _from_square(neighbors, "neighbors")
    elif len(shape) == 2 and shape[1] > 2:
        found = _numbers(neighbors, "neighbors"), None
    else:
        found = _from_pairs(neighbors)
    relation = _relation(name, *found, argument="neighbors")
    matrix = relation.matrix
    if (matrix.data != 1).any() or matrix.diagonal().any():
        raise ValueError(
            "An adjacency matrix in neighbors must hold only 0 and 1, and no region can be "
            "its own neighbour. For weights w, give w > 0."
        )
    if not matrix.nnz:
        raise ValueError("neighbors has no edge, so there is nothing to estimate.")
    return relation


def _numbers(matrix: Any, argument: str) -> sparse.csr_array:
    try:
        values = matrix if sparse.issparse(matrix) else np.array(matrix, float)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must hold numbers.") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.shape[0]:
        raise ValueError(f"{argument} must be square, not {values.shape}.")
    return sparse.csr_array(values.astype(float))


def _with_index(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index]:
    """A file that was read without index_col=0 has its labels first, or only as its header."""
    if table.shape[1] == len(table) + 1:
        return table.iloc[:, 1:], pd.Index(table.iloc[:, 0])
    has_numbers = table.index.equals(pd.RangeIndex(len(table)))
    if (
        has_numbers
        and len(table) == table.shape[1] > 3
        and _column_order(table, table.index) is None
    ):
        return table, table.columns
    return table, table.index


def _column_order(table: pd.DataFrame, labels: pd.Index) -> Array | None:
    if len(labels) != table.shape[1] or table.columns.has_duplicates:
        return None
    order = find_ids(labels, table.columns)
    return order if (order >= 0).all() else None


def _from_square(table: pd.DataFrame, argument: str) -> _Labelled:
    table, labels = _with_index(table)
    if table.shape[1] != len(table):
        raise ValueError(f"{argument} must be square, not {table.shape}.")
    for own in labels, table.columns:
        _refuse_copies(own, argument)
    order = _column_order(table, labels)
    if order is None:
        lacking = labels[find_ids(labels, table.columns) < 0]
        raise ValueError(
            f"The rows and columns of {argument} must have the same labels, but only the "
            f"rows have {listing(lacking, 3)}."
        )
    is_sparse = all(isinstance(own, pd.SparseDtype) for own in table.dtypes)
    return _numbers(_stored(table) if is_sparse else table, argument)[:, order], labels


def _stored(table: pd.DataFrame) -> Any:
    """The entries of a sparse table. pandas' own conversion refuses its default fill, NaN."""
    if any(np.nan_to_num(own.fill_value) for own in set(table.dtypes)):
        return table
    columns = [column.array for _, column in table.items()]
    rows = [own.sp_index.to_int_index().indices for own in columns]
    values = np.concatenate([own.sp_values for own in columns])
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((values, np.concatenate(rows), starts), table.shape)


def _coded(names: Any) -> tuple[Array, pd.Index]:
    """Number the labels, in whatever type or spelling."""
    names = pd.Series(names, dtype=object)
    if names.isna().any():
        raise ValueError("A label is missing in the list of pairs.")
    codes, distinct = pd.factorize(names)
    keys = np.array(list(map(id_key, distinct)))
    _, firsts, merged = np.unique(keys, return_index=True, return_inverse=True)
    return merged[codes], pd.Index(list(distinct[firsts]))


def _from_triples(table: pd.DataFrame) -> _Labelled:
    """Two labels and their relationship in each row; a pair may be listed once or both ways."""
    codes, labels = _coded(table.iloc[:, :2].to_numpy(object).ravel())
    values = pd.to_numeric(table.iloc[:, 2], errors="coerce").to_numpy(float)
    a, b = codes.reshape(-1, 2).T
    entries = pd.DataFrame(
        {"a": np.r_[a, b], "b": np.r_[b, a], "value": np.r_[values, values]}
    )
    entries = entries.drop_duplicates()
    if (clashes := entries[entries.duplicated(["a", "b"])]).size:
        pair = labels[clashes[["a", "b"]].iloc[0].to_numpy()]
        raise ValueError(
            f"matrix is not symmetric: it has two values for {listing(pair)}."
        )
    places = entries["a"].to_numpy(), entries["b"].to_numpy()
    return sparse.csr_array(
        (entries["value"].to_numpy(), places), 2 * (len(labels),)
    ), labels


def _from_pairs(neighbors: Any) -> _Labelled:
    pairs = listed_pairs(neighbors)
    if faults := [pair for pair in pairs if np.ndim(pair) != 1 or len(pair) != 2]:
        raise ValueError(
            f"neighbors has the entry {faults[0]!r}, which is not a pair of regions. Give "
            "pairs, a mapping from each region to its neighbours, or a labelled matrix."
        )
    islands = list(neighbors) if isinstance(neighbors, Mapping) else []
    codes, labels = _coded([end for pair in pairs for end in pair] + islands)
    a, b = codes[: 2 * len(pairs)].reshape(-1, 2).T
    entries = np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])
    return 1.0 * (sparse.csr_array(entries, 2 * (max(len(labels), 1),)) > 0), labels


def _refuse_copies(labels: pd.Index, argument: str) -> None:
    if labels.has_duplicates:
        copies = labels[labels.duplicated()]
        raise ValueError(f"{argument} has the label {listing(copies, 3)} twice.")


def _relation(
    name: str, matrix: Any, labels: pd.Index | None, argument: str
) -> Relation:
    """Sort the matrix by its labels, so that its own order decides nothing."""
    if not isinstance(name, str):
        raise TypeError(
            f"Give the name of the data's column of labels, not {name!r:.60}."
        )
    is_bare = labels is None
    labels = pd.RangeIndex(matrix.shape[0]) if labels is None else labels
    if len(labels) != matrix.shape[0]:
        raise ValueError(
            f"{argument} has {matrix.shape[0]} rows, and {len(labels)} labels."
        )
    _refuse_copies(labels, argument)
    if not np.isfinite(matrix.data).all():
        raise ValueError(
            f"{argument} has a missing or infinite entry. Write 0 for no tie."
        )
    gaps = abs(matrix - matrix.T).tocoo()
    if gaps.nnz and gaps.data.max() > _SYMMETRY * np.abs(matrix.data).max():
        a, b = gaps.row[gaps.data.argmax()], gaps.col[gaps.data.argmax()]
        raise ValueError(
            f"{argument} is not symmetric: for {listing(labels[[a, b]])} it has "
            f"{matrix[a, b]:g} one way and {matrix[b, a]:g} the other."
        )
    order = np.argsort(list(map(id_key, labels)), kind="stable")
    matrix = sparse.csr_array((matrix + matrix.T)[order][:, order] / 2)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    in_order = pd.Index(labels[order].tolist(), tupleize_cols=False)
    return Relation(name, in_order, matrix, argument == "neighbors", is_bare)
