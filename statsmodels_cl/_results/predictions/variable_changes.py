"""How the design changes with one of the data's variables, through the formula."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import as_list, is_number, listing
from ..._data.assembly.assemble import Dataset
from ..._data.assembly.long import spread
from ..._data.formula.design import Design
from ..._data.formula.levels import levels_of, plain_factor
from ..._data.formula.variables import Variables
from ..._data.panel import Panel
from ..._data.tables import columns
from ..._typing import Array
from .changes import (
    AT_ONE_POINT,
    STEP,
    Change,
    EffectOptions,
    by_unit,
    cell_weights,
    typical_point,
    weighted_mean,
    weighted_median,
)

# Over half the step a smooth column changes half as much, and a step just as much.
_SHARE_OF_A_JUMP = 0.9


def by_variable(
    dataset: Dataset, options: EffectOptions, wanted: Any
) -> tuple[Panel, Array, list[Change]]:
    """Return the points, how much each counts, and a change for each slope or level."""
    rows = _Rows(dataset, *dataset.formula_parts("variables="), options)
    names = rows.named(wanted)
    setting = rows.setting()
    points = rows.points(setting)
    changes = [c for name in names for c in rows.changes(name, setting)]
    weights = cell_weights(dataset.panel)
    if options.at in AT_ONE_POINT:
        weights = weights.sum(axis=1, keepdims=True)
    return points, weights, changes


@dataclass(frozen=True, eq=False)
class _Rows:
    """The fitted rows. A setting gives some variables other values in all of them."""

    dataset: Dataset
    design: Design
    variables: Variables
    options: EffectOptions

    @property
    def size(self) -> int:
        return len(self.dataset.layout.index)

    def named(self, wanted: Any) -> list[str]:
        known = [
            name for name in self.design.variables if self._columns_with(name).size
        ]
        if wanted is True:
            return known
        names = as_list("variables", wanted)
        unknown = [name for name in names if name not in known]
        if unknown or not names:
            raise ValueError(
                f"variables has {listing(unknown) or 'no name'}, but the formula's "
                f"variables are {listing(known, 10)}."
            )
        return list(dict.fromkeys(names))

    def _column(self, name: str) -> pd.Series:
        """A variable that can be given other values."""
        for expression in self.design.expressions:
            if expression.uses_other_rows and name in expression.readings:
                raise _refusal(
                    name,
                    f"in {expression.code!r} a row's value depends on the other rows",
                    "Use center() or standardize(), or compute that column first",
                )
        column = self.variables.columns[name]
        if not isinstance(column, pd.Series) or column.dtype.kind in "mM":
            raise _refusal(
                name,
                "it is not one column of numbers or labels",
                "Compute such a column first",
            )
        return column

    def _levels(self, name: str) -> list[Any] | None:
        """With the base first; None for an amount."""
        levels = levels_of(self.design, name, self._column(name))
        code = plain_factor(self.design, name)
        if levels is None or code is None:
            return levels
        return [levels.pop(self._base(code)), *levels]

    def _base(self, code: str) -> int:
        """The level that treatment contrasts leave out, or else the first."""
        for parts in self.design.info.term_codings.values():
            for part in parts:
                for factor, contrast in part.contrast_matrices.items():
                    is_left_out = ~contrast.matrix.any(axis=1)
                    if factor.name() == code and is_left_out.any():
                        return int(is_left_out.argmax())
        return 0

    def _amounts(self, name: str) -> Array:
        values = columns.floats(self._column(name))
        if np.isnan(values).any():
            raise _refusal(
                name, "the formula fills in its missing values", "Fill them in first"
            )
        return values

    def setting(self) -> dict[str, Any]:
        """Where `atexog` and `at` put the variables. Labels keep their shares."""
        at = self.options.at
        setting = self._given_setting()
        for name in self.named(True) if at in AT_ONE_POINT else []:
            if name in setting:
                continue
            levels = self._levels(name)
            if at == "zero":
                setting[name] = 0.0 if levels is None else levels[0]
            elif levels is None:
                statistic = weighted_median if at == "median" else weighted_mean
                setting[name] = statistic(self._amounts(name), self._row_weights())
        return setting

    def _given_setting(self) -> dict[str, Any]:
        atexog = self.options.atexog
        if atexog is None:
            return {}
        if not isinstance(atexog, Mapping | pd.Series):
            raise ValueError("With variables=, atexog must map variables to values.")
        known = self.named(True)
        for name, value in atexog.items():
            if name not in known:
                raise ValueError(
                    f"atexog has the key {name!r}; with variables=, use one of "
                    f"{listing(known, 10)}."
                )
            levels = self._levels(name)
            if not (is_number(value) if levels is None else value in levels):
                allowed = (
                    "a number" if levels is None else f"one of {listing(levels, 10)}"
                )
                raise ValueError(f"atexog[{name!r}] must be {allowed}, not {value!r}.")
        return dict(atexog)

    def _row_weights(self) -> Array:
        weights = cell_weights(self.dataset.panel)
        layout = self.dataset.layout
        if layout.is_long:
            return weights[layout.response, layout.unit]
        return by_unit(weights, self.dataset)

    def _matrix(self, setting: dict[str, Any]) -> Array:
        """The (k, rows) design."""
        index = pd.RangeIndex(self.size)
        changed = {name: pd.Series(value, index) for name, value in setting.items()}
        variables = replace(self.variables, columns=self.variables.columns | changed)
        with np.errstate(all="ignore"):
            matrix = self.design.matrix_of(variables, self.size)
        values = matrix[self.dataset.panel.columns].to_numpy().T
        if not np.isfinite(values).all():
            raise ValueError(
                f"The formula has no finite value where {listing(setting)} is set for "
                "these effects. Choose another at= or atexog=, or leave count out."
            )
        return values

    def _placed(self, values: Array) -> Array:
        """From a value for each row, last, to the panel's responses and units."""
        layout = self.dataset.layout
        if not layout.is_long:
            return values[None]
        return spread(values, layout, self.dataset.panel.y.shape)

    def points(self, setting: dict[str, Any]) -> Panel:
        panel = replace(self.dataset.panel, x=self._placed(self._matrix(setting)))
        if self.options.at not in AT_ONE_POINT:
            return panel
        return typical_point(panel, cell_weights(panel), self.options.at, self.dataset)

    def changes(self, name: str, setting: dict[str, Any]) -> Iterator[Change]:
        own = self._columns_with(name)

        def change(label: str, below: Any, above: Any, factor: Array | float) -> Change:
            low, high = (self.points(setting | {name: end}).x for end in (below, above))
            return Change(label, own, low[:, own], high[:, own], factor)

        levels = self._levels(name)
        if levels is None:
            yield change(name, *self._ends(name, setting))
            return
        if self.options.is_by_log:
            raise _refusal(
                name, "its levels have no logarithm", "Use method='dydx' or 'eydx'"
            )
        for level in levels[1:]:
            yield change(f"{name}[T.{level}]", levels[0], level, 1.0)

    def _ends(
        self, name: str, setting: dict[str, Any]
    ) -> tuple[Any, Any, Array | float]:
        """An amount's values below and above, and the factor of their difference."""
        fitted = self._amounts(name)
        if self.options.takes_from_0_to_1(fitted):
            return 0.0, 1.0, 1.0
        x = np.full(self.size, setting.get(name, fitted), float)
        if self.options.takes_whole_steps(fitted):
            return x - 1, x + 1, 0.5
        self._check_smooth(name, fitted)
        below, above = _around(x, fitted)
        factor = (x if self.options.is_by_log else 1) / (above - below)
        is_one_point = self.options.at in AT_ONE_POINT
        return below, above, factor[0] if is_one_point else self._placed(factor)

    def _check_smooth(self, name: str, fitted: Array) -> None:
        """A step is flat in every row, or jumps in those that lie on its edge."""
        if fitted.min() == fitted.max():
            raise _refusal(name, "it is constant", "Remove it from the formula")
        own = self._columns_with(name)

        def rise(share: float) -> Array:
            ends = (fitted + share * (end - fitted) for end in _around(fitted, fitted))
            low, high = (self._matrix({name: end})[own] for end in ends)
            return np.abs(high - low).max(axis=1)

        if (rise(0.5) >= _SHARE_OF_A_JUMP * rise(1)).any():
            raise _refusal(
                name,
                "the formula cuts it into steps, which have no slope",
                "Make the steps a column of the data",
            )

    def _columns_with(self, name: str) -> Array:
        in_use = self.dataset.panel.columns
        return np.flatnonzero(np.isin(in_use, self.design.columns_with(name)))


def _around(x: Array, fitted: Array) -> tuple[Array, Array]:
    """Values a little below and above `x`, for a difference."""
    # Near zero, a positive amount's logarithm or root needs a shorter step.
    step = STEP * (np.minimum(x, fitted.std()) if (x > 0).all() else fitted.std())
    # A spline has no value beyond the data, so at their ends the difference is one-sided.
    least = np.where(x >= fitted.min(), fitted.min(), -np.inf)
    most = np.where(x <= fitted.max(), fitted.max(), np.inf)
    return np.maximum(x - step, least), np.minimum(x + step, most)


def _refusal(name: str, reason: str, remedy: str) -> ValueError:
    return ValueError(
        f"The effect of the variable {name!r} cannot be found, as {reason}. {remedy}, or "
        "list the other variables in variables=."
    )
