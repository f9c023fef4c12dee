"""The Poisson margin: F(y) is the upper tail, at the mean, of a gamma with shape y + 1."""

import numpy as np

from .._derivatives.chain_rule import Firsts
from .._tails import log_gamma_tail
from .._typing import Array
from .cumulative import CountMargin
from .glm import Inputs
from .glm_density import inverse_link


class PoissonMargin(CountMargin):
    def log_tail(self, at: Inputs, is_upper: Array | bool) -> Array:
        mean = self._family.link.inverse(at.eta)
        return log_gamma_tail(at.y + 1, mean, np.logical_not(is_upper))

    def drift(self, at: Inputs) -> tuple[Array, Firsts]:
        _, slope, curvature = inverse_link(self._family.link, at.eta)
        return slope, {"eta": curvature}
