"""Find what an expression reads: the table's columns, and objects from outside it.

A part such as ``other.x`` or ``other.x.mean()`` is computed here, once. The first
then counts as a column, matched to the rows by its index, and the second as a
constant, so that neither prediction nor a saved file needs ``other``.
"""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..tables.frames import (
    UserTable,
    as_frame,
    check_columns,
    covers,
    is_numbered,
    is_polars,
)
from ..tables.missing_codes import blank
from . import syntax
from .transforms import is_stateful
from .values import as_series, holds_rows

_FUNCTIONS_OF_R = {
    "offset": " Pass an offset as offset=.",
    "cbind": " Put the successes on the left, and give their totals as trials=.",
}
# How a node is used.
_FUNCTION = "function"
_LOOKUP = "lookup"  # it is searched or indexed, so its entries are not the rows
_OPERAND = "operand"  # it is combined with the rows, one by one
_ARGUMENT = "argument"

_SEARCHING_METHODS = {"map", "replace", "isin"}
_SEARCHED_METHODS = {"loc", "iloc", "at", "get", "reindex", "take"}


@dataclass
class Inputs:
    """Each input under the text that refers to it."""

    columns: dict[str, Any] = field(default_factory=dict)  # a value for each row
    objects: dict[str, Any] = field(default_factory=dict)  # functions and constants


def find_inputs(
    code: str, table: UserTable, namespace: Mapping[str, Any], role: str
) -> Inputs:
    tree = syntax.parse(code)
    finder = _Finder(code, syntax.local_names(tree), table, namespace, role)
    finder.visit(tree, _OPERAND)
    return finder.inputs


@dataclass
class _Finder:
    code: str
    local: set[str]
    table: UserTable
    namespace: Mapping[str, Any]
    role: str
    inputs: Inputs = field(default_factory=Inputs)

    def visit(self, node: ast.AST, use: str) -> None:
        if syntax.is_reference(node):
            self._visit_name(syntax.text_of(node, self.code), use)
            return
        if isinstance(node, ast.expr) and use != _FUNCTION and self._is_outside(node):
            value = self._value(node)
            if not (self._is_by_row(value, use) and self._has_column_operand(node)):
                self._keep(syntax.text_of(node, self.code), value, use)
                return
        for child, child_use in _children(node, use):
            self.visit(child, child_use)

    def _visit_name(self, name: Any, use: str) -> None:
        if name in self.local:
            return
        if use != _FUNCTION and name in self.table.frame.columns:
            self.inputs.columns[name] = self.table.column(name, self.role)
            return
        is_built_in = syntax.is_patsys(name) or name in vars(builtins)
        value = self.namespace.get(name)
        is_code = callable(value) or isinstance(value, ModuleType)
        if name in self.namespace and (is_code or use != _FUNCTION or not is_built_in):
            if not (is_code and use == _OPERAND):
                self._keep(name, value, use)
                return
        elif is_built_in and use != _OPERAND:
            return
        elif use == _FUNCTION:
            raise ValueError(
                f"The function {name!r} in {self.code!r} is not defined where the model "
                "is built; see eval_env=." + _FUNCTIONS_OF_R.get(name, "")
            )
        check_columns(self.table.frame, [name], self.role)

    def _is_outside(self, node: ast.expr) -> bool:
        """Whether the node reads outside data, and nothing of the table or patsy."""
        names = syntax.references(node, self.code)
        if any(n in self.table.frame.columns or n in self.local for n in names):
            return False
        values = [self.namespace[name] for name in names if name in self.namespace]
        unknown = [name for name in names if name not in self.namespace]
        if any(map(is_stateful, values)) or any(
            map(syntax.is_patsys, syntax.calls(node))
        ):
            return False
        has_data = any(not (callable(v) or isinstance(v, ModuleType)) for v in values)
        is_literal = isinstance(node, ast.Starred | ast.Slice | ast.Tuple | ast.List)
        return has_data and not is_literal and all(n in vars(builtins) for n in unknown)

    def _value(self, node: ast.expr) -> Any:
        names = syntax.references(node, self.code)
        scope = {name: self.namespace[name] for name in names if name in self.namespace}
        try:
            return syntax.evaluate(node, scope)
        except Exception as error:
            raise ValueError(
                f"The {self.role} {self.code!r} cannot be computed: {error}"
            ) from error

    def _has_column_operand(self, node: ast.expr) -> bool:
        """Then the step is left to the expression, which looks after missing values."""
        if isinstance(node, ast.Subscript):
            return False
        parts = [
            part for part in syntax.operands(node) if not isinstance(part, ast.Constant)
        ]
        values = [self._value(part) for part in parts]
        return any(self._is_by_row(v, _ARGUMENT) and np.ndim(v) == 1 for v in values)

    def _is_by_row(self, value: Any, use: str) -> bool:
        if use in (_LOOKUP, _FUNCTION):
            return False
        if isinstance(value, pd.Series | pd.DataFrame):
            if use == _OPERAND or covers(value.index, self.table.frame.index):
                return True
        elif is_polars(value) and hasattr(value, "shape"):
            return len(value) == len(self.table)
        return holds_rows(value, len(self.table))

    def _keep(self, text: str, value: Any, use: str) -> None:
        if self._is_by_row(value, use):
            self.inputs.columns[text] = self._in_row_order(value, text)
        else:
            self.inputs.objects[text] = value

    def _in_row_order(self, value: Any, text: str) -> Any:
        index = self.table.frame.index
        if is_polars(value):
            frame = as_frame(value).set_axis(index)
            value = frame if len(value.shape) == 2 else frame.iloc[:, 0]
        elif isinstance(value, pd.Series | pd.DataFrame):
            # Its index is pandas' own numbering, and cannot be meant to name our rows.
            is_bare = is_numbered(value.index) and not value.index.isin(index).any()
            if is_bare and len(value) == len(index):
                value = value.set_axis(index)
            value = self.table.matched(value, repr(text))
        elif isinstance(value, list) or value.ndim == 1:
            value = as_series(value).set_axis(index)
        if isinstance(value, pd.Series):
            return blank(value, self.table.codes.of(text))
        return value


def _children(node: ast.AST, use: str) -> list[tuple[ast.AST, str]]:
    if isinstance(node, ast.Call):
        searches = syntax.called(node) in _SEARCHING_METHODS
        uses = [_LOOKUP if searches else _ARGUMENT] * len(node.args)
        if syntax.called(node) == "isin" and len(uses) > 1:  # NumPy's
            uses[0] = _ARGUMENT
        keywords = [(keyword.value, _ARGUMENT) for keyword in node.keywords]
        return [(node.func, _FUNCTION), *zip(node.args, uses), *keywords]
    if isinstance(node, ast.Attribute):
        return [(node.value, _LOOKUP if node.attr in _SEARCHED_METHODS else _ARGUMENT)]
    if isinstance(node, ast.Subscript):
        return [(node.value, _LOOKUP), (node.slice, _ARGUMENT)]
    is_operator = isinstance(node, ast.BinOp | ast.Compare | ast.UnaryOp)
    child_use = _OPERAND if is_operator and use != _LOOKUP else _ARGUMENT
    return [(child, child_use) for child in ast.iter_child_nodes(node)]
