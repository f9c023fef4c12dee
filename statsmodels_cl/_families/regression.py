"""The linear predictor that the built-in families share."""

from functools import cached_property

import numpy as np

from .._data.leverage import lone_coefficients
from .._data.panel import Panel
from .._data.terms import TermSet
from .._likelihood.base import Likelihood
from .._likelihood.parameters import COEFFICIENT, SPECIFIC, Parameters
from .._typing import Array


class RegressionLikelihood(Likelihood):
    """Starts the parameters with the shared, then the specific, coefficients."""

    coefficients: Array

    def __init__(self, panel: Panel, terms: TermSet) -> None:
        self.panel = panel
        self.terms = terms
        self.parameters = Parameters()
        names = np.array(panel.columns, object)
        own = names[panel.specific]
        labels = [f"{response}:{name}" for response in panel.responses for name in own]
        shared = self.parameters.add(list(names[~panel.specific]), COEFFICIENT)
        specific = self.parameters.add(labels, SPECIFIC)
        self.coefficients = np.empty((panel.n_responses, len(names)), int)
        self.coefficients[:, ~panel.specific] = shared
        self.coefficients[:, panel.specific] = specific.reshape(
            panel.n_responses, len(own)
        )

    @cached_property
    def lone_parameters(self) -> Array:
        return np.unique(self.coefficients[lone_coefficients(self.panel)])

    def linear(self, params: Array, panel: Panel) -> Array:
        """The linear predictor of every response, (d, n)."""
        return panel.linear_predictor(params[self.coefficients], slice(None))
