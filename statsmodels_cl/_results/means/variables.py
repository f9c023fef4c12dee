"""The values that each of the data's variables takes on a grid."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._checks import is_number, listing
from ..._data.assembly.assemble import Dataset
from ..._data.formula.levels import categories_of, levels_of
from ..._data.geometry.labels import find
from ..._data.tables import columns
from ..._specification.problem import Problem
from ..._typing import Array
from ..predictions.changes import cell_weights


@dataclass(frozen=True, eq=False)
class SeenResponses:
    """Each response that was seen, with its row in the table. Wide data count as long."""

    responses: Array
    rows: Array
    weights: Array

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        weights = cell_weights(dataset.panel)
        layout = dataset.layout
        if layout.response is None:
            responses, rows = np.nonzero(dataset.panel.observed)
            return cls(responses, rows, weights[responses, rows])
        rows = np.arange(len(layout.index))
        return cls(layout.response, rows, weights[layout.response, layout.unit])

    @property
    def first_rows(self) -> Array:
        """One for each response."""
        return self.rows[np.unique(self.responses, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class OnGrid:
    """A variable with the values that it takes on a grid."""

    values: list[Any]
    # What the formula reads for each value or, if the variable follows the responses, for
    # each response. None if the formula does not have the variable.
    column: Any
    # The place among the values of each row or, likewise, each response; -1 if it has
    # none. None for an amount, which no row need have.
    places: Array | None = None


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    # For each row of the table or, if it is not in the formula, for each response.
    column: Any
    levels: list[Any] | None  # None for an amount
    is_in_formula: bool
    follows_response: bool

    def crossed(self, seen: SeenResponses, at: Any) -> OnGrid:
        """Take the values that `at` gives, or else the levels or the mean."""
        if not isinstance(self.column, pd.Series):
            return self._at_column_means(seen, at)
        levels = self.levels
        if levels is None and at is None and self.column.nunique() == 2:
            levels = sorted(self.column.dropna().unique().tolist())
        if levels is None:
            values = [self._mean(seen)] if at is None else self._amounts(at)
            return OnGrid(values, pd.Series(values))
        values = levels if at is None else self._chosen(at, levels)
        return OnGrid(values, pd.Series(values), _places(self.column, values))

    def on_responses(self, seen: SeenResponses, at: Any) -> OnGrid:
        """Take each response's own value. Those that `at` does not list are left out."""
        own = self.column.iloc[seen.first_rows] if self.is_in_formula else self.column
        levels = self.levels or sorted(own.unique().tolist())
        values = levels if at is None else self._chosen(at, levels)
        return OnGrid(values, own if self.is_in_formula else None, _places(own, values))

    def _at_column_means(self, seen: SeenResponses, at: Any) -> OnGrid:
        if at is not None:
            raise ValueError(
                f"{self.name!r} has several columns, so at= cannot set it."
            )
        rows = np.asarray(self.column, float)[seen.rows]
        means: Any = np.average(rows, axis=0, weights=seen.weights)[None]
        if isinstance(self.column, pd.DataFrame):
            means = pd.DataFrame(means, columns=self.column.columns)
        return OnGrid(["its means"], means)

    def _mean(self, seen: SeenResponses) -> Any:
        """A date is averaged as its distance from the first."""
        values = self.column.iloc[seen.rows]
        is_known = values.notna().to_numpy()
        known = values[is_known]
        weights = seen.weights[is_known]
        if known.dtype.kind not in "mM":
            return float(np.average(columns.floats(known), weights=weights))
        return known.min() + ((known - known.min()) * (weights / weights.sum())).sum()

    def _listed(self, at: Any) -> list[Any]:
        values = pd.Series(
            list(at) if pd.api.types.is_list_like(at) else [at], dtype=object
        )
        if values.empty or values.duplicated().any():
            raise ValueError(
                f"at[{self.name!r}] must be one value, or several distinct ones."
            )
        return values.tolist()

    def _chosen(self, at: Any, levels: list[Any]) -> list[Any]:
        wanted = self._listed(at)
        # True and 1 are equal, though they are not spelled alike.
        spelled = [
            levels[levels.index(own)] if own in levels else own for own in wanted
        ]
        places = find(spelled, levels)
        if (places < 0).any():
            unknown = [own for own, place in zip(wanted, places) if place < 0]
            raise ValueError(
                f"at[{self.name!r}] has {listing(unknown)}, which is not among its levels, "
                f"{listing(levels, 10)}."
            )
        return [levels[place] for place in dict.fromkeys(places)]

    def _amounts(self, at: Any) -> list[Any]:
        values = self._listed(at)
        if self.column.dtype.kind not in "mM" and not all(map(is_number, values)):
            raise ValueError(f"at[{self.name!r}] must hold numbers, not {at!r:.60}.")
        return values


def _places(column: pd.Series, values: list[Any]) -> Array:
    codes, labels = columns.distinct(column)
    return np.append(find(labels, values), -1)[codes]


def grid_variables(
    problem: Problem, seen: SeenResponses
) -> tuple[dict[str, Variable], str]:
    """Return the formula's variables and the responses, with the name that those go by.

    An expression that depends on other rows counts as a variable of its own.
    """
    dataset = problem.dataset
    design, fitted = dataset.formula_parts("marginal_means()")
    found = {}
    for name in [*design.variables, *fitted.settled]:
        if name in fitted.columns:
            column = fitted.columns[name]
            is_one = isinstance(column, pd.Series)
            levels = levels_of(design, name, column) if is_one else None
        elif name in fitted.settled:
            column = fitted.settled[name]
            levels = categories_of(design, name)
        else:
            continue
        follows = dataset.layout.is_long and _follows_response(column, seen)
        found[name] = Variable(
            name, column, levels, is_in_formula=True, follows_response=follows
        )
    panel = problem.panel
    name = (problem.spec.columns[1] or "time") if dataset.layout.is_long else "response"
    while name in found and not found[name].follows_response:
        name += "_"  # a covariate has that name
    if name not in found and panel.n_responses > 1:
        labels = pd.Series(panel.responses)
        numbers = pd.to_numeric(labels, errors="coerce")
        if dataset.layout.is_long and numbers.notna().all() and numbers.is_unique:
            labels = numbers
        found[name] = Variable(
            name, labels, labels.tolist(), is_in_formula=False, follows_response=True
        )
    return found, name


def _follows_response(column: Any, seen: SeenResponses) -> bool:
    """Whether it varies, but only from one time to another."""
    if not isinstance(column, pd.Series):
        return False
    codes = columns.distinct(column)[0]
    by_response = codes[seen.first_rows]
    return bool(np.ptp(codes) and (codes == by_response[seen.responses]).all())
