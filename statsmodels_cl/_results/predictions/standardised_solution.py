"""A factor model's parameters once its factors, items and covariates have variance 1.

This is lavaan's std.all, within each group. The variances count the covariates in the
model's text, and are net of those in the formula.
"""

from collections.abc import Callable

import numpy as np

from ..._data.panel import Panel
from ..._likelihood.factors.by_groups import prefix_of
from ..._likelihood.factors.cells import Cells, covariates_by_unit
from ..._likelihood.factors.likelihood import FactorLikelihood
from ..._parameters.base import UNUSED
from ..._typing import Array


def completely_standardised(
    likelihood: FactorLikelihood,
) -> tuple[list[str], Callable[[Array], Array]]:
    """Return the names, and their values as a function of the model's parameters."""
    cells = likelihood.cells
    in_text = cells.are_in_text
    between = cells.covariances[np.triu_indices(len(cells.factors), 1)]
    kinds = cells.slopes, cells.effects[:, in_text], cells.loadings, between
    shown = np.setdiff1d(np.concatenate([own.ravel() for own in kinds]), UNUSED)
    by_group = [
        np.r_[shown, cells.means[own[cells.means] != UNUSED]] for own in cells.positions
    ]
    names = [
        prefix_of(label) + cells.listed[c].name.replace("cov[", "rho[", c in between)
        for label, own in zip(cells.labels, by_group)
        for c in own
    ]
    spreads = [_covariance(part.panel, in_text) for part in likelihood.parts]

    def values(params: Array) -> Array:
        return np.concatenate(
            [
                _standardised(cells, group.cells(params), spread)[own]
                for group, spread, own in zip(likelihood.maps, spreads, by_group)
            ]
        )

    return names, values


def _covariance(panel: Panel, in_text: Array) -> Array:
    """That of the columns in the text, with zeros for the others."""
    if not in_text.any():
        return np.zeros((len(in_text), len(in_text)))
    x = covariates_by_unit(panel) * in_text[:, None]
    weights = (
        None if panel.sample_weights is None else panel.sample_weights.mean(axis=0)
    )
    return np.atleast_2d(np.cov(x, fweights=panel.copies.astype(int), aweights=weights))


def _standardised(cells: Cells, values: Array, spread: Array) -> Array:
    values = np.append(values, 0)  # the last is for UNUSED
    loadings = values[cells.loadings]
    slopes = values[cells.slopes]
    phi = values[cells.covariances]
    given = (loadings @ phi * loadings).sum(axis=1) + values[cells.residuals.diagonal()]
    if not cells.has_groups:
        given[cells.is_ordinal] = 1
    effects = loadings @ slopes + values[cells.effects]
    of_items = np.sqrt(given + (effects @ spread * effects).sum(axis=1))[:, None]
    of_factors = np.sqrt(phi.diagonal() + (slopes @ spread * slopes).sum(axis=1))
    of_columns = np.sqrt(spread.diagonal())
    found = np.empty(len(values))
    found[cells.loadings] = loadings * of_factors / of_items
    found[cells.slopes] = slopes * of_columns / of_factors[:, None]
    found[cells.effects] = values[cells.effects] * of_columns / of_items
    found[cells.covariances] = phi / np.sqrt(np.outer(phi.diagonal(), phi.diagonal()))
    found[cells.means] = values[cells.means] / of_factors
    return found
