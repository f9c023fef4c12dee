"""The default's criterion: the sandwich inv(H) K inv(H), from the terms' moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._typing import Array
from ..compiled.states import SandwichState, ScalarSandwichState, State
from .criterion import VarianceCriterion, inverse_and_log_determinant, running_sums
from .moments import Moments


@dataclass(frozen=True, eq=False)
class SandwichCriterion(VarianceCriterion):
    """The sandwich variance from the terms' moments, with a charge for any loss."""

    moments: Moments
    # Of each carried parameter, with real weights. Only a model can say how those fare,
    # as the data are too noisy.
    nuisance_share: float = 0.0

    @property
    def information(self) -> Array:
        return np.linalg.norm(self.moments.sensitivity, axis=(1, 2))

    @property
    def flip_cost(self) -> int:
        n_entries, _, width = self.moments.within.shape
        return n_entries * (width + len(self.basis) ** 2)

    @cached_property
    def reference(self) -> Array:
        """The target's variances under all terms."""
        return self.moments.target_variances(np.ones(len(self.sizes)))

    def new_state(self) -> State:
        moments = self.moments
        p = len(self.basis)
        q = moments.sensitivity.shape[1]
        n_entries, n_terms, n_factors = moments.loadings.shape
        width = moments.within.shape[2]
        terms = np.arange(n_terms)
        sums = running_sums(
            (n_entries, n_factors), (n_entries, n_terms + width), (n_entries,), (q, q)
        )
        kind = ScalarSandwichState if q == 1 else SandwichState
        return kind._make(
            [
                moments.sensitivity,
                moments.entries,
                moments.loadings,
                moments.within,
                moments.within[:, terms, terms - moments.community_start].copy(),
                moments.community_start,
                np.ascontiguousarray(self.basis),
                self.reference,
                self.loss_scale,
                *sums,
                np.zeros((q, q + p)),
                np.zeros((p, p)),
            ]
        )

    def value_and_gradient(self, weights: Array) -> tuple[float, Array]:
        """The kernel's sandwich criterion, with its gradient by the weights.

        For V = inv(H) K inv(H), and G the criterion's derivative by V, a change in the
        weights changes it by tr(inv(H) G inv(H) dK) - 2 tr(V G inv(H) dH).
        """
        moments = self.moments
        basis = self.basis
        p = len(basis)
        q = moments.sensitivity.shape[1]
        products = moments.products(weights)
        inverse = inverse_and_log_determinant(moments.sensitivity.T @ weights)[0]
        covariance = inverse @ moments.variability(weights, products) @ inverse

        by_covariance = np.zeros((q, q))
        by_covariance[:p, :p], value = inverse_and_log_determinant(covariance[:p, :p])
        if p > 1:
            variances = np.einsum("ja,ab,jb->j", basis, covariance[:p, :p], basis)
            charge, slopes = self._charge(variances, self.reference)
            value += charge
            by_covariance[:p, :p] += (basis.T * slopes) @ basis
        if self.nuisance_share and q > p:
            share = self.nuisance_share * p
            precision, log_volume = inverse_and_log_determinant(covariance[p:, p:])
            value += share * log_volume
            by_covariance[p:, p:] = share * precision

        a, b = moments.entries.T
        by_variability = (inverse @ by_covariance @ inverse)[a, b] * np.where(
            a == b, 1, 2
        )
        by_sensitivity = covariance @ by_covariance @ inverse
        gradient = by_variability @ products
        gradient -= np.einsum("mab,ab->m", moments.sensitivity, by_sensitivity)
        return float(value), 2 * gradient
