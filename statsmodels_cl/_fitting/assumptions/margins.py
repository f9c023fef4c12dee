"""What the marginal terms alone show: Hausman's test, and responses of unlike means."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._checks import listing, warn
from ..._data.panel import Panel
from ..._estimation.fit import Estimate, estimate
from ..._inference.hausman import hausman_statistic
from ..._inference.variability import Effects, variability_of
from ..._likelihood.base import Likelihood
from ..._likelihood.unlike_items import share_an_intercept, stand_apart
from ..._parameters.base import COEFFICIENT, SPECIFIC, USER
from ..._specification.problem import Problem, Specification
from ..._terms.base import MARGINAL
from ..._typing import Array
from ...exceptions import DataWarning, EstimationError
from ..record import FitRecord

_MOST_COMPARED = 200  # among more, a shift in a few would be lost
_DISTORTING = 0.25  # a response's mean residual, in standard deviations


def hausman_against_margins(record: FitRecord) -> tuple[float, int]:
    """Return the chi-square statistic of the fit with all terms, and its degrees of freedom."""
    problem = record.problem
    fit = record.all_terms
    terms = problem.spec.terms
    panel = problem.on_data.panel
    has_every_margin = len(terms) >= panel.n_responses
    if has_every_margin and terms.has_only_margins and not np.ptp(fit.weights):
        return 0.0, 1
    spec = _with_marginal_terms(problem.spec, panel)
    variability = variability_of(panel)
    compared = _coefficients(record, variability.n_effects(record.sample_size))
    likelihood = (
        problem.by_unit() if record.estimator.splits_rows else problem.likelihood
    )
    if panel.dropout is not None:
        # Net of the model of leaving, little is left of the gap's variance but that of a
        # few large weights, and the test would reject too often.
        likelihood = problem.spec.bind(replace(likelihood.panel, dropout=None))
    margins = spec.bind(likelihood.panel)
    position = pd.Index(likelihood.parameters.names).get_indexer(
        margins.parameters.names
    )
    start = fit.params[position] if (position >= 0).all() else None
    alone = estimate(margins, spec.weights, start)
    if not (alone.converged and fit.converged):
        raise EstimationError(
            "The Hausman test needs both the fit and that of the margins to converge."
        )
    theirs = np.flatnonzero(np.isin(position, compared) & alone.free)
    if not theirs.size:
        raise ValueError("The margins alone identify none of the coefficients.")
    ours = position[theirs]
    gap = fit.params[ours] - alone.params[theirs]
    fit = _with_nuisance_held(record, likelihood, fit)
    alone = _with_nuisance_held(record, margins, alone)

    def by_groups() -> Effects:
        own = record.inference(likelihood, fit)
        other = record.options.inference(spec, margins, alone, theirs[:0], own.groups)
        return own.effects_on(ours), other.effects_on(theirs), own.groups.counts

    fits = (likelihood, fit, ours), (margins, alone, theirs)
    effects = variability.paired_effects(*fits, by_groups)
    return hausman_statistic(gap, *effects, panel.n_strata)


def warn_of_unlike_outcomes(problem: Problem) -> None:
    """A response's own coefficients would take up its distance from a shared intercept."""
    panel = problem.panel
    likelihood = problem.likelihood.unrestricted
    is_at_risk = (
        panel.specific.any() and len(panel.x) == 1 and share_an_intercept(panel)
    )
    # A factor model has its own, stricter, check.
    if not is_at_risk or likelihood.factor_parameters.size:
        return
    with suppress(ValueError):  # the fit itself will name that fault
        spec = _with_marginal_terms(problem.spec, panel)
        margins = spec.bind(panel)
        params = margins.map.expand(estimate(margins, spec.weights).params)
        residuals = margins.unrestricted.pearson_residuals(params)
        if (unlike := stand_apart(panel, residuals, _DISTORTING)).any():
            warn(
                "The responses share an intercept, but clearly differ in their means "
                f"({listing(np.array(panel.responses)[unlike])}), and that distorts their "
                "own coefficients. Give each its own intercept, by adding 1 to specific=.",
                DataWarning,
            )


def _with_nuisance_held(
    record: FitRecord, likelihood: Likelihood, fit: Estimate
) -> Estimate:
    """Hold the variances and correlations, if the coefficients are valid at any of them.

    Their noise then adds nothing to the gap under the null hypothesis. Under the
    alternative it does, and counting it would hide the very gap that is to be found.
    """
    is_censored = likelihood.panel.limits is not None
    if is_censored or not record.problem.spec.family.has_linear_scores:
        return fit
    of_mean = np.isin(likelihood.parameters.roles, [COEFFICIENT, SPECIFIC])
    return replace(fit, free=fit.free & of_mean)


def _coefficients(record: FitRecord, n_groups: int) -> Array:
    """All of them or, if they are too many, the shared ones."""
    parameters = record.problem.likelihood.parameters
    usable = np.setdiff1d(np.flatnonzero(record.all_terms.free), record.lone)
    every = np.intersect1d(parameters.with_role(COEFFICIENT, SPECIFIC, USER), usable)
    if not every.size:
        raise ValueError("The model has no coefficients to compare with the margins'.")
    for chosen in every, np.setdiff1d(every, parameters.with_role(SPECIFIC)):
        if 0 < len(chosen) <= min(n_groups - 3, _MOST_COMPARED):
            return chosen
    raise ValueError(
        f"The Hausman test cannot compare {len(every):,} coefficients on {n_groups:,} "
        f"independent units. It needs 3 units more, and at most {_MOST_COMPARED}."
    )


def _with_marginal_terms(spec: Specification, panel: Panel) -> Specification:
    """The same model, with a term of weight one for every margin."""
    if MARGINAL not in spec.family.kinds:
        model = (
            repr(spec.family)
            if panel.effects is None
            else "A model with random effects"
        )
        raise ValueError(
            f"{model} has no marginal terms to compare the fit with. See "
            "homogeneity_test()."
        )
    terms = spec.terms.margins_alone(panel)
    names = set(spec.family.bind(panel, terms).parameters.names)
    of_margins = [each for each in spec.restrictions if names >= set(each.factors)]
    return replace(
        spec, terms=terms, weights=np.ones(len(terms)), restrictions=tuple(of_margins)
    )
