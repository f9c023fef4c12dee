"""First-order autoregression: responses a lag apart have correlation rho ** lag."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.copies import check_one_time, check_rows_in_time
from .._data.panel import Panel
from .._data.spaces import Reading
from .._terms.pairs import Pairs
from .._typing import Array
from .base import check_on, read_on
from .one_correlation import OneCorrelation

_PURPOSE = "correlation='ar1'"
# Outside these lags, the correlation one unit apart rounds to 0 or to 1.
_SHORTEST_TYPICAL_LAG = 0.02
_LONGEST_TYPICAL_LAG = 1e7
_NEAREST_TO_ONE = 1 - 1e-14
_LEAST_TYPICAL_CORRELATION = 1e-4
# The correlation of one day is a root of that of a step. Unless that is so many standard
# errors above zero, the root would have no sign, or would make noise look like dependence.
_CLEARLY_POSITIVE = 3.0
_FADED = 0.01  # a correlation that is below this after a day says nothing of an hour
_TYPICAL_CANDIDATES = np.tanh(np.linspace(0.05, 3, 20))


class AR1(OneCorrelation):
    """Correlation ``rho ** lag``, where rho may depend on the unit's covariates.

    Parameters
    ----------
    formula : str, optional
        As in :class:`Exchangeable`. Without it, this is ``"ar1"``.
    on : str, optional
        The column of the model's `coords` that has the times, if there are several.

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
    _is_always_proper = True

    def __init__(self, formula: str | None = None, *, on: Any = None) -> None:
        super().__init__(formula)
        self.on = read_on(on)

    @property
    def _reading(self) -> Reading:
        return Reading(self.on, is_time=True)

    def _limits(
        self, pairs: Pairs, largest: float
    ) -> tuple[float, tuple[float, float]]:
        check_on(self, pairs.panel)
        lags = pairs.on(self.on).lag_summary(_PURPOSE)
        self._typical_lag = lags.typical
        if not _SHORTEST_TYPICAL_LAG <= self._typical_lag <= _LONGEST_TYPICAL_LAG:
            raise ValueError(
                f"The typical gap in time is {self._typical_lag:g}, so rho, the correlation "
                "one unit of time apart, is too near 0 or 1 to compute. Give the times "
                "as numbers, in a unit near that gap."
            )
        self._is_signed = lags.reveal_sign
        self._has_uneven_gaps = (
            lags.typical >= 2 and (lags.distinct % lags.typical).any()
        )
        ceiling = min(largest ** (1 / self._typical_lag), _NEAREST_TO_ONE)
        if self._is_signed:
            return -1, (-ceiling, ceiling)
        return 0, (_LEAST_TYPICAL_CORRELATION ** (1 / self._typical_lag), ceiling)

    def _of_rho(self, rho: Array, pairs: Pairs) -> tuple[Array, Array, Array]:
        lag = pairs.on(self.on).lags(_PURPOSE)
        value = rho**lag
        # A power is slow, so the derivatives divide. At zero only the first lags have any.
        is_zero = rho == 0
        inverse = 1 / np.where(is_zero, 1, rho)
        slope = lag * value * inverse
        curvature = (lag - 1) * slope * inverse
        if is_zero.any():
            slope = np.where(is_zero, lag == 1, slope)
            curvature = np.where(is_zero, 2 * (lag == 2), curvature)
        return value, slope, curvature

    def _candidates(self, pairs: Pairs) -> Array:
        rho = _TYPICAL_CANDIDATES ** (1 / self._typical_lag)
        return np.r_[-rho, rho] if self._is_signed else rho

    def _is_markov(self, panel: Panel) -> bool:
        return True

    def _faults(self, params: Array) -> list[str]:
        is_negative = self.formula is None and params[self._positions[0]] < 0
        if not (is_negative and self._has_uneven_gaps):
            return []
        return [
            "A negative rho makes a correlation's sign follow whether the gap in time is odd "
            f"or even, which means nothing for uneven gaps of about {self._typical_lag:g}. "
            "Number the times 0, 1, 2, or use correlations.Exponential()."
        ]

    def _depends_on_time(self, panel: Panel) -> bool:
        return True

    def _needs_steps(self, panel: Panel, start: Callable[[], Array]) -> bool:
        step = panel.lag_unit
        if step < _SHORTEST_TYPICAL_LAG:
            return True
        # A kernel's parameters come last.
        if panel.unit_x is None:
            rho = start()[-1]
        else:
            rho = np.tanh(start()[-len(panel.unit_x) :] @ panel.unit_x).mean()
        n_gaps = panel.n_observed.sum() - panel.n_groups
        return bool(rho * np.sqrt(n_gaps) < _CLEARLY_POSITIVE or rho < _FADED**step)

    def _check_part(self, panel: Panel, row_labels: pd.Index) -> None:
        check_one_time(panel.on(self.on), _PURPOSE)

    def _check_rows(self, panel: Panel, row_labels: pd.Index) -> None:
        check_rows_in_time(panel, row_labels, _PURPOSE)
