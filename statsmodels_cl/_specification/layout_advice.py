"""Notice when a table of units by responses suits the data badly."""

import numpy as np

from .._data.assembly.assemble import Dataset
from .._data.panel import Panel
from .._families.base import Distribution
from .._terms.base import PAIR_CONDITIONAL, PAIRWISE, Terms
from .._typing import Array

_MOSTLY_EMPTY = 0.5
_REAL_LOSS = 0.85  # an efficiency below this, at any correlation, is worth a remark


def layout_advice(dataset: Dataset, family: Distribution, terms: Terms) -> list[str]:
    """Return remarks for the summary."""
    panel = dataset.panel
    pairs = terms.of_kind(PAIRWISE, PAIR_CONDITIONAL)
    if not pairs.size or family.kernel is None or panel.observed.all():
        return []
    advice = []
    empty = 1 - panel.observed.mean()
    if dataset.layout.is_long and empty > _MOSTLY_EMPTY:
        advice.append(
            f"The table of units by times is {empty:.0%} empty. If units have times of "
            "their own, give them as coords= in place of time=. If the rows have no "
            "times, give groups= alone."
        )
    has_shared_coefficients = not panel.specific.all()
    if terms.size_weights or panel.weights_vary or not has_shared_coefficients:
        return advice
    efficiency = _efficiency_of_equal_weights(panel, terms, pairs)
    if efficiency < _REAL_LOSS:
        advice.append(
            "Units have unequal numbers of responses, and equal weights on the pairs favour "
            f"the large ones. For a mean, that wastes about {1 - efficiency:.0%} of the "
            "precision or more. Give size_weights=True."
        )
    return advice


def _efficiency_of_equal_weights(panel: Panel, terms: Terms, pairs: Array) -> float:
    """Return the variance of a mean under size weights, over that under equal weights.

    A unit's own mean has the variance rho + (1 - rho) / n. The ratio lies between its
    values at rho = 0 and rho = 1, and the higher one is returned.
    """
    observed = panel.observed
    n_pairs = (terms.pair_graph(len(observed)) @ observed * observed).sum(axis=0)
    sizes = panel.sizes.clip(1)
    singles = np.delete(terms.first, pairs)
    n_margins = observed[singles].sum(axis=0)
    equal = n_margins + 2 * n_pairs
    by_size = np.where(sizes > 1, n_margins + 2 * n_pairs / (sizes - 1).clip(1), 1)

    def variance(weights: Array, of_unit: Array | float) -> float:
        return panel.copies @ (weights**2 * of_unit) / (panel.copies @ weights) ** 2

    return max(
        variance(by_size, own) / variance(equal, own) for own in (1 / sizes, 1.0)
    )
