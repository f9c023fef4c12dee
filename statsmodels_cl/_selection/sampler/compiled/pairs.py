"""The variance of a weighted least squares fit to the pairs' correlations.

With A for inv(H), a flip moves the estimate e along x = A j, by a multiple of the
term's residual u - j'e. So A changes by a multiple of x x', and the covariance V by
x y' + y x'. With P for the inverse of the target's part of V, that part's determinant is
multiplied by

    (1 + x'Py)^2 - (x'Px) (y'Py),

and Woodbury's identity updates P. So a flip needs no matrix to be factorised.
"""

import math

from ...._compiled.decorators import helper, inlined
from ...._typing import Array
from .states import PairState
from .volume import least_pivot


@helper
def _prepare(state: PairState, term: int, amount: float) -> float:
    """Return c, and find x and y: a flip takes c x x' from A, and adds x y' + y x' to V."""
    j = state.jacobian[term]
    x = state.x
    y = state.y
    with_score = state.products[0]
    for a in range(len(j)):
        with_score[a] = state.shared[a, term]
        x[a] = 0.0
    _multiply(state.inverse, with_score, y)  # the covariance of e with u
    residual_variance = state.correlations[term, term] - _dot(j, y)
    for b in range(len(j)):
        if j[b] != 0:  # a pair depends on few of the parameters
            _add_multiple(x, j[b], state.inverse[b])
            _add_multiple(y, -j[b], state.covariance[b])
    residual_variance -= _dot(j, y)
    rate = amount / (1 + amount * _dot(j, x))
    for a in range(len(j)):
        y[a] = rate * (y[a] + rate * residual_variance * x[a] / 2)
    return rate


@inlined
def _dot(left: Array, right: Array) -> float:
    """Return the inner product, over the length of `left`."""
    total = 0.0
    for a in range(len(left)):
        total += left[a] * right[a]
    return total


@inlined
def _add_multiple(total: Array, multiple: float, row: Array) -> None:
    for a in range(len(row)):
        total[a] += multiple * row[a]


@inlined
def _add_two(total: Array, of_x: float, x: Array, of_y: float, y: Array) -> None:
    for a in range(len(total)):
        total[a] += of_x * x[a] + of_y * y[a]


@inlined
def _multiply(symmetric: Array, vector: Array, product: Array) -> None:
    """Add up multiples of the rows, which is twice as fast as their inner products."""
    for a in range(len(symmetric)):
        product[a] = 0.0
    for b in range(len(symmetric)):
        _add_multiple(product, vector[b], symmetric[b])


@inlined
def _covariance_after(state: PairState, a: int, b: int) -> float:
    """Return one entry of V + x y' + y x'."""
    return state.covariance[a, b] + state.x[a] * state.y[b] + state.y[a] * state.x[b]


@helper
def _project(state: PairState) -> None:
    """Put Px and Py in `products`."""
    _multiply(state.precision, state.x, state.products[0])
    _multiply(state.precision, state.y, state.products[1])


@inlined
def _forms(state: PairState) -> tuple[float, float, float]:
    """Return x'Px, 1 + x'Py and y'Py."""
    p = len(state.precision)
    px = state.products[0, :p]
    py = state.products[1, :p]
    return _dot(px, state.x), 1 + _dot(px, state.y), _dot(py, state.y)


def value(state: PairState, term: int, amount: float) -> float:
    """The target's log-determinant, with a charge for any parameter that loses."""
    rate = _prepare(state, term, amount)
    state.judged[1] = 0.0
    charge = 0.0
    for a in range(len(state.x)):
        ratio = _covariance_after(state, a, a) / state.reference[a]
        if not 0 < ratio < state.largest_ratio:
            return math.inf
        if ratio > 1:
            charge += (math.log(ratio) / state.loss_scale) ** 2
    if state.volume[0] == math.inf:
        # Updates from a degenerate V would lose all digits, so P is found afresh.
        volume = _invert(state)
        if amount == 0:
            state.volume[0] = volume
        return volume + charge
    _project(state)
    state.judged[0] = term
    state.judged[1] = rate
    xx, xy, yy = _forms(state)
    factor = xy * xy - xx * yy
    return state.volume[0] + math.log(factor) + charge if factor > 0 else math.inf


@helper
def _invert(state: PairState) -> float:
    """Find P after the flip by Gauss-Jordan steps, and return the log-determinant."""
    matrix = state.precision
    p = len(matrix)
    for a in range(p):
        for b in range(p):
            matrix[a, b] = _covariance_after(state, a, b)
    least = least_pivot(matrix)
    row = state.products[0]
    volume = 0.0
    for j in range(p):
        pivot = matrix[j, j]
        if not pivot > least:
            return math.inf
        volume += math.log(pivot)
        matrix[j, j] = 1.0
        for b in range(p):
            row[b] = matrix[j, b] / pivot
        for a in range(p):
            factor = matrix[a, j]
            matrix[a, j] = 0.0
            for b in range(p):
                matrix[a, b] = row[b] if a == j else matrix[a, b] - factor * row[b]
    return volume


def add(state: PairState, term: int, amount: float) -> None:
    """Update A, V and P, for this change in a weight."""
    rate = state.judged[1]
    if rate == 0 or state.judged[0] != term:  # most flips follow their own `value`
        rate = _prepare(state, term, amount)
        if state.volume[0] < math.inf:
            _project(state)
    state.judged[1] = 0.0
    j = state.jacobian[term]
    x = state.x
    y = state.y
    for a in range(len(j)):
        _add_two(state.covariance[a], y[a], x, x[a], y)
        _add_multiple(state.inverse[a], -rate * x[a], x)
        if j[a] != 0:
            _add_multiple(state.shared[a], amount * j[a], state.correlations[term])
    if state.volume[0] == math.inf:
        return
    xx, xy, yy = _forms(state)
    factor = xy * xy - xx * yy
    state.volume[0] += math.log(factor)
    px = state.products[0]
    py = state.products[1]
    for a in range(len(state.precision)):
        of_px = (yy * px[a] - xy * py[a]) / factor
        of_py = (xx * py[a] - xy * px[a]) / factor
        _add_two(state.precision[a], of_px, px, of_py, py)
