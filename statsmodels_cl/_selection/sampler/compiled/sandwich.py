"""The sandwich variance, from running sums of H and of K's entries."""

import math

from ...._compiled.decorators import helper, inlined
from ...._typing import Array
from .states import SandwichState
from .volume import NO_INFORMATION, NO_VARIANCE, log_determinant


def scalar_value(state: SandwichState, term: int, amount: float) -> float:
    """`value` for one coordinate, the logarithm of K / H^2."""
    information = state.sensitivity_sum[0, 0] + amount * state.sensitivity[term, 0, 0]
    variability = _variability(state, 0, term, amount)
    if not (information > NO_INFORMATION and variability > NO_VARIANCE):
        return math.inf
    return math.log(variability / information**2)


def value(state: SandwichState, term: int, amount: float) -> float:
    """The log-determinant of the target's part of inv(H) K inv(H).

    Where there are several, a parameter whose variance is higher than under all
    terms adds the charge (log of that ratio / loss_scale) squared.
    """
    p = len(state.small)
    q = len(state.system)
    system = state.system
    covariance = state.small
    for a in range(q):
        for b in range(q):
            system[a, b] = (
                state.sensitivity_sum[a, b] + amount * state.sensitivity[term, a, b]
            )
        for j in range(p):
            system[a, q + j] = a == j
    if not _solve(system):
        return math.inf
    for i in range(p):
        for j in range(p):
            covariance[i, j] = 0.0
    for entry in range(len(state.entries)):
        a = state.entries[entry, 0]
        b = state.entries[entry, 1]
        variability = _variability(state, entry, term, amount) / (1 + (a == b))
        for i in range(p):
            for j in range(p):
                covariance[i, j] += variability * (
                    system[a, q + i] * system[b, q + j]
                    + system[b, q + i] * system[a, q + j]
                )
    charge = 0.0
    for k in range(p if p > 1 else 0):
        variance = 0.0
        for i in range(p):
            for j in range(p):
                variance += state.basis[k, i] * covariance[i, j] * state.basis[k, j]
        if variance > state.reference[k]:
            charge += (math.log(variance / state.reference[k]) / state.loss_scale) ** 2
    return log_determinant(covariance) + charge


@inlined
def _variability(state: SandwichState, entry: int, term: int, amount: float) -> float:
    """One entry of K, once `amount` is added to the term's weight."""
    own = state.diagonal[entry, term]
    total = state.community_variability[entry]
    total += amount * (2 * state.community_sum[entry, term] + amount * own)
    for f in range(state.loading_sum.shape[1]):
        total += (
            state.loading_sum[entry, f] + amount * state.loadings[entry, term, f]
        ) ** 2
    return total


@helper
def _solve(system: Array) -> bool:
    """Solve for the columns past the square, unless it is not positive definite."""
    q, width = system.shape
    for j in range(q):
        pivot = system[j, j]
        if not pivot > NO_INFORMATION:
            return False
        for b in range(j, width):
            system[j, b] /= pivot
        for a in range(q):
            factor = system[a, j] * (a != j)
            for b in range(j, width):
                system[a, b] -= factor * system[j, b]
    return True


def add(state: SandwichState, term: int, amount: float) -> None:
    """Update the running sums of H and K, for this change in a weight."""
    start = state.community_start[term]
    own = term - start
    for entry in range(len(state.entries)):
        row = state.within[entry, term]
        running = state.community_sum[entry, start:]
        state.community_variability[entry] += amount * (
            2 * running[own] + amount * row[own]
        )
        for j in range(len(row)):
            running[j] += amount * row[j]
        for f in range(state.loading_sum.shape[1]):
            state.loading_sum[entry, f] += amount * state.loadings[entry, term, f]
    q = len(state.system)
    for a in range(q):
        for b in range(q):
            state.sensitivity_sum[a, b] += amount * state.sensitivity[term, a, b]
