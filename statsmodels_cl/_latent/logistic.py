"""The standard logistic: the logit link."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._derivatives.chain_rule import Derivatives
from .._typing import Array
from .base import Symmetric


class LogProbability(NamedTuple):
    """A value, with two derivatives by the linear predictor."""

    value: Array
    first: Array
    second: Array


def log_logistic(eta: Array) -> LogProbability:
    """Return log F for the logistic distribution, the inverse of the logit link."""
    odds = np.exp(-np.abs(eta))  # of the less likely outcome
    larger = 1 / (1 + odds)
    smaller = odds * larger
    value = np.minimum(eta, 0) - np.log1p(odds)
    return LogProbability(value, np.where(eta < 0, larger, smaller), -larger * smaller)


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
        return self.log_probability(low, high).value

    def log_probability(self, low: Array, high: Array) -> Derivatives:
        """The probability is F(high) F(-low) (1 - exp(low - high)), so its logarithm is a sum."""
        below, above = log_logistic(high), log_logistic(-low)
        inside = -np.expm1(low - high)
        odds = 1 / inside - 1
        bend = odds / inside
        return Derivatives(
            below.value + above.value + np.log(inside),
            {"low": -above.first - odds, "high": below.first + odds},
            lambda: {
                ("low", "low"): above.second - bend,
                ("high", "high"): below.second - bend,
                ("low", "high"): bend,
            },
        )

    def log_density(self, z: Array) -> Array:
        size = np.abs(z)
        return -size - 2 * np.log1p(np.exp(-size))

    def log_density_slope(self, z: Array) -> Array:
        return -np.tanh(z / 2)


LOGISTIC = _Logistic()
