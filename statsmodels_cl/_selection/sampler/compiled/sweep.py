"""The compiled Gibbs sampler. This module is imported only when one is run.

A sweep visits each term, and keeps it with probability 1 / (1 + exp(D)), where D is
the rise in tau g(w) + lambda |w| from keeping it (Ferrari and Qian's Algorithm 1).

A flip is judged from running sums, at a cost that does not grow with the number
of terms, and is not judged again until some other flip is made. The sums are rebuilt
after as many flips as there are terms, so rounding cannot build up.
Degenerate compositions have an infinite criterion.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from ...._compiled.decorators import INLINED, compiled
from ...._typing import Array
from . import jackknife, pairs, sandwich
from .states import (
    JackknifeState,
    PairState,
    SandwichState,
    ScalarJackknifeState,
    ScalarSandwichState,
    State,
)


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
        ScalarSandwichState: sandwich.scalar_value,
        SandwichState: sandwich.value,
        PairState: pairs.value,
    }
)
_add = _by_state(
    {
        ScalarJackknifeState: jackknife.add,
        JackknifeState: jackknife.add,
        ScalarSandwichState: sandwich.add,
        SandwichState: sandwich.add,
        PairState: pairs.add,
    }
)


@compiled
def sweep(
    state: State,
    weights: Array,
    taus: Array,
    costs: Array,
    noise: Array,
    flipped: Array,
    visited: Array,
    values: Array,
) -> None:
    """Sample from exp(-tau (criterion + the kept terms' costs)), a sweep for each tau.

    Logistic noise makes each comparison a draw from the term's conditional
    distribution. `weights` is updated, and each sweep's end is recorded. `values` has
    one more entry than there are sweeps, and starts with the criterion of the first
    weights. `flipped` is scratch space, for the criterion after each term's flip.
    """
    n_terms = len(weights)
    current = math.inf
    unchanged = 0  # the visits since the last flip
    flips = n_terms  # since the sums were rebuilt
    for t in range(len(values)):
        if flips >= n_terms:
            flips = 0
            for i in range(len(state.sums)):
                state.sums[i] = state.empty[i]
            for term in range(n_terms):
                if weights[term] != 0:
                    _add(state, term, weights[term])
        # Step 0 evaluates the weights as they are, and step m visits term m - 1. A second
        # call of the criterion would be compiled again, and the user would wait for that.
        for step in range(1 + n_terms if t < len(taus) else 1):
            term = max(step - 1, 0)
            amount = 1.0 - 2.0 * weights[term] if step else 0.0
            is_known = step > 0 and unchanged >= n_terms
            other = flipped[term] if is_known else _value_after(state, term, amount)
            if step == 0:
                current = values[t] = other
                continue
            flipped[term] = other
            unchanged += 1
            if current == math.inf and other == math.inf:
                keep = True  # only more terms can lead out of a degenerate state
            else:
                gain = amount * (current - other) - costs[term]
                keep = taus[t] * gain > noise[t, term]
            if keep == (amount > 0):
                _add(state, term, amount)
                weights[term] += amount
                current = other
                unchanged = 0
                flips += 1
            visited[t, term] = keep
