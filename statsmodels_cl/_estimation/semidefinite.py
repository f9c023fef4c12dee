"""Newton's step where a matrix, which is linear in the parameters, must stay semi-definite.

With the gradient g and the information H, the step s maximises g's - s'Hs / 2 under that bound.
It is found by a primal-dual interior-point method (Helmberg, Rendl, Vanderbei and Wolkowicz,
1996), which needs no pass over the data. So a singular maximum takes no more steps than another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._typing import Array
from .linear import dense

_GAP = 1e-10  # in log-likelihood, between the step and the best one
_CENTRING = 0.1  # each iteration aims at this share of the gap
_TO_THE_EDGE = 0.95
_MOST_ITERATIONS = 100
_FLAT = 1e-13
_LEAST_CURVATURE = 0.05  # beside a saddle, as a share of the parameters' own


def semidefinite_step(
    information: Any,
    gradient: Array,
    params: Array,
    moving: Array,
    matrix_at: Callable[[Array], Array],
) -> Array:
    information = dense(information)[np.ix_(moving, moving)]
    sizes = np.sqrt(np.abs(information.diagonal()))
    sizes[sizes == 0] = 1
    # From here on, each parameter is counted in its own standard errors.
    curvature = _without_saddles(information / np.outer(sizes, sizes))
    slope = gradient[moving] / sizes
    origin = matrix_at(0 * params)
    units = np.eye(len(params))[moving]
    moves = [
        (matrix_at(unit) - origin).ravel() / size for unit, size in zip(units, sizes)
    ]
    step = np.zeros(len(params))
    if moving.any():
        basis = sparse.csr_array(np.array(moves))
        step[moving] = _maximum(curvature, slope, matrix_at(params), basis) / sizes
    return step


def _without_saddles(curvature: Array) -> Array:
    values, axes = np.linalg.eigh(curvature)
    turned = np.where(values > _FLAT, values, np.maximum(-values, _LEAST_CURVATURE))
    return axes * turned @ axes.T


def _maximum(curvature: Array, slope: Array, matrix: Array, basis: Any) -> Array:
    """A row of the `basis` says how one parameter moves the entries of the matrix."""

    def moved(step: Array) -> Array:
        return matrix + (step @ basis).reshape(matrix.shape)

    step = np.linalg.solve(curvature, slope)
    if not linalg.lapack.dpotrf(moved(step))[1]:
        return step
    # The primal matrix becomes the moved one, and the dual one holds Lagrange's multipliers.
    errors = np.sqrt(basis.power(2).sum(axis=0)).reshape(matrix.shape)
    primal = matrix + np.diag(matrix.diagonal() + errors.diagonal())
    dual = np.linalg.inv(primal) * (1 + slope @ step)
    step = 0 * step
    for _ in range(_MOST_ITERATIONS):
        if (gap := np.vdot(primal, dual)) < _GAP:
            break
        inverse = np.linalg.inv(primal)
        aim = _CENTRING * gap / len(matrix) * inverse
        pull = aim - inverse @ (moved(step) - primal) @ dual
        change = np.linalg.solve(
            curvature + basis @ (basis @ np.kron(inverse, dual)).T,
            slope - curvature @ step + basis @ pull.ravel(),
        )
        of_primal = moved(step + change) - primal
        of_dual = aim - dual - inverse @ of_primal @ dual
        of_dual = (of_dual + of_dual.T) / 2
        try:
            share = min(_room(primal, of_primal), _room(dual, of_dual))
        except linalg.LinAlgError:  # it is as near the edge as rounding allows
            break
        step += share * change
        primal = primal + share * of_primal
        dual = dual + share * of_dual
    return step


def _room(matrix: Array, change: Array) -> float:
    """The share of a change that leaves the matrix positive definite, with some to spare."""
    fall = -linalg.eigvalsh(change, matrix)[0]
    return _TO_THE_EDGE / max(fall, _TO_THE_EDGE)
