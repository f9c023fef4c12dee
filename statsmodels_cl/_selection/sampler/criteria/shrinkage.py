"""Empirical Bayes estimates of many noisy numbers at once."""

from collections.abc import Iterable

import numpy as np

from ...._typing import Array
from .. import tuning

_BINS = 160
_ITERATIONS = 60
_LEAST_WEIGHT = 1e-100
_NUMBERS_AT_ONCE = 2**16  # these stay in cache


def denoise_correlations(
    samples: Array, values: Array, n: float, zeros: float = 0.0
) -> Array:
    """Map each row of `values` to posterior means, under a prior for its row of `samples`.

    The prior is the nonparametric maximum likelihood one for Fisher's z. It
    finds whatever values are common, such as zero or that within a set of terms.
    `zeros` prior observations at zero keep a few chance values from counting.
    """
    z = _fisher(samples)
    noise = 1 / np.sqrt(max(n - 3, 1))
    low = z.min(axis=1, keepdims=True, initial=0) - 1e-9
    high = z.max(axis=1, keepdims=True, initial=0) + 1e-9
    width = (high - low) / (_BINS - 1)
    bins = np.rint((z - low) / width).astype(int)
    counts = np.array([np.bincount(row, minlength=_BINS) for row in bins], float)
    means = _posterior_means(counts, low, width, noise, zeros)
    # Interpolate between the bins.
    place = ((_fisher(values) - low) / width).clip(0, _BINS - 1)
    below = place.astype(int).clip(max=_BINS - 2)
    flat = below + _BINS * np.arange(len(means))[:, None]
    rises = np.diff(means, append=0)
    denoised = means.take(flat) + (place - below) * rises.take(flat)
    # With very many units the noise is finer than the bins: change nothing.
    return np.where(noise < width, values, denoised)


def _posterior_means(
    counts: Array, low: Array, width: Array, noise: float, zeros: float
) -> Array:
    """At each bin of each row's histogram, by the EM algorithm on a grid of atoms."""
    points = low + width * np.arange(_BINS)
    step = np.maximum(noise / 2, width)
    first = np.floor(low / step)
    n_atoms = np.ceil(points[:, -1:] / step) + 1 - first
    atoms = step * (first + np.arange(n_atoms.max()))
    distances = (points[:, :, None] - atoms[:, None]) / np.maximum(noise, width)[
        :, None
    ]
    # Weights near underflow would be slow to multiply.
    kernel = np.exp((-0.5 * distances**2).clip(np.log(_LEAST_WEIGHT)))
    # An empty bin adds nothing, and most are empty.
    most_filled = np.count_nonzero(counts, axis=1).max()
    fullest = np.arange(len(counts))[:, None], np.argsort(-counts)[:, :most_filled]
    filled = kernel[fullest]
    counts = counts[fullest][:, :, None]
    prior = 1.0 * (np.arange(atoms.shape[1]) < n_atoms)[:, :, None]
    extra = zeros * (atoms == 0)[:, :, None] + _LEAST_WEIGHT * prior
    for _ in range(_ITERATIONS):
        prior *= filled.swapaxes(1, 2) @ (counts / (filled @ prior))
        prior += extra
    return np.tanh(kernel @ (prior * atoms[:, :, None]) / (kernel @ prior))[:, :, 0]


def _fisher(correlations: Array) -> Array:
    """Return Fisher's z, kept finite."""
    return np.arctanh(correlations.clip(-0.9999, 0.9999))


def row_runs(n_rows: int, n_columns: int) -> list[slice]:
    """Split the rows, so that several steps on a run need one pass over memory."""
    step = max(_NUMBERS_AT_ONCE // n_columns, 1)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def contrast_noise(contributions: Array, columns: Array) -> Array:
    """The variance of each row's sum, less the part that all rows have in common.

    The sums run over the columns that the mask marks.
    """
    n_rows = len(contributions)
    n = int(columns.sum())
    counted = columns * 1.0
    common = np.ones(n_rows) @ contributions / n_rows
    squares = np.empty(n_rows)
    for run in row_runs(*contributions.shape):
        own = contributions[run] - common
        sums = own.dot(counted)
        squares[run] = np.square(own, out=own).dot(counted) - sums**2 / n
    return squares.clip(0) * _noise_factor(n_rows, n)


def mean_contrast_noise(runs: Iterable[Array], columns: Array) -> float:
    """The mean of `contrast_noise`, from runs of rows that are never held together."""
    n = int(columns.sum())
    counted = columns * 1.0
    n_rows = 0
    squares = 0.0
    total = np.zeros(len(columns))
    for run in runs:
        if not n_rows:
            origin = run[0].copy()  # rows that are alike then cancel exactly
        run -= origin
        n_rows += len(run)
        total += run.sum(axis=0)
        sums = run.dot(counted)
        squares += np.square(run, out=run).dot(counted).sum() - sums.dot(sums) / n
    common = total**2 @ counted - (total @ counted) ** 2 / n
    return max(float(squares - common / n_rows), 0) / n_rows * _noise_factor(n_rows, n)


def _noise_factor(n_rows: int, n: int) -> float:
    """Correct a variance for the centring of both the rows and the columns."""
    return n / max(n - 1, 1) * n_rows / max(n_rows - 1, 1)


def shrink(
    values: Array, noise: Array | float, covariate: Array | None = None
) -> Array:
    """Pull values to their mean, or line on `covariate`, as far as noise explains."""
    fitted = np.full(len(values), values.mean())
    used = 1
    if covariate is not None and len(values) > 3 and covariate.std() > 1e-6:
        centred = covariate - covariate.mean()
        fitted = fitted + centred * (centred @ values) / (centred @ centred)
        used = 2
    spread = ((values - fitted) ** 2).sum() / max(len(values) - used, 1)
    signal = max(spread - tuning.NOISE_MARGIN * float(np.mean(noise)), 0)
    return fitted + (values - fitted) * signal / np.maximum(signal + noise, 1e-300)
