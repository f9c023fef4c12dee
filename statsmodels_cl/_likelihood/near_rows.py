"""Normal rows that are each given their nearest, in a job that is worth compiled code.

The log-density of a row with the residual E and the variance V = scale v is
-(log(2 pi V) + E^2 / V) / 2, so the chain rule needs only the derivatives of those two.
"""

import numpy as np

from .._derivatives.tiles import DenseTile, Tile
from .._gaussian import near_sets
from .._gaussian.near_sets import NearSets, Regressions
from .._kernels import Kernel
from .._margins.normal import NormalMargin
from .._terms.histories import Histories, NearRows
from .._terms.pairs import Pairs
from .._typing import Array

COMPILED_GAIN = 3  # times as many rows go in a tile, whose sets then share more pairs
_MOST_SLOTS = 40  # each row has a Hessian of its own


def are_many(histories: Histories, margin: NormalMargin, kernel: Kernel) -> bool:
    return (
        isinstance(histories, NearRows)
        and not kernel._has_variances
        and margin.index.shape[1] + len(kernel._positions) <= _MOST_SLOTS
        and near_sets.is_worthwhile(margin.panel.n_rows, histories.most_given)
    )


def regressed(
    histories: Histories,
    cases: Array,
    kernel: Kernel,
    theta: Array,
    coefficients: Array | None,
) -> tuple[Array, Regressions]:
    """Return the cases' members and regressions. With `coefficients`, those have every part."""
    assert isinstance(histories, NearRows)
    panel = histories.panel
    sets = NearSets(histories.rows[cases], histories.given(cases), panel.n_rows)
    members = sets.members.clip(0)  # padding has no weight
    # Toeplitz's kernel takes a single pair for a term with a parameter of its own.
    a, b = (np.resize(own, max(len(own), 2)) for own in (sets.a, sets.b))
    rho = kernel._correlations(theta[None], Pairs.of_rows(panel, a, b))
    value, first = rho.value[0], rho.first[0]
    if coefficients is None:
        return members, sets.regress(value, first)
    mean = panel.linear_predictor(coefficients[None], slice(None), members.ravel())
    residuals = panel.y[0, members] - mean.reshape(members.shape)
    second = None if rho.second is None else rho.second[0]
    return members, sets.regress(value, first, second, residuals)


def near_tile(
    histories: Histories,
    cases: Array,
    margin: NormalMargin,
    kernel: Kernel,
    theta: Array,
) -> Tile:
    panel = margin.panel
    k, width = len(panel.columns), margin.index.shape[1]
    members, found = regressed(histories, cases, kernel, theta[width:], theta[:k])
    x = np.ascontiguousarray(panel.x[0].T[members])
    scale = margin.known_variance or theta[k]
    left, residual = found.moments.T
    variance = scale * left
    of_kernel = slice(width, None)

    by_residual, by_variance = np.zeros((2, len(cases), len(theta)))
    by_residual[:, :k] = -(found.w[:, None] @ x)[:, 0]
    by_residual[:, of_kernel] = found.growth[:, 1]
    by_variance[:, k:width] = left[:, None]
    by_variance[:, of_kernel] = scale * found.growth[:, 0]

    ratio = residual / variance
    # The slope in the variance; that in the residual is -ratio.
    in_variance = (ratio**2 - 1 / variance) / 2
    scores = in_variance[:, None] * by_variance - ratio[:, None] * by_residual

    def hessians() -> Array:
        def times(factor: Array, matrices: Array) -> Array:
            return factor[:, None, None] * matrices

        net = by_residual - ratio[:, None] * by_variance
        total = times(0.5 / variance**2, by_variance[:, None] * by_variance[..., None])
        total -= times(1 / variance, net[:, None] * net[..., None])
        total[:, of_kernel, of_kernel] += times(scale * in_variance, found.bends[:, 0])
        total[:, of_kernel, of_kernel] -= times(ratio, found.bends[:, 1])
        total[:, of_kernel, :k] -= times(ratio, found.shifts @ x)
        total[:, of_kernel, k:width] += times(in_variance, found.growth[:, 0, :, None])
        total[:, :width, of_kernel] = total[:, of_kernel, :width].swapaxes(1, 2)
        return total

    value = -(np.log(2 * np.pi * variance) + ratio * residual) / 2
    return DenseTile(value, histories.weights[cases], scores, hessians)
