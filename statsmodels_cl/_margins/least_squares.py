"""Weighted least squares for shared and specific coefficients, to start a fit from.

With X the shared columns and Z_j those of response j alone, the normal equations are
solved by eliminating each Z_j first, so that the cost is linear in the responses.
"""

import numpy as np

from .._data.panel import Panel
from .._numerics import scaled_pinv
from .._typing import Array


def least_squares(panel: Panel, working: Array, weights: Array) -> Array:
    """Return the (d, k) coefficients whose linear predictor is nearest `working`."""
    panel = panel.without_idle()
    own = panel.specific
    shared = ~own
    coefficients = np.zeros((panel.n_responses, len(own)))
    if not len(own):
        return coefficients
    gram = np.empty((panel.n_responses, len(own), len(own)))
    for j in range(len(own)):
        gram[:, j] = np.einsum("dn,dkn->dk", weights * panel.x[:, j], panel.x)
    own_inverse = scaled_pinv(gram[:, own][:, :, own])
    shared_on_own = own_inverse @ gram[:, own][:, :, shared]
    reduced = gram[:, shared][:, :, shared] - gram[:, shared][:, :, own] @ shared_on_own
    reduced_inverse = scaled_pinv(reduced.sum(axis=0))
    # The second round mends rounding where the responses are far from zero.
    for _ in range(2):
        fitted = panel.linear_predictor(coefficients, slice(None))
        residual = np.where(weights > 0, working - fitted, 0)
        moments = np.einsum("dn,dkn->dk", weights * residual, panel.x)
        explained = np.einsum("dab,da->db", shared_on_own, moments[:, own])
        step = reduced_inverse @ (moments[:, shared] - explained).sum(axis=0)
        own_step = np.einsum("dab,db->da", own_inverse, moments[:, own])
        coefficients[:, shared] += step
        coefficients[:, own] += own_step - shared_on_own @ step
    return coefficients
