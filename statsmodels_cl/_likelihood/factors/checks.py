"""Refuse the items, covariates and groups that a factor model cannot describe."""

import numpy as np

from ..._checks import listing, warn
from ..._data.panel import INTERCEPTS, Panel
from ..._kernels.factor import Factor
from ..._latent import NORMAL
from ..._margins.normal import NormalMargin
from ..._margins.ordinal import OrdinalMargin
from ..._typing import Array
from ...exceptions import DataWarning, EstimationError
from ..latent import LatentLikelihood
from .cells import columns_in_text, covariates_by_unit

_WHICH = "With by=, or with covariates in its text, a factor model"


def check_model(panel: Panel, pooled: LatentLikelihood, factor: Factor) -> None:
    """These faults need no look at the rows."""
    if pooled.kernel is None:
        raise ValueError(f"{_WHICH} has no fit by marginal terms alone.")
    if fault := _fault_of_margins(panel, pooled):
        raise ValueError(f"{_WHICH} cannot take {fault}.")
    lacks_thresholds = panel.is_ordinal.any() and "thresholds" not in factor.equal
    if lacks_thresholds and "intercepts" in factor.equal:
        raise ValueError(
            "An ordinal item's intercept means nothing unless its thresholds are equal. "
            "Add 'thresholds' to equal=."
        )
    in_formula = True if panel.idle is None else ~panel.idle.all(axis=0)
    if (is_twice := columns_in_text(panel) & in_formula).any():
        column = panel.columns[is_twice.argmax()]
        raise ValueError(
            f"{column!r} is a covariate both in Factor's text and in the formula, or exog. "
            "Name it in the text alone, and use from_formula with the right side '~ 1'."
        )


def _fault_of_margins(panel: Panel, pooled: LatentLikelihood) -> str | None:
    for margin in pooled.margins:
        own = margin.uncensored
        if isinstance(own, NormalMargin):
            if own.known_variance is not None:
                return "a known scale"
            if not np.isin(panel.columns, INTERCEPTS).any():
                return "continuous items without an intercept"
        elif not (isinstance(own, OrdinalMargin) and own.link is NORMAL):
            return (
                f"the margin of {listing(own.panel.responses)}. Use Gaussian(), or "
                "Ordinal() with its probit link, which serves binary items too"
            )
        elif own._nominal or not own.panel.has_own_thresholds.all():
            return "nominal effects or common thresholds"
    if not pooled.margins.copula.is_normal:
        return "a t copula"
    return None if panel.offset is None else "an offset"


def check_covariates(panel: Panel, of_factors: Array) -> None:
    """`of_factors` marks the columns that are covariates of a factor."""
    differs = (panel.x != covariates_by_unit(panel)) & panel.observed[:, None]
    if (varies := differs.any(axis=(0, 2)) & of_factors).any():
        raise ValueError(
            f"The covariate {panel.columns[varies.argmax()]!r} varies within a unit, but a "
            "unit has one value of each factor. Use its mean over the unit, or move it to "
            "the formula."
        )


def check_group(label: str, panel: Panel, has_own_threshold: list[Array]) -> None:
    """The `panel` is one group's."""
    if panel.nobs <= panel.n_responses:
        raise EstimationError(
            f"The group {label} has {panel.nobs} unit(s), too few for the {panel.n_responses} "
            f"items {listing(panel.responses, 3)}. Merge it with another, or leave it out."
        )
    is_absent = ~panel.observed.any(axis=1)
    for is_faulty, fault in (is_absent, "missing"), (panel.is_constant, "constant"):
        if is_faulty.any():
            raise EstimationError(
                f"The item {listing(np.array(panel.responses)[is_faulty])} is {fault} in "
                f"the group {label}. Leave out the item or the group."
            )
    for j in np.flatnonzero(panel.is_ordinal):
        levels = panel.labels[j]
        is_unused = ~np.isin(np.arange(len(levels)), panel.y[j])
        is_own = has_own_threshold[j]
        is_unused &= np.r_[is_own, False] | np.r_[False, is_own]
        if is_unused.any():
            raise EstimationError(
                f"In the group {label}, nobody has the level "
                f"{listing(levels[c] for c in np.flatnonzero(is_unused))} of the item "
                f"{panel.responses[j]!r}, so that group has no threshold of its own there. "
                "Merge the level with a neighbour, in all groups."
            )
    is_constant = np.ptp(panel.x, axis=(0, 2)) == 0
    if (is_flat := is_constant & ~np.isin(panel.columns, INTERCEPTS)).any():
        raise EstimationError(
            f"The covariate {panel.columns[is_flat.argmax()]!r} is constant in the group "
            f"{label}, so leave it out. With from_formula, by= needs no term in the formula."
        )


def warn_of_small_group(label: str, n_units: int, n_own: int) -> None:
    if n_units <= n_own:
        warn(
            f"The group {label} has {n_units} units for {n_own} parameters that differ by "
            "group, so their errors and tests are not to be trusted. Merge it with another "
            "group, or hold more parameters equal.",
            DataWarning,
        )
