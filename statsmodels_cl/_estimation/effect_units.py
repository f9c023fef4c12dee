"""What least squares needs of all rows of a model with random effects.

The names and the shapes are those of `least_squares.py`. V is never formed: it is inverted
through the effects' precision. For a response that is not normal, it is the working model's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._gaussian.cholesky import MatrixDerivatives
from .._likelihood.effects.laplace import Posterior
from .._likelihood.effects.likelihood import EffectsLikelihood
from .._parameters.base import SCALE, gather
from .._typing import Array

_FLOATS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class EffectUnits:
    likelihood: EffectsLikelihood
    params: Array
    directions: Array  # of the variances and correlations, among all parameters

    @cached_property
    def _posterior(self) -> Posterior:
        return self.likelihood.posterior(self.params)

    @cached_property
    def _covariance(self) -> MatrixDerivatives:
        """Of the effects, with its derivatives along the `directions`."""
        kernel = self.likelihood.kernel
        root = kernel.root(self.params[kernel.positions])
        found = root.times(root.transposed)
        own = self.directions[kernel.positions]
        return MatrixDerivatives(
            found.value, found.first @ own, own.T @ found.second @ own
        )

    @cached_property
    def _of_scale(self) -> Array:
        scale = self.likelihood.parameters.with_role(SCALE)
        return self.directions[scale].sum(axis=0) * self.likelihood.parts.is_normal

    def covariates(self, directions: Array) -> tuple[Array, Array]:
        panel = self.likelihood.panel
        x = panel.x[0].T @ gather(directions, self.likelihood.coefficients[0])
        if panel.levels is not None:  # thresholds take up the mean
            weights = self._posterior.inverse_variance(np.ones((len(x), 1)))
            x -= weights.T @ x / weights.sum()
        x *= np.sqrt(panel.copies)[:, None]
        return x.T[..., None, None], self._posterior.inverse_variance(x).T[
            ..., None, None
        ]

    def _products(self, z: Array) -> Array:
        """For the effects r and s of one level, the sum over its values of (Z_r'z)(Z_s'z)'."""
        posterior = self._posterior
        design = self.likelihood.panel.effect_design
        totals = posterior.z_matrix.T @ z[..., 0, 0].T
        found = np.zeros((len(design.level),) * 2 + (len(z),) * 2)
        for block in design.blocks:
            own = totals[posterior.places.by_value(block)]
            found[np.ix_(block, block)] = own.swapaxes(1, 2)[:, None] @ own
        return found

    def _moved(self, z: Array) -> Array:
        """V_a z for every a, (n, a, p)."""
        posterior = self._posterior
        rows = z[..., 0, 0].T
        totals = posterior.z_matrix.T @ rows
        moved = np.empty((len(totals), len(self._of_scale), len(z)))
        for block in self.likelihood.panel.effect_design.blocks:
            own = posterior.places.by_value(block)
            first = self._covariance.first[np.ix_(block, block)]
            moved[own] = np.einsum("rsa,slp->rlap", first, totals[own])
        found = (posterior.z_matrix @ moved.reshape(len(moved), -1)).reshape(
            len(rows), -1, len(z)
        )
        for a in np.flatnonzero(self._of_scale):
            found[:, a] += self._of_scale[a] * rows
        return found

    def slopes(self, z: Array) -> Array:
        rows = z[..., 0, 0]
        of_effects = np.einsum(
            "rsa,rspq->apq", self._covariance.first, self._products(z)
        )
        return of_effects + self._of_scale[:, None, None] * (rows @ rows.T)

    def curvature(self, z: Array) -> Array:
        total = (
            -np.einsum("rsab,rspp->ab", self._covariance.second, self._products(z)) / 2
        )
        if self.likelihood.parts.uses_average_information:
            slopes = self.slopes(z).reshape(len(total), -1)
            return total + slopes @ slopes.T / 2
        step = max(_FLOATS_AT_ONCE // (z.shape[1] * len(total)), 1)
        for first in range(0, len(z), step):
            moved = self._moved(z[first : first + step])
            form = self._posterior.inverse_forms(moved.reshape(len(moved), -1)).sum(
                axis=0
            )
            total += np.einsum("apbp->ab", form.reshape(moved.shape[1:] * 2))
        return total

    def squares(self, z: Array) -> Array:
        forms = map(self._posterior.inverse_forms, self._moved(z).swapaxes(0, 1))
        return np.sum([own.sum(axis=0) for own in forms], axis=0)
