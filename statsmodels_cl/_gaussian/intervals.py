"""The latent normals of new rows, given the limits within which the observed ones lie.

A continuous response has equal limits, and the result is exact: simple kriging. Given an
interval, a normal vector is no longer normal. Expectation propagation (Minka, 2001) puts a
noisy observation in the place of each interval, such that the row has the same mean and
variance under both, given all the other rows.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._latent import NORMAL
from .._typing import Array

_LEAST_VARIANCE = 1e-11  # keeps the matrix of a smooth field invertible
_ROUNDING = 1e-8  # in the share of a variance that other rows explain
_VAGUE = 1e4  # the variance of an observation that tells nothing
_NARROW = 1e-4  # in standard deviations; such an interval is as good as its middle
# Fixed numbers of steps keep the result smooth in the parameters, for the delta method.
_SWEEPS = 3  # over the rows, one after another
_JOINT_UPDATES = 12  # of all rows at once


def _truncated(
    mean: Array, variance: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Differentiate the log-probability of a normal's interval by its mean.

    With that slope and minus that curvature, anything whose covariance with the normal is c
    gains c * slope in its mean, and loses c^2 * curvature of its variance.
    """
    sd = np.sqrt(variance.clip(_LEAST_VARIANCE))
    start = (low - mean) / sd
    end = (high - mean) / sd
    is_narrow = end - start < _NARROW
    slope = (start + end) / 2
    curvature = np.ones(slope.shape)
    if not is_narrow.all():
        _, once, twice = NORMAL.log_probability_by_centre(start, end + is_narrow)
        slope = np.where(is_narrow, slope, once)
        curvature = np.where(is_narrow, 1, (-twice).clip(0, 1))
    return slope / sd, curvature / sd**2


class GivenLimits:
    """Given g sets of l observed rows, with (g, l, l) correlations and (g, l) limits."""

    def __init__(self, matrices: Array, low: Array, high: Array) -> None:
        self._values, noise = low, np.full(low.shape, _LEAST_VARIANCE)
        if (low < high).any():
            self._values, noise = _noisy_observations(matrices, low, high)
        self._noise = noise
        self._matrices = matrices + noise[:, :, None] * np.eye(low.shape[1])

    def predict(self, correlations: Array) -> tuple[Array, Array]:
        """Return the (g, t) means and variances of new rows with (g, l, t) correlations."""
        slopes = np.linalg.solve(self._matrices, correlations)
        mean = np.einsum("gl,glt->gt", self._values, slopes)
        return mean, (1 - (slopes * correlations).sum(axis=1)).clip(0)

    def left_out(self) -> tuple[Array, Array]:
        """Return the (g, l) means and variances of each observed row, given the others."""
        precision = np.linalg.inv(self._matrices)
        diagonal = np.einsum("gii->gi", precision)
        mean = (
            self._values - np.einsum("gij,gj->gi", precision, self._values) / diagonal
        )
        return mean, (1 / diagonal - self._noise).clip(0)


def are_proper(matrices: Array, correlations: Array) -> bool:
    """Whether each new row has a joint distribution with the observed ones."""
    try:
        roots = np.linalg.cholesky(
            matrices + _LEAST_VARIANCE * np.eye(matrices.shape[1])
        )
    except np.linalg.LinAlgError:
        return False
    explained = (np.linalg.solve(roots, correlations) ** 2).sum(axis=1)
    return not (explained > 1 + _ROUNDING).any()


def _noisy_observations(
    matrices: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return the values that stand for the intervals, and the variances of their noise."""
    length = low.shape[1]
    values = np.zeros(low.shape)
    noise = np.full(low.shape, _VAGUE)
    precision = np.linalg.inv(matrices + _VAGUE * np.eye(length))
    for j in np.tile(np.arange(length), _SWEEPS):
        row = precision[:, j].copy()
        # The moments of row j, given the others.
        mean = values[:, j] - (row * values).sum(axis=1) / row[:, j]
        variance = (1 / row[:, j] - noise[:, j]).clip(_LEAST_VARIANCE)
        slope, curvature = _truncated(mean, variance, low[:, j], high[:, j])
        total = 1 / curvature.clip(1 / _VAGUE, 1 / (variance + _LEAST_VARIANCE))
        values[:, j] = mean + slope * total
        noise[:, j] = total - variance
        # Sherman and Morrison's update, after which the j-th diagonal entry is 1 / total.
        factor = (1 / total - row[:, j]) / row[:, j] ** 2
        precision += (factor[:, None] * row)[:, :, None] * row[:, None]
    return values, noise


def given_levels(shared: Any, own: float, low: Array, high: Array) -> Array:
    """Return each row's mean and variance given the other observed ones, (2, n).

    Here z = Z u + noise of variance `own`. The sparse Z has the observed rows first, and as
    many entries in each row. For continuous responses this solves Henderson's mixed model
    equations.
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

    def given_the_others() -> tuple[Array, Array]:
        remaining = 1 - precisions * variance[:n]
        return (mean[:n] - variance[:n] * shifts) / remaining, variance[:n] / remaining

    for _ in range(1 if (low == high).all() else _JOINT_UPDATES):
        centre, spread = given_the_others()
        slope, curvature = _truncated(centre, spread + own, low, high)
        precisions = curvature / (1 - curvature * spread)
        shifts = (slope + curvature * centre) / (1 - curvature * spread)
        information = (of_observed.T @ sparse.diags(precisions) @ of_observed).toarray()
        information[np.diag_indices_from(information)] += 1
        covariance = linalg.inv(information, overwrite_a=True)
        mean = shared @ (covariance @ (of_observed.T @ shifts))
        among = covariance[columns[:, :, None], columns[:, None]]
        variance = np.einsum("ia,iab,ib->i", entries, among, entries)
    mean[:n], variance[:n] = given_the_others()
    return np.array([mean, variance + own])
