"""A correlation, rho[lag], for each gap in time."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import linalg

from .._checks import listing
from .._data.copies import check_rows_in_time
from .._data.geometry.lags import SAME_LAG, lags_between
from .._data.panel import Panel
from .._parameters.base import DEPENDENCE, UNUSED, Parameters
from .._terms.pairs import Pairs
from .._terms.rows import MOST_LAGS
from .._typing import Array
from ..exceptions import EstimationError
from .algebra import Correlations
from .base import LARGEST_START, Kernel

_PURPOSE = "correlation='toeplitz'"


class Toeplitz(Kernel):
    def _bound(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> "Toeplitz":
        kind = Toeplitz if pairs.panel.has_replicates else _OfOneSeries
        return Kernel._bound(kind(), parameters, pairs, largest)

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        self._lags = pairs.lag_summary(_PURPOSE).distinct
        names = [f"rho[{lag:.10g}]" for lag in self._lags]
        self._positions = parameters.add(
            names, DEPENDENCE, (-1, 1), (-largest, largest)
        )
        if self._index(pairs).shape[1] > MOST_LAGS:
            raise ValueError(
                f"The rows have over {MOST_LAGS} distinct gaps in time, and {_PURPOSE} gives "
                "each a parameter. Round the times, give max_lag=, or use 'ar1'."
            )
        return self._positions

    def _index(self, pairs: Pairs) -> Array:
        """A term with one pair needs only that one's lag."""
        if pairs.n_in_a_term != 1:
            return super()._index(pairs)
        which, is_known = self._which(pairs)
        return np.where(is_known, self._positions[which], UNUSED)

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        if theta.shape[1] < len(self._lags):
            return Correlations.itself(theta)
        which, is_known = self._which(pairs)
        has_lag = 1.0 * (which[:, None] == np.arange(len(self._lags))[:, None])
        rho = np.take_along_axis(theta, which, axis=1)
        return Correlations(np.where(is_known, rho, np.nan), has_lag)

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

    def _depends_on_time(self, panel: Panel) -> bool:
        return True

    def _needs_steps(self, panel: Panel, start: Callable[[], Array]) -> bool:
        return not (panel.clock is None or panel.clock.has_whole_days)

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        check_rows_in_time(panel, row_labels, _PURPOSE)


class _OfOneSeries(Toeplitz):
    """One series goes on beyond its p fitted lags as the AR(p) that has them."""

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        positions = super()._add_parameters(parameters, pairs, largest)
        self._least_neighbors = max(len(self._lags), self._least_neighbors)
        steps = np.arange(1, len(self._lags) + 1)
        if not np.allclose(self._lags, steps * self._lags[0], SAME_LAG, 0):
            raise ValueError(
                f"In one series, {_PURPOSE} needs lags of one, two and more equal steps, but "
                f"the pairs have {listing(self._lags, 8)}. With gaps, use terms='pairwise' "
                "with max_lag=, and no neighbors=. With irregular times, use 'ar1' or "
                "Exponential."
            )
        return positions

    def _of_rows(self, params: Array, panel: Panel, a: Array, b: Array) -> Array:
        lags = lags_between(panel, a, b, _PURPOSE) / self._lags[0]
        steps = lags.round().astype(int)
        if not np.allclose(lags, steps, SAME_LAG, 0):
            raise ValueError(
                f"With {_PURPOSE}, all times must lie whole steps of {self._lags[0]:g} apart."
            )
        return _continued(params[self._positions], steps.max(initial=0))[steps]


def _continued(rho: Array, last: int) -> Array:
    """Return the correlations from lag 0 to at least `last`, by Yule and Walker's equations."""
    from scipy import signal  # which is slow to import

    known = np.r_[1, rho]
    if np.linalg.eigvalsh(linalg.toeplitz(known))[0] <= 0:
        raise EstimationError(
            f"No series has the {len(rho)} fitted correlations of {_PURPOSE}. Fit fewer "
            "lags, or use 'ar1' or Exponential(nugget=True)."
        )
    polynomial = np.r_[1, -linalg.solve_toeplitz(known[:-1], rho)]
    state = signal.lfiltic([1], polynomial, rho[::-1])
    return np.r_[
        known, signal.lfilter([1], polynomial, np.zeros(last + 1), zi=state)[0]
    ]
