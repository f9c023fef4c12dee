"""Go on from a composition to the real weights that minimise the criterion."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from ...._numerics import NEGLIGIBLE_SHARE
from ...._typing import Array

_SETTLED = 1e-5  # a step that lowers the log-variance by less is the last
_LEAST_INFORMATION = 0.01  # of the mean; bounds the steps of terms that have none
_CLEARLY_LOWER = 0.01  # far above what settling leaves, so rounding picks no minimum
_NO_MAXIMUM = 1e3  # stands for an infinite criterion, which a line search cannot use


def minimize(
    value_and_gradient: Callable[[Array], tuple[float, Array]],
    information: Array,
    start: Array,
    limits: Array,
) -> Array:
    """Move the weights from `start`, within (2, M) `limits`; the largest becomes one.

    A composition may leave a nuisance parameter with hardly any information, as margins
    alone leave rho. Most steps from there lose the likelihood's maximum, and the descent
    stalls. So a start that is worse than equal weights competes with those.
    """

    def criterion(weights: Array) -> tuple[float, Array]:
        try:
            return value_and_gradient(weights)
        except linalg.LinAlgError:
            return _NO_MAXIMUM, np.zeros(len(weights))

    weights = _descend(criterion, information, start, limits)
    equal = np.ones(len(start)).clip(*limits)
    if criterion(equal)[0] < criterion(start)[0]:
        rival = _descend(criterion, information, equal, limits)
        if criterion(rival)[0] < criterion(weights)[0] - _CLEARLY_LOWER:
            return rival
    return weights


def _descend(
    criterion: Callable[[Array], tuple[float, Array]],
    information: Array,
    start: Array,
    limits: Array,
) -> Array:
    # A term with little information needs long steps to matter.
    floor = _LEAST_INFORMATION * information.mean()
    scale = np.sqrt(information @ start / np.maximum(information, floor))

    def objective(step: Array) -> tuple[float, Array]:
        value, gradient = criterion(start + scale * step)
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
