"""The Python code of one factor of a formula, as a tree."""

import ast
from collections.abc import Iterator
from typing import Any

import patsy

_ACCESSORS = ("cat", "dt", "str")
_PATSY_ROW_BY_ROW = {"I", "C", "Q", "Treatment", "Sum", "Poly", "Helmert", "Diff"}


def parse(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"{code!r} in the formula is not valid. Write a column name with spaces "
            'or punctuation as Q("my name").'
        ) from None


def is_reference(node: ast.AST) -> bool:
    """Whether the node is a name, plain or in Q()."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Name)
    is_quote = getattr(node.func, "id", None) == "Q" and len(node.args) == 1
    return is_quote and isinstance(node.args[0], ast.Constant)


def text_of(node: ast.AST, code: str) -> Any:
    """The name in Q(), or else the node as it was typed."""
    if isinstance(node, ast.Call) and is_reference(node):
        return ast.literal_eval(node.args[0])
    return ast.get_source_segment(code, node)


def title(code: str) -> Any:
    """A factor's name in messages. That of ``C(Q("g"))``, as by= writes it, is ``g``."""
    node = parse(code)
    inner = operands(node)
    if called(node) == "C" and len(inner) == 1 and called(inner[0]) == "Q":
        node = inner[0]
    return text_of(node, code)


def references(tree: ast.AST, code: str) -> list[Any]:
    return [text_of(node, code) for node in ast.walk(tree) if is_reference(node)]


def local_names(tree: ast.AST) -> set[str]:
    """The names that a lambda or a comprehension binds."""
    nodes = list(ast.walk(tree))
    names = [
        n for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    ]
    return {n.id for n in names} | {n.arg for n in nodes if isinstance(n, ast.arg)}


def called(node: ast.AST) -> str | None:
    """The last name of the function that the node calls: ``log`` for ``np.log(x)``."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def calls(tree: ast.AST) -> set[str]:
    return {name for node in ast.walk(tree) if (name := called(node))}


def operators(tree: ast.AST) -> set[type]:
    return {type(node) for node in ast.walk(tree) if isinstance(node, ast.operator)}


def constants(tree: ast.AST) -> list[Any]:
    return [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]


def is_row_by_row(tree: ast.AST) -> bool:
    """Whether it has only operators and patsy's wrappers, so sees no other row."""
    looks_further = ast.Attribute | ast.Subscript | ast.MatMult
    return calls(tree) <= _PATSY_ROW_BY_ROW and not any(
        isinstance(node, looks_further) for node in ast.walk(tree)
    )


def operands(node: ast.AST) -> list[ast.expr]:
    """What the node computes its value from; for ``x.str.len()``, that is ``x``."""
    if isinstance(node, ast.Call):
        receiver = operands(node.func) if isinstance(node.func, ast.Attribute) else []
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        return [*receiver, *_flattened(arguments)]
    if isinstance(node, ast.Attribute | ast.Subscript):
        owner = node.value
        is_accessor = isinstance(owner, ast.Attribute) and owner.attr in _ACCESSORS
        return operands(owner) if is_accessor else [owner]
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    return [node.operand] if isinstance(node, ast.UnaryOp) else []


def _flattened(nodes: list[ast.expr]) -> Iterator[ast.expr]:
    for node in nodes:
        if isinstance(node, ast.List | ast.Tuple):
            yield from _flattened(node.elts)
        elif not isinstance(node, ast.Starred):
            yield node


def is_patsys(name: str) -> bool:
    return name in patsy.builtins.__all__


def evaluate(node: ast.expr, scope: dict[str, Any]) -> Any:
    expression = ast.fix_missing_locations(ast.Expression(node))
    return eval(compile(expression, "<formula>", "eval"), scope)
