"""Marginal effects as a function of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_floats, check_option, is_number, listing
from .._data.assemble import Dataset
from .._data.panel import Panel
from .._likelihood.base import Likelihood
from .._typing import Array
from .prediction import merged_levels, on_merged_levels

EFFECT_NAMES = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
}
_STEP = 1e-5  # of a central difference, in standard deviations of the covariate


@dataclass(frozen=True)
class _Change:
    """How one covariate is varied."""

    column: int
    step: float
    kind: str  # "slope", "dummy" or "count"


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects of the covariates that vary, at some rows of covariates."""

    dataset: Dataset
    likelihood: Likelihood
    points: Panel  # the covariates at which the effects are taken
    weights: Array  # (d, points) how much each counts in an average
    changes: list[_Change]
    at: str
    method: str

    @classmethod
    def build(
        cls,
        dataset: Dataset,
        likelihood: Likelihood,
        at: str,
        method: str,
        atexog: Any,
        dummy: bool,
        count: bool,
    ) -> "Effects":
        check_option("at", at, ("overall", "mean", "median", "zero", "all"))
        check_option("method", method, EFFECT_NAMES)
        check_option("dummy", dummy, (True, False))
        check_option("count", count, (True, False))
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise ValueError(
                "dummy and count give differences, so they need method='dydx' or "
                "'eydx', and at='overall', 'mean' or 'all'."
            )
        if atexog is not None and at == "zero":
            raise ValueError("at='zero' sets every covariate, so leave atexog out.")
        changes = _changes(dataset.panel, dummy, count)
        points, weights = _given_points(dataset, atexog)
        if at in ("mean", "median", "zero"):
            varying = [change.column for change in changes]
            points = _typical_point(points, weights, at, varying, dataset)
            weights = weights.sum(axis=1, keepdims=True)
        return cls(dataset, likelihood, points, weights, changes, at, method)

    @property
    def covariates(self) -> list[str]:
        return [self.points.columns[change.column] for change in self.changes]

    @property
    def outcomes(self) -> pd.Index | None:
        """The responses or levels that have their own effects, if there are several."""
        panel = self.dataset.panel
        pooled = self.dataset.layout.is_long or panel.n_responses == 1
        if panel.levels is None:
            return None if pooled else pd.Index(panel.responses, name="response")
        if pooled:
            return pd.Index(merged_levels(panel.levels), name="level")
        return pd.MultiIndex.from_tuples(
            [
                (name, level)
                for name, levels in zip(panel.responses, panel.levels)
                for level in levels or ["mean"]
            ],
            names=["response", "level"],
        )

    def __call__(self, params: Array) -> Array:
        """Return (covariates, outcomes) or, for ``at="all"``, a set for each row."""
        effects = [self._arranged(self._effect(params, c)) for c in self.changes]
        values = np.stack(effects, axis=-2)
        return values[..., 0] if self.outcomes is None else values

    def _effect(self, params: Array, change: _Change) -> Array:
        """One covariate's effect on each response, level and point."""
        x = self.points.x[:, change.column]
        if change.kind == "dummy":
            return self._predict(params, change, 1.0) - self._predict(params, change, 0)
        above = self._predict(params, change, x + change.step)
        below = self._predict(params, change, x - change.step)
        slope = (above - below) / (2 * change.step)
        return slope * x[:, None] if self.method.endswith("ex") else slope

    def _predict(self, params: Array, change: _Change, value: Array | float) -> Array:
        x = self.points.x.copy()
        x[:, change.column] = value
        points = replace(self.points, x=x)
        with np.errstate(all="ignore"):
            if points.levels is None:
                predicted = self.likelihood.predict(params, points, "mean")[:, None]
            else:
                predicted = self.likelihood.predict(params, points, "prob")
                if (others := ~points.is_ordinal).any():
                    predicted[others, 0] = self.likelihood.predict(
                        params, points, "mean"
                    )[others]
            return np.log(predicted) if self.method.startswith("ey") else predicted

    def _arranged(self, effect: Array) -> Array:
        """Average a (d, levels, points) effect, and put the outcomes last."""
        layout = self.dataset.layout
        levels = self.dataset.panel.levels
        if not layout.is_long:
            counts = [len(own) or 1 for own in levels] if levels else [1] * len(effect)
            exists = np.arange(effect.shape[1]) < np.array(counts)[:, None]
            if self.at == "all":
                return effect[exists].T
            return _average(effect, self.weights[:, None], axis=2)[exists]
        if levels is not None:
            effect = on_merged_levels(effect, levels)
        if self.at != "all":
            return _average(effect, self.weights[:, None], axis=(0, 2))
        if self.points.n_rows == len(layout.units):
            return effect[layout.response, :, layout.unit]
        return _average(effect, self.weights[:, None], axis=0).T


def _average(values: Array, weights: Array, axis: Any) -> Array:
    total = np.where(weights > 0, values * weights, 0).sum(axis=axis)
    return total / weights.sum(axis=axis)


def _cells(panel: Panel, values: Array) -> Array:
    """The (1 or d, n) values where there is a response."""
    return values[0] if len(values) == 1 else values[panel.observed]


def _changes(panel: Panel, dummy: bool, count: bool) -> list[_Change]:
    changes = []
    for column in range(len(panel.columns)):
        x = _cells(panel, panel.x[:, column])
        if x.min() == x.max():
            continue
        is_count = bool((x % 1 == 0).all() and x.min() >= 0)
        is_dummy = is_count and x.max() == 1
        if dummy and is_dummy:
            changes.append(_Change(column, 1.0, "dummy"))
        elif count and is_count and not is_dummy:
            changes.append(_Change(column, 1.0, "count"))
        else:
            changes.append(_Change(column, _STEP * x.std(), "slope"))
    if not changes:
        raise ValueError("The model has no covariate that varies, so no effects.")
    return changes


def _given_points(dataset: Dataset, atexog: Any) -> tuple[Panel, Array]:
    """The fitted rows with some covariates set, or the rows of an array."""
    panel = dataset.panel
    weights = panel.observed * panel.row_weights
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
    mean = _typical_point(panel, weights, "mean", [], dataset)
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


def _typical_point(
    panel: Panel, weights: Array, at: str, varying: list[int], dataset: Dataset
) -> Panel:
    """One row that holds the covariates' means, medians or zeros."""

    def typical(values: Array, statistic: Any) -> Array:
        if len(values) == 1:
            return np.array([[statistic(values[0], _by_unit(weights, dataset))]])
        if dataset.layout.is_long:
            return np.array([[statistic(values.ravel(), weights.ravel())]])
        return np.array([[statistic(*own)] for own in zip(values, weights)])

    statistic = _median if at == "median" else _mean
    x = np.stack([typical(own, statistic) for own in panel.x.swapaxes(0, 1)], axis=1)
    if at == "zero":
        x[:, varying] = 0
    offset = None if panel.offset is None else typical(panel.offset, statistic)
    return replace(panel.take(np.arange(1)), x=x, offset=offset)


def _by_unit(weights: Array, dataset: Dataset) -> Array:
    """How many rows of the user's table each unit stands for."""
    return weights.sum(axis=0) if dataset.layout.is_long else weights.max(axis=0)


def _mean(values: Array, counts: Array) -> float:
    return float(np.average(values, weights=counts))


def _median(values: Array, counts: Array) -> float:
    order = np.argsort(values)
    below = np.cumsum(counts[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]  # type: ignore[call-overload]
    return float(values[order[middle]].mean())
