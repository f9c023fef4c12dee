"""The polychoric matrix in one call."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import (
    check_memory,
    check_memory_limit,
    listing,
    warn,
    warn_if_indefinite,
)
from .._data.assembly import checks
from .._data.assembly.assemble import assemble
from .._data.assembly.sources import Request, array_source, response_frame
from .._data.panel import Panel
from .._data.tables.responses import ordinal_responses
from .._estimation import two_step
from .._typing import Array
from ..exceptions import BoundaryWarning, DataWarning
from ..families import Ordinal

_COPIES_OF_THE_MATRIX = 3  # for its eigenvalues, and for the table that is returned
_COPIES_OF_THE_DATA = 2


def polychoric(
    data: Any,
    *,
    levels: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
    missing: str = "available",
    missing_values: Any = None,
    memory_limit: float = 8.0,
) -> pd.DataFrame:
    """Return the correlations of the normal variables behind ordered columns.

    Each column's thresholds come from its own shares, and then each correlation
    from its pair's table. For binary columns these are tetrachoric correlations.

    Parameters
    ----------
    data : DataFrame or array_like
        A row for each unit and a column for each item: whole numbers, booleans,
        ordered categoricals, or labels whose `levels` are given.
    levels : sequence or mapping, optional
        The labels from lowest to highest, for all columns or by column.
    missing : {"available", "drop", "raise"}
        With ``"available"`` a pair uses the rows that have both its columns.
        ``"drop"`` drops a row with any missing value.
    missing_values : list or mapping, optional
        Codes that mean missing, such as ``[-99]``, for all columns or by column.
    memory_limit : float
        Gigabytes. A job that would need more is refused before it starts.

    Returns
    -------
    DataFrame
        With the labels of the columns on both sides.

    Warns
    -----
    BoundaryWarning
        If empty cells drive a correlation to 1 or -1, which is then given as
        0.9999 in size, or if the matrix is not positive definite.
    DataWarning
        If one column of a pair is constant wherever the other is observed, as under
        skip logic. Their correlation is NaN.

    Notes
    -----
    For standard errors, weights or covariates, fit
    ``families.Ordinal(correlation="unstructured")`` with ``terms="pairwise"``.

    References
    ----------
    Olsson, U. (1979). Maximum likelihood estimation of the polychoric correlation
    coefficient. *Psychometrika* 44, 443-460.

    Examples
    --------
    >>> from statsmodels_cl import polychoric
    >>> answers = {"a": [0, 0, 0, 1, 1, 1], "b": [0, 0, 1, 0, 1, 1]}
    >>> polychoric(answers).round(3)
         a    b
    a  1.0  0.5
    b  0.5  1.0
    """
    frame = response_frame(data, "data")
    if frame.shape[1] < 2:
        raise ValueError("A correlation matrix needs two or more columns in data.")
    memory_limit = check_memory_limit(memory_limit)
    d = frame.shape[1]
    job = f"The polychoric matrix of {d:,} columns"
    n_floats = _COPIES_OF_THE_MATRIX * d**2 + _COPIES_OF_THE_DATA * frame.size
    check_memory(n_floats, memory_limit, job, "Use fewer columns")
    panel = _read(frame, Ordinal(levels=levels).levels, missing, missing_values)
    n_levels = np.array([len(own) for own in panel.levels or []])
    check_memory(
        n_floats + two_step.floats_needed(n_levels, panel.n_rows),
        memory_limit,
        f"{job}, with up to {n_levels.max():,} levels,",
        "Use fewer columns, merge levels",
    )
    matrix = _estimate(panel, n_levels)
    a, b = np.nonzero(np.triu(np.isnan(matrix)))
    if len(a):
        warn(
            f"In the pair {_named(panel, a, b)}, one column is constant wherever the other "
            "is observed, as under skip logic. Nothing estimates their correlation, so it "
            "is NaN. Merge the two, or remove one.",
            DataWarning,
        )
    a, b = np.nonzero(np.triu(np.abs(matrix) >= two_step.LARGEST, 1))
    if len(a):
        warn(
            f"The correlation of the pair {_named(panel, a, b)} is on the boundary, as "
            f"its table has empty cells. It is given as {two_step.LARGEST} in size. Merge "
            "rare levels, or remove one of the two.",
            BoundaryWarning,
        )
    warn_if_indefinite(matrix)
    return pd.DataFrame(matrix, frame.columns.copy(), frame.columns.copy())


def _read(frame: pd.DataFrame, levels: Any, missing: str, missing_values: Any) -> Panel:
    source = array_source(frame, None, Request(None, missing_values, {}, True, None))
    encode = partial(ordinal_responses, declared=levels, keyword="levels=[...]")
    panel = assemble(source, encode, missing, True, np.inf).panel
    checks.check_units(panel)
    checks.check_variation(panel, panel.is_ordinal)
    checks.check_copies(panel)
    return panel


def _estimate(panel: Panel, n_levels: Array) -> Array:
    matrix = np.eye(panel.n_responses)
    for a, b, tables in two_step.tables_of_pairs(panel.y, n_levels):
        unseen = ~tables.counts.any(axis=(1, 2))
        if unseen.any():
            raise ValueError(
                f"The columns of the pair {_named(panel, a[unseen], b[unseen])} are never "
                "observed together, so nothing estimates their correlation. Remove one."
            )
        rho = np.where(tables.are_one_sided, np.nan, two_step.maximize(tables))
        matrix[a, b] = matrix[b, a] = rho
    return matrix


def _named(panel: Panel, a: Array, b: Array) -> str:
    names = panel.responses
    return listing(f"{names[min(pair)]},{names[max(pair)]}" for pair in zip(a, b))
