"""The grid of covariates on which marginal means are predicted.

It crosses the levels of the formula's variables, with each covariate at its mean. Where
the responses matter they are one more axis, and a variable that the response decides,
such as the week of a visit, follows it and is not crossed with it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_memory, listing
from ..._data.formula.variables import Variables, rows_of
from ..._data.panel import Panel
from ..._specification.problem import Problem
from ..._typing import Array
from ..hypotheses.estimability import undetermined_directions
from .variables import OnGrid, SeenResponses, Variable, grid_variables

_FLOATS_PER_CELL = 40  # besides a few for each column of the design


@dataclass(frozen=True, eq=False)
class Grid:
    """Its cells run through the responses, if those are an axis, and then the `crossed`."""

    problem: Problem
    seen: SeenResponses
    response_name: str
    by_response: dict[str, OnGrid]  # empty if the responses are no axis
    crossed: dict[str, OnGrid]

    @classmethod
    def build(cls, problem: Problem, named: list[str], at: Mapping[str, Any]) -> "Grid":
        """The means are to be given for each level of the `named` variables."""
        seen = SeenResponses.of(problem.dataset)
        variables, response_name = grid_variables(problem, seen)
        _check_names(problem, [*named, *at], variables)
        tied = [name for name, own in variables.items() if own.follows_response]
        in_formula = [name for name in tied if variables[name].is_in_formula]
        # A time in the formula can be set to a value between the visits.
        is_asked = response_name in named or response_name in at
        is_asked &= not (response_name in at and response_name in in_formula)
        is_axis = is_asked or len(in_formula) > 1 or _differ_by_response(problem)
        by_response = {
            name: variables.pop(name).on_responses(seen, at.get(name))
            for name in (tied if is_axis else [])
        }
        crossed = {
            name: own.crossed(seen, at.get(name))
            for name, own in variables.items()
            if own.is_in_formula
        }
        grid = cls(problem, seen, response_name, by_response, crossed)
        check_memory(
            prod(grid.shape) * (_FLOATS_PER_CELL + 4 * len(problem.panel.columns)),
            problem.spec.memory_limit,
            f"A grid of {prod(grid.shape):,} combinations of levels",
            "Hold some variables at one value, with at=",
        )
        return grid

    @property
    def variables(self) -> dict[str, OnGrid]:
        return self.by_response | self.crossed

    @cached_property
    def shape(self) -> list[int]:
        n_responses = self.problem.panel.n_responses if self.by_response else 1
        return [n_responses, *(len(own.values) for own in self.crossed.values())]

    def _stride(self, axis: int) -> int:
        """There may be more axes than an array can have, so the cells are one list."""
        return prod(self.shape[axis + 1 :])

    def _positions(self, axis: int) -> Array:
        return np.arange(prod(self.shape)) // self._stride(axis) % self.shape[axis]

    @cached_property
    def responses(self) -> Array:
        return self._positions(0)

    def codes(self, name: str) -> Array:
        """Each cell's place among a variable's values; -1 if ``at=`` leaves it out."""
        if name in self.crossed:
            return self._positions(1 + list(self.crossed).index(name))
        places = self.by_response[name].places
        assert places is not None
        return places[self.responses]

    @cached_property
    def is_kept(self) -> Array:
        """Mark the cells of the responses that ``at=`` does not leave out."""
        is_kept = np.ones(len(self.responses), bool)
        for name in self.by_response:
            is_kept &= self.codes(name) >= 0
        if not is_kept.any():
            raise ValueError("No response has all the values that at= gives.")
        return is_kept

    @cached_property
    def _matrix(self) -> pd.DataFrame:
        """All the formula's columns, in each cell."""
        design, fitted = self.problem.dataset.formula_parts("marginal_means()")
        cells: dict[str, Any] = {}
        for name, own in self.variables.items():
            if own.column is not None:
                rows = self.codes(name) if name in self.crossed else self.responses
                cells |= rows_of({name: own.column}, rows)
        columns = {name: cells[name] for name in fitted.columns}
        settled = {code: cells[code] for code in fitted.settled}
        with np.errstate(all="ignore"):
            matrix = design.matrix_of(Variables(columns, settled), len(self.responses))
        if not np.isfinite(matrix.to_numpy()).all():
            raise ValueError(
                "The formula has no finite value at some of the grid's covariates. Choose "
                "other values with at=."
            )
        return matrix

    @cached_property
    def undetermined(self) -> Array:
        """How each cell's linear predictor moves where the data cannot follow it."""
        return self._matrix.to_numpy() @ undetermined_directions(self.problem.dataset)

    def panel(self, offset: Array | None) -> Panel:
        """A unit for each combination of the `crossed`, with an offset for each response."""
        fitted = self.problem.panel
        shape = self.shape[0], prod(self.shape[1:]), len(fitted.columns)
        x = self._matrix[fitted.columns].to_numpy().reshape(shape).swapaxes(1, 2)
        units = fitted.ungrouped().take(np.zeros(shape[1], int))
        offsets = (
            None if offset is None else np.repeat(offset[:, None], shape[1], axis=1)
        )
        return replace(units, x=np.ascontiguousarray(x), offset=offsets)

    def frequencies(self, named: list[str]) -> Array:
        """How many of the responses that were seen have each cell's levels.

        They are pooled over the `named` variables, and count whatever their covariates.
        """
        seen = self.seen
        axes = [(self.response_name, seen.responses if self.by_response else None)]
        for name, own in self.crossed.items():
            axes.append((name, None if own.places is None else own.places[seen.rows]))
        is_in_grid = np.ones(len(seen.rows), bool)
        if self.by_response:
            is_in_grid = self.is_kept[seen.responses * self._stride(0)]
        of_seen = np.zeros(len(seen.rows), int)
        of_cells = np.zeros(len(self.responses), int)
        for axis, (name, places) in enumerate(axes):
            if places is None:
                continue
            is_in_grid &= places >= 0
            if name not in named:
                of_seen += places * self._stride(axis)
                of_cells += self._positions(axis) * self._stride(axis)
        weights = seen.weights[is_in_grid]
        return np.bincount(of_seen[is_in_grid], weights, len(of_cells))[of_cells]


def _differ_by_response(problem: Problem) -> bool:
    """Whether two responses with the same covariates can have different predictions."""
    panel = problem.panel
    family = problem.spec.family
    return panel.n_responses > 1 and bool(
        panel.has_own_thresholds.any()
        or panel.specific.any()
        or family.differs_by_response
        or family.predicts_whole_units("mean")
        or not family.has_linear_predictor
    )


def _check_names(
    problem: Problem, names: list[str], variables: dict[str, Variable]
) -> None:
    assert problem.dataset.design is not None
    for expression in problem.dataset.design.expressions:
        used = set(names) & set(expression.readings)
        if used and expression.uses_other_rows:
            raise ValueError(
                f"{listing(sorted(used))} cannot be given other values, as in "
                f"{expression.code!r} a row's value depends on the other rows. Use center() "
                "or standardize(), or compute that column first."
            )
    if unknown := [name for name in names if name not in variables]:
        raise ValueError(
            f"{listing(unknown)} is not a variable of the model, which has "
            f"{listing(variables, 10) or 'none'}."
        )
