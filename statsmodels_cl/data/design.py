"""The right side of a formula, as something that can be applied to new data."""

import ast
import builtins
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._checks import listing
from .._typing import Array
from . import columns
from .formula import quote_backticks

_HANDLES_MISSING = re.compile(r"isna|isnull|notna|notnull|fillna|nan_to_num")
_KEEP_ALL_ROWS = patsy.NAAction(NA_types=[])


@dataclass(frozen=True)
class Inputs:
    """The columns and outside objects that a right side refers to."""

    variables: list[str]
    labelled: list[str]  # variables that the formula treats as labels
    required: list[str]  # variables whose absence drops a row
    namespace: dict[str, Any]

    def incomplete(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Mark the missing values of each required variable."""
        columns.check_columns(frame, self.variables, "covariate")
        marks = {}
        for name in self.required:
            column = frame[name]
            as_given = name in self.labelled or column.dtype == "category"
            numbers = None if as_given else columns.try_numbers(column, name)
            marks[name] = (
                columns.is_missing(column) if numbers is None else np.isnan(numbers)
            )
        return marks

    def cleaned(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame[self.variables].reset_index(drop=True)
        tidy = {
            name: columns.as_covariate(frame[name], name, name in self.labelled)
            for name in self.variables
        }
        return pd.DataFrame(tidy, index=frame.index)


@dataclass(frozen=True)
class Design:
    """A right side with its categories and transforms learned from the data."""

    inputs: Inputs
    info: patsy.DesignInfo

    def matrix(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Apply the design to rows that have every required variable."""
        data = self.inputs.cleaned(frame)
        for name in data:
            if data[name].dtype == "category":
                # Patsy insists on the very categories that it learned.
                data[name] = data[name].astype(object)
        try:
            (values,) = patsy.build_design_matrices([self.info], data, _KEEP_ALL_ROWS)
        except patsy.PatsyError as error:
            raise ValueError(f"The formula does not fit the data: {error}") from None
        return pd.DataFrame(np.asarray(values), columns=self.info.column_names)

    def columns_of(self, terms: Sequence[patsy.Term]) -> list[str]:
        names, slices = self.info.column_names, self.info.term_slices
        return [name for term in terms for name in names[slices[term]]]


def parse_terms(text: str) -> list[patsy.Term]:
    try:
        return patsy.ModelDesc.from_formula(quote_backticks(text)).rhs_termlist
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}") from None


def find_inputs(
    terms: Sequence[patsy.Term], frame: pd.DataFrame, namespace: Mapping[str, Any]
) -> Inputs:
    variables: dict[str, None] = {}
    as_numbers, required, functions, outside = set(), set(), set(), {}
    for code in dict.fromkeys(f.code for term in terms for f in term.factors):
        for name, use in _names_in(code):
            if use == "function":
                functions.add(name)
            if name in frame.columns and use != "function":
                variables[name] = None
                if use == "value":
                    as_numbers.add(name)
                if not _HANDLES_MISSING.search(code):
                    required.add(name)
            elif name in namespace:
                outside[name] = namespace[name]
            elif not hasattr(patsy.builtins, name) and not hasattr(builtins, name):
                columns.check_columns(frame, [name], "covariate")
    if hidden := functions & set(variables):
        raise ValueError(
            f"The formula uses {listing(hidden)} both as a column and as a function. "
            "Rename the column."
        )
    return Inputs(
        list(variables),
        [name for name in variables if name not in as_numbers],
        [name for name in variables if name in required],
        outside,
    )


def _names_in(code: str) -> list[tuple[str, str]]:
    """List the names that `code` reads, each as a function, labels or a value."""
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except SyntaxError:
        raise ValueError(
            f"{code!r} in the formula is not valid. Write a column name with spaces "
            'or punctuation as Q("my name").'
        ) from None
    labelled, local = set(), set()
    for node in nodes:
        if _is_call(node, "C"):
            labelled.add(node.args[0])  # type: ignore[attr-defined]
        elif isinstance(node, ast.Attribute) and node.attr == "str":
            labelled.add(node.value)
        elif isinstance(node, ast.Compare) and any(map(_is_text, node.comparators)):
            labelled.add(node.left)
        elif isinstance(node, ast.arg):
            local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local.add(node.id)
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    found = []
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in local:
            found.append(
                (node.id, "function" if node in called else _use(node, labelled))
            )
        elif _is_call(node, "Q") and _is_text(name := node.args[0]):  # type: ignore[attr-defined]
            found.append((name.value, _use(node, labelled)))
    return found


def _use(node: ast.AST, labelled: set[Any]) -> str:
    return "labels" if node in labelled else "value"


def _is_call(node: ast.AST, function: str) -> bool:
    return (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", None) == function
        and bool(node.args)
    )


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def learn_design(
    terms: Sequence[patsy.Term], inputs: Inputs, frame: pd.DataFrame
) -> Design:
    data = inputs.cleaned(frame)
    bare = {factor.code for term in terms for factor in term.factors}
    dates = [name for name in data if data[name].dtype.kind in "mM" and name in bare]
    if dates:
        raise ValueError(
            f"The covariate {listing(dates)} holds dates or durations. Convert it to "
            "a number, such as the days since the start."
        )
    environment = patsy.EvalEnvironment([inputs.namespace])
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([data]), environment, _KEEP_ALL_ROWS
        )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula does not fit the data: {error}") from None
    for factor, details in info.factor_infos.items():
        if details.type == "categorical" and len(details.categories) < 2:
            raise ValueError(
                f"The covariate {factor.code!r} has one level in the rows used, so it "
                "is collinear with a constant. Remove it from the formula."
            )
    return Design(inputs, info)
