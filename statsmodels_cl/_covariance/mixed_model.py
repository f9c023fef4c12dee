"""The errors and the degrees of freedom of a full Gaussian likelihood.

Take coordinates in which the least squares covariance of the coefficients is the identity,
and so is the inverse observed information of the variances and correlations. Along the
a-th of those, a contrast's variance c'c moves by c' G_a c. So Satterthwaite's degrees of
freedom are 2 (c'c)^2 over the sum of the (c' G_a c)^2.

For several contrasts at once, see Fai and Cornelius (1996) and Kenward and Roger (1997).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._estimation.fit import Estimate
from .._estimation.least_squares import LeastSquares
from .._estimation.linear import Solver, damped_solver, dense
from .._inference.influence import Expansion
from .._numerics import NEGLIGIBLE_SHARE
from .._state.fields import SavedFields
from .._typing import Array
from ..exceptions import EstimationError
from .factor import square_root


@dataclass(frozen=True, eq=False)
class MixedFreedom(SavedFields):
    """As `Freedom`. The first p `directions` move the coefficients, and the rest the others."""

    even: float  # of a variance or a correlation
    directions: Array  # (P, p + q)
    slopes: Array  # (q, p, p) the G_a
    is_kenward_roger: bool

    def __call__(self, slopes: Array, variances: Array) -> Array:
        """Return the degrees of freedom of functions with (n, p + q) slopes.

        Their `variances` may be Kenward and Roger's, so the plain ones are found here.
        """
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        unit = slopes / np.where(lengths > 0, lengths, 1)
        c = unit[:, : self.slopes.shape[1]]
        inverse = (1 - (c**2).sum(axis=1)) ** 2 / self.even
        for matrix in self.slopes:
            inverse += np.sum(c @ matrix * c, axis=1) ** 2 / 2
        # With known variances, the statistic is normal.
        is_normal = inverse < NEGLIGIBLE_SHARE**2
        return np.divide(1, inverse, np.full(len(c), np.inf), where=~is_normal)

    def joint(self, slopes: Array) -> tuple[float, float]:
        """Return the factor of the F statistic of some contrasts, and its denominator df."""
        slopes = slopes[slopes.any(axis=1)]
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        rank = np.linalg.matrix_rank(slopes / lengths, NEGLIGIBLE_SHARE)
        uncorrelated = np.linalg.svd(slopes, full_matrices=False)[2][:rank]
        df = self(uncorrelated, np.ones(rank))
        if rank == 1 or np.isinf(df).all():
            return 1.0, float(df[0])
        c, of_others = np.split(uncorrelated, [self.slopes.shape[1]], axis=1)
        is_of_mean = np.abs(of_others).max(initial=0) < NEGLIGIBLE_SHARE
        if self.is_kenward_roger and is_of_mean:
            factor, matched = _kenward_roger(c @ self.slopes @ c.T)
            if factor > 0 and matched > 0:
                return factor, matched
        if df.min() <= 2:  # F then has no mean to match
            return 1.0, float(df.min())
        return 1.0, float(2 + 1 / np.mean(1 / (df - 2)))


def _kenward_roger(slopes: Array) -> tuple[float, float]:
    """Match F's first two moments, given the (q, r, r) G_a of r uncorrelated contrasts."""
    r = slopes.shape[1]
    a1 = (np.trace(slopes, axis1=1, axis2=2) ** 2).sum()
    a2 = (slopes**2).sum()
    b = (a1 + 6 * a2) / (2 * r)
    g = ((r + 1) * a1 - (r + 4) * a2) / ((r + 2) * a2)
    c1, c2, c3 = np.array([g, r - g, r + 2 - g]) / (3 * r + 2 * (1 - g))
    with np.errstate(all="ignore"):  # the moments need not exist
        mean = 1 / (1 - a2 / r)
        variance = 2 / r * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (r + 2) / (r * variance / (2 * mean**2) - 1)
        return float(df / (mean * (df - 2))), float(df)


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A fit of a full Gaussian likelihood, by REML or by maximum likelihood."""

    expansion: Expansion
    fit: Estimate

    @cached_property
    def _least_squares(self) -> LeastSquares:
        return LeastSquares(self.expansion.likelihood, self.fit.params)

    @cached_property
    def solver(self) -> Solver:
        """Of the observed information, with REML's part if the fit has one."""
        fit = self.fit
        information = dense(self.expansion.information(fit.working))
        if fit.is_reml:
            information = information + self._least_squares.reml_term.information
        solver = Solver(information, fit.free)
        if not fit.converged:
            solver = damped_solver(information, fit.free)[0]
        if not solver.is_positive_definite:
            raise EstimationError(
                "The information on the variances and correlations is singular, so there "
                "are no standard errors. The mean may leave no residuals to estimate one "
                "of them from: simplify the mean, or the correlation."
            )
        return solver

    @cached_property
    def _root_of_others(self) -> Array:
        """Of the covariance of the variances and correlations; zero for one that is held."""
        others = self._least_squares.others
        columns = np.eye(len(self.fit.params))[:, others]
        return square_root(self.solver.solve(columns)[others])

    def root(self, is_kenward_roger: bool) -> Array:
        """Of the covariance. The coefficients are uncorrelated with the other parameters."""
        least_squares = self._least_squares
        of_mean = least_squares.root
        if is_kenward_roger:
            of_mean = of_mean @ square_root(
                least_squares.inflation(self._root_of_others)
            )
        root = np.zeros((len(self.fit.params),) * 2)
        root[least_squares.coefficients, : len(of_mean)] = of_mean
        root[least_squares.others, len(of_mean) :] = self._root_of_others
        return root

    def freedom(self, is_kenward_roger: bool) -> MixedFreedom:
        slopes = self._least_squares.reml_term.slopes
        return MixedFreedom(
            even=max(self.expansion.likelihood.panel.n_independent - 1, 1),
            directions=self.root(is_kenward_roger=False),
            slopes=np.tensordot(self._root_of_others.T, slopes, 1),
            is_kenward_roger=is_kenward_roger,
        )
