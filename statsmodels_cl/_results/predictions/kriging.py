"""Predict new rows of one response from the observed ones: kriging, or a forecast."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._data.assembly.alignment import read_extras
from ..._data.assembly.grouped import placed_rows
from ..._data.assembly.new_data import new_table, row_extras
from ..._data.panel import Panel
from ..._data.tables.frames import UserTable
from ..._likelihood.latent import LatentLikelihood
from ..._margins.base import Margin
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import DataWarning
from .given_rows import GivenRows
from .new_responses import NewResponses

_UNINFORMED = 0.99  # the share of its variance that a new row keeps


def placed(
    problem: Problem, panel: Panel, exog: Any, groups: Any, coords: Any, trials: Any
) -> Panel:
    """Give the rows to predict their groups, coordinates and levels, as the fit codes them."""
    fitted = problem.on_data.panel
    dataset = problem.dataset
    if exog is None:
        if not (coords is None and trials is None):
            raise ValueError("coords and trials describe new data; pass exog as well.")
        return panel
    if not panel.n_rows:
        raise ValueError("exog has no rows.")
    table = new_table(exog, dataset)
    if table is None:
        table = UserTable(pd.DataFrame(index=range(panel.n_rows)), dataset.codes, False)
    if coords is None and "coords[0]" in fitted.row_groups.coord_names:
        raise ValueError(
            "The model's coords were an array, so pass those of the new rows as coords=."
        )
    if dataset.row_key is None:
        raise ValueError(
            "These results were saved without the labels that place new rows. Fit again."
        )
    known = dataset.row_key.groups
    by_level = (
        known is not None
        and fitted.effects is not None
        and known.name in fitted.groups.level_names
    )
    if by_level:
        if groups is not None:
            raise ValueError(
                "New rows find their groups by the formula's own columns, so leave groups= out."
            )
    elif known is not None:
        groups = problem.spec.columns[0] if groups is None else groups
        if groups is None:
            raise ValueError(
                "which='conditional' needs each row's group, and the model's groups were "
                "not a column of its data; pass groups=."
            )
    elif groups is not None:
        raise ValueError("The model has no groups, so leave groups= out.")
    extras = row_extras(table, dataset, groups, coords)
    if by_level:
        assert known is not None and extras.levels is not None
        extras = replace(extras, groups=extras.levels[known.name])
    rows = placed_rows(fitted, dataset.row_key, extras, len(table))
    return replace(panel, groups=rows, trials=new_trials(fitted, table, trials))


def new_trials(fitted: Panel, table: UserTable, trials: Any) -> Array | None:
    if fitted.trials is None:
        return None
    if trials is None and np.ptp(fitted.trials) > 0:
        raise ValueError(
            "A conditional proportion depends on its number of trials, so pass trials=."
        )
    given = read_extras(
        table, [], trials=fitted.trials[0, 0] if trials is None else trials
    )
    assert given.trials is not None
    if not (given.trials > 0).all():
        raise ValueError("trials must be at least one in every new row.")
    return given.trials.T


def correlated_rows(problem: Problem, purpose: str) -> LatentLikelihood:
    """Return the likelihood, if some of its rows can be predicted from others."""
    likelihood = problem.on_data.unrestricted
    if not (problem.panel.has_rows and isinstance(likelihood, LatentLikelihood)):
        raise ValueError(
            f"{purpose} needs rows of one response with a correlation=, as in a series or a "
            "field. For random effects alone, write them as correlations.RandomIntercepts."
        )
    if likelihood.kernel is None or not problem.spec.family.copula.is_normal:
        raise ValueError(
            f"{purpose} needs correlations under a Gaussian copula: pairwise "
            "or sequential terms, and no df=."
        )
    return likelihood


def new_responses(
    problem: Problem, new: Panel, params: Array, mean: Array, variance: Array
) -> NewResponses:
    """The responses of rows with these latent moments."""

    def margin_of(rows: Array) -> Margin:
        # The responses only have to be valid.
        panel = replace(new.take(rows), y=np.zeros((1, len(rows))))
        likelihood = problem.spec.family.bind(panel, problem.spec.terms)
        assert isinstance(likelihood, LatentLikelihood)
        return likelihood.margins[0]

    n_levels = len(new.levels[0]) if new.levels else 0
    return NewResponses(margin_of, params, mean, variance, n_levels)


class Kriging:
    """Predicts the rows of the `new` panel from the fitted ones."""

    def __init__(self, problem: Problem, new: Panel) -> None:
        self._likelihood = correlated_rows(problem, "which='conditional'")
        self._problem = problem
        self._fitted = fitted = self._likelihood.panel
        if new.effects is not None:
            z = np.nan_to_num(new.effects.at(new.x[0]))
            new = replace(new, effects=replace(new.effects, z=z))
        self._new = new
        self._both = _both(fitted, new)
        observed, self._rows = np.split(np.arange(self._both.n_rows), [fitted.n_rows])
        limit = problem.spec.memory_limit
        self._given = GivenRows(
            self._likelihood, self._both, observed, self._rows, limit
        )
        self._has_warned = False
        self.quantity = "prob" if new.levels and new.levels[0] else "mean"

    def at(self, params: Array) -> NewResponses:
        mean, variance = self._given.at(params)
        new = replace(self._new, limits=None)  # the latent value is predicted
        self._warn_of_far_rows(params, variance)
        is_known = ~np.isnan(
            new.linear_predictor(np.ones((1, len(new.columns))), slice(None))
        )
        mean = np.where(is_known[0], mean, np.nan)
        return new_responses(self._problem, new, params, mean, variance)

    def nuggets(self, params: Array) -> Array:
        """The part of each new row's latent variance that no other row has."""
        return self._likelihood.latent(params, self._both).nuggets(self._rows)

    def _warn_of_far_rows(self, params: Array, variance: Array) -> None:
        """Point out rows that learn nothing from the data, as they lie far off the map."""
        groups = self._fitted.row_groups
        if self._has_warned or not groups.coord_names:
            return
        self._has_warned = True  # the delta method predicts many times
        low, high = groups.search.points.min(axis=0), groups.search.points.max(axis=0)
        points = self._new.row_groups.search.points
        outside = np.linalg.norm(points - points.clip(low, high), axis=1)
        whole = self._likelihood.latent(params, self._both).deviations[self._rows] ** 2
        is_far = (outside > np.linalg.norm(high - low)) & (
            variance > _UNINFORMED * whole
        )
        if is_far.any():
            warn(
                f"{is_far.sum():,} of the {len(is_far):,} new rows lie far outside the "
                f"fitted ones in {listing(groups.coord_names)}, so they are predicted by "
                "the mean alone. Check that the coordinates are not swapped, and that "
                "they have the fit's units and origin.",
                DataWarning,
            )


def _both(fitted: Panel, new: Panel) -> Panel:
    """The observed rows and then the new ones, as far as a kernel reads them."""
    old, more = fitted.row_groups, new.row_groups
    groups = replace(
        old,
        group=np.r_[old.group, more.group],
        coords=np.vstack([old.coords, more.coords]),
        levels=np.hstack([old.levels, more.levels]),
    ).in_blocks()
    effects = fitted.effects
    if effects is not None:
        effects = replace(effects, z=np.hstack([effects.z, new.effect_design.z]))
    unit_x = fitted.unit_x
    if unit_x is not None:
        # A new row has those of its group, and an unseen one needs none.
        unit_x = unit_x[:, old.starts.take(groups.group, mode="clip")]
    y = np.empty((1, len(groups.group)))
    return replace(fitted, y=y, groups=groups, effects=effects, unit_x=unit_x)
