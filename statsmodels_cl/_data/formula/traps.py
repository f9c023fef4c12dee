"""Formulas that patsy reads without complaint, but not as they were meant."""

import ast
import re
from collections.abc import Container
from typing import Any

import numpy as np
from patsy.parse_formula import parse_formula

from ..._checks import warn
from ...exceptions import DataWarning
from . import syntax

POWER_REMEDY = "In a formula ^ is Python's exclusive or; write a power as I(x**2)."
_BAR_REMEDY = (
    "A random effect stands in parentheses of its own, added to the model's formula, as in "
    "'y ~ x + (1 + t | id)'. Anywhere else, | is the or of two Boolean columns."
)
_BAR = re.compile(r"(?P<effects>[^|]*)\|( ?\|)?(?P<level>[^|]*)")
# The covariance terms of R's mmrm and glmmTMB, with the scale and correlation of each.
# Ante-dependence has no twin here, and lies within the unstructured correlation.
_R_COVARIANCES = {
    "us": ("separate", "'unstructured'"),
    "cs": ("common", "'exchangeable'"),
    "csh": ("separate", "'exchangeable'"),
    "ar1": ("common", "'ar1'"),
    "ar1h": ("separate", "'ar1'"),
    "toep": ("common", "'toeplitz'"),
    "toeph": ("separate", "'toeplitz'"),
    "ad": ("common", "'unstructured'"),
    "adh": ("separate", "'unstructured'"),
    "sp_exp": ("common", "correlations.Exponential()"),
}


def refuse_terms_from_r(code: str, namespace: Container[str]) -> None:
    """Those that can be told from Python by their spelling alone."""
    call = re.fullmatch(r"(\w+)\((.*)\)", code)
    bar = _BAR.fullmatch(call[2] if call else code)
    if bar is None:
        return
    if call is None:
        is_plain = not re.search(r"[(\[\"']", code)
        if is_plain and (bar["effects"].strip() == "1" or code.count("|") == 2):
            raise ValueError(on_random_effect(code))
    elif call[1] in _R_COVARIANCES and call[1] not in namespace:
        scale, correlation = _R_COVARIANCES[call[1]]
        place = "coords" if call[1] == "sp_exp" else "time"
        time = re.sub(r"\+ *0|0 *\+|- *1", "", bar["effects"]).strip()
        raise ValueError(
            f"{code!r} is a covariance term of R, which a formula here does not take. Give "
            f"groups={bar['level'].split('/')[-1].strip()!r}, {place}={time!r}, "
            f"terms='sequential' and family=families.Gaussian(scale={scale!r}, "
            f"correlation={correlation})."
        )


def on_random_effect(code: str) -> str:
    return f"{code!r} in the formula is no random effect here. {_BAR_REMEDY}"


def check_bitwise_operators(tree: ast.expr, code: str, value_of: Any) -> None:
    """Between whole numbers, ``^`` and ``|`` work on the bits."""
    for node in ast.walk(tree):
        operator = node.op if isinstance(node, ast.BinOp) else None
        is_power = isinstance(operator, ast.BitXor)
        is_random_effect = isinstance(operator, ast.BitOr) and node is tree
        if not (is_power or is_random_effect):
            continue
        if all(_is_logical(value_of(side)) for side in syntax.operands(node)):
            continue
        if is_random_effect:
            raise ValueError(on_random_effect(code))
        warn(f"{code!r} is not a power. {POWER_REMEDY}", DataWarning)


def _is_logical(value: Any) -> bool:
    return bool(np.isin(value, (0, 1)).all())


def remedy_for_failure(tree: ast.expr, code: str) -> str:
    if ast.BitXor in syntax.operators(tree):
        return POWER_REMEDY
    is_bar = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)
    return _BAR_REMEDY if is_bar else ""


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
