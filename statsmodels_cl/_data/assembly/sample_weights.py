"""Sampling weights: inverse probabilities, of which only the ratios matter."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from ..panel import Panel
from ..terms import MARGINAL, PAIR_CONDITIONAL, PAIRWISE, SEQUENTIAL, USER, TermSet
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
    if weights is None or panel.groups is None:
        return panel.weights_vary
    return not same_values(panel.groups.of_first_rows(weights), weights).all()


def check_weighted_terms(panel: Panel, terms: TermSet) -> None:
    """With weights that vary within a unit, each term must have a latest response."""
    if panel.dropout is not None and USER in terms.kind:
        raise ValueError(
            "dropout= cannot tell which visits a user-written Term needs. Derive a class "
            "from families.Family, whose terms name their responses."
        )
    if not panel.weights_vary or panel.dropout is not None:
        return
    others = np.flatnonzero(
        ~np.isin(terms.kind, [MARGINAL, PAIRWISE, PAIR_CONDITIONAL, SEQUENTIAL])
    )
    if others.size:
        raise ValueError(
            f"sample_weights vary within a unit, so the term {terms.names[others[0]]!r} "
            "has no one weight. Use marginal or pairwise terms, or one weight for each unit."
        )
    if panel.times is None and (terms.kind != MARGINAL).any():
        raise ValueError(
            "sample_weights vary within a unit, and a pair takes that of its later visit, "
            f"but the order of {listing(panel.responses, 3)} is not known. Make time "
            "numeric, dates or an ordered categorical."
        )


def normalized(panel: Panel) -> Panel:
    """Give the weights a mean of one, so that a common factor changes nothing."""
    if panel.sample_weights is None:
        return panel
    weights = panel.sample_weights / panel.sample_weights.max()
    counts = (weights > 0) * panel.copies
    return replace(
        panel, sample_weights=weights * counts.sum() / (counts * weights).sum()
    )
