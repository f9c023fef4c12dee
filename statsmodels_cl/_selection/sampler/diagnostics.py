"""Whether the chains have settled, and how precise their frequencies are."""

import numpy as np
from scipy import fft

from ..._typing import Array
from .rules import Trace

_CONTROL_SHARE = 0.1
_BATCHES = 10


def control_chart(values: Array) -> tuple[float, float]:
    """Return Qian and Zhao's 90% limit, and the share of later sweeps above it.

    The limit comes from the first half of the (chains, sweeps) values.
    """
    half = values.shape[1] // 2
    early = values[:, :half]
    late = values[:, half:]
    early = early[np.isfinite(early)]
    if early.size < 2:
        return np.nan, np.nan
    least = early.min()
    spread = early.var(ddof=1) + (early.mean() - least) ** 2
    limit = least + np.sqrt(spread / _CONTROL_SHARE)
    return float(limit), float((late > limit + 1e-9).mean())


def rhat_and_effective_size(values: Array) -> tuple[float, float]:
    """Split R-hat, and the effective size by Geyer's initial positive sequence."""
    n = values.shape[1] // 2
    halves = np.r_[values[:, :n], values[:, values.shape[1] - n :]]
    if n < 2 or not np.isfinite(halves).all():
        return np.nan, np.nan
    if np.ptp(halves) < 1e-9:
        return 1.0, float(halves.size)
    centred = halves - halves.mean(axis=1, keepdims=True)
    power = np.abs(fft.rfft(centred, 2 * n)) ** 2
    autocovariance = fft.irfft(power)[:, :n].mean(axis=0) / (n - 1)
    within = autocovariance[0]
    pooled = within * (n - 1) / n + halves.mean(axis=1).var(ddof=1)
    correlation = 1 - (within - autocovariance) / pooled
    pairs = correlation[: n // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    rhat = np.sqrt(pooled / within) if within > 1e-24 else np.inf
    return float(rhat), float(halves.size / max(time, 1))


def diagnose(trace: Trace) -> dict[str, float | bool]:
    """Return the control chart, R-hat and effective size of the sweeps after burn-in."""
    kept = trace.penalized[:, trace.settings.burn_in :]
    limit, share = control_chart(kept)
    rhat, effective_size = rhat_and_effective_size(kept)
    return {
        "control_limit": limit,
        "share_above_limit": share,
        "in_control": bool(share <= _CONTROL_SHARE),
        "rhat": rhat,
        "ess": effective_size,
    }


def frequency_errors(trace: Trace) -> Array:
    """Monte Carlo errors of the inclusion frequencies, by batch means."""
    kept = trace.compositions[:, trace.settings.burn_in :]
    batches = np.array_split(kept, min(_BATCHES, kept.shape[1]), axis=1)
    means = np.concatenate([batch.mean(axis=1) for batch in batches])
    if len(means) < 2:
        return np.full(kept.shape[2], np.nan)
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))
