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
        shared = ~panel.specific
        self.coefficients[:, shared] = self.parameters.add(
            list(names[shared]), COEFFICIENT
        )
        has_own = np.tile(panel.specific, (panel.n_responses, 1))
        if panel.absorbed_column is not None:
            has_own[panel.is_ordinal, panel.absorbed_column] = False
        labels = [f"{panel.responses[j]}:{names[k]}" for j, k in np.argwhere(has_own)]
        self.coefficients[has_own] = self.parameters.add(labels, SPECIFIC)

    @cached_property
    def lone_parameters(self) -> Array:
        return np.setdiff1d(self.coefficients[lone_coefficients(self.panel)], UNUSED)

    def linear(self, params: Array, panel: Panel) -> Array:
        """The linear predictor of every response, (d, n)."""
        return panel.linear_predictor(gather(params, self.coefficients), slice(None))
