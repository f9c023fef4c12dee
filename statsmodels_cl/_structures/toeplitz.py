"""A correlation, rho[lag], for each gap in time."""

import numpy as np
import pandas as pd

from .._data.geometry.lags import SAME_LAG
from .._data.panel import Panel
from .._data.rows.terms import MOST_LAGS
from .._likelihood.parameters import DEPENDENCE, UNUSED, Parameters
from .._typing import Array
from .base import LARGEST_START, Correlations, Structure, check_rows_in_time
from .pairs import Pairs

_PURPOSE = "correlation='toeplitz'"


class Toeplitz(Structure):
    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        self._lags = pairs.lag_summary(_PURPOSE).distinct
        if pairs.are_one_term and len(self._lags) > MOST_LAGS:
            raise ValueError(
                f"The rows have over {MOST_LAGS} distinct gaps in time, and {_PURPOSE} gives "
                "each a parameter. Round the times, give max_lag=, or use 'ar1'."
            )
        names = [f"rho[{lag:.10g}]" for lag in self._lags]
        return parameters.add(names, DEPENDENCE, (-1, 1), (-largest, largest))

    def _index(self, pairs: Pairs) -> Array:
        if pairs.are_one_term:
            return super()._index(pairs)
        which, is_known = self._which(pairs)
        return np.where(is_known, self._positions[which], UNUSED)

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        if not pairs.are_one_term:
            return Correlations.itself(theta)
        which, is_known = self._which(pairs)
        has_lag = 1.0 * (which == np.arange(len(self._lags))[:, None])
        return Correlations(np.where(is_known, theta[0, which], np.nan), has_lag[None])

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        moments = pairs.moments(scores)
        which = self._which(pairs)[0].ravel()
        products, squares = (
            np.bincount(which, np.ravel(moments.count * values), len(self._lags))
            for values in (moments.product, moments.square)
        )
        return (products / squares.clip(1)).clip(-LARGEST_START, LARGEST_START)

    def _which(self, pairs: Pairs) -> tuple[Array, Array]:
        """Return the nearest of the lags that have a parameter, and whether it is the same."""
        lags = pairs.lags(_PURPOSE)
        which = np.searchsorted((self._lags[:-1] + self._lags[1:]) / 2, lags)
        return which, np.isclose(self._lags[which], lags, SAME_LAG, 0)

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        check_rows_in_time(panel, row_labels, _PURPOSE)
