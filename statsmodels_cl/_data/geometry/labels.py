"""Match something with an entry for each response, such as coordinates, to them."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._typing import Array
from ...exceptions import DataWarning
from ..panel import Layout


def canonical(label: Any) -> Any:
    """Return one key for 7, 7.0 and "007", as a header and its rows may spell them."""
    text = str(label).strip().removesuffix(" 00:00:00")
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    return number if number.is_finite() else text


def find(names: Iterable[Any], labels: Iterable[Any]) -> Array:
    """Return each name's position among the labels, or -1."""
    labels = list(labels)
    exact = {str(label): j for j, label in enumerate(labels)}
    loose = {canonical(label): j for j, label in enumerate(labels)}
    if len(loose) < len(exact):
        loose = {}
    return np.array(
        [exact.get(str(n), loose.get(canonical(n), -1)) for n in names], int
    )


def is_numbering(labels: Iterable[Any], first: int = 0) -> bool:
    return all(canonical(label) == j for j, label in enumerate(labels, first))


@dataclass(frozen=True)
class Entries:
    """The rows of an argument, and the sets of labels that might name them."""

    argument: str
    size: int
    labelings: list[list[str]]  # the best first; none for a bare array

    @property
    def is_unlabelled(self) -> bool:
        """Whether it is bare, or has only the row numbers that pandas gives."""
        return all(map(is_numbering, self.labelings)) and len(self.labelings) < 2

    def by_label(self, responses: list[str]) -> Array | None:
        for labels in self.labelings:
            positions = find(responses, labels)
            if (positions >= 0).all():
                return positions
        return None

    def positions(self, responses: list[str], have_order: bool) -> Array:
        """Return the row for each response."""
        positions = self.by_label(responses)
        if positions is not None:
            return positions
        if not self.is_unlabelled:
            absent = np.array(responses)[find(responses, self.labelings[0]) < 0]
            raise ValueError(
                f"{self.argument} has no row for the response {listing(absent)}; its "
                f"labels are {listing(self.labelings[0])}. Index it by the responses' "
                "names."
            )
        if self.size != len(responses):
            raise ValueError(
                f"{self.argument} has {self.size} rows, but there are {len(responses)} "
                "responses. Give one row for each."
            )
        if not have_order:
            raise ValueError(
                f"The sites in time= are labels with no order, so {self.argument} must "
                "name them: pass a DataFrame indexed by site."
            )
        return np.arange(self.size)

    def check_order(
        self, responses: list[str], layout: Layout, is_declared: bool
    ) -> None:
        """Refuse, or point out, rows that could follow more than one order of ids."""
        ids = [canonical(name) for name in responses]
        if not self.is_unlabelled or not all(isinstance(i, Decimal) for i in ids):
            return
        by_number = self.by_label(responses) is not None
        is_ambiguous = by_number and 0 not in ids  # the ids may count from one
        if layout.is_long and not is_declared:
            if _has_another_order(layout) and not by_number:
                raise ValueError(
                    f"{self.argument} has no labels, and the data do not list the sites "
                    "in increasing order, so its rows could follow either order. Pass "
                    "a DataFrame indexed by site."
                )
            is_natural = is_numbering(ids) or (
                is_numbering(ids, 1) and not self.labelings
            )
            is_ambiguous |= _has_another_order(layout) or not (by_number or is_natural)
        if is_ambiguous:
            how = "row number, from 0" if by_number else "increasing order of their ids"
            warn(
                f"{self.argument} does not name the sites, so they are matched to it by "
                f"{how}. To be sure, pass a DataFrame indexed by site.",
                DataWarning,
            )


def _has_another_order(layout: Layout) -> bool:
    """Whether all units list their responses in one order, but not the sorted one."""
    assert layout.unit is not None and layout.response is not None
    by_unit = np.argsort(layout.unit, kind="stable")
    unit = layout.unit[by_unit]
    response = layout.response[by_unit]
    within = unit[1:] == unit[:-1]
    before = response[:-1][within]
    after = response[1:][within]
    size = response.max() + 1
    is_shuffled = np.isin(before * size + after, after * size + before).any()
    return bool((before > after).any() and not is_shuffled)


def read_square(table: pd.DataFrame, argument: str) -> tuple[Array, list[str]]:
    """Return a table of pairs with its columns in the order of its rows, and labels."""
    if table.shape[1] == len(table) + 1:  # read from a file without index_col=0
        table = table.iloc[:, 1:].set_axis(pd.Index(table.iloc[:, 0]))
    if table.shape[1] != len(table):
        raise ValueError(f"{argument} must be square, not {table.shape}.")
    try:
        values = table.to_numpy(dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must hold numbers.") from None
    rows = list(map(str, table.index))
    columns = list(map(str, table.columns))
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise ValueError(f"{argument} has a duplicate label.")
    order = find(rows, columns)
    rows_are_bare = is_numbering(rows)
    if (order >= 0).all() and not (rows_are_bare and np.diag(values[:, order]).any()):
        return values[:, order], rows
    if rows_are_bare:
        return values, columns
    if is_numbering(columns):
        return values, rows
    if (order < 0).all():
        return values, columns if is_numbering(rows, 1) else rows
    raise ValueError(
        f"The rows and columns of {argument} must have the same labels, but only the "
        f"rows have {listing(np.array(rows)[order < 0])}."
    )
