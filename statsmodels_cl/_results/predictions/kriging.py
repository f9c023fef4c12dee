"""Predict new rows of one response from the observed ones: kriging, or a forecast."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._checks import check_memory, listing, warn
from ..._data.assembly.alignment import read_extras
from ..._data.assembly.grouped import placed_rows
from ..._data.assembly.new_data import new_table, row_extras
from ..._data.panel import Panel
from ..._data.tables.frames import UserTable
from ..._gaussian.intervals import GivenLimits, are_proper, given_levels
from ..._gaussian.roots import correlation_matrix
from ..._likelihood.latent import LatentLikelihood
from ..._likelihood.latent_normal import MOST_DENSE_ROWS
from ..._margins.base import Margin
from ..._parallel import threaded
from ..._specification.problem import Problem
from ..._typing import Array
from ...exceptions import DataWarning
from .new_responses import NewResponses

_NEIGHBORS = 40  # they give up well under a percent of the squared error of all rows
_MOST_DISCRETE_ROWS = 300  # that are propagated together
_ENTRIES_AT_ONCE = 2**20  # of correlation matrices
_DENSE_COPIES = 5  # of a matrix, while it is factored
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
    if dataset.row_key.groups is not None:
        groups = problem.spec.columns[0] if groups is None else groups
        if groups is None:
            raise ValueError(
                "which='conditional' needs each row's group, and the model's groups were "
                "not a column of its data; pass groups=."
            )
    elif groups is not None:
        raise ValueError("The model has no groups, so leave groups= out.")
    extras = row_extras(table, dataset, groups, coords)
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


class Kriging:
    """Each new row is given the observed rows of its group or, among many, its nearest."""

    def __init__(self, problem: Problem, new: Panel) -> None:
        likelihood = problem.on_data.unrestricted
        if likelihood.kernel is None or not problem.spec.family.copula.is_normal:
            raise ValueError(
                "which='conditional' needs correlations under a Gaussian copula: pairwise "
                "or sequential terms, and no df=."
            )
        self._problem = problem
        self._likelihood = likelihood
        self._kernel = likelihood.kernel
        self._fitted = likelihood.panel
        self._new = new
        self._n_levels = len(new.levels[0]) if new.levels else 0
        self._has_warned = False
        self.quantity = "prob" if self._n_levels else "mean"

    @cached_property
    def _both(self) -> Panel:
        """The observed rows and then the new ones, as far as a kernel reads them."""
        fitted = self._fitted
        old = fitted.row_groups
        new = self._new.row_groups
        groups = replace(
            old,
            group=np.r_[old.group, new.group],
            coords=np.vstack([old.coords, new.coords]),
            levels=np.hstack([old.levels, new.levels]),
        )
        # A pair's covariates are read from its first row, which is an observed one.
        return replace(fitted, y=np.empty((1, len(groups.group))), groups=groups)

    def at(self, params: Array) -> NewResponses:
        (low,), (high,) = self._likelihood.latent_ranges(params)
        if self._fitted.has_replicates or self._fitted.row_groups.n_axes:
            # A negative rho has no power of a half, and zero no derivative at lag zero.
            with np.errstate(invalid="ignore", divide="ignore"):
                mean, variance = self._by_group(params, low, high)
        else:
            root = self._kernel._root(params, self._both)
            self._check_memory(root.shared.shape[1], "values of the levels")
            mean, variance = given_levels(root.shared, root.own, low, high)
        if np.isnan(mean).any():
            raise ValueError(
                "The model has no correlation for some of these rows, as at a lag that was "
                "not fitted."
            )
        self._warn_of_far_rows(variance)
        new = self._new
        is_known = ~np.isnan(
            new.linear_predictor(np.ones((1, len(new.columns))), slice(None))
        )
        mean = np.where(is_known[0], mean, np.nan)
        return NewResponses(self._margin_of, params, mean, variance, self._n_levels)

    def _warn_of_far_rows(self, variance: Array) -> None:
        """Point out rows that learn nothing from the data, as they lie far off the map."""
        groups = self._fitted.row_groups
        if self._has_warned or not groups.n_axes:
            return
        self._has_warned = True  # the delta method predicts many times
        low, high = groups.places.points.min(axis=0), groups.places.points.max(axis=0)
        points = self._new.row_groups.places.points
        outside = np.linalg.norm(points - points.clip(low, high), axis=1)
        is_far = (outside > np.linalg.norm(high - low)) & (variance > _UNINFORMED)
        if is_far.any():
            warn(
                f"{is_far.sum():,} of the {len(is_far):,} new rows lie far outside the "
                f"fitted ones in {listing(groups.coord_names)}, so they are predicted by "
                "the mean alone. Check that the coordinates are not swapped, and that "
                "they have the fit's units and origin.",
                DataWarning,
            )

    def _check_proper(self, matrices: Array, correlations: Array) -> None:
        """Pairs may fit correlations that a larger set of rows cannot have together."""
        if self._kernel._is_always_proper or np.isnan(correlations).any():
            return
        if not are_proper(matrices, correlations):
            raise ValueError(
                f"No distribution has the fitted correlations among {matrices.shape[1]:,} "
                "observed rows and a new one: their matrix is not positive definite. Fit "
                "correlation='ar1' or RandomIntercepts, or use which='mean'."
            )

    def _margin_of(self, rows: Array) -> Margin:
        # The responses only have to be valid.
        panel = replace(self._new.take(rows), y=np.zeros((1, len(rows))))
        likelihood = self._problem.spec.family.bind(panel, self._problem.spec.terms)
        assert isinstance(likelihood, LatentLikelihood)
        return likelihood.margins[0]

    def _check_memory(self, size: int, what: str) -> None:
        check_memory(
            _DENSE_COPIES * float(size) ** 2,
            self._problem.spec.memory_limit,
            f"Conditioning on {size:,} {what}",
            "Use which='mean'",
        )

    def _by_group(self, params: Array, low: Array, high: Array) -> Array:
        """Return the latent means and variances. An unseen group keeps 0 and 1."""
        groups = self._fitted.row_groups
        most = self._most_given_together(are_points=bool((low == high).all()))
        found = np.tile([[0.0], [1.0]], self._new.n_rows)
        of_new = self._new.row_groups.group
        for group, rows in pd.Series(of_new).groupby(of_new).indices.items():
            if group >= len(groups.sizes):
                continue
            observed = groups.rows_of(np.array([group]))
            condition = (
                self._given_all if len(observed) <= most else self._given_nearest
            )
            found[:, rows] = condition(
                params, low, high, observed, self._fitted.n_rows + rows
            )
        return found

    def _most_given_together(self, are_points: bool) -> float:
        """In a larger group, a new row is given only its nearest."""
        is_unthinned = not self._likelihood.terms.is_thinned
        if not self._fitted.row_groups.n_axes or (are_points and is_unthinned):
            return np.inf
        return MOST_DENSE_ROWS if are_points else _MOST_DISCRETE_ROWS

    def _given_all(
        self, params: Array, low: Array, high: Array, observed: Array, new: Array
    ) -> Array:
        self._check_memory(len(observed), "rows")
        between = partial(self._kernel._of_rows, params, self._both)
        matrix = correlation_matrix(between, observed)
        given = GivenLimits(matrix[None], low[None, observed], high[None, observed])

        def predict(rows: Array) -> Array:
            a, b = np.meshgrid(observed, rows, indexing="ij")
            rho = between(a.ravel(), b.ravel()).reshape(1, *a.shape)
            self._check_proper(matrix[None], rho)
            return np.vstack(given.predict(rho))

        step = max(_ENTRIES_AT_ONCE // len(observed), len(observed))
        return np.hstack([predict(new[i : i + step]) for i in range(0, len(new), step)])

    def _given_nearest(
        self, params: Array, low: Array, high: Array, observed: Array, new: Array
    ) -> Array:
        groups = self._both.row_groups
        between = partial(self._kernel._of_rows, params, self._both)
        points = groups.places.points
        tree = groups.remembered(
            ("tree", observed[0]), lambda: KDTree(points[observed])
        )
        least = max(
            self._likelihood.terms.most_given or 0,
            self._kernel._least_neighbors,
            _NEIGHBORS,
        )
        size = min(least, len(observed))
        later, earlier = np.tril_indices(size + 1, -1)

        def predict(rows: Array) -> Array:
            given = observed[tree.query(points[rows], size)[1]]
            members = np.c_[given, rows]
            rho = between(members[:, earlier].ravel(), members[:, later].ravel())
            matrices = np.tile(np.eye(size + 1), (len(rows), 1, 1))
            matrices[:, later, earlier] = rho.reshape(len(rows), -1)
            matrices[:, earlier, later] = matrices[:, later, earlier]
            self._check_proper(matrices[:, :-1, :-1], matrices[:, -1, :-1, None])
            conditional = GivenLimits(matrices[:, :-1, :-1], low[given], high[given])
            return np.hstack(conditional.predict(matrices[:, -1, :-1, None])).T

        step = max(_ENTRIES_AT_ONCE // size**2, 1)
        parts = np.split(new, range(step, len(new), step))
        return np.hstack(list(threaded(predict, parts, len(parts) > 1)))
