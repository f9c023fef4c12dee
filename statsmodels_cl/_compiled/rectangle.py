"""Normal rectangles with their derivatives. `_pairs/` has the formulas.

The four limits are numbered 0 and 1 for the first response, low then high, and 2 and
3 for the second; the correlation is variable 4. Every loop is over the rectangles, so
that it works on several at once.
"""

import math

import numpy as np

from .._typing import Array
from .decorators import compiled, helper, inlined
from .elementary import exp, normal_interval

_Limits = tuple[Array, Array]
_Node = tuple[float, float]  # its place in (0, 1), and its weight
_RUN = 256  # rectangles that share a number of nodes, and stay in the nearest cache
_ROOT_2PI = math.sqrt(2 * math.pi)
_RHO = 4
PAIRS = np.triu_indices(5)  # of variables
_ROW = np.zeros((5, 5), np.int64)
_ROW[PAIRS] = range(len(PAIRS[0]))


@compiled
def probabilities(
    limits: Array, z: Array, node_counts: Array, rules: Array, found: Array
) -> None:
    """Fill in P, from (4, n) limits and each correlation's Fisher's z."""
    for i in range(len(z)):
        found[i] = normal_interval(limits[0, i], limits[1, i]) * normal_interval(
            limits[2, i], limits[3, i]
        )
    for start in range(0, len(z), _RUN):
        run = slice(start, start + _RUN)
        count = 0
        for own in node_counts[run]:
            count = max(count, own)
        varies = False
        for own in z[run]:
            varies |= own != z[start]
        a = limits[0, run], limits[1, run]
        b = limits[2, run], limits[3, run]
        for j in range(count):
            node = rules[count, 0, j], rules[count, 1, j]
            _add_node(a, b, z[run], varies, node, found[run])


@helper
def _add_node(
    a: _Limits, b: _Limits, z: Array, varies: bool, node: _Node, found: Array
) -> None:
    low_a, high_a = a
    low_b, high_b = b
    common = _at_node(z[0], node)
    for i in range(len(z)):
        apart, together, weight = _at_node(z[i], node) if varies else common
        found[i] += weight * (
            _height(high_a[i], high_b[i], apart, together)
            - _height(low_a[i], high_b[i], apart, together)
            - _height(high_a[i], low_b[i], apart, together)
            + _height(low_a[i], low_b[i], apart, together)
        )


@inlined
def _at_node(z: float, node: _Node) -> tuple[float, float, float]:
    """Return the factors of (h - k)^2 and (h + k)^2 in the exponent, and the weight."""
    place, weight = node
    up = exp(z * place)
    down = 1 / up
    return -(1 + up * up) / 8, -(1 + down * down) / 8, weight * z * 2 / (up + down)


@inlined
def _height(h: float, k: float, apart: float, together: float) -> float:
    return exp(apart * (h - k) * (h - k) + together * (h + k) * (h + k))


@compiled
def first_derivatives(
    limits: Array, rho: Array, probability: Array, first: Array, corners: Array
) -> None:
    """Fill in those of log P by the limits, and each corner's signed density over P."""
    for own in range(4):
        sign = 2 * (own % 2) - 1
        other = 2 - 2 * (own // 2)
        for i in range(len(rho)):
            h = limits[own, i]
            inverse_sd = 1 / math.sqrt((1 - rho[i]) * (1 + rho[i]))
            within = normal_interval(
                (limits[other, i] - rho[i] * h) * inverse_sd,
                (limits[other + 1, i] - rho[i] * h) * inverse_sd,
            )
            first[own, i] = (
                sign * exp(-h * h / 2) * within / (_ROOT_2PI * probability[i])
            )
    for a in range(2):
        for b in range(2):
            sign = 1 if a == b else -1
            for i in range(len(rho)):
                h = limits[a, i]
                sd = math.sqrt((1 - rho[i]) * (1 + rho[i]))
                w = (limits[2 + b, i] - rho[i] * h) / sd
                density = exp(-(h * h + w * w) / 2) / (2 * math.pi * sd)
                corners[a, b, i] = sign * density / probability[i]


@compiled
def second_derivatives(
    limits: Array, rho: Array, first: Array, corners: Array, second: Array
) -> None:
    """Fill in those of log P, a row for each of `PAIRS`."""
    for i in range(len(rho)):
        precision = 1 / ((1 - rho[i]) * (1 + rho[i]))
        for u in range(5):
            for v in range(u, 5):
                second[_ROW[u, v], i] = -first[u, i] * first[v, i]
        second[_ROW[_RHO, _RHO], i] += rho[i] * precision * first[_RHO, i]
        for u in range(4):
            second[_ROW[u, u], i] -= limits[u, i] * first[u, i]
        for a in range(2):
            for b in range(2, 4):
                corner = corners[a, b - 2, i]
                by_a = (rho[i] * limits[b, i] - limits[a, i]) * precision
                by_b = (rho[i] * limits[a, i] - limits[b, i]) * precision
                second[_ROW[a, b], i] += corner
                second[_ROW[a, a], i] -= corner * rho[i]
                second[_ROW[b, b], i] -= corner * rho[i]
                second[_ROW[a, _RHO], i] += corner * by_a
                second[_ROW[b, _RHO], i] += corner * by_b
                second[_ROW[_RHO, _RHO], i] += corner * by_a * by_b
