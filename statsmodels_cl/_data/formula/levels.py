"""The levels that a formula gives one of the data's variables."""

import ast
from typing import Any

import pandas as pd

from ..tables import columns
from . import syntax
from .design import Design


def plain_factor(design: Design, name: str) -> str | None:
    """The code of a categorical factor that is this variable, by itself or in C()."""
    kinds = {f.name(): found.type for f, found in design.info.factor_infos.items()}
    own = (e.code for e in design.expressions if name in e.readings)
    return next((c for c in own if kinds[c] == "categorical" and _is_plain(c)), None)


def categories_of(design: Design, code: str) -> list[Any] | None:
    """Those of a factor, in the order of its coding; None if it is numerical."""
    by_code = {f.name(): found for f, found in design.info.factor_infos.items()}
    categories = by_code[code].categories
    return None if categories is None else list(categories)


def levels_of(design: Design, name: str, column: pd.Series) -> list[Any] | None:
    """None for an amount."""
    if (code := plain_factor(design, name)) is not None:
        return categories_of(design, code)
    if column.dtype.kind in "iufmM":
        return None
    if columns.is_categorical(column):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    return sorted(columns.distinct(column)[1], key=str)


def _is_plain(code: str) -> bool:
    tree = syntax.parse(code)
    if isinstance(tree, ast.Call) and syntax.called(tree) == "C" and tree.args:
        tree = tree.args[0]
    return syntax.is_reference(tree)
