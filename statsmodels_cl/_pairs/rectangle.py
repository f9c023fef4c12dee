"""The probability P that two standard normals lie in two intervals.

By a limit h of the first, dP/dh = phi(h) P(second interval | h), with a minus sign
for a lower limit. By the correlation, dP/drho is the signed sum of the bivariate
density at the four corners (Plackett's identity).
"""

from collections.abc import Hashable
from itertools import product

import numpy as np

from .._likelihood.derivatives import Derivatives, Seconds
from .._normal import log_density, log_interval
from .._typing import Array
from .base import Latent, PairDensity
from .bivariate_normal import log_rectangle

_SIGNS = {"low": -1.0, "high": 1.0}


class NormalRectangle(PairDensity):
    largest_correlation = 0.9999
    takes_missing = True

    def log_value(self, a: Latent, b: Latent, rho: Array) -> Array:
        return log_rectangle(a["low"], a["high"], b["low"], b["high"], rho)

    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        value = self.log_value(a, b, rho)
        conditional_variance = (1 - rho) * (1 + rho)
        sd = np.sqrt(conditional_variance)
        first: dict[Hashable, Array] = {}
        for side, (own, other) in enumerate([(a, b), (b, a)]):
            for name, limit in own.items():
                low = (other["low"] - rho * limit) / sd
                high = (other["high"] - rho * limit) / sd
                log_edge = log_density(limit) + log_interval(low, high)
                first[side, name] = _SIGNS[name] * np.exp(log_edge - value)
        corners = {}
        for i, j in product(a, b):
            log_corner = log_density(b[j]) + log_density((a[i] - rho * b[j]) / sd)
            corners[i, j] = _SIGNS[i] * _SIGNS[j] / sd * np.exp(log_corner - value)
        first["rho"] = sum(corners.values(), np.zeros((1, 1)))

        def second() -> Seconds:
            # The derivatives of log P are P'' / P, less products of the first ones.
            found = _second_over_probability(a, b, rho, first, corners)
            for u, v in found:
                found[u, v] = found[u, v] - first[u] * first[v]
            return found

        return Derivatives(value, first, second)


def _second_over_probability(
    a: Latent,
    b: Latent,
    rho: Array,
    first: dict[Hashable, Array],
    corners: dict[tuple[str, str], Array],
) -> dict[tuple[Hashable, Hashable], Array]:
    conditional_variance = (1 - rho) * (1 + rho)
    zero = np.zeros((1, 1))
    second: dict[tuple[Hashable, Hashable], Array] = {("rho", "rho"): zero}
    for side, own in enumerate([a, b]):
        second[(side, "low"), (side, "high")] = zero
        for name, limit in own.items():
            second[(side, name), (side, name)] = -limit * first[side, name]
            second[(side, name), "rho"] = zero
    for (i, j), corner in corners.items():
        # The derivatives of the bivariate log-density at this corner.
        by_a = (rho * b[j] - a[i]) / conditional_variance
        by_b = (rho * a[i] - b[j]) / conditional_variance
        by_rho = rho / conditional_variance + by_a * by_b
        second[(0, i), (1, j)] = corner
        second["rho", "rho"] = second["rho", "rho"] + corner * by_rho
        for key, by_limit in ((0, i), by_a), ((1, j), by_b):
            second[key, key] -= rho * corner
            second[key, "rho"] = second[key, "rho"] + corner * by_limit
    return second
