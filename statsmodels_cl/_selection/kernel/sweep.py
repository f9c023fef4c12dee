"""The compiled Gibbs sampler. This module is imported only when one is run.

A sweep visits each term, and keeps it with probability 1 / (1 + exp(D)), where D is
the rise in tau g(w) + lambda |w| from keeping it (Ferrari and Qian's Algorithm 1).

A flip is judged from running sums, at a cost that does not grow with the number
of terms. The sums are rebuilt between sweeps, so rounding cannot build up.
Degenerate compositions have an infinite criterion.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from ..._compiled.decorators import INLINED, compiled, helper
from ..._typing import Array
from . import jackknife, pairs, sandwich
from .states import (
    JackknifeState,
    PairState,
    SandwichState,
    ScalarJackknifeState,
    State,
)

# Among so many terms few flip in a sweep, and rebuilding would take most of its time.
_MANY_TERMS = 256
_SWEEPS_A_REBUILD = 16


def _by_state(choices: dict[type, Any]) -> Callable[..., Any]:
    """One name for several functions; only the one for the state's type is compiled."""

    def function(state: State, term: int, amount: float) -> Any:
        # Only with NUMBA_DISABLE_JIT does Python run this.
        with np.errstate(all="ignore"):
            return choices[type(state)](state, term, amount)

    @overload(function, jit_options=INLINED, strict=False)
    def choose(state: Any, term: Any, amount: Any) -> Any:
        return choices[state.instance_class]

    return function


_value_after = _by_state(
    {
        ScalarJackknifeState: jackknife.scalar_value,
        JackknifeState: jackknife.value,
        SandwichState: sandwich.value,
        PairState: pairs.value,
    }
)
_add = _by_state(
    {
        ScalarJackknifeState: jackknife.add,
        JackknifeState: jackknife.add,
        SandwichState: sandwich.add,
        PairState: pairs.add,
    }
)


@helper
def _rebuild(state: State, weights: Array) -> float:
    """Compute the running sums afresh, and return the criterion."""
    for i in range(len(state.sums)):
        state.sums[i] = state.empty[i]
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
) -> None:
    """Sample from exp(-tau (criterion + the kept terms' costs)), a sweep for each row of noise.

    Logistic noise makes each comparison a draw from the term's conditional
    distribution. `weights` is updated, and each sweep's end is recorded.
    `values` has one more entry than there are sweeps, and starts with the first weights'.
    """
    current = values[0] = _rebuild(state, weights)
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
        if len(weights) < _MANY_TERMS or t % _SWEEPS_A_REBUILD == 0:
            current = _rebuild(state, weights)
        values[t + 1] = current
