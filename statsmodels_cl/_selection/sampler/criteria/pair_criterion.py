"""The criterion for a structure with many parameters, such as a factor model.

A pair informs them only through its correlation, so a fit is nearly the weighted least
squares fit to the pairs' own correlations. With their standardised scores u, and J for
the derivatives on that scale, H = J' W J and K = J' W cor(u) W J. That is cheap enough to
follow every parameter, and to charge for a loss in any: a composition that served one
loading alone would leave the others barely determined.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._typing import Array
from ..compiled.states import PairState, State
from .criterion import VarianceCriterion, inverse_and_log_determinant, running_sums

# The sampler starts from a prior with this variance, where all terms together give each
# parameter an information of one. What no kept term determines keeps that variance.
_PRIOR_VARIANCE = 1e7
_UNDETERMINED = 1e3  # times the variance under all terms


@dataclass(frozen=True, eq=False)
class PairCriterion(VarianceCriterion):
    jacobian: Array  # (M, q) with columns of length one, the target's first
    correlations: Array  # (M, M)
    # The margins are not followed, and a negative weight could lose their maximum.
    least_weight = 0.0

    @classmethod
    def of(cls, jacobian: Array, correlations: Array, p: int) -> "PairCriterion":
        lengths = np.linalg.norm(jacobian, axis=0)
        basis = np.diag(1 / lengths[:p])
        return cls(np.arange(len(jacobian)), basis, jacobian / lengths, correlations)

    @property
    def flip_cost(self) -> int:
        return self.jacobian.shape[1] ** 2 + 2 * len(self.basis) ** 2

    @property
    def information(self) -> Array:
        return (self.jacobian**2).sum(axis=1)

    @cached_property
    def reference(self) -> Array:
        """Every parameter's variance under all terms."""
        return np.diag(self._parts(np.ones(len(self.jacobian)))[2]).copy()

    def _parts(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return J inv(H), each term's covariance with the estimate, and the estimate's."""
        weighted = self.jacobian * weights[:, None]
        inverse = inverse_and_log_determinant(weighted.T @ self.jacobian)[0]
        influence = weighted @ inverse
        shared = self.correlations @ influence
        return self.jacobian @ inverse, shared, influence.T @ shared

    def new_state(self) -> State:
        n_terms, q = self.jacobian.shape
        empty, sums, *parts = running_sums((q, q), (q, q), (q, n_terms), (1,), (2,))
        inverse, covariance, _, volume, _ = parts
        np.fill_diagonal(inverse, _PRIOR_VARIANCE)
        np.fill_diagonal(covariance, _PRIOR_VARIANCE)
        volume[:] = np.inf
        empty[:] = sums
        fixed = self.jacobian, self.correlations, self.reference, _UNDETERMINED
        scratch = np.zeros(self.basis.shape), np.zeros(q), np.zeros(q), np.zeros((2, q))
        return PairState._make([*fixed, self.loss_scale, empty, sums, *parts, *scratch])

    def value_and_gradient(self, weights: Array) -> tuple[float, Array]:
        """Return the criterion and its gradient by the weights.

        Raising a term's weight moves the estimate along that term's row of J inv(H), in
        proportion to its residual.
        """
        p = len(self.basis)
        directions, shared, covariance = self._parts(weights)
        charge, slopes = self._charge(np.diag(covariance), self.reference)
        precision, volume = inverse_and_log_determinant(covariance[:p, :p])
        by_covariance = np.diag(slopes)
        by_covariance[:p, :p] += precision
        with_residuals = shared - self.jacobian @ covariance
        gradient = 2 * (directions @ by_covariance * with_residuals).sum(axis=1)
        return float(volume + charge), gradient
