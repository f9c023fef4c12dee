"""The standard logistic: the logit link."""

import numpy as np
from scipy import special

from .._typing import Array
from .base import Symmetric


class _Logistic(Symmetric):
    infinity = 1e6

    def cdf(self, z: Array) -> Array:
        return special.expit(z)

    def quantile(self, p: Array) -> Array:
        return special.logit(p)

    def log_cdf(self, z: Array) -> Array:
        return special.log_expit(z)

    def quantile_of_log(self, log_p: Array) -> Array:
        return log_p - np.log1p(-np.exp(log_p))

    def log_interval(self, low: Array, high: Array) -> Array:
        return (
            special.log_expit(high)
            + special.log_expit(-low)
            + np.log(-np.expm1(low - high))
        )

    def log_density(self, z: Array) -> Array:
        size = np.abs(z)
        return -size - 2 * np.log1p(np.exp(-size))

    def log_density_slope(self, z: Array) -> Array:
        return -np.tanh(z / 2)


LOGISTIC = _Logistic()
