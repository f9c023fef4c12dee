"""Predict each level's random effects, and new rows that share them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.assembly.grouped import known_codes
from ..._data.assembly.new_data import new_table, row_extras
from ..._data.panel import Panel
from ..._likelihood.effects.correlated import CorrelatedEffects
from ..._likelihood.effects.laplace import Posterior, effect_places
from ..._likelihood.effects.likelihood import EffectsLikelihood
from ..._likelihood.effects.outcomes import OutcomesLikelihood
from ..._likelihood.effects.responses import MixedOutcomes, MixedResponses
from ..._specification.problem import Problem
from ..._typing import Array
from .kriging import new_trials

Tables = dict[str, pd.DataFrame]


def _likelihood(problem: Problem) -> EffectsLikelihood:
    likelihood = problem.on_data.unrestricted
    assert isinstance(likelihood, EffectsLikelihood)
    return likelihood


def _index_by_value(panel: Panel, level: int) -> Array:
    """The places of all effects in a row of each of a level's values, (Q, values)."""
    rows = np.unique(panel.row_groups.levels[level], return_index=True)[1]
    return effect_places(panel).index[:, rows]


def _at_the_mode(posterior: Posterior, level: int) -> tuple[Array, Array]:
    """Return the (values, effects) modes and variances of one level's effects."""
    index = _index_by_value(posterior.panel, level)
    own = posterior.panel.effect_design.of_level(level)
    alone = np.eye(len(index))[own, :, None] * np.ones(index.shape[1])
    mode, _, variance = np.stack([posterior.of_new_rows(z, index) for z in alone], -1)
    return mode, variance


def _given_all_outcomes(
    likelihood: OutcomesLikelihood, params: Array, level: int
) -> tuple[Array, Array]:
    modes, roots = likelihood.posterior(params)
    own = _group_by_value(likelihood.panel)
    return modes[own], (roots[own] ** 2).sum(axis=2)


def _group_by_value(panel: Panel) -> Array:
    """For several outcomes, whose one level has the same rows together as the groups."""
    groups = panel.row_groups
    return groups.group[np.unique(groups.levels[0], return_index=True)[1]]


def effect_tables(problem: Problem, params: Array) -> tuple[Tables, Tables]:
    """Return the effects' conditional modes, and their standard deviations."""
    design = problem.panel.effects
    modes: Tables = {}
    errors: Tables = {}
    if design is None:
        return modes, errors
    likelihood = problem.on_data.unrestricted
    given_rows: Callable[[int], tuple[Array, Array]]
    if isinstance(likelihood, CorrelatedEffects):
        given_rows = partial(likelihood.effects_given_rows, params)
    elif isinstance(likelihood, OutcomesLikelihood):
        design = likelihood.kernel.design
        given_rows = partial(_given_all_outcomes, likelihood, params)
    else:
        given_rows = partial(_at_the_mode, _likelihood(problem).posterior(params))
    assert problem.dataset.row_key is not None
    for level, labels in enumerate(problem.dataset.row_key.levels):
        mode, variance = given_rows(level)
        own = design.of_level(level)
        name = design.level_names[level]
        modes[name] = pd.DataFrame(mode, labels, design.names[own])
        errors[name] = pd.DataFrame(np.sqrt(variance), labels, design.names[own])
    return modes, errors


@dataclass(frozen=True, eq=False)
class GivenLevels:
    """Predicts rows from the observed ones that have their levels."""

    likelihood: EffectsLikelihood | OutcomesLikelihood
    panel: Panel
    # (Q, n) the place of each effect or, for several outcomes, (1, n) each row's group. It is
    # -1 in a level that was not seen.
    index: Array

    @classmethod
    def build(
        cls, problem: Problem, panel: Panel, exog: Any, trials: Any
    ) -> "GivenLevels":
        likelihood = problem.on_data.unrestricted
        assert isinstance(likelihood, EffectsLikelihood | OutcomesLikelihood)
        fitted = problem.panel
        if exog is None:
            if trials is not None:
                raise ValueError("trials describes new data; pass exog as well.")
            if fitted.has_outcomes:
                return cls(likelihood, panel, fitted.row_groups.group[None])
            return cls(likelihood, panel, effect_places(fitted).index)
        table = new_table(exog, problem.dataset)
        if table is None or not len(table):
            raise ValueError(
                "which='conditional' needs a table of rows, with their levels."
            )
        levels = row_extras(table, problem.dataset, needs_places=False).levels
        assert levels is not None and problem.dataset.row_key is not None
        parts = []
        for level, labels in enumerate(problem.dataset.row_key.levels):
            codes = known_codes(levels.iloc[:, level], labels)
            if fitted.has_outcomes:
                known = _group_by_value(fitted)[None]
            else:
                known = _index_by_value(fitted, level)[
                    fitted.effect_design.of_level(level)
                ]
            parts.append(
                np.where(codes < len(labels), known.take(codes, 1, mode="clip"), -1)
            )
        # Only a proportion's spread depends on its trials.
        if trials is None and fitted.trials is not None and np.ptp(fitted.trials):
            sizes: Array | None = np.full((1, panel.n_rows), np.nan)
        else:
            sizes = new_trials(fitted, table, trials)
        return cls(likelihood, replace(panel, trials=sizes), np.vstack(parts))

    @property
    def quantity(self) -> str:
        return "prob" if self.panel.is_ordinal.tolist() == [True] else "mean"

    def at(self, params: Array) -> MixedResponses | MixedOutcomes:
        if isinstance(self.likelihood, OutcomesLikelihood):
            return self.likelihood.given_groups(params, self.panel, self.index[0])
        z = self.panel.effect_design.at(self.panel.x[0])
        _, mean, variance = self.likelihood.posterior(params).of_new_rows(z, self.index)
        return MixedResponses(
            self.likelihood.margin.uncensored, params, self.panel, mean, variance
        )
