"""First-order autoregression: responses a lag apart have correlation rho ** lag."""

import numpy as np

from .._data.geometry.lags import lags_between
from .._typing import Array
from .base import Pairs
from .one_correlation import OneCorrelation

# Outside these lags, the correlation one unit apart rounds to 0 or to 1.
_SHORTEST_TYPICAL_LAG = 0.02
_LONGEST_TYPICAL_LAG = 1e7
_NEAREST_TO_ONE = 1 - 1e-14
_LEAST_TYPICAL_CORRELATION = 1e-4
_TYPICAL_CANDIDATES = np.tanh(np.linspace(0.05, 3, 20))


class AR1(OneCorrelation):
    """Correlation ``rho ** lag``, where rho may depend on the unit's covariates.

    Parameters
    ----------
    formula : str, optional
        As in :class:`Exchangeable`. Without it, this is ``"ar1"``.

    References
    ----------
    Hirk, R., Hornik, K. and Vana, L. (2020). mvord: an R package for fitting
    multivariate ordinal regression models. *Journal of Statistical Software* 93(4).

    Examples
    --------
    >>> from statsmodels_cl import correlations, families
    >>> families.Ordinal(correlation=correlations.AR1("~ arm")).correlation
    AR1('~ arm')
    """

    __module__ = "statsmodels_cl.correlations"
    _saved_kind = "ar1"

    def _limits(
        self, pairs: Pairs, largest: float
    ) -> tuple[float, tuple[float, float]]:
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
            return -1, (-ceiling, ceiling)
        return 0, (_LEAST_TYPICAL_CORRELATION ** (1 / self._typical_lag), ceiling)

    def _of_rho(self, rho: Array, pairs: Pairs) -> tuple[Array, Array, Array]:
        lag = _lags(pairs)[:, None]
        slope = lag * rho ** (lag - 1)
        curvature = lag * (lag - 1) * rho ** np.where(lag == 1, 0, lag - 2)
        return rho**lag, slope, curvature

    def _candidates(self) -> Array:
        rho = _TYPICAL_CANDIDATES ** (1 / self._typical_lag)
        return np.r_[-rho, rho] if self._is_signed else rho


def _lags(pairs: Pairs) -> Array:
    return lags_between(pairs.panel, pairs.a, pairs.b, "correlation='ar1'")
