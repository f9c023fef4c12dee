"""The standard normal: the probit link, and the Gaussian copula."""

import numpy as np
from scipy import special

from .. import _normal
from .._derivatives.chain_rule import Derivatives
from .._typing import Array
from .base import Elliptical


class _Normal(Elliptical):
    is_normal = True
    infinity = 1e6

    def __repr__(self) -> str:
        return "Gaussian"

    def __reduce__(self) -> str:
        return "NORMAL"  # so that a worker's copy is this very object

    def cdf(self, z: Array) -> Array:
        return special.ndtr(z)

    def quantile(self, p: Array) -> Array:
        return special.ndtri(p)

    def log_cdf(self, z: Array) -> Array:
        return special.log_ndtr(z)

    def quantile_of_log(self, log_p: Array) -> Array:
        return special.ndtri_exp(log_p)

    def log_interval(self, low: Array, high: Array) -> Array:
        return _normal.log_interval(low, high)

    def log_density(self, z: Array) -> Array:
        return _normal.log_density(z)

    def log_density_slope(self, z: Array) -> Array:
        return -z

    def log_density_curvature(self, z: Array) -> Array:
        return np.full((1, 1), -1.0)

    @property
    def given_other(self) -> Elliptical:
        return self

    def spread(self, h: Array) -> float:
        return 1.0

    def log_spread(self, h: Derivatives) -> Derivatives:
        return Derivatives(np.zeros((1, 1)), {}, dict)

    def from_correlated_normals(
        self, normals: Array, rng: np.random.Generator
    ) -> Array:
        return normals


NORMAL = _Normal()
