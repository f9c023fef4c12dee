"""Student's t: the t copula."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._derivatives.chain_rule import Derivatives
from .._tails import NEAR_UNDERFLOW, log_beta_cdf
from .._typing import Array
from .base import Elliptical

_LARGEST_ANGLE = 230.0  # its sinh is 1e100, whose square is still a number
_MOST_STEPS = 30
_LAST_STEP = 1e-8  # Newton's next would be its square


@dataclass(frozen=True)
class StudentT(Elliptical):
    df: float
    infinity = 1e120

    def __str__(self) -> str:
        return f"t({self.df:g})"

    def cdf(self, z: Array) -> Array:
        return special.stdtr(self.df, z)

    def log_cdf(self, z: Array) -> Array:
        probability = self.cdf(z)
        values = np.log(np.maximum(probability, NEAR_UNDERFLOW))
        is_far = probability < NEAR_UNDERFLOW
        if is_far.any():
            ratio = z[is_far] ** 2 / self.df
            both_tails = log_beta_cdf(
                self.df / 2, 0.5, -np.log1p(ratio), -np.log1p(1 / ratio)
            )
            values[is_far] = both_tails - np.log(2)
        return values

    def quantile_of_log(self, log_p: Array) -> Array:
        """Invert `log_cdf` by Newton steps in asinh(z / sqrt(df)), where log p is concave.

        They start from the normal quantile q, as q^2 is about df log(1 + z^2 / df).
        """
        root = np.sqrt(self.df)
        normal = special.ndtri_exp(log_p)
        log_cosh = normal**2 / (2 * self.df)
        size = log_cosh + np.log1p(np.sqrt(-np.expm1(-2 * log_cosh)))
        angle = np.copysign(size, normal)
        for _ in range(_MOST_STEPS):
            angle = np.where(angle < -_LARGEST_ANGLE, np.nan, angle)
            z = root * np.sinh(angle)
            found = self.log_cdf(z)
            step = (
                (log_p - found)
                * np.exp(found - self.log_density(z))
                / np.hypot(root, z)
            )
            angle += step
            if not (root * np.abs(step) > _LAST_STEP).any():
                break
        return root * np.sinh(angle)

    def log_density(self, z: Array) -> Array:
        at_zero = np.log(special.poch(self.df / 2, 0.5) / np.sqrt(np.pi * self.df))
        return at_zero - (self.df + 1) / 2 * np.log1p(z**2 / self.df)

    def log_density_slope(self, z: Array) -> Array:
        return -(self.df + 1) * self.log_spread_slope(z)

    def log_density_curvature(self, z: Array) -> Array:
        return -(self.df + 1) * self._log_spread_curvature(z)

    @property
    def given_other(self) -> "StudentT":
        return StudentT(self.df + 1)

    def spread(self, h: Array) -> Array:
        return np.sqrt((self.df + h**2) / (self.df + 1))

    def log_spread_slope(self, h: Array) -> Array:
        return h / (self.df + h**2)

    def _log_spread_curvature(self, h: Array) -> Array:
        inverse = 1 / (self.df + h**2)
        return (2 * self.df * inverse - 1) * inverse

    def log_spread(self, h: Derivatives) -> Derivatives:
        at = h.value
        return h.mapped(
            np.log(self.spread(at)),
            self.log_spread_slope(at),
            self._log_spread_curvature(at),
        )

    def from_correlated_normals(
        self, normals: Array, rng: np.random.Generator
    ) -> Array:
        return normals / np.sqrt(rng.chisquare(self.df, normals.shape[1]) / self.df)
