"""Point out items that share an intercept or a scale by default, and should not.

A difference in their means or variances would pass for correlation, or for its lack.
"""

from collections.abc import Callable

import numpy as np

from .._checks import listing, warn
from .._data.panel import Panel
from .._parameters.base import Parameters
from .._typing import Array
from ..exceptions import DataWarning

_CLEAR = 4.5  # standard errors, which chance seldom reaches among many items
_NOTABLE = 0.1  # of a standard deviation, or of a variance


def warn_of_unlike_items(
    panel: Panel, parameters: Parameters, normal_scores: Callable[[], Array]
) -> None:
    shares_intercept = share_an_intercept(panel)
    shares_scale = "scale" in parameters.names
    if not (shares_intercept or shares_scale):
        return
    scores = normal_scores()
    squares = (scores - _means(panel, scores)[:, None]) ** 2
    remedies = []
    unlike = np.zeros(panel.n_responses, bool)
    for is_shared, values, remedy in (
        (shares_intercept, scores, "its own intercept with specific='1'"),
        (
            shares_scale,
            squares,
            "its own scale with Gaussian(scale='separate') or a margin each",
        ),
    ):
        if is_shared and (found := stand_apart(panel, values)).any():
            unlike |= found
            remedies.append(remedy)
    if remedies:
        names = listing(np.array(panel.responses)[unlike])
        warn(
            f"The items share a mean or a variance, but clearly differ in it ({names}), "
            "and that distorts the loadings. Give each "
            f"item {', and '.join(remedies)}.",
            DataWarning,
        )


def share_an_intercept(panel: Panel) -> bool:
    is_constant = panel.is_intercept
    return bool((is_constant & ~panel.specific).any())


def _means(panel: Panel, values: Array) -> Array:
    """Return each item's weighted mean over the units that have it."""
    weights = panel.observed * panel.row_weights
    return np.nansum(weights * values, axis=1) / weights.sum(axis=1)


def stand_apart(panel: Panel, values: Array, least: float = _NOTABLE) -> Array:
    """Mark the items whose mean differs from the overall mean, clearly and by much."""
    means = _means(panel, values)
    variances = _means(panel, (values - means[:, None]) ** 2)
    errors = np.sqrt(variances.mean() / panel.n_observed)
    return np.abs(means - means.mean()) > np.maximum(_CLEAR * errors, least)
