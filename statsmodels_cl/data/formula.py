"""Split a formula, and read the responses on its left side."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import patsy

from .._checks import listing
from . import columns

_QUOTED_NAME = re.compile(r"""Q\(\s*(["'])(.*)\1\s*\)|`(.*)`""")
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|(?<!\w)'[^']*'|[()\[\]+~]""")


def _split(text: str, separator: str) -> Iterator[str]:
    """Split outside quotes and brackets. Patsy recurses once for each name."""
    depth = start = 0
    for token in _TOKEN.finditer(text):
        symbol = token.group()
        depth += (symbol in ("(", "[")) - (symbol in (")", "]"))
        if symbol == separator and depth == 0:
            yield text[start : token.start()].strip()
            start = token.end()
    yield text[start:].strip()


def split_formula(formula: str) -> tuple[list[str], str]:
    """Return the entries of the left side, and the right side."""
    sides = list(_split(formula, "~")) if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[1]:
        raise ValueError(
            "formula must be a string with one '~' and a right side, such as "
            f"'y1 + y2 ~ x' or 'y1 + y2 ~ 1', not {formula!r}."
        )
    left, right = sides
    return (list(_split(left, "+")) if left else []), right


def quote_backticks(text: str) -> str:
    return re.sub(r"`([^`]*)`", lambda match: f"Q({match.group(1)!r})", text)


def response_table(
    entries: list[Any], frame: pd.DataFrame, namespace: Mapping[str, Any] | None
) -> pd.DataFrame:
    """Return a column for each entry. With a namespace, entries may be code."""
    names = entries if namespace is None else [_unquoted(entry) for entry in entries]
    index = pd.Index(names, tupleize_cols=False)
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique()
        raise ValueError(f"The response {listing(repeated)} is listed twice.")
    computed = {}
    if namespace is not None:
        computed = {
            name: _evaluate(name, frame, namespace)
            for name, entry in zip(names, entries)
            if name not in frame.columns and name == entry and "(" in name
        }
    stored = [name for name in names if name not in computed]
    columns.check_columns(frame, stored, "response")
    table = frame[stored].assign(**computed)[names] if computed else frame[stored]
    return table.set_axis([str(name) for name in names], axis=1)


def _unquoted(entry: str) -> str:
    match = _QUOTED_NAME.fullmatch(entry)
    return (match.group(2) or match.group(3)) if match else entry


def _evaluate(code: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Any:
    if re.search(r"\b(center|standardize|scale|C)\(", code):
        raise ValueError(
            f"The left side takes columns and plain functions of them, not {code!r}. "
            "Compute the response in the data first."
        )
    builtins = {"I": patsy.builtins.I, "Q": patsy.builtins.Q}
    environment = patsy.EvalEnvironment([namespace, builtins])
    try:
        values = environment.eval(quote_backticks(code), inner_namespace=frame)
        values = values.array if isinstance(values, pd.Series) else values
        return pd.Series(values, frame.index).array
    except Exception as error:
        raise ValueError(
            f"The response {code!r} cannot be computed: {error}"
        ) from error
