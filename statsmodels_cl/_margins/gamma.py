"""The gamma margin, whose shape is one over the scale."""

import numpy as np
from scipy import special

from .._derivatives.chain_rule import Firsts
from .._tails import log_gamma_tail
from .._typing import Array
from .cumulative import CumulativeMargin
from .glm import Inputs
from .glm_density import inverse_link


class GammaMargin(CumulativeMargin):
    latent_form = "point"

    def log_tail(self, at: Inputs, is_upper: Array | bool) -> Array:
        assert at.scale is not None
        mean = self._family.link.inverse(at.eta)
        return log_gamma_tail(1 / at.scale, at.y / (mean * at.scale), is_upper)

    def drift(self, at: Inputs) -> tuple[Array, Firsts]:
        mean, slope, curvature = inverse_link(self._family.link, at.eta)
        return at.y * slope / mean, {"eta": at.y * (curvature - slope**2 / mean) / mean}

    def from_normals(self, params: Array, normals: Array) -> Array:
        scale = self.scales(params)[:, None]
        tail = special.ndtr(-np.abs(normals))
        above = special.gammainccinv(1 / scale, tail)
        below = special.gammaincinv(1 / scale, tail)
        return (
            self.mean(params, self.panel) * scale * np.where(normals > 0, above, below)
        )
