"""Split a formula, and read the responses on its left side."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..tables.frames import UserTable
from .learning import Learned, Scope

_QUOTED_NAME = re.compile(r"""Q\(\s*(["'])(.*)\1\s*\)|`(.*)`""")
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|(?<!\w)'[^']*'|[()\[\]+~|/:]""")


def outer_symbols(text: str) -> Iterator[tuple[str, int]]:
    """Yield the operators and brackets outside all quotes and brackets, with their places."""
    depth = 0
    for token in _TOKEN.finditer(text):
        symbol = token.group()
        depth -= symbol in (")", "]")
        if depth == 0:
            yield symbol, token.start()
        depth += symbol in ("(", "[")


def split(text: str, separator: str) -> Iterator[str]:
    """Split outside quotes and brackets. Patsy recurses once for each name."""
    start = 0
    for symbol, place in outer_symbols(text):
        if symbol == separator:
            yield text[start:place].strip()
            start = place + 1
    yield text[start:].strip()


def split_formula(formula: str) -> tuple[list[str], str]:
    """Return the entries of the left side, and the right side."""
    sides = list(split(formula, "~")) if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[1]:
        raise ValueError(
            "formula must be a string with one '~' and a right side, such as "
            f"'y1 + y2 ~ x' or 'y1 + y2 ~ 1', not {formula!r}."
        )
    left, right = sides
    return (list(split(left, "+")) if left else []), right


def quote_backticks(text: str) -> str:
    return re.sub(r"`([^`]*)`", lambda match: f"Q({match.group(1)!r})", text)


def named_responses(names: list[Any], table: UserTable) -> pd.DataFrame:
    """Return the columns of these names."""
    _refuse_repeats(names)
    return table.columns(names, "response").set_axis(list(map(str, names)), axis=1)


def left_side(
    entries: list[str], scope: Scope
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Return a column for each entry, and the amounts that computed ones came from."""
    names = [unquoted(entry) for entry in entries]
    _refuse_repeats(names)
    computed = {
        name: scope.learn(quote_backticks(name), "response")
        for name, entry in zip(names, entries)
        if name == entry and _is_code(name, scope)
    }
    stored = [name for name in names if name not in computed]
    table = scope.in_subset(named_responses(stored, scope.table))
    if not computed:
        return table, {}
    table = table.assign(**{n: _as_column(found, n) for n, found in computed.items()})
    amounts = {n: a for found in computed.values() for n, a in found.amounts.items()}
    return table[names], amounts


def _refuse_repeats(names: list[Any]) -> None:
    index = pd.Index(names, tupleize_cols=False)
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique()
        raise ValueError(f"The response {listing(repeated)} is listed twice.")


def unquoted(entry: str) -> str:
    match = _QUOTED_NAME.fullmatch(entry)
    return (match.group(2) or match.group(3)) if match else entry


def _is_code(entry: str, scope: Scope) -> bool:
    """Whether it is a call, or takes a column from outside the table."""
    if entry in scope.table.frame.columns:
        return False
    name = re.fullmatch(r"(\w+)([.\[].+)?", entry)
    outside = scope.namespace.get(name[1]) if name else None
    return "(" in entry or hasattr(outside, "shape") or isinstance(outside, dict | list)


def _as_column(response: Learned, name: str) -> Any:
    value = response.value
    if value.is_declared or not isinstance(value.data, pd.Series):
        raise ValueError(
            f"Each entry of the left side must give one plain column, but {name!r} does "
            "not. Join the responses with +, and use families.Ordinal for labels."
        )
    placed = value.data.set_axis(np.flatnonzero(value.known))
    return placed.reindex(range(len(value.known))).array
