"""One correlation, rho, for every pair."""

import numpy as np

from .._likelihood.parameters import DEPENDENCE, Parameters
from .._typing import Array
from .base import Correlations, Pairs, Structure

_CANDIDATES = np.tanh(np.linspace(-3, 3, 40))[:, None]


class Exchangeable(Structure):
    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        return parameters.add(["rho"], DEPENDENCE, (-1, 1), (-largest, largest))

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        return Correlations.itself(theta)

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        return self._best_of(_CANDIDATES, pairs, scores)
