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

from ..._checks import check_memory, check_positive, is_number, listing
from ..._data.formula.variables import Variables
from ..._data.panel import Panel
from ..._specification.problem import Problem
from ..._typing import Array
from ..hypotheses.estimability import undetermined_directions
from .variables import Observations, Variable, grid_variables

_FLOATS_PER_CELL = 40  # besides a few for each column of the design


@dataclass(frozen=True, eq=False)
class Grid:
    """Its cells run through the responses, if those are an axis, and then the `crossed`."""

    problem: Problem
    observations: Observations
    response_name: str
    by_response: dict[str, Variable]  # empty if the responses are no axis
    crossed: dict[str, Variable]

    @classmethod
    def build(cls, problem: Problem, named: list[str], at: Mapping[str, Any]) -> "Grid":
        """The means are to be given for each level of the `named` variables."""
        observations = Observations.of(problem.dataset)
        variables, response_name = grid_variables(problem, observations)
        _check_names(problem, [*named, *at], variables)
        tied = [name for name, own in variables.items() if own.follows_response]
        in_formula = [name for name in tied if variables[name].is_in_formula]
        # A time in the formula can be set to a value between the visits.
        is_asked = response_name in named or response_name in at
        is_asked &= not (response_name in at and response_name in in_formula)
        is_axis = is_asked or len(in_formula) > 1 or _differ_by_response(problem)
        by_response = {
            name: variables.pop(name).on_responses(observations, at.get(name))
            for name in (tied if is_axis else [])
        }
        crossed = {
            name: own.crossed(observations, at.get(name))
            for name, own in variables.items()
            if own.is_in_formula
        }
        grid = cls(problem, observations, response_name, by_response, crossed)
        check_memory(
            prod(grid.shape) * (_FLOATS_PER_CELL + 4 * len(problem.panel.columns)),
            problem.spec.memory_limit,
            f"A grid of {prod(grid.shape):,} combinations of levels",
            "Hold some variables at one value, with at=",
        )
        return grid

    @property
    def variables(self) -> dict[str, Variable]:
        return self.by_response | self.crossed

    @cached_property
    def shape(self) -> list[int]:
        n_responses = self.problem.panel.n_responses if self.by_response else 1
        return [n_responses, *(len(own.values) for own in self.crossed.values())]

    def _positions(self, axis: int) -> Array:
        positions = np.indices(self.shape, sparse=True)[axis]
        return np.broadcast_to(positions, self.shape).ravel()

    @cached_property
    def responses(self) -> Array:
        return self._positions(0)

    def codes(self, name: str) -> Array:
        """Each cell's place among a variable's values; -1 if ``at=`` leaves it out."""
        if name in self.by_response:
            return self.by_response[name].of_responses[self.responses]
        return self._positions(1 + list(self.crossed).index(name))

    @cached_property
    def _matrix(self) -> pd.DataFrame:
        """All the formula's columns, in each cell."""
        design, fitted = self.problem.dataset.formula_parts("marginal_means()")
        cells = {
            name: own.in_cells(
                self.responses if name in self.by_response else self.codes(name)
            )
            for name, own in self.variables.items()
            if own.is_in_formula
        }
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

    def weights(self, named: list[str], is_proportional: bool) -> Array:
        """What each cell counts for among those with its values of the `named` variables."""
        is_kept = np.ones(len(self.responses), bool)
        for name in self.by_response:
            is_kept &= self.codes(name) >= 0
        if not is_kept.any():
            raise ValueError("No response has all the values that at= gives.")
        if not is_proportional:
            return 1.0 * is_kept
        counts = self._counts() * is_kept.reshape(self.shape)
        axes = [self.response_name, *self.crossed]
        pooled = tuple(j for j, name in enumerate(axes) if name in named)
        return (
            np.broadcast_to(counts.sum(pooled, keepdims=True), self.shape).ravel()
            * is_kept
        )

    def _counts(self) -> Array:
        """How many observations have each cell's levels, whatever their covariates."""
        observations = self.observations
        zeros = np.zeros(len(observations.rows), int)
        places = [observations.responses if self.by_response else zeros]
        shape = self.shape[:1]
        for own in self.crossed.values():
            of_rows = own.of_rows
            places.append(zeros if of_rows is None else of_rows[observations.rows])
            shape.append(1 if of_rows is None else len(own.values))
        is_in_grid = np.min(places, axis=0) >= 0
        cells = np.ravel_multi_index(tuple(own[is_in_grid] for own in places), shape)
        counts = np.bincount(cells, observations.weights[is_in_grid], prod(shape))
        return np.broadcast_to(counts.reshape(shape), self.shape)

    def offset(self, offset: Any, exposure: Any) -> Array | None:
        """That of each response, or one for all: as given, or else at its mean."""
        spec = self.problem.spec
        if offset is not None and not (
            is_number(offset) and spec.family.has_linear_predictor
        ):
            raise ValueError(
                f"offset must be one number, for a linear predictor, not {offset!r}."
            )
        if exposure is not None and not spec.family.takes_exposure:
            raise ValueError(
                "exposure needs a GLM family with a log link; use offset instead."
            )
        has_offset, has_exposure = (own is not None for own in spec.offset_columns)
        if offset is None and exposure is None:
            return self._mean_offset(has_exposure and not has_offset)
        if has_offset and has_exposure and (offset is None or exposure is None):
            raise ValueError(
                "The model has an offset and an exposure, so give both or neither."
            )
        of_exposure = (
            0 if exposure is None else np.log(check_positive("exposure", exposure))
        )
        return np.array([float(offset or 0) + of_exposure])

    def _mean_offset(self, is_exposure: bool) -> Array | None:
        panel = self.problem.panel
        if panel.offset is None:
            return None
        weights = panel.observed * panel.row_weights
        values = np.exp(panel.offset) if is_exposure else panel.offset
        axis = 1 if self.problem.spec.family.differs_by_response else None
        means = np.atleast_1d((weights * values).sum(axis) / weights.sum(axis))
        return np.log(means) if is_exposure else means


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
        if expression.uses_other_rows and (
            used := set(names) & set(expression.readings)
        ):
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
