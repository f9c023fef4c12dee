"""The right side of a formula, as something that can be applied to new data.

The factors are computed here, each with its own missing values. Patsy then codes
them, for the rows that are left.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._checks import as_list, check_memory, listing, warn
from ..._state.packer import Packer
from ..._typing import Array, State
from ...exceptions import DataWarning
from ..tables import columns
from ..tables.frames import UserTable
from . import syntax, traps
from .coding import coding_from_state, coding_state
from .expressions import Expression
from .learning import Learned
from .sides import quote_backticks
from .values import Value, is_boxed, missing_rows
from .variables import Variables

_KEEP_ALL_ROWS = patsy.NAAction(NA_types=[])
_COPIES_OF_A_DESIGN = 3  # on the way from patsy to the panel


@dataclass(frozen=True)
class Design:
    """A right side with its categories and transforms learned from the data."""

    expressions: list[Expression]
    info: patsy.DesignInfo
    # Saved formats 1 and 2 dropped the rows that lack these before computing.
    required: list[str] | None = None

    def matrix(self, values: dict[str, Value], rows: Array) -> pd.DataFrame:
        """Code the factors' values in the given positions."""
        coded = {
            factor.name(): _coded(values[factor.name()], rows, found)
            for factor, found in self.info.factor_infos.items()
        }
        if coded:
            (matrix,) = patsy.build_design_matrices([self.info], coded, _KEEP_ALL_ROWS)
        else:
            matrix = np.ones((len(rows), len(self.info.column_names)))
        return pd.DataFrame(np.asarray(matrix), columns=self.info.column_names)

    def new_matrix(self, table: UserTable) -> pd.DataFrame:
        """Apply the design to new data, with NaN in the rows that lack a value."""
        shown = self._rows_shown(table)
        part = table if self.required is None else _renumbered(table.take(shown))
        values = {e.code: _new_value(e, part) for e in self.expressions}
        return self._with_gaps(values, shown, len(table))

    def matrix_of(self, variables: Variables, n_rows: int) -> pd.DataFrame:
        """Build the design of the fitted rows again, with NaN where it has no value."""
        return self._with_gaps(
            self._values(variables, n_rows), np.arange(n_rows), n_rows
        )

    def _values(self, variables: Variables, n_rows: int) -> dict[str, Value]:
        index = pd.RangeIndex(n_rows)
        every = np.ones(n_rows, bool)
        return {
            e.code: Value.of(variables.settled[e.code], every, ~every)
            if e.uses_other_rows
            else e(variables.columns, index)
            for e in self.expressions
        }

    def empty_cells(self, column: str, variables: Variables, n_rows: int) -> list[str]:
        """Name the combinations of levels that no row has, in the term of this column."""
        terms = [t for t in self.info.terms if column in self.columns_of([t])]
        found = (self.info.factor_infos[f] for term in terms for f in term.factors)
        factors = {own.factor.name(): own for own in found if own.type == "categorical"}
        if len(factors) < 2:
            return []
        values = self._values(variables, n_rows)
        rows = np.arange(n_rows)
        cells = pd.MultiIndex.from_arrays(
            [_coded(values[code], rows, own) for code, own in factors.items()]
        )
        every = pd.MultiIndex.from_product([own.categories for own in factors.values()])
        return [
            " with ".join(
                f"{code} = {listing([level])}" for code, level in zip(factors, cell)
            )
            for cell in every[~every.isin(cells.unique())]
        ]

    def _with_gaps(
        self, values: dict[str, Value], shown: Array, n_rows: int
    ) -> pd.DataFrame:
        """Code the values of the rows `shown`, and leave NaN in the others."""
        known = np.all(
            [np.ones(len(shown), bool), *(v.known for v in values.values())], 0
        )
        matrix = np.full((n_rows, len(self.info.column_names)), np.nan)
        if known.any():
            matrix[shown[known]] = self.matrix(values, np.flatnonzero(known))
        return pd.DataFrame(matrix, columns=self.info.column_names)

    def columns_with(self, variable: str) -> list[str]:
        """The columns that change with a variable."""
        codes = {e.code for e in self.expressions if variable in e.readings}
        terms = [t for t in self.info.terms if codes & {f.name() for f in t.factors}]
        return self.columns_of(terms)

    @property
    def variables(self) -> list[str]:
        """In the order of the columns."""
        readings = {e.code: e.readings for e in self.expressions}
        codes = factor_codes(self.info.terms)
        return list(dict.fromkeys(name for code in codes for name in readings[code]))

    def _rows_shown(self, table: UserTable) -> Array:
        complete = np.ones(len(table), bool)
        for expression in self.expressions:
            for name in set(expression.readings) & set(self.required or []):
                column = table.column(name, "covariate")
                complete &= ~missing_rows(expression.readings[name].read(column, name))
        return np.flatnonzero(complete)

    def columns_of(self, terms: Sequence[patsy.Term]) -> list[str]:
        names = self.info.column_names
        slices = self.info.term_slices
        return [name for term in terms for name in names[slices[term]]]

    def state(self, packer: Packer) -> State:
        coding = coding_state(self.info)
        factors = {
            e.code: coding["factors"][e.code] | e.state(packer)
            for e in self.expressions
        }
        return {**coding, "factors": factors, "required": self.required}

    @classmethod
    def from_state(cls, state: State) -> "Design":
        expressions = [
            Expression.from_state(*item) for item in state["factors"].items()
        ]
        return cls(expressions, coding_from_state(state), state["required"])


def _renumbered(table: UserTable) -> UserTable:
    return replace(table, frame=table.frame.reset_index(drop=True))


def _new_value(expression: Expression, table: UserTable) -> Value:
    if expression.uses_other_rows:
        warn(
            f"In {expression.code!r} a row's value depends on the other rows, and it is "
            "now computed from the new rows alone. Only center(), standardize() and "
            "splines remember the data of the fit: use one of those, or compute the "
            "column before fitting.",
            DataWarning,
        )
    given = {name: table.column(name, "covariate") for name in expression.readings}
    return expression(given, table.frame.index)


def _coded(value: Value, rows: Array, found: patsy.FactorInfo) -> Any:
    code = found.factor.name()
    if found.type == "numerical":
        is_truth = value.data.dtype.kind == "b"
        if not (value.is_numeric or is_truth):
            raise ValueError(f"{code!r} was a number in the fit, but is not here.")
        numbers = value.numbers(rows).reshape(len(rows), -1)
        if numbers.shape[1] != found.num_columns:
            raise ValueError(f"{code!r} had {found.num_columns} columns in the fit.")
        return numbers
    codes, labels = columns.distinct(pd.Series(value.at(rows)))
    position = {level: j for j, level in enumerate(found.categories)}
    unknown = [label for label in labels if label not in position]
    if unknown:
        raise ValueError(
            f"The covariate {syntax.title(code)!r} has the value {listing(unknown)}, which "
            f"is not among its levels, {listing(found.categories, 10)}."
        )
    levels = pd.Index(found.categories, dtype=object, tupleize_cols=False)
    recoded = np.array([position[label] for label in labels])[codes]
    return pd.Categorical.from_codes(recoded, levels)


def parse_terms(text: str) -> list[patsy.Term]:
    """Return the terms, with factors that look their values up by their code."""
    text = quote_backticks(text)
    try:
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
    except (patsy.PatsyError, SyntaxError) as error:
        remedy = f"\nPatsy writes R's (a + b)^2 as (a + b)**2. {traps.POWER_REMEDY}"
        raise ValueError(
            f"The formula cannot be read: {error}{remedy if '^' in text else ''}"
        ) from None
    traps.warn_of_idle_powers(text)
    return [
        patsy.Term([patsy.LookupFactor(factor.code) for factor in term.factors])
        for term in terms
    ]


def right_side_alone(formula: Any, owner: str, example: str) -> str:
    """Return what follows the tilde, in a formula that may have no left side."""
    left, tilde, right = (
        formula.partition("~") if isinstance(formula, str) else ("",) * 3
    )
    if left.strip() or not tilde or not right.strip() or not parse_terms(right):
        raise ValueError(
            f"{owner} must be a right side alone, such as {example!r}, not {formula!r:.60}."
        )
    return right.strip()


def factor_codes(terms: Sequence[patsy.Term]) -> list[str]:
    return list(dict.fromkeys(f.name() for term in terms for f in term.factors))


def learn_design(
    terms: Sequence[patsy.Term],
    factors: dict[str, Learned],
    rows: Array,
    memory_limit: float,
) -> Design:
    """Find the categories and their coding in the rows that are used."""
    examples = {
        code: _example(code, factor.value, rows) for code, factor in factors.items()
    }
    _check_size(terms, examples, len(rows), memory_limit)
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([examples]), patsy.EvalEnvironment([]), _KEEP_ALL_ROWS
        )
    except Exception as error:  # a contrast may raise anything
        raise ValueError(f"The formula does not fit the data: {error}") from None
    for factor, details in info.factor_infos.items():
        if details.type == "categorical" and len(details.categories) < 2:
            raise ValueError(
                f"The covariate {factor.name()!r} has one level in the rows used, so it "
                "is collinear with a constant. Remove it from the formula."
            )
    return Design([factor.expression for factor in factors.values()], info)


def _check_size(
    terms: Sequence[patsy.Term], examples: dict[str, Any], n_rows: int, limit: float
) -> None:
    """An id used as a category gives a column, and a row of contrasts, for each unit."""
    widths = {code: _width(example) for code, example in examples.items()}
    by_term = {
        term.name(): math.prod(widths[factor.name()] for factor in term.factors)
        for term in terms
    }
    if not by_term:
        return
    widest = max(by_term, key=by_term.__getitem__)
    check_memory(
        _COPIES_OF_A_DESIGN * n_rows * sum(by_term.values())
        + sum(width**2 for width in widths.values()),
        limit,
        f"A design of {n_rows:,} rows, with {by_term[widest]:,} columns for {widest!r},",
        "Use fewer covariates, or merge their levels",
    )


def _width(example: Any) -> int:
    """The most columns that a factor can give."""
    if not is_boxed(example):
        return math.prod(example.shape[1:])
    labels = example.data
    return len(labels.cat.categories if isinstance(labels, pd.Series) else labels)


def _example(code: str, value: Value, rows: Array) -> Any:
    """Enough of a factor for patsy to find its columns."""
    if value.is_numeric:
        return value.numbers(rows[:1])
    data = value.at(rows)
    if not isinstance(data, pd.Series) or data.dtype.kind == "c":
        raise ValueError(f"The covariate {code!r} must give real numbers or labels.")
    if not value.is_declared:
        _refuse_times(code, data)
    if columns.is_categorical(data):
        labels: Any = data.cat.remove_unused_categories().iloc[:0]
    else:
        codes, labels = columns.distinct(data)
        _check_look_alikes(code, labels, value)
        if value.is_numpy and data.dtype.kind in "iuf":
            labels = list(data.to_numpy()[np.unique(codes, return_index=True)[1]])
    return patsy.builtins.C(labels, value.contrast, value.levels)


def _refuse_times(code: str, data: pd.Series) -> None:
    message = (
        f"The covariate {code!r} holds dates or durations. Convert it to a number, as "
        f"with .dt.days, or write C({code}) for a coefficient for each value."
    )
    if data.dtype.kind in "mM":
        raise ValueError(message)
    first = data.iloc[0]
    if data.dtype == object and isinstance(first, datetime.date | datetime.timedelta):
        warn(message, DataWarning)


def _check_look_alikes(code: str, labels: list[Any], value: Value) -> None:
    tree = syntax.parse(code)
    name = syntax.title(code)
    declared = None if value.levels is None else as_list("levels", value.levels)
    message = columns.look_alikes(labels, name, declared)
    if message and syntax.is_reference(tree):
        raise ValueError(message)
    if message:
        warn(message, DataWarning)
