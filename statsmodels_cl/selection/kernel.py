"""The compiled Gibbs sampler. This module is imported only when one is run.

A flip is judged from running sums, at a cost that does not grow with the number
of terms. The sums are rebuilt after every sweep, so rounding cannot build up.
Degenerate compositions have an infinite criterion.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload, register_jitable

from .._typing import Array
from .states import JackknifeState, RegularizedState, ScalarJackknifeState, State

# Relative to all terms together, whose sensitivity and variance are about one.
_NO_INFORMATION = 1e-10
_NO_VARIANCE = 1e-20
# No kernel allocates, so counting references to arrays would only cost time.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "_nrt": False,
}
_INLINED: Any = {**_OPTIONS, "forceinline": True}
_helper = register_jitable(**_OPTIONS)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # there is nowhere to keep a cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def _by_state(scalar: Any, jackknife: Any, regularized: Any) -> Callable[..., Any]:
    """One name for three functions; only the one for the state's type is compiled."""
    choices = {
        ScalarJackknifeState: scalar,
        JackknifeState: jackknife,
        RegularizedState: regularized,
    }

    def function(state: State, term: int, amount: float) -> Any:
        raise NotImplementedError("Only compiled code calls this.")

    @overload(function, jit_options=_INLINED, strict=False)
    def choose(state: Any, term: Any, amount: Any) -> Any:
        return choices[state.instance_class]

    return function


@_helper
def _log_pivots(
    matrix: Array, start: int, stop: int, sign: float, least: float
) -> float:
    """Eliminate some rows of a symmetric matrix, and total the logs of their pivots.

    The result is infinite unless each pivot times `sign` passes `least`.
    """
    total = 0.0
    for j in range(start, stop):
        pivot = matrix[j, j]
        if not sign * pivot > least:
            return math.inf
        total += math.log(sign * pivot)
        for a in range(j + 1, len(matrix)):
            for b in range(j + 1, len(matrix)):
                matrix[a, b] -= matrix[a, j] * matrix[j, b] / pivot
    return total


def _scalar_value(state: JackknifeState, term: int, amount: float) -> float:
    """`_jackknife_value` for one parameter, in a single loop."""
    score, score_sum = state.score, state.score_sum
    sensitivity, sensitivity_sum = state.sensitivity, state.sensitivity_sum
    n = score_sum.shape[1]
    first = sensitivity_sum[0, 0, 0] + amount * sensitivity[term, 0, 0, 0]
    total, squares, degenerate = 0.0, 0.0, int(first <= _NO_INFORMATION)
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
    (q, n), system = state.score_sum.shape, state.system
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
    trace = 0.0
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
        trace += state.small[a, a]
    return _log_pivots(
        state.small, 0, len(state.small), 1.0, _NO_VARIANCE + 1e-13 * trace
    )


@_helper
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


def _regularized_value(state: RegularizedState, term: int, amount: float) -> float:
    """The log-determinant of the target's part of V = inv(H) K inv(H).

    Only the diagonal of K is modelled; its correlations are taken to be H's. Then
    inv(V) = B' inv(H) B, where B is H with row a times sqrt(H[a, a] / K[a, a]), and
    the target's part has the determinant of V times that of inv(V)'s nuisance part.
    Bordering H with B's nuisance columns gives both in one elimination.
    """
    (q, n_factors), small = state.loading_sum.shape, state.small
    own, size = term - state.block_start[term], len(small)
    total = 0.0
    for a in range(q):
        variance = state.block_variance[a] + amount * (
            2 * state.block_sum[a, term] + amount * state.blocks[a, term, own]
        )
        for f in range(n_factors):
            variance += (
                state.loading_sum[a, f] + amount * state.loadings[a, term, f]
            ) ** 2
        for b in range(q):
            small[a, b] = (
                state.sensitivity_sum[a, b] + amount * state.sensitivity[term, a, b]
            )
        if not (variance > _NO_VARIANCE and small[a, a] > _NO_INFORMATION):
            return math.inf
        total += math.log(variance / small[a, a])
        for b in range(q, size):
            border = small[a, b - size + q] * math.sqrt(small[a, a] / variance)
            small[a, b] = small[b, a] = border
    for a in range(q, size):
        for b in range(q, size):
            small[a, b] = 0.0
    information = _log_pivots(small, 0, q, 1.0, _NO_INFORMATION)
    if information == math.inf:
        return math.inf
    return total - information + _log_pivots(small, q, size, -1.0, 0.0)


def _regularized_add(state: RegularizedState, term: int, amount: float) -> None:
    q, n_factors = state.loading_sum.shape
    start = state.block_start[term]
    for a in range(q):
        row, running = state.blocks[a, term], state.block_sum[a, start:]
        own = term - start
        state.block_variance[a] += amount * (2 * running[own] + amount * row[own])
        for j in range(len(row)):
            running[j] += amount * row[j]
        for f in range(n_factors):
            state.loading_sum[a, f] += amount * state.loadings[a, term, f]
        for b in range(q):
            state.sensitivity_sum[a, b] += amount * state.sensitivity[term, a, b]


_value_after = _by_state(_scalar_value, _jackknife_value, _regularized_value)
_add = _by_state(_jackknife_add, _jackknife_add, _regularized_add)


@_helper
def _rebuild(state: State, weights: Array) -> float:
    """Compute the running sums afresh, and return the criterion."""
    for i in range(len(state.sums)):
        state.sums[i] = 0.0
    term = 0
    for term in range(len(weights)):
        if weights[term] != 0:
            _add(state, term, weights[term])
    return _value_after(state, term, 0.0)


@_compiled
def sweep(
    state: State,
    weights: Array,
    tau: float,
    cost: float,
    noise: Array,
    visited: Array,
    values: Array,
) -> float:
    """Sample exp(-tau (criterion + cost x terms)), a sweep for each row of noise.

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
                keep = tau * (amount * (current - other) - cost) > noise[t, term]
            if keep == (amount > 0):
                _add(state, term, amount)
                weights[term] += amount
                current = other
            visited[t, term] = keep
        current = values[t] = _rebuild(state, weights)
    return current
