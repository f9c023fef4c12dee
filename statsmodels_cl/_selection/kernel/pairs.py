"""The variance of a weighted least squares fit to the pairs' correlations.

With A for inv(H), a flip moves the estimate e along x = A j, by a multiple of the
term's residual u - j'e. So A and the covariance V change by outer products, and
nothing is inverted.
"""

import math

from ..._compiled.decorators import helper, inlined
from .states import PairState
from .volume import log_determinant


@helper
def _prepare(state: PairState, term: int, amount: float) -> float:
    """Return c, and find x and y: a flip takes c x x' from A, and adds x y' + y x' to V."""
    j = state.jacobian[term]
    leverage = 0.0
    residual_variance = state.correlations[term, term]
    for a in range(len(j)):
        along = 0.0
        with_fitted = 0.0  # the covariance of e with j'e
        with_own = 0.0  # and with u
        for b in range(len(j)):
            along += state.inverse[a, b] * j[b]
            with_fitted += state.covariance[a, b] * j[b]
            with_own += state.inverse[a, b] * state.shared[term, b]
        state.x[a] = along
        state.y[a] = with_own - with_fitted
        leverage += j[a] * along
        residual_variance += j[a] * (with_fitted - 2 * with_own)
    rate = amount / (1 + amount * leverage)
    for a in range(len(j)):
        state.y[a] = rate * (state.y[a] + rate * residual_variance * state.x[a] / 2)
    return rate


@inlined
def _covariance_after(state: PairState, a: int, b: int) -> float:
    """Return one entry of V + x y' + y x'."""
    return state.covariance[a, b] + state.x[a] * state.y[b] + state.y[a] * state.x[b]


def value(state: PairState, term: int, amount: float) -> float:
    """The target's log-determinant, with a charge for any parameter that loses."""
    _prepare(state, term, amount)
    charge = 0.0
    for a in range(len(state.x)):
        ratio = _covariance_after(state, a, a) / state.reference[a]
        if not 0 < ratio < state.largest_ratio:
            return math.inf
        if ratio > 1:
            charge += (math.log(ratio) / state.loss_scale) ** 2
    for a in range(len(state.small)):
        for b in range(len(state.small)):
            state.small[a, b] = _covariance_after(state, a, b)
    return log_determinant(state.small) + charge


def add(state: PairState, term: int, amount: float) -> None:
    """Update inv(H) and the covariances by rank one, for this change in a weight."""
    rate = _prepare(state, term, amount)
    j = state.jacobian[term]
    for a in range(len(j)):
        for b in range(len(j)):
            state.covariance[a, b] = _covariance_after(state, a, b)
            state.inverse[a, b] -= rate * state.x[a] * state.x[b]
    for other in range(len(state.shared)):
        factor = amount * state.correlations[term, other]
        for a in range(len(j)):
            state.shared[other, a] += factor * j[a]
