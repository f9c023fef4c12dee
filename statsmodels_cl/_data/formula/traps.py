"""Formulas that patsy reads without complaint, but not as they were meant."""

import ast
from typing import Any

import numpy as np
from patsy.parse_formula import parse_formula

from ..._checks import warn
from ...exceptions import DataWarning
from . import syntax

POWER_REMEDY = "In a formula ^ is Python's exclusive or; write a power as I(x**2)."
BAR_REMEDY = (
    "In a formula | is Python's bitwise or; for a random intercept give groups= and "
    "terms='pairwise'."
)


def warn_of_bitwise_operators(tree: ast.expr, code: str, value_of: Any) -> None:
    """Between whole numbers, ``^`` and ``|`` work on the bits."""
    for node in ast.walk(tree):
        operator = node.op if isinstance(node, ast.BinOp) else None
        is_power = isinstance(operator, ast.BitXor)
        is_random_effect = isinstance(operator, ast.BitOr) and node is tree
        if not (is_power or is_random_effect):
            continue
        if all(_is_logical(value_of(side)) for side in syntax.operands(node)):
            continue
        if is_power:
            warn(f"{code!r} is not a power. {POWER_REMEDY}", DataWarning)
        else:
            warn(f"{code!r} is not a random effect. {BAR_REMEDY}", DataWarning)


def _is_logical(value: Any) -> bool:
    return bool(np.isin(value, (0, 1)).all())


def remedy_for_failure(tree: ast.expr) -> str:
    if ast.BitXor in syntax.operators(tree):
        return POWER_REMEDY
    is_bar = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)
    return BAR_REMEDY if is_bar else ""


def warn_of_idle_powers(right_side: str) -> None:
    """Patsy reads ``x**2`` as x crossed with itself, which is x."""
    pending: list[Any] = [parse_formula(right_side)]
    while pending:
        node = pending.pop()
        pending.extend(node.args)
        if node.type not in ("**", "*", ":") or node.args[0].type != "PYTHON_EXPR":
            continue
        name = node.args[0].token.extra
        other = node.args[1].token
        if node.type == "**" or (other is not None and other.extra == name):
            warn(
                f"In a formula, {node.origin.relevant_code()} is just {name}. Write a "
                f"power as I({name}**2).",
                DataWarning,
            )
