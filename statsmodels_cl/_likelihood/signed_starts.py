"""Starting values under constraints that tell a factor from its mirror image.

Without constraints a factor's sign is free. With a loading fixed at 0.7, or tied to one
of another factor, each choice of signs has a maximum of its own. So the unconstrained
start is reflected in every way, and projected on the constraints by least squares.
The starts that reproduce the sample's correlations best are each climbed from.
"""

from itertools import product

import numpy as np

from .._parameters.base import DEPENDENCE, PAIR
from .._parameters.parameter_map import ParameterMap
from .._typing import Array
from .base import Likelihood

_MOST_STARTS = 4
_REFLECTED_TOGETHER = 8  # factors, whose 256 choices of signs are all tried
_SAME_MISFIT = 1e-6  # relative; mirror images differ by rounding only


def signed_starts(likelihood: Likelihood, parameter_map: ParameterMap) -> list[Array]:
    """Return values of the free parameters, the most promising first."""
    moving = parameter_map.free.with_role(DEPENDENCE, PAIR)
    moves = parameter_map.directions(moving)
    projection = np.linalg.pinv(moves)
    misfit_of = likelihood.correlation_misfit()

    def projected(reported: Array) -> Array:
        free = parameter_map.reduce(reported)
        free[moving] += projection @ (reported - parameter_map.expand(free))
        return free

    def misfit(reported: Array) -> float:
        return misfit_of(parameter_map.expand(projected(reported)))

    deciding = [
        positions
        for positions in likelihood.symmetries
        if not parameter_map.allows_reflection(positions)
    ]
    tried = [(misfit(likelihood.start), likelihood.start)]
    for first in range(0, len(deciding), _REFLECTED_TOGETHER):
        together = deciding[first : first + _REFLECTED_TOGETHER]
        best = tried[0][1]
        for signs in product([1, -1], repeat=len(together)):
            reflected = best.copy()
            for positions, sign in zip(together, signs):
                reflected[positions] *= sign
            value = misfit(reflected)
            if all(abs(value - known) > _SAME_MISFIT * known for known, _ in tried):
                tried = sorted([*tried, (value, reflected)], key=lambda pair: pair[0])
                del tried[_MOST_STARTS:]
    return [projected(reported) for _, reported in tried]
