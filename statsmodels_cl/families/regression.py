"""The linear predictor that the built-in families share."""

from functools import cached_property

import numpy as np

from .._typing import Array
from ..data.leverage import lone_coefficients
from ..data.panel import Panel
from ..likelihood.base import Likelihood
from ..likelihood.parameters import COEFFICIENT, SPECIFIC, Parameters
from ..terms import TermSet


class RegressionLikelihood(Likelihood):
    """Starts the parameters with the shared, then the specific, coefficients."""

    def __init__(self, panel: Panel, terms: TermSet) -> None:
        self.panel, self.terms = panel, terms
        self.parameters = Parameters()
        names = np.array(panel.columns, object)
        shared, own = names[~panel.specific], names[panel.specific]
        labels = [f"{response}:{name}" for response in panel.responses for name in own]
        self.coefficients = np.empty((panel.n_responses, len(names)), int)
        self.coefficients[:, ~panel.specific] = self.parameters.add(
            list(shared), COEFFICIENT
        )
        self.coefficients[:, panel.specific] = self.parameters.add(
            labels, SPECIFIC
        ).reshape(panel.n_responses, len(own))

    @cached_property
    def lone_parameters(self) -> Array:
        return np.unique(self.coefficients[lone_coefficients(self.panel)])

    def linear(self, params: Array, panel: Panel) -> Array:
        """The linear predictor of every response, (d, n)."""
        return panel.linear_predictor(params[self.coefficients], slice(None))

    def least_squares(self, working: Array, weights: Array) -> Array:
        """Parameters whose linear predictor is nearest the (d, n) `working` values."""
        panel, params = self.panel, np.zeros(len(self.parameters))
        own, x = panel.specific, panel.x
        if not len(own):
            return params
        gram = np.empty((panel.n_responses, len(own), len(own)))
        for j in range(len(own)):
            gram[:, j] = np.einsum("dn,dkn->dk", weights * x[:, j], x)
        inverse = _scaled_pinv(gram[:, own][:, :, own])
        link = inverse @ gram[:, own][:, :, ~own]
        reduced = gram[:, ~own][:, :, ~own] - gram[:, ~own][:, :, own] @ link
        reduced_inverse = _scaled_pinv(reduced.sum(axis=0))
        # The second round mends rounding where the responses are far from zero.
        for _ in range(2):
            residual = np.where(weights > 0, working - self.linear(params, panel), 0)
            moments = np.einsum("dn,dkn->dk", weights * residual, x)
            left = moments[:, ~own] - np.einsum("dab,da->db", link, moments[:, own])
            shared = reduced_inverse @ left.sum(axis=0)
            params[self.coefficients[0, ~own]] += shared
            params[self.coefficients[:, own]] += (
                np.einsum("dab,db->da", inverse, moments[:, own]) - link @ shared
            )
        return params


def _scaled_pinv(matrices: Array) -> Array:
    if not matrices.size:
        return matrices
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    outer = scale[..., :, None] * scale[..., None, :]
    return np.linalg.pinv(matrices * outer, 1e-14, hermitian=True) * outer
