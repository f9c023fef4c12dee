"""Pairs with a latent point h, as its density times the other's given it.

Given h, the other is standardised as w = (k - rho h) / sigma, where
sigma = sqrt(1 - rho^2) spread(h). With a normal point and an interval, this is the
polyserial likelihood.
"""

import numpy as np

from .._derivatives.chain_rule import Derivatives
from .._latent import Elliptical
from .._typing import Array
from .base import Latent, PairDensity


class _Given:
    """The distribution of one side, given the point of the other."""

    def __init__(self, copula: Elliptical, h: Derivatives, rho: Array) -> None:
        correlation = Derivatives.variable("rho", rho)
        variance = (1 - rho) * (1 + rho)
        log_sd = correlation.mapped(
            np.log(variance) / 2, -rho / variance, -(1 + rho**2) / variance**2
        )
        self.log_sigma = log_sd.plus(copula.log_spread(h))
        inverse = np.exp(-self.log_sigma.value)
        self._inverse_sigma = self.log_sigma.mapped(inverse, -inverse, inverse)
        self._centre = correlation.times(h)

    def standardized(self, k: Derivatives) -> Derivatives:
        return k.plus(self._centre, -1.0).times(self._inverse_sigma)


class PointAndInterval(PairDensity):
    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        sides = [a, b]
        point = 0 if "point" in a else 1
        other = 1 - point
        h = Derivatives.variable((point, "point"), sides[point]["point"])
        given = _Given(self.copula, h, rho)
        low, high = (
            given.standardized(Derivatives.variable((other, name), sides[other][name]))
            for name in ("low", "high")
        )
        within = self.copula.given_other.log_probability(low.value, high.value)
        return within.chained({"low": low, "high": high}).plus(
            self.copula.log_density_at(h)
        )


class TwoPoints(PairDensity):
    largest_correlation = 1 - 1e-8
    is_unbounded = True

    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        h = Derivatives.variable((0, "point"), a["point"])
        given = _Given(self.copula, h, rho)
        w = given.standardized(Derivatives.variable((1, "point"), b["point"]))
        conditional = self.copula.given_other.log_density_at(w).plus(
            given.log_sigma, -1.0
        )
        return conditional.plus(self.copula.log_density_at(h))
