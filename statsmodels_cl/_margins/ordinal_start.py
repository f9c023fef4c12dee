"""Ordinal coefficients by least squares on the levels' scores, to start a fit from.

The latent variable x'b + e is taken to be normal, so that its mean in each level is
known. Regressing those means on x gives b over the latent standard deviation, shrunk by
the share of the latent variance that the levels keep.
"""

from dataclasses import replace

import numpy as np

from .._data.panel import Panel
from .._typing import Array
from .least_squares import least_squares

_MOST_EXPLAINED = 0.75  # beyond it, the latent variable is too far from normal


def regress_scores(
    panel: Panel, scores: Array, have_common_thresholds: bool
) -> tuple[Array, float]:
    """Return the (d, k) probit coefficients and the latent standard deviation.

    `scores` are the latent means of the responses' levels, (d, n).
    """
    weights = panel.observed * panel.row_weights
    scores = np.nan_to_num(scores)
    axes = (0, 2) if have_common_thresholds else 2
    by_cell = weights[:, None]
    totals = by_cell.sum(axis=axes, keepdims=True).clip(np.finfo(float).tiny)
    means = (by_cell * panel.x).sum(axis=axes, keepdims=True) / totals
    # A constant must become zero, and not rounding error that could be scaled up.
    seen = np.where(by_cell > 0, panel.x, np.nan)
    varies = np.fmax.reduce(seen, axes) > np.fmin.reduce(seen, axes)
    centred = replace(panel, x=(panel.x - means) * varies[..., None])
    kept = np.average(scores**2, weights=weights)
    if not kept > 0:
        return np.zeros(means.shape[:2]), 1.0
    slopes = least_squares(centred, scores / kept, weights)
    fitted = centred.linear_predictor(slopes, slice(None))
    explained = np.average(fitted**2, weights=weights)
    if explained > _MOST_EXPLAINED:
        slopes *= np.sqrt(_MOST_EXPLAINED / explained)
    latent_sd = 1 / np.sqrt(1 - min(explained, _MOST_EXPLAINED))
    return slopes * latent_sd, float(latent_sd)
