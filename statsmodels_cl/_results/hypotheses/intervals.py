"""Confidence limits that stay inside a range."""

import numpy as np
import pandas as pd
from scipy import special, stats

from ..._checks import check_level
from ..._typing import Array
from ..._workflow.record import FitRecord


def critical_value(alpha: float, df: float | None) -> float:
    tail = check_level("alpha", alpha) / 2
    return float(stats.norm.isf(tail) if df is None else stats.t.isf(tail, df))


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
    margin = critical_value(alpha, record.df) * record.errors
    ends = limits(record.params, margin, parameters.lower, parameters.upper)
    return pd.DataFrame(np.column_stack(ends), record.problem.names)
