"""P-values and critical values that allow for a family of contrasts."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests

from ..._parallel import fixed_draws
from ..._typing import Array
from ..hypotheses.intervals import critical_value, two_sided_pvalues

METHODS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method",
    "holm": "Holm's method, which gives the intervals Bonferroni's width",
    "bonferroni": "Bonferroni's method",
}
# For each contrast in the multivariate t's integral, whose error is then below 1e-4. It
# needs more where some contrasts are nearly combinations of others.
_POINTS = 5000
_POINTS_IF_SINGULAR = 100_000
_NEARLY_SINGULAR = 0.01  # the least eigenvalue of their correlations
_AS_NORMAL = 1e7  # degrees of freedom; SciPy's multivariate t has no infinite ones
_RIDGE = 1e-8  # SciPy's integral is wrong for a singular correlation matrix
_CRITICAL_TOLERANCE = 1e-6
_SMALLEST_INTEGRATED = 1e-5


@dataclass(frozen=True, eq=False)
class Family:
    """Contrasts that are tested together. Each keeps its own degrees of freedom."""

    method: str
    n_means: int
    correlation: Array
    df: Array

    def pvalues(self, statistics: Array) -> Array:
        if self.method == "holm":
            unadjusted = two_sided_pvalues(statistics, self.df)
            return multipletests(unadjusted, method="holm")[1]
        return np.array(list(map(self._tail, np.abs(statistics), self.df)))

    def critical_values(self, alpha: float) -> Array:
        widest = critical_value(alpha / self._most_tests, self.df)
        if self.method in ("holm", "bonferroni"):
            return widest
        # Degrees of freedom that differ only by rounding share their search.
        _, firsts, place = np.unique(self.df.round(6), True, True)
        found = [
            optimize.brentq(
                lambda value, df: self._tail(value, df) - alpha,
                critical_value(alpha, self.df[first]) - _CRITICAL_TOLERANCE,
                widest[first] + _CRITICAL_TOLERANCE,
                (self.df[first],),
                _CRITICAL_TOLERANCE,
            )
            for first in firsts
        ]
        return np.array(found)[place]

    @property
    def _most_tests(self) -> int:
        every_pair = self.n_means * (self.n_means - 1) // 2
        return every_pair if self.method == "tukey" else len(self.df)

    def _tail(self, value: float, df: float) -> float:
        """The chance that some statistic passes `value`.

        It lies between that of one and Bonferroni's bound, which is the better guide far
        out, where the integrals have no digits left.
        """
        one = float(two_sided_pvalues(np.array(value), np.array(df)))
        bound = min(one * self._most_tests, 1.0)
        if self.method == "bonferroni" or bound < _SMALLEST_INTEGRATED:
            return bound
        if self.method == "tukey":
            tail = stats.studentized_range.sf(value * np.sqrt(2), self.n_means, df)
        else:
            ends = np.full(len(self.df), value)
            is_singular = np.linalg.eigvalsh(self.correlation)[0] < _NEARLY_SINGULAR
            tail = 1 - stats.multivariate_t.cdf(
                ends,
                shape=(self.correlation + _RIDGE * np.eye(len(ends))) / (1 + _RIDGE),
                df=min(df, _AS_NORMAL),
                maxpts=(_POINTS_IF_SINGULAR if is_singular else _POINTS) * len(ends),
                lower_limit=-ends,
                random_state=fixed_draws(),
            )
        return float(np.clip(tail, one, bound))
