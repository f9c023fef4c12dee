"""Confidence limits that stay inside a range."""

import numpy as np
import pandas as pd
from scipy import special, stats

from ..._checks import check_level
from ..._fitting.record import FitRecord
from ..._typing import Array


def critical_value(alpha: float, df: Array | float) -> Array:
    """That of t, which is the normal's where `df` is infinite."""
    tail = check_level("alpha", alpha) / 2
    # Each quantile of t takes microseconds, and predictions may be millions.
    distinct, place = np.unique(df, return_inverse=True)
    values = np.where(
        np.isinf(distinct), stats.norm.isf(tail), stats.t.isf(tail, distinct)
    )
    return values[place].reshape(np.shape(df))


def two_sided_pvalues(statistics: Array, df: Array) -> Array:
    size = np.abs(statistics)
    return 2 * np.where(np.isinf(df), stats.norm.sf(size), stats.t.sf(size, df))


def limits(
    value: Array, margin: Array, lower: Array | float, upper: Array | float
) -> tuple[Array, Array]:
    """Return value -/+ margin, taken on the log or logit scale where it is bounded.

    For a correlation the logit scale is Fisher's z.
    """
    signs = np.array([-1, 1]).reshape(2, *[1] * value.ndim)
    above = value - lower
    width = np.subtract(upper, lower)
    with np.errstate(all="ignore"):
        one_sided = lower + above * np.exp(signs * margin / above)
        share = above / width
        logit = special.logit(share) + signs * margin / (above * (1 - share))
        two_sided = lower + width * special.expit(logit)
    bounded = np.where(np.isfinite(upper), two_sided, one_sided)
    interior = np.isfinite(lower) & (value > lower) & (value < upper)
    low, high = np.where(
        interior, bounded, np.clip(value + signs * margin, lower, upper)
    )
    return low, high


def conf_int(record: FitRecord, alpha: float) -> pd.DataFrame:
    parameters = record.problem.parameters
    margin = critical_value(alpha, record.df_params) * record.errors
    ends = limits(record.params, margin, parameters.lower, parameters.upper)
    return pd.DataFrame(np.column_stack(ends), record.problem.names)
