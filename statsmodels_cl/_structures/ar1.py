"""First-order autoregression: responses a lag apart have correlation rho ** lag."""

import numpy as np

from .._data.lags import lags_between
from .._likelihood.parameters import DEPENDENCE, Parameters
from .._typing import Array
from .base import Correlations, Pairs, Structure

# Outside these lags, the correlation one unit apart rounds to 0 or to 1.
_SHORTEST_TYPICAL_LAG = 0.02
_LONGEST_TYPICAL_LAG = 1e7
_NEAREST_TO_ONE = 1 - 1e-14
_LEAST_TYPICAL_CORRELATION = 1e-4
_TYPICAL_CANDIDATES = np.tanh(np.linspace(0.05, 3, 20))


class AR1(Structure):
    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        lags = _lags(pairs)
        nearest = np.full(pairs.panel.n_responses, np.inf)
        np.minimum.at(nearest, np.r_[pairs.a, pairs.b], np.r_[lags, lags])
        self._typical_lag = float(np.median(nearest[np.isfinite(nearest)]))
        if not _SHORTEST_TYPICAL_LAG <= self._typical_lag <= _LONGEST_TYPICAL_LAG:
            raise ValueError(
                f"The typical gap in time is {self._typical_lag:g}, so rho, the correlation "
                "one unit of time apart, is too near 0 or 1 to compute. Rescale time."
            )
        # Only whole lags allow a negative rho, and only odd ones reveal its sign.
        self._is_signed = bool(np.all(lags % 1 == 0) and np.any(lags % 2 == 1))
        ceiling = min(largest ** (1 / self._typical_lag), _NEAREST_TO_ONE)
        if self._is_signed:
            return parameters.add(["rho"], DEPENDENCE, (-1, 1), (-ceiling, ceiling))
        floor = _LEAST_TYPICAL_CORRELATION ** (1 / self._typical_lag)
        return parameters.add(["rho"], DEPENDENCE, (0, 1), (floor, ceiling))

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        lag = _lags(pairs)[:, None]
        first = lag * theta ** (lag - 1)
        second = lag * (lag - 1) * theta ** np.where(lag == 1, 0, lag - 2)
        return Correlations(theta**lag, first[:, None], second[:, None, None])

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        rho = _TYPICAL_CANDIDATES ** (1 / self._typical_lag)
        candidates = np.r_[-rho, rho] if self._is_signed else rho
        return self._best_of(candidates[:, None], pairs, scores)


def _lags(pairs: Pairs) -> Array:
    return lags_between(pairs.panel, pairs.a, pairs.b, "correlation='ar1'")
