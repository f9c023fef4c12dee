"""Each unit's most probable factors, given its responses (empirical Bayes modes).

The latent responses are A x plus independent errors, where x is standard normal. Its
first entries give the factors, and any others carry the residual covariances. The
log-posterior of x is concave, so Newton steps find its mode. For continuous responses
that is the regression score.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._kernels.factor_solution import FactorSolution
from ..._latent import NORMAL
from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array

_LEAST_VARIANCE = 1e-6  # of an error, so that an item may be its factor
_CONVERGED = 1e-12  # the Newton decrement
_MOST_STEPS = 200
_NUMBERS_AT_ONCE = 2**20


def posterior_modes(solution: FactorSolution, low: Array, high: Array) -> Array:
    """Return (n, factors), from the (d, n) latent ranges; a point's ends are equal."""
    root = _root(solution.factor_correlations)
    shared, variances = _split_residuals(solution.theta)
    sd = np.sqrt(variances.clip(_LEAST_VARIANCE))[:, None]
    slopes = np.c_[solution.loadings @ root, shared] / sd
    n_parts = -(-low.size * slopes.shape[1] // _NUMBERS_AT_ONCE)
    modes = [
        _Posterior(slopes, low[:, units] / sd, high[:, units] / sd).mode()
        for units in np.array_split(np.arange(low.shape[1]), min(n_parts, low.shape[1]))
    ]
    return np.vstack(modes)[:, : root.shape[1]] @ root.T


def _root(covariance: Array) -> Array:
    """Return G with G G' = covariance, and a column for each positive eigenvalue."""
    values, vectors = np.linalg.eigh(covariance)
    is_real = values > NEGLIGIBLE_SHARE
    return vectors[:, is_real] * np.sqrt(values[is_real])


def _split_residuals(theta: Array) -> tuple[Array, Array]:
    """Write Theta as G G' plus variances, each the same largest share of its own."""
    variances = np.diag(theta).clip(_LEAST_VARIANCE)
    correlations = theta / np.sqrt(np.outer(variances, variances))
    count, linked = connected_components(theta != 0, directed=False)
    for number in range(count):
        own = np.flatnonzero(linked == number)
        variances[own] *= np.linalg.eigvalsh(correlations[np.ix_(own, own)])[0]
    return _root(theta - np.diag(variances)), variances


@dataclass(frozen=True)
class _Posterior:
    """The log-posterior of x, with each response scaled by its error's standard deviation."""

    slopes: Array  # A, (d, k)
    low: Array
    high: Array

    def mode(self) -> Array:
        x = np.zeros((self.low.shape[1], self.slopes.shape[1]))
        value, gradient, information = self._at(x)
        lengths = np.ones((len(x), 1))
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(information, gradient[..., None])[..., 0]
            is_done = (step * gradient).sum(axis=1) < _CONVERGED
            if is_done.all():
                break
            trial = x + lengths * step
            found = self._at(trial)
            # The slack keeps rounding from refusing the last, tiny steps.
            is_better = found[0] >= value - NEGLIGIBLE_SHARE * (1 + np.abs(value))
            for kept, new in zip((x, value, gradient, information), (trial, *found)):
                kept[is_better] = new[is_better]
            lengths = np.where(is_better[:, None], 1, lengths / 2)
        return x + step

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """Each unit's log-posterior, its gradient, and minus its Hessian."""
        centre = self.slopes @ x.T
        low = self.low - centre
        is_point = self.low == self.high
        value, by_centre, curvature = NORMAL.log_probability_by_centre(
            low, self.high - centre + is_point
        )
        value = np.where(is_point, -(low**2) / 2, value)
        by_centre = np.where(is_point, low, by_centre)
        weights = np.where(is_point, 1, (-curvature).clip(0, 1))
        information = (self.slopes.T * weights.T[:, None]) @ self.slopes
        return (
            value.sum(axis=0) - (x**2).sum(axis=1) / 2,
            by_centre.T @ self.slopes - x,
            information + np.eye(x.shape[1]),
        )
