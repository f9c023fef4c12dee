"""Find the rows where an expression has turned "missing" into an ordinary answer.

A comparison with NaN is False, and a missing category has the code -1. Neither is
an answer, so the gap is carried on until the code fills it or tests for it.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from . import syntax
from .values import holds_rows, missing_rows, unboxed

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
_FILLS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"}
# These put each NaN where it belongs, in a column of any type.
_KEEP_NAN = {"shift", "replace", "add_categories"}


def hidden_gaps(
    tree: ast.expr, value_of: Callable[[ast.expr], Any], n_rows: int
) -> Array:
    search = _Search(value_of, n_rows)
    return search.hidden(tree) & ~search.tested


class _Search:
    def __init__(self, value_of: Callable[[ast.expr], Any], n_rows: int) -> None:
        self._value_of = value_of
        self._n_rows = n_rows
        self.tested = self._none()  # rows whose gap the code asks about

    def _none(self) -> Array:
        return np.zeros(self._n_rows, bool)

    def _missing(self, node: ast.expr) -> Array:
        value = unboxed(self._value_of(node))
        return missing_rows(value) if holds_rows(value, self._n_rows) else self._none()

    def _truth(self, node: ast.expr) -> Array:
        truth = np.asarray(self._value_of(node)).astype(bool)
        return np.broadcast_to(truth.T, (self._n_rows,))

    def hidden(self, node: ast.expr) -> Array:
        """Mark the rows where the node has a value only because a gap was misread."""
        operands = syntax.operands(node)
        function = syntax.called(node)
        hidden = [self.hidden(operand) for operand in operands]
        missing = [self._missing(operand) for operand in operands]
        carried = np.any([self._none(), *hidden], axis=0)
        unknown = np.any([carried, *missing], axis=0)
        if function in _TESTS:
            self.tested |= unknown
        if function in _TESTS | _FILLS or not unknown.any():
            return self._none()
        value = unboxed(self._value_of(node))
        if not holds_rows(value, self._n_rows):
            return self._none()
        gaps = [a | b for a, b in zip(hidden, missing)]
        if isinstance(node, ast.BinOp) and _is_logical(node, value):
            return unknown & ~self._decided(node, gaps)
        if function == "where" and len(operands) == 4 and np.ndim(value) == 1:
            _, condition, _, _ = operands
            if not holds_rows(self._value_of(operands[0]), self._n_rows):  # NumPy's
                return gaps[1] | np.where(self._truth(condition), hidden[2], hidden[3])
        if function in _KEEP_NAN or self._could_have_kept_nan(node, value):
            return carried
        return unknown

    def _decided(self, node: ast.BinOp, gaps: list[Array]) -> Array:
        """False & anything is False, and True | anything is True."""
        decisive = isinstance(node.op, ast.BitOr)
        left = (self._truth(node.left) == decisive) & ~gaps[0]
        right = (self._truth(node.right) == decisive) & ~gaps[1]
        return left | right

    def _could_have_kept_nan(self, node: ast.expr, value: Any) -> bool:
        """Whether the node gives floats, so that a value in a gap was chosen on purpose."""
        if np.asarray(value).dtype.kind != "f":
            return False
        if not isinstance(node, ast.Call) or not _is_indicator(value):
            return True
        inputs = [self._value_of(operand) for operand in syntax.operands(node)]
        return all(_is_indicator(v) for v in inputs if holds_rows(v, self._n_rows))


def _is_logical(node: ast.BinOp, value: Any) -> bool:
    is_mask = np.ndim(value) == 1 and np.asarray(value).dtype == bool
    return is_mask and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_indicator(value: Any) -> bool:
    flat = pd.Series(np.ravel(np.asarray(value))).dropna()
    return bool(flat.isin((0, 1)).all())
