"""Marginal effects as a function of the parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_option
from ..._data.assembly.assemble import Dataset
from ..._data.panel import Panel
from ..._likelihood.base import Likelihood
from ..._specification.problem import Problem
from ..._typing import Array
from .changes import Change, EffectOptions, by_column
from .prediction import merged_levels, on_merged_levels
from .variable_changes import by_variable

EFFECT_NAMES = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
}


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects of the covariates that vary, at some rows of covariates."""

    dataset: Dataset
    likelihood: Likelihood
    points: Panel  # the covariates at which the effects are taken
    weights: Array  # (d, points) how much each counts in an average
    changes: list[Change]
    at: str
    method: str

    @classmethod
    def build(
        cls, problem: Problem, options: EffectOptions, variables: Any
    ) -> "Effects":
        dataset = problem.dataset
        likelihood = problem.on_data.unrestricted
        if dataset.layout.is_long and problem.spec.family.differs_by_response:
            raise ValueError(
                "Effects in long data are averaged over the responses, which here have "
                "margins of their own. Give the data in wide form."
            )
        likelihood.check_changed_covariates("mean")
        at = options.at
        check_option("at", at, ("overall", "mean", "median", "zero", "all"))
        check_option("method", options.method, EFFECT_NAMES)
        check_option("dummy", options.dummy, (True, False))
        check_option("count", options.count, (True, False))
        are_differences = options.dummy or options.count
        if are_differences and (options.is_by_log or at in ("median", "zero")):
            raise ValueError(
                "dummy and count give differences, so they need method='dydx' or "
                "'eydx', and at='overall', 'mean' or 'all'."
            )
        if options.atexog is not None and at == "zero":
            raise ValueError("at='zero' sets every covariate, so leave atexog out.")
        if variables is False or variables is None:
            points, weights, changes = by_column(dataset, options)
        else:
            points, weights, changes = by_variable(dataset, options, variables)
        if not changes:
            raise ValueError("The model has no covariate that varies, so no effects.")
        return cls(dataset, likelihood, points, weights, changes, at, options.method)

    @property
    def covariates(self) -> list[str]:
        return [change.name for change in self.changes]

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

    def _effect(self, params: Array, change: Change) -> Array:
        """One covariate's effect on each response, level and point."""
        above = self._predict(params, change.columns, change.above)
        below = self._predict(params, change.columns, change.below)
        return (above - below) * np.atleast_2d(change.factor)[:, None]

    def _predict(self, params: Array, columns: Array, values: Array) -> Array:
        x = self.points.x.copy()
        x[:, columns] = values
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
