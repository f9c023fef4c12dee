"""Restricted maximum likelihood: where it has a meaning, and its objective."""

from dataclasses import dataclass, replace

import numpy as np

from .._likelihood.base import Likelihood
from .._likelihood.factors.by_groups import ByGroups
from .._parameters.base import COEFFICIENT, SPECIFIC, UNUSED
from .._terms.base import JOINT, SEQUENTIAL
from .._typing import Array
from .least_squares import LeastSquares, normal_margin_of
from .linear import dense
from .newton import Objective, Point


def why_not_a_mixed_model(likelihood: Likelihood, weights: Array) -> str | None:
    """Say what keeps the weighted terms from being a full Gaussian likelihood, if any."""
    panel = likelihood.panel
    terms = likelihood.terms
    are_independent_rows = (
        terms.has_only_margins and panel.n_responses == 1 and panel.cluster is None
    )
    if panel.limits is not None:
        return "the responses have limits"
    if panel.has_outcomes:
        return (
            "there are several outcomes, which are fitted by maximum likelihood alone"
        )
    if isinstance(likelihood.unrestricted, ByGroups):
        return "the factors have groups or covariates, and so no linear mean"
    if normal_margin_of(likelihood) is None:
        return "the family is not families.Gaussian()"
    if terms.is_sequential and not terms.is_full_likelihood:
        return "neighbors= gives each response only some earlier ones. Leave it out"
    if not (terms.is_full_likelihood or are_independent_rows):
        whole = SEQUENTIAL if panel.effects is None else JOINT
        return f"the terms are {terms.description}. Use terms={whole!r}"
    if np.ptp(weights):
        return "the terms have unequal weights"
    if panel.dropout is not None:
        return "dropout= weights the responses. Sequential terms do not need it"
    if panel.sample_weights is not None or panel.survey is not None:
        return "it is weighted or stratified as a survey's"
    if _ties_mean_to_variance(likelihood):
        return "a constraint ties a coefficient to a variance or a correlation"
    return None


def _ties_mean_to_variance(likelihood: Likelihood) -> bool:
    sources = likelihood.map.sources
    of_mean = np.isin(likelihood.map.reported.roles, [COEFFICIENT, SPECIFIC])
    return bool((np.intersect1d(sources[of_mean], sources[~of_mean]) != UNUSED).any())


def require_mixed_model(likelihood: Likelihood, weights: Array, argument: str) -> None:
    if reason := why_not_a_mixed_model(likelihood, weights):
        raise ValueError(
            f"{argument} needs a full Gaussian likelihood, but here {reason}."
        )


@dataclass(frozen=True)
class RemlObjective(Objective):
    """Its maximum has the REML variances, and the least squares coefficients at those."""

    def at(self, params: Array) -> Point:
        point = super().at(params)
        if not point.is_finite:
            return point
        try:
            term = LeastSquares(self.likelihood, params).reml_term
        except np.linalg.LinAlgError:  # a correlation matrix is all but singular
            return replace(point, value=np.nan)
        return replace(
            point,
            value=point.value + term.value,
            gradient=point.gradient + term.gradient,
            information=dense(point.information) + term.information,
        )

    def value(self, params: Array) -> float:
        return self.at(params).value
