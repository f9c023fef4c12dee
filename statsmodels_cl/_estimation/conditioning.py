"""The latent normals of new rows, given the limits within which the observed ones lie.

A continuous response has equal limits, and the result is exact: simple kriging. Given an
interval, a normal vector is no longer normal. It is replaced by the normal with the same
mean and covariance, as in Mendell and Elston (1974) and Minka (2001).
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._latent import NORMAL
from .._typing import Array

_KNOWN = 1e-13  # a row with less variance left tells nothing new
_NARROW = 1e-4  # in standard deviations; such an interval is as good as its middle
_PROPAGATIONS = 12  # a fixed number keeps the result smooth in the parameters


def truncated(
    mean: Array, variance: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Differentiate the log-probability of a normal's interval by its mean.

    With that slope and minus that curvature, anything whose covariance with the normal is c
    gains c * slope in its mean, and loses c^2 * curvature of its variance.
    """
    sd = np.sqrt(variance.clip(_KNOWN))
    start = (low - mean) / sd
    end = (high - mean) / sd
    is_narrow = end - start < _NARROW
    slope = (start + end) / 2
    curvature = np.ones(slope.shape)
    if not is_narrow.all():
        within = NORMAL.log_probability(start, end + is_narrow)
        second = within.second()
        twice = (
            second["low", "low"] + 2 * second["low", "high"] + second["high", "high"]
        )
        slope = np.where(is_narrow, slope, -within.first["low"] - within.first["high"])
        curvature = np.where(is_narrow, 1, (-twice).clip(0, 1))
    is_news = variance > _KNOWN
    return is_news * slope / sd, is_news * curvature / sd**2


class Conditional:
    """For g sets of l observed rows, which are taken in one after another.

    Only the lower halves of the (g, l, l) `matrices` are read. The limits are (g, l).
    """

    def __init__(self, matrices: Array, low: Array, high: Array) -> None:
        # Column j becomes the covariances with row j, given the rows before it.
        columns = np.tril(matrices)
        self._slopes = np.zeros(low.shape)
        self._curvatures = np.zeros(low.shape)
        for j in range(low.shape[1]):
            earlier = columns[:, j, :j]
            losses = (earlier * self._curvatures[:, :j])[:, :, None]
            columns[:, j:, j] -= (columns[:, j:, :j] @ losses)[:, :, 0]
            mean = (earlier * self._slopes[:, :j]).sum(axis=1)
            self._slopes[:, j], self._curvatures[:, j] = truncated(
                mean, columns[:, j, j], low[:, j], high[:, j]
            )
        self._triangles = np.tril(columns * self._curvatures[:, None], -1)
        self._triangles += np.eye(low.shape[1])

    def predict(self, correlations: Array) -> tuple[Array, Array]:
        """Return the (g, t) means and variances of new rows with (g, l, t) correlations."""
        covariances = np.linalg.solve(self._triangles, correlations)
        mean = np.einsum("gl,glt->gt", self._slopes, covariances)
        variance = 1 - np.einsum("gl,glt->gt", self._curvatures, covariances**2)
        return mean, variance.clip(0)


def given_levels(
    shared: Any, own: float, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return the new rows' means and variances, where z = Z u + noise of variance `own`.

    The sparse Z has the observed rows first, and as many entries in each row. For
    continuous responses this solves Henderson's mixed model equations.
    """
    n = len(low)
    of_observed = shared[:n]
    columns = shared.indices.reshape(shared.shape[0], -1)
    entries = shared.data.reshape(columns.shape)
    mean = np.zeros(len(columns))
    variance = (entries**2).sum(axis=1)
    # Each observed row stands for a normal factor in its own part of Z u.
    precisions = np.zeros(n)
    shifts = np.zeros(n)
    for _ in range(1 if (low == high).all() else _PROPAGATIONS):
        remaining = 1 - precisions * variance[:n]
        spread = variance[:n] / remaining  # given the other rows
        centre = (mean[:n] - variance[:n] * shifts) / remaining
        slope, curvature = truncated(centre, spread + own, low, high)
        precisions = curvature / (1 - curvature * spread)
        shifts = (slope + curvature * centre) / (1 - curvature * spread)
        information = (of_observed.T @ sparse.diags(precisions) @ of_observed).toarray()
        information[np.diag_indices_from(information)] += 1
        covariance = linalg.inv(information, overwrite_a=True)
        mean = shared @ (covariance @ (of_observed.T @ shifts))
        among = covariance[columns[:, :, None], columns[:, None]]
        variance = np.einsum("ia,iab,ib->i", entries, among, entries)
    return mean[n:], variance[n:] + own
