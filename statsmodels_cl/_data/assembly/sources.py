"""Read the two ways of giving data: a formula with a table, or arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._checks import as_list, listing
from ..._typing import Array
from ..formula.bars import Bar, split_bars
from ..formula.design import factor_codes, learn_design, parse_terms
from ..formula.learning import Learned, Scope
from ..formula.sides import left_side, named_responses, split_formula
from ..formula.syntax import title
from ..formula.variables import Variables, rows_of
from ..tables import columns
from ..tables.frames import (
    UserTable,
    as_frame,
    check_columns,
    check_not_a_matrix,
    has_row_labels,
    is_polars,
)
from ..tables.missing_codes import MissingCodes
from .alignment import computed_arguments, read_extras, subset_rows
from .assemble import Covariates, Source
from .dropout import DropoutRequest, read_formula
from .effects import EffectColumns
from .margin_formulas import MarginFormulas, columns_named
from .unit_covariates import UnitCovariates, UnitFormula


@dataclass(frozen=True)
class Request:
    """What the model's keywords ask of either kind of input."""

    specific: Any
    missing_values: Any
    extras: dict[str, Any]  # the arguments of `read_extras`
    needs_intercept: bool  # so that thresholds can absorb it
    unit_formula: UnitFormula | None
    dropout: str | None = None
    formulas: tuple[str, ...] = ()  # the right sides that the margins have

    def __post_init__(self) -> None:
        if self.dropout is not None:
            read_formula(self.dropout)


def formula_source(
    formula: str,
    data: Any,
    responses: Any,
    subset: Any,
    drop_cols: Any,
    namespace: Mapping[str, Any],
    request: Request,
) -> Source:
    frame = as_frame(data)
    check_not_a_matrix(frame)
    left, right = split_formula(formula)
    responses = [] if responses is None else as_list("responses", responses)
    if bool(left) == bool(responses):
        raise ValueError(
            "List the responses either on the left of the formula or in responses=, "
            "with a formula such as '~ x'."
        )
    if frame.columns.nlevels > 1 and left:
        check_columns(frame, left, "response")
    names = [*frame.columns, *filter(None, frame.index.names)]
    codes = MissingCodes.read(request.missing_values, names, frame.attrs)
    table = UserTable(frame, codes, has_row_labels(data))
    scope = Scope(table, subset_rows(subset, table), namespace)
    if not len(scope.rows):
        raise ValueError("There are no rows to fit; check the data and subset.")
    if left:
        outcomes, amounts = left_side(left, scope)
    else:
        outcomes = scope.in_subset(named_responses(responses, table))
        amounts = {}
    right, bars = split_bars(right, scope)
    specific = _entries(request.specific, "specific")
    own = parse_terms("0 + " + " + ".join(specific)) if specific else []
    leading = [patsy.INTERCEPT] if request.needs_intercept else []
    of_mean = list(dict.fromkeys([*leading, *parse_terms(right), *own]))
    formulas = MarginFormulas(request.formulas, scope)
    terms = formulas.added_to(of_mean)
    factors = {code: scope.learn(code, "covariate") for code in factor_codes(terms)}
    for factor in factors.values():
        amounts |= factor.amounts

    def covariates(kept: Array, memory_limit: float) -> Covariates:
        design = learn_design(terms, factors, kept, memory_limit)
        matrix = design.matrix({code: f.value for code, f in factors.items()}, kept)
        dropped = _entries(drop_cols, "drop_cols")
        _refuse_unknown("drop_cols", dropped, list(matrix.columns))
        matrix = matrix.drop(columns=dropped)
        values = matrix.to_numpy().T[None]
        if request.formulas:
            formulas.check_coding(design, of_mean, factors, kept, memory_limit)
        return Covariates(
            values,
            list(matrix.columns),
            design.columns_of(own),
            design,
            _variables(factors, kept),
            formulas.columns_in(design, dropped),
            design.columns_of([term for term in terms if term not in of_mean]),
        )

    extras = read_extras(table, list(outcomes.columns), **request.extras)
    incomplete = {code: ~factor.value.known for code, factor in factors.items()}
    source = Source(
        outcomes, extras.take(scope.rows), incomplete, covariates, amounts, codes
    )
    source = replace(source, computed=computed_arguments(table, request.extras))
    source = _with_unit_covariates(source, request.unit_formula, scope)
    source = _with_effects(source, bars, scope)
    return _with_dropout(source, request.dropout, scope)


def _with_effects(source: Source, bars: list[Bar], scope: Scope) -> Source:
    """A row that lacks a level or a slope is left out, as one that lacks a covariate is."""
    if not bars:
        return source
    effects = EffectColumns(bars, scope)
    names = list(dict.fromkeys(name for bar in bars for name in bar.by))
    levels = read_extras(scope.table, [], levels=names).take(scope.rows).levels
    assert levels is not None
    unknown = {name: np.asarray(columns.is_missing(levels[name])) for name in names}
    return replace(
        _with_factors(source, effects.factors, unknown),
        extras=replace(source.extras, levels=levels),
        effects=effects,
    )


def _with_factors(
    source: Source, factors: dict[str, Learned], unknown: dict[str, Array]
) -> Source:
    """Count the gaps and the amounts of further factors, and some more `unknown` values."""
    incomplete = source.incomplete | unknown
    amounts = dict(source.amounts)
    for code, factor in factors.items():
        incomplete[title(code)] = ~factor.value.known
        amounts |= factor.amounts
    return replace(source, incomplete=incomplete, amounts=amounts)


def _with_dropout(source: Source, formula: str | None, scope: Scope) -> Source:
    if formula is None:
        return source
    table = scope.table
    # A wide table is repeated for each visit, so only what may be needed is taken.
    named = [name for name in dict.fromkeys(table.frame) if str(name) in formula]

    def columns_at(rows: Array, responses: Array) -> pd.DataFrame:
        return table.columns(named, "covariate").iloc[scope.rows[rows]].copy()

    unchecked = [
        name
        for name in named
        if name not in source.amounts and not table.codes.is_settled(name)
    ]
    found = DropoutRequest(formula, columns_at, scope.namespace, unchecked)
    return replace(source, dropout=found)


def _variables(factors: dict[str, Learned], kept: Array) -> Variables:
    read: dict[str, Any] = {}
    settled = {}
    for code, factor in factors.items():
        if factor.expression.uses_other_rows:
            settled[code] = factor.value.at(kept)
        else:
            read |= factor.columns
    return Variables(rows_of(read, kept), rows_of(settled, np.arange(len(kept))))


def _with_unit_covariates(
    source: Source, formula: UnitFormula | None, scope: Scope
) -> Source:
    if formula is None:
        return source
    found = UnitCovariates(formula, scope)
    return replace(_with_factors(source, found.factors, {}), unit_covariates=found)


def array_source(endog: Any, exog: Any, request: Request) -> Source:
    frame = response_frame(endog, "endog")
    check_not_a_matrix(frame)
    if isinstance(exog, pd.Series | pd.DataFrame) and len(exog) == len(frame):
        if not has_row_labels(endog):
            frame = frame.set_axis(exog.index)
        elif not exog.index.equals(frame.index):
            raise ValueError(
                "The indexes of endog and exog differ. Align them, or pass arrays."
            )
    named = exog_columns(exog, len(frame), frame.shape[1])
    known = [*frame.columns, *named, *filter(None, frame.index.names)]
    attrs = {**getattr(exog, "attrs", {}), **frame.attrs}
    codes = MissingCodes.read(request.missing_values, known, attrs)
    has_labels = has_row_labels(endog) or has_row_labels(exog)
    outcomes = named_responses(list(frame.columns), UserTable(frame, codes))
    values = exog_values(named, len(frame), codes)
    names = list(named)
    own = _specific_columns(request.specific, values, names)
    amounts = dict(zip(names, values.swapaxes(0, 1)))
    unknown = np.isnan(values)
    if len(values) > 1:
        # A covariate of one response costs that response, not the whole row.
        outcomes = outcomes.mask(unknown.any(axis=1).T)
        values = np.where(unknown, 0.0, values)
        unknown = np.zeros_like(unknown)

    def covariates(kept: Array, memory_limit: float) -> Covariates:
        formulas = {text: columns_named(text, names) for text in request.formulas}
        return Covariates(values[..., kept], names, own, formulas=formulas)

    rows = UserTable(pd.DataFrame(index=frame.index), codes, has_labels)
    for argument, kinds in ("levels", "RandomIntercepts"), ("ids", "Known or Areal"):
        if not set(request.extras.get(argument) or []) <= set(frame.index.names):
            raise ValueError(
                f"{kinds} names columns of a table. Use from_formula, or make them "
                "levels of the index of endog."
            )
    extras = read_extras(rows, list(outcomes.columns), **request.extras)
    incomplete = dict(zip(names, unknown[0]))
    source = Source(outcomes, extras, incomplete, covariates, amounts, codes)
    if request.dropout is not None:

        def columns_at(rows: Array, responses: Array) -> pd.DataFrame:
            taken = values[responses % len(values), :, rows]
            return pd.DataFrame(taken, frame.index[rows], names)

        dropout = DropoutRequest(request.dropout, columns_at, {"np": np}, [])
        source = replace(source, dropout=dropout)
    if request.unit_formula is None:
        return source
    if len(values) > 1:
        raise ValueError(
            "The correlation's covariates must not vary within a unit, so they cannot come "
            "from an exog that differs by response. Use from_formula with long data."
        )
    table = UserTable(pd.DataFrame(values[0].T, frame.index, names), MissingCodes())
    scope = Scope(table, np.arange(len(frame)), {"np": np})
    return _with_unit_covariates(source, request.unit_formula, scope)


def _specific_columns(specific: Any, values: Array, names: list[str]) -> list[str]:
    if isinstance(specific, str):
        specific = [entry.strip() for entry in specific.split("+")]
    constant = [n for n, c in zip(names, values.swapaxes(0, 1)) if (c == 1).all()]
    own = [
        constant[0] if entry == "1" and constant else entry
        for entry in _entries(specific, "specific")
    ]
    _refuse_unknown("specific", own, names)
    return own


def response_frame(endog: Any, argument: str) -> pd.DataFrame:
    if isinstance(endog, pd.Series):
        table = endog.to_frame("y" if endog.name is None else endog.name)
    elif isinstance(endog, pd.DataFrame | Mapping) or hasattr(endog, "to_pandas"):
        table = as_frame(endog, argument)
    else:
        values = as_array(endog, argument)
        if values.ndim not in (1, 2):
            raise ValueError(
                f"{argument} has shape {values.shape}; give a row for each unit and a "
                "column for each response."
            )
        table = pd.DataFrame(values)
        numbered = [f"y{j + 1}" for j in range(table.shape[1])]
        table.columns = ["y"] if values.ndim == 1 else numbered
    if not table.shape[1]:
        raise ValueError(f"{argument} has no columns.")
    return table


def as_array(values: Any, argument: str) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {argument} must all have one length.") from None


def exog_columns(exog: Any, n_rows: int, n_responses: int) -> dict[str, pd.Series]:
    """Name the covariates. One that differs by response is flattened, rows last."""
    if exog is None:
        return {"Intercept": pd.Series(np.ones(n_rows))}
    if is_polars(exog) or isinstance(exog, Mapping):
        exog = as_frame(exog, "exog")
    labelled = isinstance(exog, pd.Series | pd.DataFrame)
    array = exog if labelled else as_array(exog, "exog")
    by_response = array.ndim == 3 and array.shape[1] == n_responses
    if not (array.ndim in (1, 2) or by_response) or len(array) != n_rows:
        raise ValueError(
            f"exog has shape {array.shape}; it must be ({n_rows}, k) or, for covariates "
            f"that differ by response, ({n_rows}, {n_responses}, k)."
        )
    if by_response:
        array = array.swapaxes(0, 1).reshape(n_responses * n_rows, array.shape[2])
    table = pd.DataFrame(array)
    given = [column for _, column in table.items()]
    if labelled and not isinstance(table.columns, pd.RangeIndex):
        check_columns(
            table.rename(columns=str), list(table.rename(columns=str)), "covariate"
        )
        return dict(zip(map(str, table.columns), given))
    constant = [j for j, c in enumerate(given) if c.dropna().isin([1]).all()][:1]
    names = [f"x{j + 1}" for j in range(len(given) - len(constant))]
    for position in constant:
        names.insert(position, "const")
    return dict(zip(names, given))


def exog_values(named: dict[str, pd.Series], n_rows: int, codes: MissingCodes) -> Array:
    """Return covariates as (1 or d, k, rows)."""
    if not named or not n_rows:
        return np.empty((1, len(named), n_rows))
    table = codes.blank_table(
        pd.DataFrame({n: c.reset_index(drop=True) for n, c in named.items()})
    )
    numbers = np.array([columns.as_numbers(c, name) for name, c in table.items()])
    return numbers.reshape(len(named), -1, n_rows).swapaxes(0, 1)


def _entries(value: Any, argument: str) -> list[str]:
    entries = [] if value is None else as_list(argument, value)
    return [str(entry) for entry in entries if entry != ""]


def _refuse_unknown(argument: str, wanted: list[str], names: list[str]) -> None:
    unknown = [name for name in wanted if name not in names]
    if unknown:
        raise ValueError(
            f"{argument} names {listing(unknown)}, which is not a column of the "
            f"design; those are {listing(names, 10)}."
        )
