"""A correlation, rho[a,b], for each pair."""

import numpy as np

from .._likelihood.parameters import PAIR, Parameters
from .._typing import Array
from .base import Correlations, Pairs, Structure, find_positions, pair_moments

_LARGEST_START = 0.95


class Unstructured(Structure):
    _has_pair_parameters = True

    def _add_parameters(
        self, parameters: Parameters, pairs: Pairs, largest: float
    ) -> Array:
        responses = pairs.panel.responses
        self._keys = np.unique(_keys(pairs))
        self._a, self._b = np.divmod(self._keys, len(responses))
        names = [
            f"rho[{responses[a]},{responses[b]}]" for a, b in zip(self._a, self._b)
        ]
        return parameters.add(names, PAIR, (-1, 1), (-largest, largest))

    def _index(self, pairs: Pairs) -> Array:
        return find_positions(_keys(pairs), self._keys, self._positions)

    def _correlations(self, theta: Array, pairs: Pairs) -> Correlations:
        return Correlations.itself(theta)

    def _start(self, pairs: Pairs, scores: Array) -> Array:
        r = pair_moments(scores, self._a, self._b)[0]
        return r.clip(-_LARGEST_START, _LARGEST_START)


def _keys(pairs: Pairs) -> Array:
    """A number for each pair, whichever response comes first."""
    earlier = np.minimum(pairs.a, pairs.b)
    return earlier * pairs.panel.n_responses + np.maximum(pairs.a, pairs.b)
