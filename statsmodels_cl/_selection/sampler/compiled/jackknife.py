"""The paper's criterion, from each group's one-step estimate."""

import math

from ...._compiled.decorators import helper
from ...._typing import Array
from .states import JackknifeState
from .volume import NO_INFORMATION, NO_VARIANCE, log_determinant


def scalar_value(state: JackknifeState, term: int, amount: float) -> float:
    """`value` for one parameter, in a single loop."""
    score = state.score
    score_sum = state.score_sum
    sensitivity = state.sensitivity
    sensitivity_sum = state.sensitivity_sum
    n = score_sum.shape[1]
    first = sensitivity_sum[0, 0, 0] + amount * sensitivity[term, 0, 0, 0]
    total = 0.0
    squares = 0.0
    degenerate = int(first <= NO_INFORMATION)
    if sensitivity_sum.shape[2] == 1:  # the same in every group, with centred scores
        for i in range(n):
            squares += (score_sum[0, i] + amount * score[term, 0, i]) ** 2
        spread = squares / first**2
    else:
        origin = (score_sum[0, 0] + amount * score[term, 0, 0]) / first
        for i in range(n):
            information = sensitivity_sum[0, 0, i] + amount * sensitivity[term, 0, 0, i]
            degenerate += information <= NO_INFORMATION
            value = (
                score_sum[0, i] + amount * score[term, 0, i]
            ) / information - origin
            total += value
            squares += value * value
        spread = squares - total * total / n
    return math.log(spread) if degenerate == 0 and spread > NO_VARIANCE else math.inf


def value(state: JackknifeState, term: int, amount: float) -> float:
    """The log-determinant of the spread of the one-step pseudo-values."""
    (q, n) = state.score_sum.shape
    system = state.system
    for a in range(q):
        for b in range(a, q):
            for i in range(n):
                system[a, b, i] = (
                    state.sensitivity_sum[a, b, i]
                    + amount * state.sensitivity[term, a, b, i]
                )
        for i in range(n):
            system[a, q, i] = state.score_sum[a, i] + amount * state.score[term, a, i]
    if not _solve_each(system):
        return math.inf
    for a in range(len(state.small)):
        mean = 0.0
        for i in range(n):
            mean += system[a, q, i]
        for i in range(n):
            system[a, q, i] -= mean / n
        for b in range(a + 1):
            product = 0.0
            for i in range(n):
                product += system[a, q, i] * system[b, q, i]
            state.small[a, b] = state.small[b, a] = product
    return log_determinant(state.small)


@helper
def _solve_each(system: Array) -> bool:
    """Solve every group's upper-triangle system into its last column."""
    q, _, n = system.shape
    for j in range(q):
        degenerate = 0
        for i in range(n):
            degenerate += system[j, j, i] <= NO_INFORMATION
        if degenerate:
            return False
        for a in range(j + 1, q):
            for b in range(a, q + 1):
                for i in range(n):
                    system[a, b, i] -= (
                        system[j, a, i] * system[j, b, i] / system[j, j, i]
                    )
    for j in range(q - 1, -1, -1):
        for b in range(j + 1, q):
            for i in range(n):
                system[j, q, i] -= system[j, b, i] * system[b, q, i]
        for i in range(n):
            system[j, q, i] /= system[j, j, i]
    return True


def add(state: JackknifeState, term: int, amount: float) -> None:
    """Add `amount` times the term's leave-out scores and sensitivities to the sums."""
    q, n = state.score_sum.shape
    for a in range(q):
        for i in range(n):
            state.score_sum[a, i] += amount * state.score[term, a, i]
        for b in range(a, q):
            for i in range(state.sensitivity_sum.shape[2]):
                state.sensitivity_sum[a, b, i] += (
                    amount * state.sensitivity[term, a, b, i]
                )
