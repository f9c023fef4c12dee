"""The compiled Gibbs sampler. This module is imported only when one is run.

A flip is judged from running sums, at a cost that does not grow with the number
of terms. The sums are rebuilt after every sweep, so rounding cannot build up.
Degenerate compositions have an infinite criterion.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload

from .._typing import Array
from .states import JackknifeState, RegularizedState, State

# Relative to all terms together, whose sensitivity and variance are about one.
_NO_INFORMATION = 1e-10
_NO_VARIANCE = 1e-20
# No kernel allocates, so counting references to arrays would only cost time.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "_nrt": False,
}
_helper = numba.njit(**_OPTIONS)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # there is nowhere to keep a cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def _by_criterion(jackknife: Any, regularized: Any) -> Callable[..., Any]:
    """One name for two functions, chosen by the state's type when compiling."""

    def function(state: State, term: int, amount: float) -> Any:
        raise NotImplementedError("Only compiled code calls this.")

    @overload(function, jit_options=_OPTIONS, strict=False)
    def choose(state: Any, term: Any, amount: Any) -> Any:
        return jackknife if state.instance_class is JackknifeState else regularized

    return function


@_helper
def _log_determinant(matrix: Array, least: float) -> float:
    """Overwrite a symmetric matrix; infinite unless every pivot passes `least`."""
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


def _jackknife_value(state: JackknifeState, term: int, amount: float) -> float:
    """The log-determinant of the spread of the one-step pseudo-values."""
    p, n = state.score_sum.shape
    if p > 1:
        return _jackknife_value_of_several(state, term, amount)
    score, sensitivity = state.score[term, 0], state.sensitivity[term, 0, 0]
    score_sum, sensitivity_sum = state.score_sum[0], state.sensitivity_sum[0, 0]
    origin = (score_sum[0] + amount * score[0]) / (
        sensitivity_sum[0] + amount * sensitivity[0]
    )
    total, squares, degenerate = 0.0, 0.0, 0
    for i in range(n):
        information = sensitivity_sum[i] + amount * sensitivity[i]
        degenerate += information <= _NO_INFORMATION
        value = (score_sum[i] + amount * score[i]) / information - origin
        total += value
        squares += value * value
    spread = squares - total * total / n
    return math.log(spread) if degenerate == 0 and spread > _NO_VARIANCE else math.inf


@_helper
def _jackknife_value_of_several(
    state: JackknifeState, term: int, amount: float
) -> float:
    (p, n), system = state.score_sum.shape, state.system
    for a in range(p):
        for b in range(a, p):
            for i in range(n):
                system[a, b, i] = (
                    state.sensitivity_sum[a, b, i]
                    + amount * state.sensitivity[term, a, b, i]
                )
        for i in range(n):
            system[a, p, i] = state.score_sum[a, i] + amount * state.score[term, a, i]
    if not _solve_each(system):
        return math.inf
    for a in range(p):
        mean = 0.0
        for i in range(n):
            mean += system[a, p, i]
        for i in range(n):
            system[a, p, i] -= mean / n
        for b in range(a + 1):
            product = 0.0
            for i in range(n):
                product += system[a, p, i] * system[b, p, i]
            state.small[a, b] = state.small[b, a] = product
    largest = 0.0
    for a in range(p):
        largest = max(largest, state.small[a, a])
    return _log_determinant(state.small, _NO_VARIANCE + 1e-13 * largest)


@_helper
def _solve_each(system: Array) -> bool:
    """Solve every group's upper-triangle system into its last column."""
    p, _, n = system.shape
    for j in range(p):
        degenerate = 0
        for i in range(n):
            degenerate += system[j, j, i] <= _NO_INFORMATION
        if degenerate:
            return False
        for a in range(j + 1, p):
            for b in range(a, p + 1):
                for i in range(n):
                    system[a, b, i] -= (
                        system[j, a, i] * system[j, b, i] / system[j, j, i]
                    )
    for j in range(p - 1, -1, -1):
        for b in range(j + 1, p):
            for i in range(n):
                system[j, p, i] -= system[j, b, i] * system[b, p, i]
        for i in range(n):
            system[j, p, i] /= system[j, j, i]
    return True


def _jackknife_add(state: JackknifeState, term: int, amount: float) -> None:
    p, n = state.score_sum.shape
    for a in range(p):
        for i in range(n):
            state.score_sum[a, i] += amount * state.score[term, a, i]
        for b in range(a, p):
            for i in range(n):
                state.sensitivity_sum[a, b, i] += (
                    amount * state.sensitivity[term, a, b, i]
                )


def _jackknife_clear(state: JackknifeState, term: int, amount: float) -> None:
    state.score_sum.fill(0.0)
    state.sensitivity_sum.fill(0.0)


def _regularized_value(state: RegularizedState, term: int, amount: float) -> float:
    """Log-variances of the score's coordinates, less twice the log-determinant of H."""
    p, n_factors = state.loading_sum.shape
    own = term - state.block_start[term]
    total = 0.0
    for a in range(p):
        variance = state.block_variance[a] + amount * (
            2 * state.block_sum[a, term] + amount * state.blocks[a, term, own]
        )
        for f in range(n_factors):
            variance += (
                state.loading_sum[a, f] + amount * state.loadings[a, term, f]
            ) ** 2
        if not variance > _NO_VARIANCE:
            return math.inf
        total += math.log(variance)
        for b in range(p):
            state.small[a, b] = (
                state.sensitivity_sum[a, b] + amount * state.sensitivity[term, a, b]
            )
    information = _log_determinant(state.small, _NO_INFORMATION)
    return total - 2 * information if information < math.inf else math.inf


def _regularized_add(state: RegularizedState, term: int, amount: float) -> None:
    p, n_factors = state.loading_sum.shape
    start = state.block_start[term]
    for a in range(p):
        row, running = state.blocks[a, term], state.block_sum[a, start:]
        own = term - start
        state.block_variance[a] += amount * (2 * running[own] + amount * row[own])
        for j in range(len(row)):
            running[j] += amount * row[j]
        for f in range(n_factors):
            state.loading_sum[a, f] += amount * state.loadings[a, term, f]
        for b in range(p):
            state.sensitivity_sum[a, b] += amount * state.sensitivity[term, a, b]


def _regularized_clear(state: RegularizedState, term: int, amount: float) -> None:
    state.loading_sum.fill(0.0)
    state.block_sum.fill(0.0)
    state.block_variance.fill(0.0)
    state.sensitivity_sum.fill(0.0)


_value_after = _by_criterion(_jackknife_value, _regularized_value)
_add = _by_criterion(_jackknife_add, _regularized_add)
_clear = _by_criterion(_jackknife_clear, _regularized_clear)


@_compiled
def evaluate(state: State, weights: Array) -> float:
    """Rebuild the running sums for `weights`, and return the criterion."""
    _clear(state, 0, 0.0)
    for term in range(len(weights)):
        if weights[term] != 0:
            _add(state, term, weights[term])
    return _value_after(state, len(weights) - 1, 0.0)


@_compiled
def sweep(
    state: State,
    weights: Array,
    tau: float,
    cost: float,
    noise: Array,
    visited: Array,
    values: Array,
) -> None:
    """Sample exp(-tau (criterion + cost x terms)), a sweep for each row of noise.

    Logistic noise makes each comparison a draw from the term's conditional
    distribution. `weights` is updated, and each sweep's end is recorded.
    """
    current = evaluate(state, weights)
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
        current = values[t] = evaluate(state, weights)
