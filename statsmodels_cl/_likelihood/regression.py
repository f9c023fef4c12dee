"""The linear predictor that the built-in families share."""

from functools import cached_property

import numpy as np

from .._data.leverage import lone_coefficients
from .._data.panel import Panel
from .._parameters.base import COEFFICIENT, SPECIFIC, UNUSED, Parameters, gather
from .._terms.base import Terms
from .._typing import Array
from .base import Likelihood


class RegressionLikelihood(Likelihood):
    """Starts the parameters with the shared, then the specific, coefficients."""

    coefficients: Array

    def __init__(self, panel: Panel, terms: Terms) -> None:
        self.panel = panel
        self.terms = terms
        self.parameters = Parameters()
        names = np.array(panel.columns, object)
        self.coefficients = np.full((panel.n_responses, len(names)), UNUSED)
        is_used = np.ones(self.coefficients.shape, bool)
        if panel.idle is not None:
            is_used &= ~panel.idle
        shared = ~panel.specific & is_used.any(axis=0)
        self.coefficients[:, shared] = self.parameters.add(
            list(names[shared]), COEFFICIENT
        )
        self.coefficients[~is_used] = UNUSED
        has_own = panel.specific & is_used
        labels = [f"{panel.responses[j]}:{names[k]}" for j, k in np.argwhere(has_own)]
        self.coefficients[has_own] = self.parameters.add(labels, SPECIFIC)

    @cached_property
    def lone_parameters(self) -> Array:
        return np.setdiff1d(
            self.coefficients[lone_coefficients(self.panel.without_idle())], UNUSED
        )

    def linear(self, params: Array, panel: Panel) -> Array:
        """The linear predictor of every response, (d, n)."""
        return panel.linear_predictor(gather(params, self.coefficients), slice(None))
