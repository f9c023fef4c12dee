"""Likelihood ratio and score tests of a restricted fit within a larger one.

For r constraints, let V be their sandwich covariance and A their part of inv(H). The
ratio W is a sum of chi-squares, weighted by the eigenvalues e of inv(A) V. The
adjustments bring it to one chi-square:

first-moment         W r / sum(e), with r df (Rotnitzky and Jewell, 1990)
satterthwaite        W df / sum(e), with df = sum(e)^2 / sum(e^2)
chandler-bate        W times the Wald statistic under V over that under A (2007)
pace-salvan-sartori  W times the like ratio of score statistics (2011)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._estimation.fit import Estimate
from .._estimation.linear import Solver
from .._estimation.reml import RemlObjective
from .._likelihood.base import Likelihood
from .._typing import Array
from .influence import Expansion
from .variability import variability_of

ADJUSTMENTS = ("satterthwaite", "first-moment", "chandler-bate", "pace-salvan-sartori")


@dataclass(frozen=True, eq=False)
class Nesting:
    """A restricted fit, seen as a point and r constraints of the larger model."""

    likelihood: Likelihood
    fit: Estimate
    restricted_fit: Estimate
    sensitivity: str
    point: Array
    constraints: Array  # (P, r)
    idle: Sequence[int] = ()  # parameters that have no effect at the point

    @cached_property
    def ratio(self) -> float:
        """Twice the gain in log-likelihood, with the largest weight as one."""
        largest = self.fit.weights.max()
        gain = (self.fit.llf - self.restricted_fit.llf) / largest
        if self.fit.is_reml:  # whose value depends on how the mean is coded
            objective = RemlObjective(self.likelihood, self.fit.working)
            gain = self.fit.llf / largest - objective.value(self.point)
        return max(2 * gain, 0.0)

    def _solver_at_fit(self) -> Solver:
        variability = variability_of(self.likelihood.panel)
        return variability.solver(self.likelihood, self.fit, self.sensitivity)

    @property
    def _at_restriction(self) -> Estimate:
        free = self.fit.free & ~np.isin(np.arange(len(self.point)), self.idle)
        return replace(self.fit, params=self.point, free=free, totals=None)

    def _solver_at_restriction(self) -> Solver:
        moved = self._at_restriction
        solver = Expansion.at(self.likelihood, moved, self.sensitivity).solver(
            moved.working
        )
        # Far from the maximum the observed information can be indefinite.
        return solver if solver.is_positive_definite else self._solver_at_fit()

    def score_statistics(self) -> tuple[float, float]:
        """The score statistic, with the sandwich variance and with the naive one."""
        total, robust, naive = self._under_restriction()
        return _quadratic(total, robust), _quadratic(total, naive)

    def _under_restriction(self) -> tuple[Array, Array, Array]:
        return variability_of(self.likelihood.panel).constrained_scores(
            self.likelihood,
            self._at_restriction,
            self.sensitivity,
            self.constraints,
            self._solver_at_restriction,
        )

    def adjusted_ratio(
        self, adjustment: str, root: Array, rests_on_model: bool
    ) -> tuple[float, float]:
        """Return the statistic and its degrees of freedom; `root` gives the covariance."""
        r = self.constraints.shape[1]
        if self.ratio == 0:
            return 0.0, r
        if adjustment == "pace-salvan-sartori":
            robust, naive = self.score_statistics()
            return self.ratio * robust / naive, r
        if rests_on_model and adjustment != "chandler-bate":
            # The model gives H and K under the very hypothesis. That matters for a
            # variance, whose error grows with it.
            sandwich, inverse = self._under_restriction()[1:]
        else:
            spread = self.constraints.T @ root
            sandwich = spread @ spread.T
            inverse = self.constraints.T @ self._solver_at_fit().solve(self.constraints)
        if adjustment == "chandler-bate":
            departure = self.constraints.T @ (self.fit.params - self.point)
            factor = _quadratic(departure, sandwich) / _quadratic(departure, inverse)
            return self.ratio * factor, r
        inflation = np.linalg.solve(inverse, sandwich)
        first = np.trace(inflation)
        second = np.trace(inflation @ inflation)
        df = r if adjustment == "first-moment" or r == 1 else float(first**2 / second)
        return float(self.ratio * df / first), df


def _quadratic(vector: Array, matrix: Array) -> float:
    """Return the quadratic form v' inv(M) v."""
    solver = Solver(matrix, np.ones(len(vector), bool))
    if solver.smallest_pivot < 1e-12:
        raise ValueError(
            f"Too few units to test {len(vector)} constraints in this way; use "
            "compare_lr_test with adjustment='satterthwaite'."
        )
    return float(vector @ solver.solve(vector))
