"""Settle, on the data of the fit, how an expression is computed."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import warn, warnings_silenced
from ..._typing import Array
from ...exceptions import DataWarning
from ..tables import columns
from ..tables.frames import UserTable
from . import syntax, traps
from .expressions import Computation, Expression, ExpressionError
from .inputs import Inputs, find_inputs
from .readings import LABELS, NUMBER, TRUTH, WHOLE, Reading, warn_of_codes_in_text
from .values import Value, take_rows

_TAKE_TEXT = {"C", "to_numeric", "to_datetime", "to_timedelta", "Categorical"}
_LOOK_AT_NEIGHBOURS = {"shift", "diff", "pct_change", "rolling"}
_MULTIPLY = {"power", "square", "pow", "mul", "multiply", "prod"}
_LOGICAL = {ast.BitAnd, ast.BitOr}
_ROWS_TRIED_ALONE = 5


@dataclass(frozen=True, eq=False)
class Learned:
    """An expression, with its value on the rows that it was learned from."""

    expression: Expression
    value: Value
    amounts: dict[str, Array]  # its numeric columns, in the rows with a value
    columns: dict[str, Any]  # all its columns, as it read them


@dataclass(frozen=True, eq=False)
class Scope:
    """What the expressions of one formula can see."""

    table: UserTable
    rows: Array  # the positions that `subset` keeps
    namespace: Mapping[str, Any]

    @property
    def index(self) -> pd.Index:
        return self.table.frame.index[self.rows]

    def in_subset(self, values: Any) -> Any:
        is_whole = np.array_equal(self.rows, np.arange(len(values)))
        return values if is_whole else take_rows(values, self.rows)

    def learn(self, code: str, role: str) -> Learned:
        traps.refuse_terms_from_r(code, self.namespace)
        inputs = find_inputs(code, self.table, self.namespace, role)
        given = {name: self.in_subset(c) for name, c in inputs.columns.items()}
        inputs = replace(inputs, columns=given)
        computation = _first_that_works(code, inputs, self.index)
        computation.check_traps()
        expression = replace(computation.expression, learned=computation.learned)
        value = computation.value
        if role == "covariate":
            _warn_of_ambiguous_text(expression, given)
            uses_other_rows = _uses_other_rows(
                expression, given, self.index, computation
            )
            expression = replace(expression, uses_other_rows=uses_other_rows)
        amounts = _amounts(expression, computation)
        return Learned(expression, value, amounts, computation.columns)


def _first_that_works(code: str, inputs: Inputs, index: pd.Index) -> Computation:
    """Expressions see every row. One that cannot take gaps sees the complete rows."""
    tree = syntax.parse(code)
    # Where no other row, and no other operand, could matter, the gaps need no thought.
    is_plain = syntax.is_row_by_row(tree) and not syntax.operators(tree) & _LOGICAL
    failures: list[ValueError] = []
    empty = []
    for readings, is_last_resort in _ways_to_read(code, inputs, failures):
        for skips_gaps in (True,) if is_plain else (False, True):
            expression = Expression(code, readings, inputs.objects, {}, skips_gaps)
            try:
                computation = Computation(expression, inputs.columns, index)
            except ExpressionError as error:
                failures.append(error)
                continue
            value = computation.value
            if value.known.any():
                if is_last_resort and not (value.is_numeric or value.is_declared):
                    columns.try_numbers(pd.Series(value.data), code)  # refuses "1,234"
                return _with_levels_as_typed(computation, inputs.columns, index)
            # One NaN in np.median(x) spoils every row, but a lag must see the gaps.
            empty.append(computation)
            if syntax.calls(tree) & _LOOK_AT_NEIGHBOURS:
                break
    if empty:
        return empty[0]
    raise failures[0]


def _with_levels_as_typed(
    computation: Computation, given: dict[str, Any], index: pd.Index
) -> Computation:
    """A gap turns whole numbers into floats, which would rename the level 2 as 2.0."""
    expression = computation.expression
    value = computation.value
    is_retyped = any(
        reading.kind in (WHOLE, TRUTH) and computation.columns[name].dtype.kind == "f"
        for name, reading in expression.readings.items()
    )
    needs_gaps = syntax.calls(syntax.parse(expression.code)) & _LOOK_AT_NEIGHBOURS
    if is_retyped and not (value.is_numeric or expression.skips_gaps or needs_gaps):
        with suppress(ExpressionError):
            typed = Computation(replace(expression, skips_gaps=True), given, index)
            if np.array_equal(typed.value.known, value.known):
                return typed
    return computation


def _ways_to_read(
    code: str, inputs: Inputs, failures: list[ValueError]
) -> Iterator[tuple[dict[str, Reading], bool]]:
    """Yield readings of the columns, the best first; the last leaves all text alone."""
    tree = syntax.parse(code)
    given = inputs.columns
    labels = _used_as_labels(tree, code, inputs)
    as_text = {name: Reading.of(column, name, True) for name, column in given.items()}
    try:
        guessed = {n: Reading.of(c, n, n in labels) for n, c in given.items()}
    except ValueError as error:
        failures.append(error)
        guessed = None
    if guessed is not None:
        if _could_overflow(tree):
            floats = {n: Reading(NUMBER) for n, r in guessed.items() if r.kind == WHOLE}
            if floats:
                yield guessed | floats, False
        yield guessed, False
    if as_text != guessed and not syntax.is_row_by_row(tree):
        yield as_text, True


def _could_overflow(tree: ast.expr) -> bool:
    """The cube of an income does not fit in 64 bits, and NumPy does not say so."""
    multiplies = (
        syntax.operators(tree) & {ast.Mult, ast.Pow} or syntax.calls(tree) & _MULTIPLY
    )
    return bool(multiplies) and not syntax.calls(tree) & {"C", "astype"}


def _used_as_labels(tree: ast.expr, code: str, inputs: Inputs) -> set[str]:
    """The columns that the code treats as text, even if they hold numbers."""
    nodes: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and syntax.called(node) in _TAKE_TEXT:
            nodes += node.args[:1]
        elif syntax.called(node) == "groupby":
            nodes += syntax.operands(node)[1:]
        elif syntax.called(node) == "astype" and _is_cast_to_labels(node, code):
            nodes += syntax.operands(node)[:1]
        elif isinstance(node, ast.Attribute) and node.attr == "str":
            nodes.append(node.value)
    found = {syntax.text_of(node, code) for node in nodes}
    mentioned = syntax.constants(tree)
    for value in inputs.objects.values():
        if isinstance(value, pd.Series):
            mentioned += list(value.index)
        elif isinstance(value, list | tuple | set | dict | np.ndarray) and np.iterable(
            value
        ):
            mentioned += list(value)
        else:
            mentioned.append(value)
    texts = [value for value in mentioned if isinstance(value, str)]
    for name, column in inputs.columns.items():
        is_text = isinstance(column, pd.Series) and column.dtype.kind in "OU"
        with suppress(TypeError):  # it holds lists
            if texts and is_text and column.astype(object).isin(texts).any():
                found.add(name)
    return found


def _is_cast_to_labels(node: ast.AST, code: str) -> bool:
    kind = str(syntax.text_of(syntax.operands(node)[-1], code)).strip("'\"")
    return kind in ("category", "str", "string", "object")


def _warn_of_ambiguous_text(expression: Expression, given: dict[str, Any]) -> None:
    tree = syntax.parse(expression.code)
    is_compared = any(isinstance(node, ast.Compare) for node in ast.walk(tree))
    for name, reading in expression.readings.items():
        if reading.kind == NUMBER and not columns.is_numeric(given[name]):
            warn_of_codes_in_text(given[name], name)
        elif reading.kind == LABELS and is_compared and syntax.is_row_by_row(tree):
            labels = columns.distinct(given[name])[1]
            if message := columns.look_alikes(labels, name):
                warn(message, DataWarning)


def _uses_other_rows(
    expression: Expression, given: dict[str, Any], index: pd.Index, whole: Computation
) -> bool:
    """Whether some row's value changes when that row is computed alone."""
    if syntax.is_row_by_row(syntax.parse(expression.code)):
        return False
    for row in _rows_to_try(whole):
        rows = np.array([row])
        alone = {name: take_rows(column, rows) for name, column in given.items()}
        try:
            with warnings_silenced(), np.errstate(all="ignore"):
                value = expression(alone, index[rows])
        except ValueError:
            return True
        if not whole.value.agrees(row, value):
            return True
    return False


def _rows_to_try(whole: Computation) -> list[int]:
    """Rows with values from the least to the greatest, and one whose gap was filled."""
    value = whole.value
    known = np.flatnonzero(value.known)
    if not known.size:
        return []
    if value.is_numeric:
        keys = value.numbers(known).reshape(len(known), -1)[:, 0]
    else:
        keys = columns.distinct(pd.Series(value.data))[0]
    steps = np.linspace(0, len(known) - 1, _ROWS_TRIED_ALONE).astype(int)
    filled = np.flatnonzero(value.known & ~whole.complete)
    return [*known[np.argsort(keys)[steps]], *filled[:1]]


def _amounts(expression: Expression, computation: Computation) -> dict[str, Array]:
    """A number that the code mentions, as in ``x == -99``, is one that it knows of."""
    tree = syntax.parse(expression.code)
    value = computation.value
    if value.is_declared and syntax.is_row_by_row(tree):
        return {}
    mentioned = [c for c in syntax.constants(tree) if isinstance(c, int | float)]
    amounts = {}
    for name, reading in expression.readings.items():
        if reading.kind in (NUMBER, WHOLE):
            numbers = columns.floats(computation.columns[name])
            is_used = value.known & ~np.isin(np.abs(numbers), mentioned)
            amounts[name] = np.where(is_used, numbers, np.nan)
    return amounts
