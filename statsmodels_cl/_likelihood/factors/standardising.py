"""Between a group's cells and the parameters of its standardised factor model.

An item's latent variance is V = l' Phi l + theta. An ordinal item's thresholds and
coefficients are divided by its root, and a normal item has V as its scale.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._data.panel import INTERCEPTS
from ..._kernels.factor import Factor
from ..._margins.ordinal import OrdinalMargin
from ..._parameters.base import UNUSED, gather
from ..._typing import Array
from ..latent import LatentLikelihood
from .cells import Cells
from .formulas import Formula, Formulas, Polynomial


@dataclass(frozen=True, eq=False)
class ItemPlaces:
    """The positions of each item's own parameters, among those of one group."""

    thresholds: list[Array]  # none for a normal item
    scales: Array  # UNUSED for an ordinal item

    @classmethod
    def of(cls, likelihood: LatentLikelihood) -> Self:
        margins = likelihood.margins
        k = len(likelihood.panel.columns)
        thresholds, scales = [], []
        for number, place in zip(margins.number, margins.place):
            own = margins[number].index[place, k:]
            is_ordinal = isinstance(margins[number], OrdinalMargin)
            thresholds.append(own[(own != UNUSED) & is_ordinal])
            scales.append(UNUSED if is_ordinal or not own.size else own[0])
        return cls(thresholds, np.array(scales))


def _products(*factors: Array | int) -> Polynomial:
    """Sum the products of these cells, wherever all of them exist."""
    cells = np.stack(np.broadcast_arrays(*factors), axis=-1).reshape(-1, len(factors))
    return [(1, own) for own in cells.tolist() if UNUSED not in own]


def standardising(cells: Cells, group: LatentLikelihood) -> Formulas:
    factor = group.kernel
    assert isinstance(factor, Factor)
    places = ItemPlaces.of(group)
    formulas: dict[int, Formula] = {}
    of_factors = [_products(cell) for cell in cells.covariances.diagonal()]
    over_sd: list[Formula] = []
    for j, loadings in enumerate(cells.loadings):
        variance = _products(loadings[:, None], cells.covariances, loadings)
        variance += _products(cells.residuals[j, j])
        is_ordinal = cells.is_ordinal[j]
        has_variance = cells.has_groups or not is_ordinal
        over_sd.append([(variance, -0.5)] if has_variance else [])
        mean = _products(cells.intercepts[j]) + _products(loadings, cells.means)
        less_mean = [(-sign, own) for sign, own in mean]
        for position, cell in zip(places.thresholds[j], cells.thresholds[j]):
            formulas[position] = [(_products(cell) + less_mean, 1), *over_sd[j]]
        formulas[places.scales[j]] = [(variance, 1)]
        for k, position in enumerate(group.coefficients[j]):
            slope = _products(cells.effects[j, k])
            slope += _products(loadings, cells.slopes[:, k])
            total = mean if group.panel.columns[k] in INTERCEPTS else slope
            formulas[position] = [(total, 1), *(over_sd[j] if is_ordinal else [])]
        for f in np.flatnonzero(loadings != UNUSED):
            loading = [(_products(loadings[f]), 1), (of_factors[f], 0.5)]
            formulas[factor._loadings[j, f]] = loading + over_sd[j]
    for f, g in zip(*np.triu_indices(len(of_factors), 1)):
        over_both = [(of_factors[f], -0.5), (of_factors[g], -0.5)]
        covariance = _products(cells.covariances[f, g])
        formulas[factor._between[f, g]] = [(covariance, 1), *over_both]
    for a, b in factor._residual_pairs:
        covariance = _products(cells.residuals[a, b])
        formulas[factor._residuals[a, b]] = [(covariance, 1), *over_sd[a], *over_sd[b]]
    return Formulas.of([formulas[u] for u in range(len(group.parameters))])


def unstandardised(cells: Cells, group: LatentLikelihood, params: Array) -> Array:
    """The cells of a first group with these standardised `params`.

    The factors' slopes are fitted to the items' by least squares.
    """
    assert isinstance(group.kernel, Factor)
    solution = group.kernel._solution(params)
    places = ItemPlaces.of(group)
    of_ordinal = solution.residual_variances ** (-0.5 * cells.has_groups)
    sd = np.where(cells.is_ordinal, of_ordinal, gather(params, places.scales) ** 0.5)
    loadings = solution.loadings * sd[:, None]
    effects = gather(params, group.coefficients)
    effects *= np.where(cells.is_ordinal, sd, 1)[:, None]
    slopes = np.linalg.lstsq(loadings, effects, rcond=None)[0] * (
        cells.slopes != UNUSED
    )
    values = np.append(cells.constants, 0)  # the last is for UNUSED
    values[cells.loadings] = loadings
    values[cells.covariances] = solution.factor_correlations
    values[cells.residuals] = solution.theta * np.outer(sd, sd)
    values[cells.slopes] = slopes
    values[cells.effects] = effects - loadings @ slopes
    values[cells.intercepts] = effects @ np.isin(group.panel.columns, INTERCEPTS)
    for own, positions, size in zip(cells.thresholds, places.thresholds, sd):
        values[own] = params[positions] * size
    return values[:-1]
