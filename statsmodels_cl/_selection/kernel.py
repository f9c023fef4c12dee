"""The compiled Gibbs sampler. This module is imported only when one is run.

A sweep visits each term, and keeps it with probability 1 / (1 + exp(D)), where D is
the rise in tau g(w) + lambda |w| from keeping it (Ferrari and Qian's Algorithm 1).

A flip is judged from running sums, at a cost that does not grow with the number
of terms. The sums are rebuilt after every sweep, so rounding cannot build up.
Degenerate compositions have an infinite criterion.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from .._compiled.decorators import INLINED, compiled, helper, inlined
from .._typing import Array
from .states import JackknifeState, SandwichState, ScalarJackknifeState, State

# Relative to all terms together, whose sensitivity and variance are about one.
_NO_INFORMATION = 1e-10
_NO_VARIANCE = 1e-20


def _by_state(scalar: Any, jackknife: Any, sandwich: Any) -> Callable[..., Any]:
    """One name for three functions; only the one for the state's type is compiled."""
    choices = {
        ScalarJackknifeState: scalar,
        JackknifeState: jackknife,
        SandwichState: sandwich,
    }

    def function(state: State, term: int, amount: float) -> Any:
        # Only with NUMBA_DISABLE_JIT does Python run this.
        with np.errstate(all="ignore"):
            return choices[type(state)](state, term, amount)

    @overload(function, jit_options=INLINED, strict=False)
    def choose(state: Any, term: Any, amount: Any) -> Any:
        return choices[state.instance_class]

    return function


@helper
def _log_determinant(matrix: Array) -> float:
    """Of a covariance matrix, which is overwritten; infinite if that is singular."""
    least = _NO_VARIANCE
    for j in range(len(matrix)):
        least += _NO_INFORMATION * matrix[j, j]
    total = 0.0
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        if not pivot > least:
            return math.inf
        total += math.log(pivot)
        for a in range(j + 1, len(matrix)):
            for b in range(j + 1, len(matrix)):
                matrix[a, b] -= matrix[a, j] * matrix[j, b] / pivot
    return total


def _scalar_value(state: JackknifeState, term: int, amount: float) -> float:
    """`_jackknife_value` for one parameter, in a single loop."""
    score = state.score
    score_sum = state.score_sum
    sensitivity = state.sensitivity
    sensitivity_sum = state.sensitivity_sum
    n = score_sum.shape[1]
    first = sensitivity_sum[0, 0, 0] + amount * sensitivity[term, 0, 0, 0]
    total = 0.0
    squares = 0.0
    degenerate = int(first <= _NO_INFORMATION)
    if sensitivity_sum.shape[2] == 1:  # the same in every group, with centred scores
        for i in range(n):
            squares += (score_sum[0, i] + amount * score[term, 0, i]) ** 2
        spread = squares / first**2
    else:
        origin = (score_sum[0, 0] + amount * score[term, 0, 0]) / first
        for i in range(n):
            information = sensitivity_sum[0, 0, i] + amount * sensitivity[term, 0, 0, i]
            degenerate += information <= _NO_INFORMATION
            value = (
                score_sum[0, i] + amount * score[term, 0, i]
            ) / information - origin
            total += value
            squares += value * value
        spread = squares - total * total / n
    return math.log(spread) if degenerate == 0 and spread > _NO_VARIANCE else math.inf


def _jackknife_value(state: JackknifeState, term: int, amount: float) -> float:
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
    return _log_determinant(state.small)


@helper
def _solve_each(system: Array) -> bool:
    """Solve every group's upper-triangle system into its last column."""
    q, _, n = system.shape
    for j in range(q):
        degenerate = 0
        for i in range(n):
            degenerate += system[j, j, i] <= _NO_INFORMATION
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


def _jackknife_add(state: JackknifeState, term: int, amount: float) -> None:
    q, n = state.score_sum.shape
    for a in range(q):
        for i in range(n):
            state.score_sum[a, i] += amount * state.score[term, a, i]
        for b in range(a, q):
            for i in range(state.sensitivity_sum.shape[2]):
                state.sensitivity_sum[a, b, i] += (
                    amount * state.sensitivity[term, a, b, i]
                )


def _sandwich_value(state: SandwichState, term: int, amount: float) -> float:
    """The log-determinant of the target's part of inv(H) K inv(H).

    Where there are several, a parameter whose variance is higher than under all
    terms adds the charge (log of that ratio / loss_scale) squared.
    """
    p = len(state.small)
    q = len(state.system)
    system = state.system
    covariance = state.small
    if q == 1:
        information = (
            state.sensitivity_sum[0, 0] + amount * state.sensitivity[term, 0, 0]
        )
        variability = _variability(state, 0, term, amount)
        if not (information > _NO_INFORMATION and variability > _NO_VARIANCE):
            return math.inf
        return math.log(variability / information**2)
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
    return _log_determinant(covariance) + charge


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
        if not pivot > _NO_INFORMATION:
            return False
        for b in range(j, width):
            system[j, b] /= pivot
        for a in range(q):
            factor = system[a, j] * (a != j)
            for b in range(j, width):
                system[a, b] -= factor * system[j, b]
    return True


def _sandwich_add(state: SandwichState, term: int, amount: float) -> None:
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


_value_after = _by_state(_scalar_value, _jackknife_value, _sandwich_value)
_add = _by_state(_jackknife_add, _jackknife_add, _sandwich_add)


@helper
def _rebuild(state: State, weights: Array) -> float:
    """Compute the running sums afresh, and return the criterion."""
    for i in range(len(state.sums)):
        state.sums[i] = 0.0
    term = 0
    for term in range(len(weights)):
        if weights[term] != 0:
            _add(state, term, weights[term])
    return _value_after(state, term, 0.0)


@compiled
def sweep(
    state: State,
    weights: Array,
    tau: float,
    costs: Array,
    noise: Array,
    visited: Array,
    values: Array,
) -> float:
    """Sample exp(-tau (criterion + the kept terms' costs)), a sweep for each row of noise.

    Logistic noise makes each comparison a draw from the term's conditional
    distribution. `weights` is updated, and each sweep's end is recorded.
    Returns the criterion at the final weights.
    """
    current = _rebuild(state, weights)
    for t in range(len(noise)):
        for term in range(len(weights)):
            amount = 1.0 - 2.0 * weights[term]
            other = _value_after(state, term, amount)
            if current == math.inf and other == math.inf:
                keep = True  # only more terms can lead out of a degenerate state
            else:
                gain = amount * (current - other) - costs[term]
                keep = tau * gain > noise[t, term]
            if keep == (amount > 0):
                _add(state, term, amount)
                weights[term] += amount
                current = other
            visited[t, term] = keep
        current = values[t] = _rebuild(state, weights)
    return current
