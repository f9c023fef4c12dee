"""Empirical Bayes estimates of many noisy numbers at once."""

import numpy as np

from .._typing import Array
from . import tuning

_BINS = 160
_ITERATIONS = 60


class CorrelationDenoiser:
    """Maps a sample correlation to its posterior mean, under a fitted prior.

    The prior is the nonparametric maximum likelihood one for Fisher's z. It
    finds whatever values are common, such as zero or that within a set of terms.
    `zeros` prior observations at zero keep a few chance values from counting.
    """

    def __init__(self, sample: Array, n: float, zeros: float = 0.0) -> None:
        z = _fisher(sample)
        noise = 1 / np.sqrt(max(n - 3, 1))
        low = min(z.min(), 0) - 1e-9
        high = max(z.max(), 0) + 1e-9
        self._points = np.linspace(low, high, _BINS)
        width = self._points[1] - low
        counts = np.bincount(np.rint((z - low) / width).astype(int), minlength=_BINS)
        step = max(noise / 2, width)
        atoms = step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
        # With very many units the noise is finer than the bins: change nothing.
        self._precise = noise < width
        spread = max(noise, width)
        kernel = np.exp(-0.5 * ((self._points[:, None] - atoms) / spread) ** 2) + 1e-200
        prior = np.ones(len(atoms))
        extra = zeros * (atoms == 0)
        for _ in range(_ITERATIONS):
            prior = prior * ((counts / (kernel @ prior)) @ kernel) + extra
        self._means = np.tanh(kernel @ (prior * atoms) / (kernel @ prior))

    def __call__(self, correlations: Array) -> Array:
        if self._precise:
            return correlations
        return np.interp(_fisher(correlations), self._points, self._means)


def _fisher(correlations: Array) -> Array:
    return np.arctanh(correlations.clip(-0.9999, 0.9999))


def contrast_noise(contributions: Array, columns: Array) -> Array:
    """The variance of each row's sum, less the part that all rows have in common.

    The sums run over the columns that the mask marks.
    """
    n_rows = len(contributions)
    n = int(columns.sum())
    common = contributions.mean(axis=0)
    squares = np.empty(n_rows)
    for start in range(0, n_rows, step := max(2**16 // n, 1)):
        own = (contributions[start : start + step] - common) * columns
        squares[start : start + step] = (
            np.einsum("mn,mn->m", own, own) - own.sum(axis=1) ** 2 / n
        )
    return squares.clip(0) * n / max(n - 1, 1) * n_rows / max(n_rows - 1, 1)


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
