"""Sampling weights: inverse probabilities, of which only the ratios matter."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..panel import Panel
from .long import same_values


def sampled_rows(weights: Array, usable: Array, index: pd.Index) -> Array:
    """Mark the usable rows that have weight. The others need none."""
    for fault, marks in ("missing", np.isnan(weights)), ("negative", weights < 0):
        if (marks & usable).any():
            raise ValueError(
                f"sample_weights is {fault} in the row {listing(index[marks & usable], 3)}. "
                "A weight is one over the probability of being observed; correct it, or "
                "give 0 to leave the row out."
            )
    sampled = usable & (weights > 0)
    if not sampled.any():
        raise ValueError("No usable row is left: sample_weights is zero in each.")
    return sampled


def vary_within_units(panel: Panel) -> bool:
    """Whether a unit's responses, or a group's rows, have weights of their own."""
    weights = panel.sample_weights
    if weights is None or panel.weights_vary:
        return panel.weights_vary
    return not same_values(panel.groups.of_first_rows(weights), weights).all()


def normalized(panel: Panel) -> Panel:
    """Give the weights a mean of one, so that a common factor changes nothing."""
    if panel.sample_weights is None:
        return panel
    weights = panel.sample_weights / panel.sample_weights.max()
    counts = (weights > 0) * panel.copies
    return replace(
        panel, sample_weights=weights * counts.sum() / (counts * weights).sum()
    )
