"""How the design changes for a marginal effect, a column at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import as_floats, is_number, listing, warn
from ..._data.assembly.assemble import Dataset
from ..._data.panel import Panel
from ..._typing import Array
from ...exceptions import DataWarning

STEP = 1e-5  # of a central difference, in standard deviations of the covariate
AT_ONE_POINT = ("mean", "median", "zero")


@dataclass(frozen=True)
class Change:
    """An effect is the prediction `above` less that `below`, times `factor`."""

    name: str
    columns: Array  # (c,) of the design
    below: Array  # (1 or d, c, points) their values
    above: Array
    factor: Array | float  # (1 or d, points)


@dataclass(frozen=True)
class EffectOptions:
    """The arguments of ``get_margeff``."""

    at: str
    method: str
    atexog: Any
    dummy: bool
    count: bool

    @property
    def is_by_log(self) -> bool:
        """Whether the effect is that of the covariate's logarithm."""
        return self.method.endswith("ex")

    def takes_from_0_to_1(self, values: Array) -> bool:
        return self.dummy and _are_counts(values) and values.max() == 1

    def takes_whole_steps(self, values: Array) -> bool:
        return self.count and _are_counts(values) and values.max() > 1


def _are_counts(values: Array) -> bool:
    return bool((values % 1 == 0).all() and values.min() >= 0)


def cell_weights(panel: Panel) -> Array:
    return panel.observed * panel.row_weights


def by_column(
    dataset: Dataset, options: EffectOptions
) -> tuple[Panel, Array, list[Change]]:
    """Return the points, how much each counts, and a change for each column that varies."""
    panel = dataset.panel
    fitted = {j: _cells(panel, panel.x[:, j]) for j in range(len(panel.columns))}
    varying = [j for j, x in fitted.items() if x.min() < x.max()]
    _warn_of_joint_columns(dataset, options)
    points, weights = _given_points(dataset, options.atexog)
    if options.at in AT_ONE_POINT:
        points = typical_point(points, weights, options.at, dataset)
        weights = weights.sum(axis=1, keepdims=True)
    if options.at == "zero":
        points.x[:, varying] = 0
    changes = []
    for j in varying:
        x = points.x[:, [j]]
        if options.takes_from_0_to_1(fitted[j]):
            ends = np.zeros_like(x), np.ones_like(x)
            factor: Array | float = 1.0
        else:
            is_count = options.takes_whole_steps(fitted[j])
            step = 1.0 if is_count else STEP * fitted[j].std()
            ends = x - step, x + step
            factor = (x[:, 0] if options.is_by_log else 1) / (2 * step)
        changes.append(Change(panel.columns[j], np.array([j]), *ends, factor))
    return points, weights, changes


def _warn_of_joint_columns(dataset: Dataset, options: EffectOptions) -> None:
    """One factor's indicators have their own slopes, but cannot each be set to 1."""
    design = dataset.design
    if design is None:
        return
    indicators = [
        set(design.columns_of([term]))
        for term in design.info.terms
        if len(term.factors) == 1
        and design.info.factor_infos[term.factors[0]].type == "categorical"
    ]
    joint = {}
    for variable in design.variables:
        columns = [
            c for c in design.columns_with(variable) if c in dataset.panel.columns
        ]
        are_indicators = any(set(columns) <= own for own in indicators)
        if len(columns) > 1 and (options.dummy or not are_indicators):
            joint[variable] = columns
    if joint:
        first = next(iter(joint))
        warn(
            f"The columns {listing(joint[first])} move together with {first!r}, but each "
            f"is varied alone, so none shows the effect of {listing(joint)}, and even the "
            "sign may differ. Use get_margeff(variables=True).",
            DataWarning,
        )


def _cells(panel: Panel, values: Array) -> Array:
    """The (1 or d, n) values where there is a response."""
    return values[0] if len(values) == 1 else values[panel.observed]


def _given_points(dataset: Dataset, atexog: Any) -> tuple[Panel, Array]:
    """The fitted rows with some covariates set, or the rows of an array."""
    panel = dataset.panel
    weights = cell_weights(panel)
    if atexog is None:
        return panel, weights
    if isinstance(atexog, Mapping | pd.Series):
        x = panel.x.copy()
        for key, value in atexog.items():
            if not is_number(value):
                raise ValueError(f"atexog[{key!r}] must be a number, not {value!r}.")
            x[:, _column_of(key, panel)] = value
        return replace(panel, x=x), weights
    if isinstance(atexog, pd.DataFrame) and set(atexog.columns) == set(panel.columns):
        atexog = atexog[panel.columns]
    rows = np.atleast_2d(as_floats("atexog", atexog))
    if rows.shape[1:] != (len(panel.columns),) or not np.isfinite(rows).all():
        raise ValueError(
            "atexog must map covariates to values, or hold numbers with a column for "
            f"each of {listing(panel.columns, 10)}."
        )
    mean = typical_point(panel, weights, "mean", dataset)
    points = replace(mean.take(np.zeros(len(rows), int)), x=rows.T[None])
    return points, np.repeat(weights.sum(axis=1, keepdims=True), len(rows), axis=1)


def _column_of(key: Any, panel: Panel) -> int:
    if key in panel.columns:
        return panel.columns.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(panel.columns):
        return int(key)
    raise ValueError(
        f"atexog has the key {key!r}; use a position or one of "
        f"{listing(panel.columns, 10)}."
    )


def typical_point(panel: Panel, weights: Array, at: str, dataset: Dataset) -> Panel:
    """One row that holds the covariates' medians, if that is asked, or else means."""

    def typical(values: Array, statistic: Any) -> Array:
        if len(values) == 1:
            return np.array([[statistic(values[0], by_unit(weights, dataset))]])
        if dataset.layout.is_long:
            return np.array([[statistic(values.ravel(), weights.ravel())]])
        return np.array([[statistic(*own)] for own in zip(values, weights)])

    statistic = weighted_median if at == "median" else weighted_mean
    x = np.stack([typical(own, statistic) for own in panel.x.swapaxes(0, 1)], axis=1)
    offset = None if panel.offset is None else typical(panel.offset, statistic)
    return replace(panel.take(np.arange(1)), x=x, offset=offset)


def by_unit(weights: Array, dataset: Dataset) -> Array:
    """How many rows of the user's table each unit stands for."""
    return weights.sum(axis=0) if dataset.layout.is_long else weights.max(axis=0)


def weighted_mean(values: Array, counts: Array) -> float:
    return float(np.average(values, weights=counts))


def weighted_median(values: Array, counts: Array) -> float:
    order = np.argsort(values)
    below = np.cumsum(counts[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]  # type: ignore[call-overload]
    return float(values[order[middle]].mean())
