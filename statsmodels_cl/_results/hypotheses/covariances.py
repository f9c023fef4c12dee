"""Parts of a covariance that is kept as a factor, and need never be dense."""

from typing import Any

import numpy as np
import pandas as pd

from ..._checks import as_floats, check_memory, listing
from ..._fitting.record import FitRecord
from ..._parameters.base import spellings
from ..._specification.constraints import in_parameter_order
from ..._typing import Array


def cov_params(
    record: FitRecord, r_matrix: Any, column: Any, cov_p: Any, other: Any
) -> Any:
    names = record.problem.names
    if r_matrix is not None and column is None:
        left = _combinations(r_matrix, names, "r_matrix")
        right = left if other is None else _combinations(other, names, "other")
        return between(record, left, right, cov_p)
    if r_matrix is not None or other is not None:
        raise ValueError("Give either column, or r_matrix with or without other.")
    positions = np.arange(len(names)) if column is None else _positions(column, names)
    if cov_p is None:
        matrix = dense(record, positions)
    else:
        given = pd.DataFrame(_given_covariance(cov_p, names), names, names)
        matrix = given.iloc[positions, positions]
    is_single = column is not None and np.ndim(column) == 0
    return matrix.iloc[0, 0] if is_single else matrix


def dense(record: FitRecord, positions: Array) -> pd.DataFrame:
    check_memory(
        len(positions) ** 2,
        record.problem.spec.memory_limit,
        f"The covariance of {len(positions):,} parameters",
        "Use bse or cov_params(column=[...])",
    )
    rows = np.where(record.is_held[positions, None], np.nan, record.root[positions])
    names = record.problem.names[positions]
    return pd.DataFrame(rows @ rows.T, names, names)


def between(record: FitRecord, left: Array, right: Array, cov_p: Any) -> Array:
    """The covariance of ``left @ params`` with ``right @ params``."""
    names = record.problem.names
    if cov_p is not None:
        return left @ _given_covariance(cov_p, names) @ right.T
    is_involved = (np.vstack([left, right]) != 0).any(axis=0)
    held = record.is_held & is_involved
    if held.any():
        raise ValueError(
            f"{listing(names[held])} is on its boundary and has no "
            "standard error to test with."
        )
    root = record.root
    return (left @ root) @ (right @ root).T


def square(argument: str, value: Any, size: int) -> Array:
    matrix = np.atleast_2d(as_floats(argument, value))
    if matrix.shape != (size, size):
        raise ValueError(f"{argument} must be {size} by {size}, not {matrix.shape}.")
    return matrix


def _given_covariance(cov_p: Any, names: pd.Index) -> Array:
    if isinstance(cov_p, pd.DataFrame) and not isinstance(cov_p.columns, pd.RangeIndex):
        if not set(cov_p.index) == set(cov_p.columns) == set(names):
            raise ValueError("The labels of cov_p must be the parameters' names.")
        cov_p = cov_p.loc[names, names]
    return square("cov_p", cov_p, len(names))


def _combinations(values: Any, names: pd.Index, argument: str) -> Array:
    matrix = as_floats(argument, in_parameter_order(values, list(names), argument))
    if matrix.shape[-1:] != (len(names),):
        raise ValueError(
            f"{argument} must have a column for each of the {len(names)} parameters."
        )
    return matrix


def _positions(column: Any, names: pd.Index) -> Array:
    every = np.arange(len(names))
    try:
        wanted = np.atleast_1d(column)
        if wanted.dtype.kind in "UO":
            return pd.Series(spellings(list(names)))[wanted].to_numpy()
        return every[wanted]
    except (KeyError, IndexError, TypeError, ValueError):
        raise ValueError(
            f"column={column!r} must give the names or positions of parameters, "
            f"which are {listing(names, 8)}."
        ) from None
