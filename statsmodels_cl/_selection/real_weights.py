"""Go on from a composition to the real weights that minimise the criterion."""

import numpy as np
from scipy import linalg, optimize

from .._numerics import NEGLIGIBLE_SHARE
from .._typing import Array
from .criterion import SandwichCriterion

_SETTLED = 1e-5  # a step that lowers the log-variance by less is the last
_LEAST_INFORMATION = 0.01  # of the mean; bounds the steps of terms that have none
_NO_MAXIMUM = 1e3  # stands for an infinite criterion, which a line search cannot use


def real_weights(
    criterion: SandwichCriterion, start: Array, limits: Array, nuisance_share: float
) -> Array:
    """Move the weights from `start`, within (2, M) `limits`; the largest becomes one.

    Each other parameter's variance counts for `nuisance_share` of the target's.
    """
    # A term with little information needs long steps to matter.
    information = np.linalg.norm(criterion.moments.sensitivity, axis=(1, 2))
    floor = _LEAST_INFORMATION * information.mean()
    scale = np.sqrt(information @ start / np.maximum(information, floor))

    def objective(step: Array) -> tuple[float, Array]:
        weights = start + scale * step
        try:
            value, gradient = value_and_gradient(criterion, weights, nuisance_share)
        except linalg.LinAlgError:
            return _NO_MAXIMUM, np.zeros(len(step))
        return value, gradient * scale

    found = optimize.minimize(
        objective,
        np.zeros(len(start)),
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(*(limits - start) / scale),
        options={"maxiter": 200, "maxcor": 20, "ftol": _SETTLED},
    )
    weights = start + scale * found.x
    weights /= weights.max()
    return np.where(np.abs(weights) > NEGLIGIBLE_SHARE, weights, 0.0)


def value_and_gradient(
    criterion: SandwichCriterion, weights: Array, nuisance_share: float
) -> tuple[float, Array]:
    """The kernel's sandwich criterion, with its gradient by the weights.

    For V = inv(H) K inv(H), and G the criterion's derivative by V, a change in the
    weights changes it by tr(inv(H) G inv(H) dK) - 2 tr(V G inv(H) dH).
    """
    moments = criterion.moments
    basis = criterion.basis
    p = len(basis)
    q = moments.sensitivity.shape[1]
    products = moments.products(weights)
    inverse = _inverse(moments.sensitivity.T @ weights)[0]
    covariance = inverse @ moments.variability(weights, products) @ inverse

    by_covariance = np.zeros((q, q))
    by_covariance[:p, :p], value = _inverse(covariance[:p, :p])
    if p > 1:
        variances = np.einsum("ja,ab,jb->j", basis, covariance[:p, :p], basis)
        losses = np.log(variances / criterion.reference).clip(0) / criterion.loss_scale
        value += losses @ losses
        slopes = 2 * losses / (criterion.loss_scale * variances)
        by_covariance[:p, :p] += (basis.T * slopes) @ basis
    if nuisance_share and q > p:
        share = nuisance_share * p
        precision, log_volume = _inverse(covariance[p:, p:])
        value += share * log_volume
        by_covariance[p:, p:] = share * precision

    a, b = moments.entries.T
    by_variability = (inverse @ by_covariance @ inverse)[a, b] * np.where(a == b, 1, 2)
    by_sensitivity = covariance @ by_covariance @ inverse
    gradient = by_variability @ products
    gradient -= np.einsum("mab,ab->m", moments.sensitivity, by_sensitivity)
    return float(value), 2 * gradient


def _inverse(matrix: Array) -> tuple[Array, float]:
    """The inverse and log-determinant; an error unless it is positive definite."""
    root, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        raise linalg.LinAlgError
    half = linalg.lapack.dtrtri(root)[0]
    return half @ half.T, 2 * np.log(root.diagonal()).sum()
