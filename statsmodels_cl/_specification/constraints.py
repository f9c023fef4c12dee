"""Read linear hypotheses and constraints on parameters, whatever their names."""

import re
from difflib import get_close_matches
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import listing, warn
from .._parameters.base import spellings
from .._parameters.restrictions import Restriction
from .._typing import Array
from ..exceptions import DataWarning

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FRACTION = re.compile(r"\d+/\d+")
_AFTER_AN_OPERAND = re.compile(r"\s*($|[-+*/=,)])")
_ALIAS = re.compile(r"\bp(\d+)_")
# A plus or minus is an operator after an operand, but not in 1e-3 or in 2 * -x.
_TOKEN = re.compile(r"(?<=[\w.)])(?<![\d.][eE])\s*(?P<operator>[-+])|[(),=]")
_UNREAD = re.compile(r"\b[^\W\d][\w:.]*(\[.*?\])?")


def read_constraints(constraints: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R params = q."""
    texts = [constraints] if isinstance(constraints, str) else constraints
    try:
        if isinstance(texts, list) and texts and all(isinstance(t, str) for t in texts):
            matrix, null = _from_text(", ".join(texts), names)
        else:
            matrix, null = _from_numbers(constraints, names)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        reason = getattr(error, "message", error)
        raise ValueError(
            f"The constraint cannot be read: {reason}. It is {constraints!r:.200}, and the "
            f"parameters are {listing(names, 8)}."
        ) from None
    if not (np.isfinite(matrix).all() and np.isfinite(null).all()):
        raise ValueError("The constraint must hold finite numbers.")
    return matrix, null


def read_restrictions(constraints: Any, names: list[str]) -> list[Restriction]:
    matrix, constants = read_constraints(constraints, names)
    return [
        Restriction(
            {names[j]: float(row[j]) for j in np.flatnonzero(row)}, float(constant)
        )
        for row, constant in zip(matrix, constants)
    ]


def in_parameter_order(values: Any, names: list[str], argument: str) -> Any:
    """Match a Series, or a table's columns, to the parameters; absent ones get 0."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = values.axes[-1]
    if isinstance(labels, pd.RangeIndex):
        return values.to_numpy()
    unknown = labels[~labels.isin(names) | labels.duplicated()]
    if len(unknown):
        raise ValueError(
            f"{argument} has the label {listing(unknown)}, which is repeated or is no "
            "parameter"
        )
    return values.reindex(names, axis=values.ndim - 1, fill_value=0).to_numpy()


def _from_numbers(constraints: Any, names: list[str]) -> tuple[Array, Array]:
    if isinstance(constraints, tuple) and len(constraints) == 2:
        constraints = in_parameter_order(constraints[0], names, "R"), constraints[1]
    constraints = in_parameter_order(constraints, names, "R")
    parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    return parsed.coefs, parsed.constants[:, 0]


def _from_text(text: str, names: list[str]) -> tuple[Array, Array]:
    """Patsy recurses once for each comma and each sum, so it gets one piece at a time."""
    position = spellings(names)
    plain = _with_aliases(text, position)
    _warn_of_fractions(text, position)
    if not _ALIAS.search(plain):
        raise ValueError(f"it names no parameter{_suggestion(plain, names)}")
    equations = []
    for constraint in _split(plain, ","):
        sides = [_balanced(_split(side, "+-")) for side in _split(constraint, "=")]
        equations += [" = ".join(pair) for pair in pairwise(sides)] or sides
    matrix = np.zeros((len(equations), len(names)))
    constants = np.zeros(len(equations))
    for row, equation in enumerate(equations):
        used = np.unique(np.array(_ALIAS.findall(equation) or [0], int))
        try:
            parsed = patsy.DesignInfo([f"p{j}_" for j in used]).linear_constraint(
                equation
            )
        except patsy.PatsyError as error:
            raise ValueError(error.message + _suggestion(plain, names)) from None
        matrix[row, used] = parsed.coefs[0]
        constants[row] = parsed.constants[0, 0]
    return matrix, constants


def _with_aliases(text: str, position: dict[str, int]) -> str:
    """Patsy takes the minus of ``-1:x`` for an operator, so it gets plain aliases."""
    longest = max(map(len, position))
    plain = ""
    start = 0
    expects_operand = True
    is_right_side = False
    while start < len(text):
        name = _name_at(text, start, longest, position) if expects_operand else None
        if name is not None and _NUMBER.fullmatch(name):
            name = _unless_it_is_a_constant(name, text, start, is_right_side)
        if name is not None:
            plain += f"p{position[name]}_"
            start += len(name)
            expects_operand = False
            continue
        symbol = text[start]
        plain += symbol
        start += 1
        if not symbol.isspace():
            # The sign in 1e-3 is no operator.
            in_exponent = re.search(r"\d[eE][-+]$", plain[-3:])
            expects_operand = symbol in "+-*/=,(" and not in_exponent
        if symbol in "=,":
            is_right_side = symbol == "="
    return plain


def _split(plain: str, operators: str) -> list[str]:
    """Split outside parentheses. A sign stays with the part that follows it."""
    parts = []
    depth = start = 0
    for token in _TOKEN.finditer(plain):
        symbol = token["operator"] or token[0]
        depth += (symbol == "(") - (symbol == ")")
        if symbol in operators and not depth:
            parts.append(plain[start : token.end() - 1])
            start = token.end() - (symbol in "+-")
    return [*parts, plain[start:]]


def _balanced(summands: list[str]) -> str:
    """Write the parts' sum as a balanced tree of parentheses, to keep recursion shallow."""
    if len(summands) == 1:
        return summands[0]
    half = len(summands) // 2
    return f"({_balanced(summands[:half])}) + ({_balanced(summands[half:])})"


def _suggestion(plain: str, names: list[str]) -> str:
    unread = _UNREAD.search(_ALIAS.sub(" ", plain))
    alike = get_close_matches(unread[0], names, 1) if unread else []
    return f" (did you mean {alike[0]!r}?)" if alike else ""


def _name_at(
    text: str, start: int, longest: int, position: dict[str, int]
) -> str | None:
    """The longest parameter name that is a whole operand from `start` on."""
    for end in range(min(len(text), start + longest), start, -1):
        if text[start:end] in position and _AFTER_AN_OPERAND.match(text, end):
            return text[start:end]
    return None


def _unless_it_is_a_constant(
    name: str, text: str, start: int, is_right_side: bool
) -> str | None:
    """A name such as ``2`` is a number before ``*`` and to the right of ``=``."""
    if text[start + len(name) :].lstrip().startswith("*"):
        return None
    if is_right_side and float(name) != 0:
        warn(
            f"In {text!r}, {name} to the right of '=' is read as a number. For the "
            "parameter of that name, move it to the left.",
            DataWarning,
        )
    return None if is_right_side else name


def _warn_of_fractions(text: str, position: dict[str, int]) -> None:
    """Common thresholds have names such as ``1/2``."""
    for constraint in text.split(","):
        left, _, right = (side.strip() for side in constraint.rpartition("="))
        if (
            left
            and "/" not in left
            and _FRACTION.fullmatch(right)
            and right in position
        ):
            warn(
                f"In {text!r}, {right} is read as the threshold of that name. Write a "
                "number as a decimal.",
                DataWarning,
            )
