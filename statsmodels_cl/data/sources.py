"""Read the two ways of giving data: a formula with a table, or arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import listing
from .._typing import Array
from . import columns
from .alignment import read_extras, subset_rows
from .assemble import Covariates, Source
from .design import find_inputs, learn_design, parse_terms
from .formula import response_table, split_formula


def formula_source(
    formula: str,
    data: Any,
    responses: Any,
    subset: Any,
    drop_cols: Any,
    namespace: Mapping[str, Any],
    specific: Any,
    force_intercept: bool,
    extras: dict[str, Any],
) -> Source:
    frame = columns.as_frame(data)
    left, right = split_formula(formula)
    if isinstance(responses, str):
        responses = [responses]
    if bool(left) == (responses is not None and len(responses) > 0):
        raise ValueError(
            "List the responses either on the left of the formula or in responses=, "
            "with a formula such as '~ x'."
        )
    table = response_table(left or list(responses), frame, namespace if left else None)
    own = parse_terms("0 + " + " + ".join(_entries(specific))) if specific else []
    # With an intercept, patsy codes a categorical so that thresholds can absorb it.
    leading = [patsy.INTERCEPT] if force_intercept else []
    terms = list(dict.fromkeys([*leading, *parse_terms(right), *own]))
    inputs = find_inputs(terms, frame, namespace)
    outside = {
        name: np.asarray(value)
        for name, value in inputs.namespace.items()
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (len(frame),)
    }
    if outside:
        # As columns they lose the same rows as the table.
        frame = frame.assign(**outside)
        inputs = find_inputs(terms, frame, namespace)
    rows = subset_rows(subset, frame)
    columns.check_columns(frame, inputs.variables, "covariate")
    used = frame[inputs.variables]

    def covariates(kept: Array) -> Covariates:
        design = learn_design(terms, inputs, used.iloc[kept])
        matrix = design.matrix(used.iloc[kept])
        dropped = _entries(drop_cols) if drop_cols is not None else []
        _refuse_unknown("drop_cols", dropped, list(matrix.columns))
        matrix = matrix.drop(columns=dropped)
        values = matrix.to_numpy().T[None]
        return Covariates(values, list(matrix.columns), design.columns_of(own), design)

    return _source(table, frame, extras, inputs.incomplete(used), covariates, rows)


def array_source(
    endog: Any, exog: Any, specific: Any, extras: dict[str, Any]
) -> Source:
    table = _response_frame(endog)
    if isinstance(exog, pd.Series | pd.DataFrame):
        if not isinstance(endog, pd.Series | pd.DataFrame) and len(exog) == len(table):
            table = table.set_axis(exog.index)
        elif len(exog) == len(table) and not exog.index.equals(table.index):
            raise ValueError(
                "The indexes of endog and exog differ. Align them, or pass arrays."
            )
    values, names = read_exog(exog, len(table), table.shape[1])
    if isinstance(specific, str):
        specific = [entry.strip() for entry in specific.split("+")]
    constant = [n for n, c in zip(names, values.swapaxes(0, 1)) if (c == 1).all()]
    own = [
        constant[0] if entry == "1" and constant else entry
        for entry in _entries(specific or [])
    ]
    _refuse_unknown("specific", own, names)
    unknown = np.isnan(values)
    if len(values) > 1:
        # A covariate of one response costs that response, not the whole row.
        table = table.mask(unknown.any(axis=1).T)
        values, unknown = np.where(unknown, 0.0, values), np.zeros_like(unknown)
    incomplete = dict(zip(names, unknown[0]))

    def covariates(kept: Array) -> Covariates:
        return Covariates(values[..., kept], names, own)

    no_columns = pd.DataFrame(index=table.index)
    rows = np.arange(len(table))
    return _source(table, no_columns, extras, incomplete, covariates, rows)


def _source(
    table: pd.DataFrame,
    frame: pd.DataFrame,
    extras: dict[str, Any],
    incomplete: dict[str, Array],
    covariates: Any,
    rows: Array,
) -> Source:
    wide = table.shape[1] > 1
    by_row = {**extras, "time": None} if wide else extras
    read = read_extras(frame, list(table.columns), **by_row)
    source = Source(table, read, incomplete, covariates, rows)
    return replace(source, wide_times=extras["time"]) if wide else source


def _response_frame(endog: Any) -> pd.DataFrame:
    if isinstance(endog, pd.Series):
        table = endog.to_frame("y" if endog.name is None else endog.name)
    elif isinstance(endog, pd.DataFrame | Mapping) or hasattr(endog, "to_pandas"):
        table = columns.as_frame(endog, "endog")
    else:
        values = _unmasked(endog)
        if values.ndim not in (1, 2):
            raise ValueError(
                f"endog has shape {values.shape}; give a row for each unit and a "
                "column for each response."
            )
        table = pd.DataFrame(values)
        numbered = [f"y{j + 1}" for j in range(table.shape[1])]
        table.columns = ["y"] if values.ndim == 1 else numbered
    if not table.shape[1]:
        raise ValueError("endog has no columns.")
    return response_table(list(table.columns), table, None)


def _unmasked(values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def read_exog(exog: Any, n_rows: int, n_responses: int) -> tuple[Array, list[str]]:
    """Return covariates as (1 or d, k, rows), and their names."""
    if exog is None:
        return np.ones((1, 1, n_rows)), ["Intercept"]
    if columns.is_polars(exog):
        exog = columns.as_frame(exog)
    labelled = isinstance(exog, pd.Series | pd.DataFrame)
    array = exog if labelled else _unmasked(exog)
    by_response = array.ndim == 3 and array.shape[1] == n_responses
    if not (array.ndim in (1, 2) or by_response) or len(array) != n_rows:
        raise ValueError(
            f"exog has shape {array.shape}; it must be ({n_rows}, k) or, for covariates "
            f"that differ by response, ({n_rows}, {n_responses}, k)."
        )
    if by_response:
        values = np.array(array, float).transpose(1, 2, 0)
    else:
        table = pd.DataFrame(array)
        numbers = [columns.as_numbers(c, name) for name, c in table.items()]
        values = np.array(numbers).reshape(1, table.shape[1], n_rows)
        if labelled and not isinstance(table.columns, pd.RangeIndex):
            columns.check_columns(table, list(table.columns), "covariate")
            return values, [str(name) for name in table.columns]
    constant = np.flatnonzero(((values == 1) | np.isnan(values)).all(axis=(0, 2)))[:1]
    names = [f"x{j + 1}" for j in range(values.shape[1] - len(constant))]
    for position in constant:
        names.insert(position, "const")
    return values, names


def _entries(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else [str(entry) for entry in value]


def _refuse_unknown(argument: str, wanted: list[str], names: list[str]) -> None:
    unknown = [name for name in wanted if name not in names]
    if unknown:
        raise ValueError(
            f"{argument} names {listing(unknown)}, which is not a column of the "
            f"design; those are {listing(names, 10)}."
        )
