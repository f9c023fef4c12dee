"""The probability P that two latent variables lie in two intervals.

By a limit h of the first, dP/dh = g(h) P(second interval | h), with a minus sign
for a lower limit. By the correlation, dP/drho is the signed sum of the bivariate
density at the four corners (Plackett's identity). For the t distribution each density
is first multiplied by 1 + Q / df, where Q is the corner's squared Mahalanobis distance.
"""

from collections.abc import Hashable
from itertools import product

import numpy as np

from .._derivatives.chain_rule import Derivatives, Seconds
from .._latent import StudentT
from .._latent.base import LIMIT_SIGNS
from .._typing import Array
from . import bivariate_normal, bivariate_t
from .base import Latent, PairDensity

_ZERO = np.zeros((1, 1))


class NormalRectangle(PairDensity):
    takes_missing = True

    def log_value(self, a: Latent, b: Latent, rho: Array) -> Array:
        return bivariate_normal.log_rectangle(
            a["low"], a["high"], b["low"], b["high"], rho, self.row_length
        )

    def _by_correlation(self, density: Array, h: Array, k: Array, rho: Array) -> Array:
        """A corner's part in dP/drho."""
        return density

    def _drift(self, h: Array, k: Array, rho: Array) -> Array:
        """How fast the conditional quantile that is at k moves with h."""
        return rho

    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        copula = self.copula
        value = self.log_value(a, b, rho)
        root = np.sqrt((1 - rho) * (1 + rho))
        first: dict[Hashable, Array] = {}
        corners = {}
        for side, (own, other) in enumerate([(a, b), (b, a)]):
            for name, limit in own.items():
                sd = root * copula.spread(limit)
                ends = {end: (k - rho * limit) / sd for end, k in other.items()}
                log_edge = copula.log_density(limit) - value
                log_within = copula.given_other.log_interval(ends["low"], ends["high"])
                first[side, name] = LIMIT_SIGNS[name] * np.exp(log_edge + log_within)
                for end, w in ends.items() if side == 0 else ():
                    density = np.exp(log_edge + copula.given_other.log_density(w))
                    corners[name, end] = (
                        LIMIT_SIGNS[name] * LIMIT_SIGNS[end] / sd * density
                    )
        parts = (
            self._by_correlation(corners[i, j], a[i], b[j], rho)
            for i, j in product(a, b)
        )
        first["rho"] = sum(parts, _ZERO)

        def second() -> Seconds:
            # The derivatives of log P are P'' / P, less products of the first ones.
            found = self._second_over_probability(a, b, rho, first, corners)
            for u, v in found:
                found[u, v] = found[u, v] - first[u] * first[v]
            return found

        return Derivatives(value, first, second)

    def _second_over_probability(
        self,
        a: Latent,
        b: Latent,
        rho: Array,
        first: dict[Hashable, Array],
        corners: dict[tuple[str, str], Array],
    ) -> dict[tuple[Hashable, Hashable], Array]:
        """Return the second derivatives of P by the limits and rho, divided by P."""
        variance = (1 - rho) * (1 + rho)
        second: dict[tuple[Hashable, Hashable], Array] = {}
        second["rho", "rho"] = rho / variance * first["rho"]
        for side, own in enumerate([a, b]):
            second[(side, "low"), (side, "high")] = _ZERO
            for name, limit in own.items():
                slope = self.copula.log_density_slope(limit)
                second[(side, name), (side, name)] = slope * first[side, name]
                second[(side, name), "rho"] = _ZERO
        for (i, j), corner in corners.items():
            # Minus half the derivatives of Q at this corner.
            by_a = (rho * b[j] - a[i]) / variance
            by_b = (rho * a[i] - b[j]) / variance
            second[(0, i), (1, j)] = corner
            second["rho", "rho"] += corner * by_a * by_b
            for key, by_limit, h, k in (
                ((0, i), by_a, a[i], b[j]),
                ((1, j), by_b, b[j], a[i]),
            ):
                second[key, key] -= self._drift(h, k, rho) * corner
                second[key, "rho"] = second[key, "rho"] + corner * by_limit
        return second


class StudentRectangle(NormalRectangle):
    copula: StudentT

    def log_value(self, a: Latent, b: Latent, rho: Array) -> Array:
        return bivariate_t.log_rectangle(
            self.copula, a["low"], a["high"], b["low"], b["high"], rho
        )

    def _by_correlation(self, density: Array, h: Array, k: Array, rho: Array) -> Array:
        distance = (h - rho * k) ** 2 / ((1 - rho) * (1 + rho)) + k**2
        return density * (1 + distance / self.copula.df)

    def _drift(self, h: Array, k: Array, rho: Array) -> Array:
        return rho + (k - rho * h) * self.copula.log_spread_slope(h)
