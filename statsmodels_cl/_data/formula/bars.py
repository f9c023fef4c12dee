"""Take lme4's random effects, such as ``(1 + t | id)``, out of a formula's right side."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import patsy

from ..._checks import warnings_silenced
from .design import factor_codes, parse_terms
from .learning import Scope
from .sides import outer_symbols, split, unquoted
from .traps import on_random_effect

_AS_LABELS = re.compile(r"(?:C|factor|as\.factor)\((.*)\)")
_NAME = re.compile(r"[\w.]+")


@dataclass(frozen=True)
class Bar:
    """Some effects, for each combination of the values of some columns."""

    terms: list[patsy.Term]
    by: tuple[str, ...]
    are_correlated: bool


def split_bars(right_side: str, scope: Scope) -> tuple[str, list[Bar]]:
    """Return the fixed part, and the random effects."""
    bars: list[Bar] = []
    fixed = right_side
    for start, stop in _summands_in_parentheses(right_side):
        inside = right_side[start + 1 : stop - 1].strip()
        parts = list(split(inside, "|"))
        is_bar = len(parts) == 2 or (len(parts) == 3 and not parts[1])
        if is_bar and not _is_logical_or(inside, scope):
            bars += _read(inside, parts)
            fixed = fixed[:start] + "\0" * (stop - start) + fixed[stop:]
    fixed = re.sub(r"\+?\s*\0+", "", fixed).strip() or "1"
    if "|" in fixed and not _factors_with_bar(fixed):
        raise ValueError(on_random_effect(fixed))
    return fixed, bars


def _summands_in_parentheses(text: str) -> Iterator[tuple[int, int]]:
    start = 0
    for symbol, place in outer_symbols(text):
        if symbol == "(":
            start = place
        elif symbol == ")":
            before = text[:start].rstrip()[-1:]
            after = text[place + 1 :].lstrip()[:1]
            if before in ("", "+") and after in ("", "+", "-"):
                yield start, place + 1


def _factors_with_bar(text: str) -> list[str]:
    """There may be none, as patsy reads ``t - 1 | id`` as t without the factor ``1 | id``."""
    with warnings_silenced():
        return [code for code in factor_codes(parse_terms(text)) if "|" in code]


def _is_logical_or(inside: str, scope: Scope) -> bool:
    """A factor with a bar can be computed only if that joins Boolean columns."""
    try:
        codes = _factors_with_bar(inside)
        with warnings_silenced():
            for code in codes:
                scope.learn(code, "covariate")
    except ValueError:
        return False
    return bool(codes)


def _read(inside: str, parts: list[str]) -> Iterator[Bar]:
    """``a/b`` stands for ``a`` and ``a:b``."""
    terms = parse_terms(parts[0]) if parts[0] else []
    if not terms:
        raise ValueError(
            f"({inside}) has no effect before its bar. For an intercept, write "
            f"(1 | {parts[-1]})."
        )
    by: list[str] = []
    for nested in split(parts[-1], "/"):
        by += [_column(entry, inside) for entry in split(nested, ":")]
        yield Bar(terms, tuple(dict.fromkeys(by)), are_correlated=len(parts) == 2)


def _column(entry: str, inside: str) -> str:
    if as_labels := _AS_LABELS.fullmatch(entry):
        entry = as_labels[1].strip()
    if unquoted(entry) == entry and not _NAME.fullmatch(entry):
        raise ValueError(
            f"After its bar, the random effect ({inside}) needs a column, or columns joined "
            "by : or /. For crossed effects write (1 | a) + (1 | b), and store a computed "
            "grouping as a column."
        )
    return unquoted(entry)
