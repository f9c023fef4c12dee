"""A correlation, rho[lag], for each gap in time."""

import numpy as np

from .._data.geometry.lags import SAME_LAG, lags_between
from .._likelihood.parameters import DEPENDENCE, UNUSED, Parameters
from .._typing import Array
from .base import LARGEST_START, Correlations, Pairs, Structure, pair_moments


class Toeplitz(Structure):
    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        lags = np.unique(_lags(pairs))
        self._lags = lags[np.diff(lags, prepend=0) > SAME_LAG * lags]
        names = [f"rho[{lag:.10g}]" for lag in self._lags]
        return parameters.add(names, DEPENDENCE, (-1, 1), (-largest, largest))

    def _index(self, pairs: Pairs) -> Array:
        lags = _lags(pairs)
        which = self._which(lags)
        is_known = np.isclose(self._lags[which], lags, SAME_LAG, 0)
        return np.where(is_known, self._positions[which], UNUSED)[:, None]

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        return Correlations.itself(theta)

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        r, count = pair_moments(scores, pairs.a, pairs.b)
        which = self._which(_lags(pairs))
        mean = np.bincount(which, r * count) / np.bincount(which, count).clip(1)
        return mean.clip(-LARGEST_START, LARGEST_START)

    def _which(self, lags: Array) -> Array:
        """The nearest of the lags that have a parameter."""
        return np.searchsorted((self._lags[:-1] + self._lags[1:]) / 2, lags)


def _lags(pairs: Pairs) -> Array:
    return lags_between(pairs.panel, pairs.a, pairs.b, "correlation='toeplitz'")
