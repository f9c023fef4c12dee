"""What a latent distribution provides, and how a value moves from one to another.

A response with distribution function F has the latent value z = inv(G)(F(y)). That
goes through the logarithm of the smaller tail, which keeps its digits however far
out the response lies.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from .._derivatives.chain_rule import Derivatives, Seconds
from .._typing import Array

LIMIT_SIGNS = {"low": -1.0, "high": 1.0}


@dataclass(frozen=True)
class Tail:
    """The logarithm of P(Y <= y) or, where `is_upper`, of P(Y > y)."""

    log_probability: Derivatives
    is_upper: Array


class Symmetric(ABC):
    infinity: float  # stands for an open limit, so that a limit times its density is 0

    @abstractmethod
    def cdf(self, z: Array) -> Array: ...

    @abstractmethod
    def log_cdf(self, z: Array) -> Array: ...

    @abstractmethod
    def quantile_of_log(self, log_p: Array) -> Array:
        """The inverse of `log_cdf`, for p that is not next to one."""

    @abstractmethod
    def log_density(self, z: Array) -> Array: ...

    @abstractmethod
    def log_density_slope(self, z: Array) -> Array: ...

    def quantile(self, p: Array) -> Array:
        lower = self.quantile_of_log(np.log(np.minimum(p, 1 - p)))
        return np.where(p > 0.5, -lower, lower)

    def log_interval(self, low: Array, high: Array) -> Array:
        """Log of P(low < Z <= high)."""
        # Reflected into the lower tail, where the cdf has full relative accuracy.
        top = self.log_cdf(np.minimum(high, -low))
        bottom = self.log_cdf(np.minimum(low, -high))
        with np.errstate(divide="ignore", invalid="ignore"):
            return top + np.log(-np.expm1(bottom - top))

    def log_probability(self, low: Array, high: Array) -> Derivatives:
        """`log_interval`, with its derivatives by "low" and "high"."""
        value = self.log_interval(low, high)
        limits = {"low": low, "high": high}
        first: dict[Hashable, Array] = {
            name: LIMIT_SIGNS[name] * np.exp(self.log_density(limit) - value)
            for name, limit in limits.items()
        }

        def second() -> Seconds:
            own: Seconds = {
                (name, name): first[name]
                * (self.log_density_slope(limit) - first[name])
                for name, limit in limits.items()
            }
            return {**own, ("low", "high"): -first["low"] * first["high"]}

        return Derivatives(value, first, second)

    def log_probability_by_centre(
        self, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """`log_interval`, with two derivatives by the centre of the distribution."""
        within = self.log_probability(low, high)
        second = within.second()
        slope = -within.first["low"] - within.first["high"]
        curvature = (
            second["low", "low"] + 2 * second["low", "high"] + second["high", "high"]
        )
        return within.value, slope, curvature

    def matching(self, other: "Symmetric", z: Array) -> Array:
        """The values that have the same probability here as `z` has in `other`."""
        if other is self:
            return z
        is_open = np.isinf(z)
        lower = self.quantile_of_log(other.log_cdf(-np.abs(np.where(is_open, 0, z))))
        return np.copysign(np.where(is_open, np.inf, lower), z)

    def log_tail_at(self, z: Derivatives, is_upper: Array) -> Derivatives:
        """Log of P(Z <= z) or, where `is_upper`, of P(Z > z)."""
        lower = np.where(is_upper, -z.value, z.value)
        value = self.log_cdf(lower)
        hazard = np.exp(self.log_density(lower) - value)
        curvature = hazard * (self.log_density_slope(lower) - hazard)
        return z.mapped(value, np.where(is_upper, -hazard, hazard), curvature)

    def tail_at(self, z: Derivatives) -> Tail:
        is_upper = z.value > 0
        return Tail(self.log_tail_at(z, is_upper), is_upper)

    def value_at(self, tail: Tail, is_finite: Array | bool = True) -> Derivatives:
        """The inverse of `tail_at`. Unless `is_finite`, it is the end of that tail."""
        log_p = np.where(is_finite, tail.log_probability.value, np.log(0.5))
        lower = self.quantile_of_log(log_p)
        slope = np.where(is_finite, np.exp(log_p - self.log_density(lower)), 0)
        curvature = slope * (1 - slope * self.log_density_slope(lower))
        value = np.where(is_finite, lower, -self.infinity)
        sign = np.where(tail.is_upper, -1.0, 1.0)
        return tail.log_probability.mapped(sign * value, sign * slope, sign * curvature)


class Elliptical(Symmetric):
    """The margin of a copula.

    Given Z = h, the other variable is rho h + sqrt(1 - rho^2) spread(h) W, where W has
    the distribution `given_other`.
    """

    is_normal = False

    @property
    @abstractmethod
    def given_other(self) -> "Elliptical": ...

    @abstractmethod
    def spread(self, h: Array) -> Array | float: ...

    @abstractmethod
    def log_spread(self, h: Derivatives) -> Derivatives: ...

    @abstractmethod
    def log_density_curvature(self, z: Array) -> Array: ...

    @abstractmethod
    def from_correlated_normals(
        self, normals: Array, rng: np.random.Generator
    ) -> Array:
        """Turn (d, n) normals into draws of the joint distribution."""

    def log_density_at(self, z: Derivatives) -> Derivatives:
        at = z.value
        return z.mapped(
            self.log_density(at),
            self.log_density_slope(at),
            self.log_density_curvature(at),
        )
