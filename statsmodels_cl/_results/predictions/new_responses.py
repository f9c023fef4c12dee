"""The responses of new rows, given the means and variances of their latent normals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._margins.base import Margin
from ..._margins.censored import CensoredMargin
from ..._margins.ladders import FARTHEST, Ladders
from ..._margins.normal import NormalMargin
from ..._margins.ordinal import OrdinalMargin
from ..._normal import log_density
from ..._typing import Array

_NODES = 40  # of the Gauss-Hermite rule
_LEAST_SD = 1e-8  # of a latent value, at a site that was observed without a nugget
_QUANTILES = 200  # which give a CRPS to about three digits
_ROWS_AT_ONCE = 2**13


@dataclass(frozen=True, eq=False)
class NewResponses:
    """Rows that cannot be predicted have a NaN `mean`. With trials, these are proportions."""

    margin_of: Callable[[Array], Margin]  # of some of the rows
    params: Array
    mean: Array
    variance: Array
    n_levels: int  # zero unless the response is ordinal

    @cached_property
    def _sd(self) -> Array:
        return np.sqrt(self.variance).clip(_LEAST_SD)

    def _by_rows(self, width: int, compute: Callable[[Margin, Array], Array]) -> Array:
        """Put together the (width, rows) values of a few rows at a time."""
        values = np.full((width, len(self.mean)), np.nan)
        known = np.flatnonzero(~np.isnan(self.mean))
        for first in range(0, len(known), _ROWS_AT_ONCE):
            rows = known[first : first + _ROWS_AT_ONCE]
            values[:, rows] = compute(self.margin_of(rows), rows)
        return values

    @cached_property
    def predicted(self) -> Array:
        """The (1, n) means or, of an ordinal response, the (1, levels, n) probabilities."""
        if self.n_levels:
            return self._by_rows(self.n_levels, self._probabilities)[None]
        return self.moments[:1]

    def _probabilities(self, margin: Margin, rows: Array) -> Array:
        assert isinstance(margin, OrdinalMargin)
        limits = margin.normal_limits(self.params, margin.panel, 0)
        return np.diff(
            special.ndtr((limits - self.mean[rows]) / self._sd[rows]), axis=0
        )

    @cached_property
    def moments(self) -> Array:
        """The means and the variances, (2, n)."""
        return self._by_rows(2, self._moments)

    def _moments(self, margin: Margin, rows: Array) -> Array:
        mean = self.mean[rows]
        sd = self._sd[rows]
        if isinstance(margin, NormalMargin):
            expected = margin.from_normals(self.params, mean[None])[0]
            return np.array([expected, margin.scales(self.params) * sd**2])
        if isinstance(margin, CensoredMargin):
            return margin.moments(self.params, mean, sd)[:, 0]
        ladders = Ladders.between(
            margin, self.params, mean - FARTHEST * sd, mean + FARTHEST * sd
        )
        if ladders is None:
            nodes, weights = special.roots_hermitenorm(_NODES)
            values = margin.from_normals(
                self.params, mean + sd * nodes[:, None]
            ).T.ravel()
            row = np.repeat(np.arange(len(rows)), _NODES)
            chances = np.tile(weights / weights.sum(), len(rows))
        else:
            row = ladders.outcomes.rows
            values = ladders.values
            below = special.ndtr((ladders.limits - mean[row]) / sd[row])
            is_lowest = np.diff(row, prepend=-1) > 0
            chances = below - np.where(is_lowest, 0, np.roll(below, 1))
        values = values / _trials(margin)[row]
        expected = np.bincount(row, chances * values)
        return np.array(
            [expected, np.bincount(row, chances * (values - expected[row]) ** 2)]
        )

    def surface_variance(self, nuggets: Array) -> Array:
        """The variance of each row's mean, given all of its latent value but its own noise."""
        nuggets = np.minimum(nuggets, self.variance)
        spread = np.sqrt(self.variance - nuggets)
        nodes, weights = special.roots_hermitenorm(_NODES // 2)
        of_noise = (
            replace(self, mean=self.mean + spread * node, variance=nuggets).moments[1]
            for node in nodes
        )
        return (self.moments[1] - np.average(list(of_noise), 0, weights)).clip(0)

    def ranked_probability_scores(self, y: Array) -> Array:
        """Each row's CRPS, which is twice the mean pinball loss of its quantiles."""
        shares = (np.arange(_QUANTILES)[:, None] + 0.5) / _QUANTILES

        def scores(margin: Margin, rows: Array) -> Array:
            if isinstance(margin, NormalMargin):
                mean, variance = self.moments[:, rows]
                z = (y[rows] - mean) / np.sqrt(variance)
                spread = z * special.erf(z / np.sqrt(2)) + 2 * np.exp(log_density(z))
                return np.sqrt(variance) * (spread - np.pi**-0.5)
            normals = self.mean[rows] + self._sd[rows] * special.ndtri(shares)
            gaps = margin.from_normals(self.params, normals) / _trials(margin) - y[rows]
            return 2 * (((gaps > 0) - shares) * gaps).mean(axis=0)

        return self._by_rows(1, scores)[0]

    def limits(self, critical: float, errors: Array) -> list[Array]:
        """Return the quantiles `critical` latent standard deviations below and above.

        The latent spread is first widened as the prediction's `errors` widen the response's.
        """
        widening = np.sqrt(1 + errors[0] ** 2 / self.moments[1].clip(_LEAST_SD**2))
        half_width = critical * self._sd * widening

        def quantiles(margin: Margin, rows: Array) -> Array:
            ends = self.mean[rows] + np.outer([-1, 1], half_width[rows])
            return margin.from_normals(self.params, ends) / _trials(margin)

        return list(self._by_rows(2, quantiles)[:, None])


def _trials(margin: Margin) -> Array:
    panel = margin.panel
    return np.ones(panel.n_rows) if panel.trials is None else panel.trials[0]
