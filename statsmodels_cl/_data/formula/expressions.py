"""One factor or response of a formula, which can be computed again for new data."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._state.missing import Missing
from ..._state.packer import Packer
from ..._state.user_code import unpack
from ..._typing import Array, State
from ..tables.frames import covers
from . import syntax, traps
from .gaps import hidden_gaps
from .readings import Reading
from .transforms import Transform, is_stateful
from .values import Value, holds_rows, missing_rows, take_rows, unboxed

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


class ExpressionError(ValueError):
    """The code failed, or gave something else than a value for each row."""


@dataclass(frozen=True, eq=False)
class Expression:
    """Python code, with all that the fit settled about it."""

    code: str
    readings: dict[str, Reading]  # of the columns, by the text that refers to each
    objects: dict[str, Any]  # functions and constants, likewise
    learned: dict[str, Any] = field(default_factory=dict)  # by each stateful transform
    skips_gaps: bool = False  # it is shown only the rows that have all its columns
    uses_other_rows: bool = False

    def __call__(self, given: dict[str, Any], index: pd.Index) -> Value:
        """Compute the value for new rows."""
        try:
            return Computation(self, given, index).value
        except ExpressionError:
            if self.skips_gaps:
                raise
            # The fit may have had no gap to show that the code cannot take one.
            return Computation(replace(self, skips_gaps=True), given, index).value

    def state(self, packer: Packer) -> State:
        return {
            "readings": {name: r.state() for name, r in self.readings.items()},
            "objects": {name: packer.pack(v, name) for name, v in self.objects.items()},
            "learned": {
                name: packer.pack(v, self.code) for name, v in self.learned.items()
            },
            "skips_gaps": self.skips_gaps,
            "uses_other_rows": self.uses_other_rows,
        }

    @classmethod
    def from_state(cls, code: str, state: State) -> "Expression":
        return cls(
            code,
            {name: Reading.from_state(r) for name, r in state["readings"].items()},
            {name: unpack(packed) for name, packed in state["objects"].items()},
            {name: unpack(packed) for name, packed in state["learned"].items()},
            state["skips_gaps"],
            state["uses_other_rows"],
        )


class Computation:
    """An expression's value on some rows. Transforms that have not learned do so."""

    def __init__(
        self, expression: Expression, given: dict[str, Any], index: pd.Index
    ) -> None:
        self.expression = expression
        self._transforms: dict[str, Transform] = {}
        self._values: dict[ast.expr, Any] = {}
        self._scope: dict[str, Any] = dict(_PATSY)
        self.columns = self._read(given)
        gaps = [missing_rows(column) for column in self.columns.values()]
        self.complete: Array = ~np.any([np.zeros(len(index), bool), *gaps], axis=0)
        self._rows = (
            self.complete if expression.skips_gaps else np.ones(len(index), bool)
        )
        self._index = index[self._rows]
        if self.complete.any() or self._rows.any():
            self.value = self._compute(given)
        else:
            self.value = Value.nowhere(len(index))

    @property
    def learned(self) -> dict[str, Any]:
        return {name: transform.learned for name, transform in self._transforms.items()}

    def check_traps(self) -> None:
        if self.value.known.any():
            code = self.expression.code
            traps.check_bitwise_operators(self._tree, code, self._value_of)

    def _read(self, given: dict[str, Any]) -> dict[str, Any]:
        readings = self.expression.readings.items()
        return {name: reading.read(given[name], name) for name, reading in readings}

    def _compute(self, given: dict[str, Any]) -> Value:
        columns = self.columns
        code = self.expression.code
        if not self._rows.all():
            # Read again, as whole numbers and truths need no NaN in these rows.
            rows = np.flatnonzero(self._rows)
            columns = self._read({n: take_rows(given[n], rows) for n in columns})
        for part in (
            *self.expression.objects.values(),
            *self.expression.learned.values(),
        ):
            if isinstance(part, Missing):
                raise ValueError(part.message)
        self._tree = self._bound(syntax.parse(code), columns)
        try:
            result = syntax.evaluate(self._tree, self._scope)
            self._values[self._tree] = result = self._in_row_order(result)
            hidden = hidden_gaps(self._tree, self._value_of, len(self._index))
            return Value.of(result, self._rows, hidden)
        except Exception as error:
            reason = str(error).rstrip(".")
            remedy = traps.remedy_for_failure(self._tree, code)
            message = f"{code!r} in the formula cannot be computed: {reason}. {remedy}"
            raise ExpressionError(message.strip()) from error

    def _value_of(self, node: ast.expr) -> Any:
        if node not in self._values:
            with np.errstate(all="ignore"):  # the whole has already warned
                self._values[node] = syntax.evaluate(node, self._scope)
        return self._values[node]

    def _in_row_order(self, result: Any) -> Any:
        data = unboxed(result)
        labelled = isinstance(data, pd.Series | pd.DataFrame)
        if labelled and not data.index.equals(self._index):
            if not covers(data.index, self._index):
                raise ValueError(
                    "its index does not match that of the data. If it is in the order "
                    "of the rows, add .to_numpy()"
                )
            data = data.reindex(self._index)
        if not holds_rows(data, len(self._index)):
            raise ValueError(
                f"it must give a value for each of the {len(self._index)} rows"
            )
        if result is unboxed(result):
            return data
        return patsy.builtins.C(data, result.contrast, result.levels)

    def _bound(self, tree: ast.expr, columns: dict[str, Any]) -> ast.expr:
        """Put each input and transform in the scope, and its name in the tree."""
        expression = self.expression
        local = syntax.local_names(tree)
        called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
        values: dict[ast.AST, Any] = {}
        for node in ast.walk(tree):
            text = syntax.text_of(node, expression.code)
            if text in local or isinstance(node, ast.Constant | ast.keyword):
                continue
            if text in columns and node not in called:
                # A copy, so that a function which changes it spares the user's table.
                values[node] = columns[text].copy()
            elif text in expression.objects:
                values[node] = expression.objects[text]
        values |= self._stateful(called, values)
        names = {node: f"input {j}" for j, node in enumerate(values)}
        self._scope |= {names[node]: value for node, value in values.items()}
        return _Renamer(names).visit(tree)

    def _stateful(
        self, called: set[ast.expr], values: dict[ast.AST, Any]
    ) -> dict[ast.AST, Callable[..., Any]]:
        found: dict[ast.AST, Callable[..., Any]] = {}
        names = [node for node in called if isinstance(node, ast.Name)]
        for node in sorted(names, key=lambda node: (node.lineno, node.col_offset)):
            function = values.get(node, _PATSY.get(node.id))
            if is_stateful(function):
                # Patsy's own key, which saved format 1 has.
                key = f"_patsy_stobj{len(found)}__{node.id}__"
                learned = self.expression.learned.get(key)
                transform = Transform(function, learned, len(self._index))
                found[node] = self._transforms[key] = transform
        return found


class _Renamer(ast.NodeTransformer):
    def __init__(self, names: dict[ast.AST, str]) -> None:
        self._names = names

    def visit(self, node: ast.AST) -> Any:
        if node in self._names:
            return ast.copy_location(ast.Name(self._names[node], ast.Load()), node)
        return self.generic_visit(node)
