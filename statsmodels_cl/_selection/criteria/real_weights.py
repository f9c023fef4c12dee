"""Go on from a composition to the real weights that minimise the criterion."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from ..._numerics import NEGLIGIBLE_SHARE
from ..._typing import Array

_SETTLED = 1e-5  # a step that lowers the log-variance by less is the last
_LEAST_INFORMATION = 0.01  # of the mean; bounds the steps of terms that have none
_NO_MAXIMUM = 1e3  # stands for an infinite criterion, which a line search cannot use


def minimize(
    value_and_gradient: Callable[[Array], tuple[float, Array]],
    information: Array,
    start: Array,
    limits: Array,
) -> Array:
    """Move the weights from `start`, within (2, M) `limits`; the largest becomes one."""
    # A term with little information needs long steps to matter.
    floor = _LEAST_INFORMATION * information.mean()
    scale = np.sqrt(information @ start / np.maximum(information, floor))

    def objective(step: Array) -> tuple[float, Array]:
        weights = start + scale * step
        try:
            value, gradient = value_and_gradient(weights)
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
