"""Weights for dropout (Robins, Rotnitzky and Zhao, 1995).

With h the chance of leaving after a visit, a response's weight is the product of
1 / (1 - h) over the unit's earlier visits.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

from .._checks import warnings_silenced
from .._numerics import scaled_pinv
from .._typing import Array
from ..exceptions import EstimationError
from .leaving import Leaving
from .panel import Panel

_DEVIANCE_TOLERANCE = 1e-10
_NO_CHANCE = 1e-7  # under separation, a fit to that tolerance ends far below this
_EXTREME_WEIGHT = 20  # the unit had under a 5% chance of being seen


def at_risk_and_left(panel: Panel) -> tuple[Array, Array]:
    """Mark the (d, n) responses that have a next visit, and those whose unit missed it."""
    order = panel.in_order_of_time
    at_risk = panel.observed.copy()
    at_risk[order[-1]] = False
    left = at_risk.copy()
    left[order[:-1]] &= ~panel.observed[order[1:]]
    return at_risk, left


def _leaving(panel: Panel) -> Leaving:
    assert panel.dropout is not None
    return panel.dropout


def _logistic_fit(panel: Panel, units: Array | float, **options: Any) -> Any:
    """Fit a row for each visit at risk, with the covariates measured in these `units`."""
    leaving = _leaving(panel)
    at_risk, left = at_risk_and_left(panel)
    unit, visit = np.nonzero(at_risk.T)
    with warnings_silenced():  # separation is judged from the hazards
        return GLM(
            pd.Series(1.0 * left[visit, unit], name="left"),
            pd.DataFrame(leaving.x[visit, :, unit] / units, columns=leaving.columns),
            Binomial(),
            freq_weights=panel.copies[unit],
        ).fit(tol=_DEVIANCE_TOLERANCE, **options)


def fit_leaving(panel: Panel) -> Any:
    """Return statsmodels' results for the model of leaving, in the covariates' own units."""
    options: dict[str, Any] = {"wls_method": "qr"}  # the default depends on the units
    if panel.cluster is not None:
        clusters = panel.cluster[np.nonzero(at_risk_and_left(panel)[0].T)[0]]
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    return _logistic_fit(panel, 1.0, **options)


def with_dropout_weights(panel: Panel) -> Panel:
    """Fit the model of leaving, if there is one, and give each response its weight."""
    if panel.dropout is None:
        return panel
    # On a common scale, least squares sets aside only the columns that a resample lacks.
    units = np.abs(panel.dropout.x).max(axis=(0, 2))
    units[units == 0] = 1
    coefficients = _logistic_fit(panel, units).params.to_numpy() / units
    panel = replace(panel, dropout=replace(panel.dropout, coefficients=coefficients))
    if _are_separated(panel, hazards(panel) > 1 - _NO_CHANCE):
        raise EstimationError(
            f"The model dropout={_leaving(panel).formula!r} has separation: it says that "
            "some units were certain to leave, so no unit that stayed can stand for them. "
            "Simplify the formula, or merge rare levels."
        )
    return replace(panel, sample_weights=_inverse_chances(panel))


def _are_separated(panel: Panel, marks: Array) -> bool:
    """Whether the marked visits are certain because some coefficient is infinite.

    If the visits in doubt determine their chances, they are only far out in a covariate.
    """
    if not marks.any():
        return False
    h = hazards(panel)
    in_doubt = (h >= _NO_CHANCE) & (h <= 1 - _NO_CHANCE)
    x = _leaving(panel).x.swapaxes(1, 2)
    x = x / np.abs(x).max(axis=(0, 1)).clip(np.finfo(float).tiny)
    rank = np.linalg.matrix_rank(x[in_doubt]) if in_doubt.any() else 0
    return bool(np.linalg.matrix_rank(x[in_doubt | marks]) > rank)


def hazards(panel: Panel) -> Array:
    """The (d, n) chances of leaving after each visit; zero where a unit is not at risk."""
    return at_risk_and_left(panel)[0] * _leaving(panel).hazards()


def _over_earlier_visits(values: Array, panel: Panel) -> Array:
    """For each visit, sum the values of those before it."""
    order = panel.in_order_of_time
    totals = np.zeros(values.shape)
    totals[order[1:]] = values[order[:-1]].cumsum(axis=0)
    return totals


def _inverse_chances(panel: Panel) -> Array:
    """One over the chance that each response was seen, and zero if it was not."""
    # A unit that was certain to leave did, and has no later response to weight.
    stayed = np.where(at_risk_and_left(panel)[1], 0, hazards(panel))
    log_chances = _over_earlier_visits(np.log1p(-stayed), panel)
    return panel.observed * np.exp(-log_chances)


def log_weight_slopes(panel: Panel) -> Array:
    """The derivatives of the log of each weight by the coefficients, (d, c, n)."""
    return _over_earlier_visits(hazards(panel)[:, None] * _leaving(panel).x, panel)


def coefficient_influence(panel: Panel) -> Array:
    """Each unit's first-order effect on the coefficients, (c, n)."""
    x = _leaving(panel).x
    h = hazards(panel)
    scores = np.einsum("dn,dcn->cn", at_risk_and_left(panel)[1] - h, x)
    weighted = x * (h * (1 - h) * panel.copies)[:, None]
    information = np.tensordot(weighted, x, ([0, 2], [0, 2]))
    # Where no unit leaves, a coefficient is infinite, and has no effect on any weight.
    return scaled_pinv(information) @ scores


def describe_weights(panel: Panel) -> list[str]:
    """Return what the summary says of the weights."""
    weights = _inverse_chances(panel)[panel.observed]
    at_risk, left = at_risk_and_left(panel)
    n_left = int(left.sum(axis=0) @ panel.copies)
    remarks = [
        f"{n_left:,} of {panel.nobs:,} units left early. Each term is weighted by the "
        f"inverse chance of being seen, from dropout={_leaving(panel).formula!r}; see "
        f"dropout_results. The weights range from {weights.min():.2f} to "
        f"{weights.max():.2f}, and the standard errors count that they were estimated."
    ]
    if weights.max() > _EXTREME_WEIGHT:
        remarks.append(
            f"Warning: some weights for dropout are extreme, up to {weights.max():.0f}, so "
            "a few units decide the later visits and the errors may be too small. Simplify "
            "the dropout formula, end at an earlier visit, or use cov_type='jackknife'."
        )
    if _are_separated(panel, at_risk & (hazards(panel) < _NO_CHANCE)):
        remarks.append(
            "The model of leaving has separation: at some values of its covariates no unit "
            "leaves. Its coefficients may then be infinite, but the weights are sound."
        )
    return remarks
