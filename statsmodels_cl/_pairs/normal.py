"""Two standard normal points, h and k, with correlation rho.

log f = -log(2 pi) + log(c) / 2 - c (h - rho k)^2 / 2 - k^2 / 2, with c = 1 / (1 - rho^2).
"""

import numpy as np

from .._derivatives.chain_rule import Derivatives, Seconds
from .._typing import Array
from .base import Latent, PairDensity

_H = (0, "point")
_K = (1, "point")


class NormalDensity(PairDensity):
    largest_correlation = 1 - 1e-8
    is_unbounded = True

    def log_density(self, a: Latent, b: Latent, rho: Array) -> Derivatives:
        h = a["point"]
        k = b["point"]
        c = 1 / ((1 - rho) * (1 + rho))
        by_h = c * (rho * k - h)
        by_k = c * (rho * h - k)
        value = np.log(np.sqrt(c) / (2 * np.pi)) - 0.5 * (by_h**2 / c + k**2)

        def second() -> Seconds:
            by_h_and_rho = c * (rho * by_h - by_k)
            by_k_and_rho = c * (rho * by_k - by_h)
            constant = c + 2 * (rho * c) ** 2
            return {
                (_H, _H): -c,
                (_K, _K): -c,
                (_H, _K): rho * c,
                (_H, "rho"): by_h_and_rho,
                (_K, "rho"): by_k_and_rho,
                ("rho", "rho"): constant + by_h_and_rho * by_k + by_h * by_k_and_rho,
            }

        by_rho = rho * c + by_h * by_k
        return Derivatives(value, {_H: by_h, _K: by_k, "rho": by_rho}, second)
